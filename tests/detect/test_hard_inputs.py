"""The inputs that break other detectors, for the default detector of each source. All are simulated."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge.channels import BEAT_SOURCES, grouped
from edge.hardware.settings import VirtualSettings
from edge.sim import waves
from edge.sim.world import World
from tests.detect.feeding import (
    LOCK_S,
    RATE_HZ,
    clock,
    errors,
    hiss,
    patient,
    plain,
    pulses,
    run,
    source,
    states,
)

pytestmark = pytest.mark.parametrize("name", BEAT_SOURCES)
NONE = ([], [])
BACK_S = 3.0


def coloured(length, exponent):
    """Noise whose power falls with frequency to this exponent."""
    spectrum = np.fft.rfft(hiss(length, 1))
    return np.fft.irfft(spectrum / np.maximum(np.arange(len(spectrum)), 20) ** (exponent / 2), length)


def test_a_flat_line_gives_no_pulse(name):
    events = run(name, np.full(len(clock(name, 120)), 1.5))
    assert not len(pulses(events))
    assert states(events, 3, 120) == {"flat"}


@pytest.mark.parametrize("exponent", [0, 1, 2])
def test_noise_alone_gives_no_pulse(name, exponent):
    assert pulses(run(name, coloured(len(clock(name, 120)), exponent))).tolist() == []


@pytest.mark.parametrize(("gain", "offset"), [(-1, 0), (1e-4, 0), (1e4, 0), (1, 1e4), (1, -5), (-1e-4, 3)])
def test_polarity_gain_and_offset_change_no_beat(name, gain, offset):
    assert len(plain(name)) >= 12
    found = pulses(run(name, gain * patient(name, 20)[1] + offset))
    assert found == pytest.approx(plain(name), abs=0.002)


@pytest.mark.parametrize("mains_hz", [50.0, 60.0])
def test_hum_taller_than_the_signal(name, mains_hz):
    time_s, x, beats_s = patient(name, 20, rate_hz=500)
    found = pulses(run(name, x + 2 * waves.hum(time_s, mains_hz), 500))
    assert errors(name, beats_s, found, LOCK_S, 19.5) == NONE


FAULTS = {
    "gap": lambda x, time_s: np.nan,
    "marked rail": lambda x, time_s: np.inf,
    "rail": lambda x, time_s: 5.0,
    "zero": lambda x, time_s: 0.0,
    "frozen": lambda x, time_s: x[0],
    "overdriven": lambda x, time_s: np.clip(50 * (x - x.mean()), -3, 3),
    "faint hiss": lambda x, time_s: 0.01 * hiss(len(x), 2),
    "loud hiss": lambda x, time_s: 0.5 * hiss(len(x), 2),
    "hum": lambda x, time_s: 2 * waves.hum(time_s) + 0.01 * hiss(len(x), 2),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_silent_and_the_source_is_back_within_3_s(name, fault):
    time_s, x, beats_s = patient(name, 45)
    spans_s = ((13.1, 15.45), (26.6, 36.9))
    for start_s, stop_s in spans_s:
        during = (time_s >= start_s) & (time_s < stop_s)
        x[during] = FAULTS[fault](x[during], time_s[during])
    found = pulses(run(name, x))
    missed, false = errors(name, beats_s, found, LOCK_S, 44.5)
    assert false == []
    for start_s, stop_s in spans_s:
        assert found[(found > start_s + 0.1) & (found < stop_s)].tolist() == []
        missed = [t for t in missed if not start_s - 0.1 < t < stop_s + BACK_S]
    assert missed == []


def test_a_lead_may_come_back_at_another_offset(name):
    time_s, x, beats_s = patient(name, 24)
    x[time_s >= 13] += 300
    x[(time_s >= 13) & (time_s < 15)] = np.nan
    found = pulses(run(name, x))
    assert errors(name, beats_s, found, LOCK_S, 23.5)[1] == []
    assert errors(name, beats_s, found, 15 + BACK_S, 23.5) == NONE


def test_clipped_tips_lose_no_beat(name):
    _, x, beats_s = patient(name, 20)
    assert errors(name, beats_s, pulses(run(name, np.minimum(x, 0.8))), LOCK_S, 19.5) == NONE


@pytest.mark.parametrize(("bpm", "noise"), [(30, 0.0), (30, 0.01), (45, 0.01), (120, 0.01), (220, 0.01)])
def test_locks_within_10_s_at_any_heart_rate(name, bpm, noise):
    _, x, beats_s = patient(name, 22, bpm, noise=noise)
    missed, _ = errors(name, beats_s, found := pulses(run(name, x)), LOCK_S, 21.5)
    assert (missed, errors(name, beats_s, found, 0, 21.5)[1]) == NONE


@pytest.mark.parametrize(("before", "after"), [(60, 120), (120, 60), (30, 220), (220, 30)])
def test_a_sudden_step_in_heart_rate(name, before, after):
    _, x, beats_s = patient(name, 44, before, steps=[(16, after)])
    missed, false = errors(name, beats_s, pulses(run(name, x)), LOCK_S, 43.5)
    assert false == []
    # At 220 a pad's beats overlap. Alone they have another shape, and a new shape has to prove itself.
    back_s = 16 + 2 * LOCK_S if (name, before) == ("pad", 220) else 18 + BACK_S
    assert [t for t in missed if not 16 < t < back_s] == []


@pytest.mark.parametrize("rhythm", ["bigeminy", "af"])
def test_an_uneven_rhythm(name, rhythm):
    _, x, beats_s = patient(name, 30, rhythm=rhythm)
    assert errors(name, beats_s, pulses(run(name, x)), LOCK_S, 29.5) == NONE


@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_a_5_s_pause_holds_no_invented_beat(name, noise):
    _, x, beats_s = patient(name, 26, noise=noise, pauses=[(14, 5)])
    assert np.diff(beats_s).max() >= 5
    assert errors(name, beats_s, pulses(run(name, x)), LOCK_S, 25.5) == NONE


@pytest.mark.parametrize("gain", [0.05, 20, -1])
def test_relearns_unasked_when_the_signal_changes(name, gain):
    time_s, x, beats_s = patient(name, 32)
    x[time_s >= 14] *= gain
    found = pulses(run(name, x))
    assert errors(name, beats_s, found[found > 14 + LOCK_S], 14.1 + LOCK_S, 31.5) == NONE


@pytest.mark.parametrize("frequency_hz", [0.5, 1.3, 4.0])
@pytest.mark.parametrize("wave", ["sine", "square", "pulse"])
def test_a_generator_gives_one_pulse_a_cycle(name, wave, frequency_hz):
    turn = (clock(name, 22) * frequency_hz + 0.3) % 1
    x = {"sine": np.sin(2 * np.pi * turn), "square": 1.0 * (turn < 0.5), "pulse": 1.0 * (turn < 0.1)}[wave]
    found = pulses(run(name, x, generator=True))
    found = found[found > 12]
    assert abs(len(found) - 10 * frequency_hz) <= 1
    assert np.diff(found) == pytest.approx(1 / frequency_hz, abs=0.02)


@pytest.mark.parametrize("rate_hz", [100, 128, 360, 860, 1999, 44100, 48000])
def test_any_sampling_rate(name, rate_hz):
    _, x, beats_s = patient(name, 15, rate_hz=rate_hz)
    assert errors(name, beats_s, pulses(run(name, x, rate_hz)), LOCK_S, 14.5) == NONE


@pytest.mark.parametrize("rate_hz", [250, 2000])
def test_block_sizes_change_nothing(name, rate_hz):
    channels = next(group for group in grouped(["pad", "pad_ref", "ecg", "ecg2", "ppg"]) if group[0] == name)
    rows = World(VirtualSettings()).feed(channels, rate_hz).read(16 * rate_hz)  # a sequence starts at 12 s
    rows[round(10.5 * rate_hz) : round(10.7 * rate_hz), 0] = np.nan
    rows[14 * rate_hz : 14 * rate_hz + 3, -1] = np.inf
    whole = run(channels, rows, rate_hz)
    assert len(pulses(whole)) >= 4

    @settings(max_examples=4)
    @given(st.lists(st.integers(0, 3) | st.integers(0, 700), min_size=2, max_size=9), st.booleans())
    def check(sizes, as_lists):
        cuts = np.cumsum(np.resize([*sizes, RATE_HZ[name] // 5], len(rows))).astype(int)
        blocks, cut_up = np.split(rows, cuts[cuts < len(rows)]), source(channels, rate_hz)
        assert [event for b in blocks for event in cut_up.push(b.tolist() if as_lists else b)] == whole

    check()
