"""Only a heart gets pulses: a cold head, a scanner that answers each pulse, and a patient who stirs.

The heartbeats are simulated, unless a test takes the corpus.
"""

import numpy as np
import pytest

from edge.api import DetectSettings, GateSettings, Pipeline, Stream, Trigger
from tests.benchmarks.sets import Case
from tests.corpus import read_signals
from tests.detect.feeding import errors, hiss, patient
from training.disturbances import repeated

RATE_HZ, BLOCK = 500, 25
TIME_S = np.arange(70 * RATE_HZ) / RATE_HZ
THUMP = np.sin(2 * np.pi * 11 * TIME_S[:200]) * np.exp(-TIME_S[:200] / 0.07)
SPIKE = np.convolve([0, 1, 0, 0, -1], np.hanning(7)) * 1.2


def heart(name, **rhythm):
    return patient(name, len(TIME_S) / RATE_HZ, rate_hz=RATE_HZ, **rhythm)[1:]


def strokes(times_s, wave=THUMP):
    return repeated(TIME_S, times_s, wave, 0.02, np.random.default_rng(0))


def play(channels, echo=None, delay_s=0.25, from_s=25):
    """The pulses on the first channel, and the last status. From `from_s` on, each pulse adds `echo`."""
    source, pulses_s = next(iter(channels)), []
    streams = [Stream((name,), RATE_HZ) for name in channels]
    box = Pipeline(streams, GateSettings(armed=True, source=source), DetectSettings())
    for start in range(0, len(channels[source]), BLOCK):
        for event in box.run({name: it[start : start + BLOCK, None] for name, it in channels.items()}):
            if isinstance(event, Trigger) and not event.reason:
                pulses_s.append(event.pulse_s)
                if echo is not None and event.pulse_s > from_s:
                    later = channels[source][round((event.pulse_s + delay_s) * RATE_HZ) :][: len(echo)]
                    later += echo[: len(later)]
    return np.array(pulses_s), box.status()


@pytest.mark.parametrize("hertz", [0.6, 1.04, 1.45])
def test_a_cold_head_under_an_empty_pad_gets_no_pulse_and_is_named(hertz):
    pulses_s, status = play({"pad": strokes(np.arange(0.3, 70, 1 / hertz)) + 0.01 * hiss(len(TIME_S))})
    assert not len(pulses_s)
    assert "cold head" in status.caution


@pytest.mark.parametrize("hertz", [0.7, 1.2, 1.7, 2.0])
def test_what_is_left_of_a_machine_with_two_sharp_strokes_gets_no_pulse(hertz):
    square = np.sign(np.sin(2 * np.pi * hertz * TIME_S + 1.1))
    assert not len(play({"pad": square + 0.001 * hiss(len(TIME_S))})[0])


@pytest.mark.parametrize(("hertz", "size"), [(1.04, 0.6), (1.33, 0.3), (0.7, 0.6)])
def test_a_heart_is_followed_beside_a_cold_head(hertz, size):
    wave, beats_s = heart("pad")
    pulses_s, _ = play({"pad": wave + size * strokes(np.arange(0.3, 70, 1 / hertz))})
    assert errors("pad", beats_s, pulses_s, 0, 69)[1] == []
    assert len(errors("pad", beats_s, pulses_s, 35, 69)[0]) <= 14  # of 40; a stroke hides some


@pytest.mark.parametrize("witness", ["ecg", "ppg", None])
def test_a_paced_heart_on_the_pad_needs_another_sensor_to_vouch_for_it(witness):
    wave, beats_s = heart("pad", variability=0.0)
    pulses_s, _ = play({"pad": wave} | ({witness: heart(witness, variability=0.0)[0]} if witness else {}))
    if witness:
        assert errors("pad", beats_s, pulses_s, 15, 69) == ([], [])
    else:
        assert not len(pulses_s)


@pytest.mark.parametrize("delay_s", [0.08, 0.25, 0.42])
@pytest.mark.parametrize(("name", "echo"), [("pad", 2 * THUMP), ("ecg", SPIKE)], ids=["pad", "ecg"])
def test_the_echo_of_a_pulse_gets_none_and_does_not_outlive_the_heart(name, echo, delay_s):
    wave, beats_s = heart(name, pauses=[(55, 30)])
    pulses_s, status = play({name: wave}, echo, delay_s)
    missed, false = errors(name, beats_s, pulses_s, 10, 70)
    assert len(false) <= 1
    assert len(missed) <= (12 if name == "pad" else 2)
    assert pulses_s[-1] < 57
    assert status.caution


@pytest.mark.parametrize("hertz", [1.1, 2.7, 9.0])
def test_slices_are_not_learned_as_a_qrs(hertz):
    wave, beats_s = heart("ecg", pauses=[(50, 30)])
    pulses_s, _ = play({"ecg": wave + strokes(np.arange(25, 70, 1 / hertz), SPIKE)})
    missed, false = errors("ecg", beats_s, pulses_s, 10, 70)
    assert len(false) <= 2
    assert len(missed) <= 5


def test_coughs_do_not_take_the_beat_s_place():
    wave, beats_s = heart("pad")
    pulses_s, _ = play({"pad": wave + 5 * strokes(25 + 0.42 * np.arange(8))})
    missed, false = errors("pad", beats_s, pulses_s, 10, 69)
    assert false == []
    assert all(24 < time_s < 35 for time_s in missed)


@pytest.mark.parametrize("over_s", [1, 20])
@pytest.mark.parametrize(("first", "second"), [(0, 1), (1, 0), (2, 3), (3, 0)])
def test_a_patient_who_turns_keeps_the_phase_or_gets_no_pulses(corpus, first, second, over_s):
    """From one real load cell to another under the same person."""
    before, after = (read_signals(corpus / f"pad-bed/bed{n}_open", ["pad"]) for n in (first, second))
    time_s = np.arange(90 * RATE_HZ) / RATE_HZ
    before, after = (
        np.interp(time_s * it.fs, np.arange(len(it.values)), it.values[:, 0]) for it in (before, after)
    )
    share = ((time_s - 40) / over_s).clip(0, 1)
    steady_s, _ = play({"pad": before})
    pulses_s, status = play({"pad": (1 - share) * before + share * after * before.std() / after.std()})
    assert (abs(pulses_s[:, None] - steady_s).min(axis=1) > 0.075).sum() <= 2
    assert status.caution or pulses_s[-1] > 85


@pytest.mark.parametrize("seed", [16, 20, 24, 25, 34, 38])
def test_dropouts_during_a_sequence_leave_every_pulse_at_one_phase(corpus, seed):
    """A gap may hide a beat but not its ringing, and several gaps spoil a first search."""
    case, random = Case(corpus / "pad-scanner/steady_bed0.hea"), np.random.default_rng(seed)
    rate_hz, names = case.channel.rate_hz, ("pad", "pad_ref")
    rows = np.column_stack([case.record.roles[name].read(0, round(36 * rate_hz)) for name in names])
    for at_s in np.sort(random.uniform(2, 33, 6)).round(1):
        rows[int(at_s * rate_hz) : int((at_s + random.uniform(0.2, 0.7)) * rate_hz)] = np.nan
    events = Pipeline([Stream(names, rate_hz)], GateSettings(armed=True), DetectSettings()).run({"pad": rows})
    pulses_s = np.array([it.pulse_s for it in events if isinstance(it, Trigger) and not it.reason])
    assert len(pulses_s) >= 5
    assert np.ptp(pulses_s - case.beats_s[case.beats_s.searchsorted(pulses_s) - 1]) < 0.05


@pytest.mark.parametrize("every_s", [0.2, 0.45, 0.7])
def test_a_heart_is_found_under_a_steady_sequence_that_the_canceller_removes(every_s):
    wave, beats_s = heart("pad")
    sequence = 3 * strokes(np.arange(0.1, 70, every_s), THUMP[:90])
    rows = np.column_stack((wave + 0.8 * np.roll(sequence, 2), sequence + 0.01 * hiss(len(TIME_S), 1)))
    box = Pipeline([Stream(("pad", "pad_ref"), RATE_HZ)], GateSettings(armed=True), DetectSettings())
    pulses_s = np.array(
        [it.pulse_s for it in box.run({"pad": rows}) if isinstance(it, Trigger) and not it.reason]
    )
    missed, false = errors("pad", beats_s, pulses_s, 35, 69)
    assert not false
    assert len(missed) <= 2
