"""What is particular to the PPG detector; test_hard_inputs.py holds what all share. All is simulated."""

import numpy as np
import pytest

from edge.detect.ppg import PpgDetector
from tests.benchmarks.sets import SETS
from tests.detect.feeding import LOCK_S, clock, errors, health, hiss, patient, pulses, run, source, states

NONE = ([], [])


def movement(length, seed):
    wobble = np.convolve(hiss(length, seed), np.hanning(40), "same")
    return wobble / wobble.std()


def test_pulses_are_timed_finer_than_the_samples():
    _, x, _ = patient("ppg", 20, 71, noise=0, variability=0.0)
    assert np.diff(pulses(run("ppg", x))) == pytest.approx(60 / 71, abs=0.002)  # a sample is 8 ms


def test_the_pulse_comes_within_60_ms_of_the_steepest_rise():
    time_s, x, _ = patient("ppg", 12, rate_hz=250, noise=0)
    for pulse_s in pulses(run("ppg", x, 250))[-5:]:
        near = np.abs(time_s - pulse_s) < 0.3
        assert 0 < pulse_s - time_s[near][np.diff(x[near]).argmax()] < 0.06


def test_movements_cost_beats_and_seldom_give_a_wrong_pulse():
    time_s, x, beats_s = patient("ppg", 35)
    wrong = 0
    for seed in range(6):
        events = run("ppg", x + movement(len(x), seed) * ((time_s > 15) & (time_s < 25)))
        wrong += len(errors("ppg", beats_s, pulses(events), 0, 35)[1])
        assert errors("ppg", beats_s, pulses(events), 31, 34.5) == NONE
        assert min(report.quality for report in health(events, 8, 15)) > 0.99
    assert wrong <= 3


@pytest.mark.parametrize(("ripple_hz", "rate_hz"), [(9.0, 125), (13.3, 500), (17.0, 50)])
def test_a_sequence_s_ripple_as_tall_as_the_pulse(ripple_hz, rate_hz):
    time_s, x, beats_s = patient("ppg", 30, rate_hz=rate_hz)
    x += 0.5 * np.sin(2 * np.pi * ripple_hz * time_s) * (1 + 0.2 * np.sin(3 * time_s)) * (time_s > 12)
    missed, false = errors("ppg", beats_s, pulses(run("ppg", x, rate_hz)), LOCK_S, 29.5)
    assert false == [] and [t for t in missed if not 12 < t < 16] == []


def test_a_noisy_log_gives_one_pulse_a_beat():
    _, x, beats_s = patient("ppg", 60, 58, rate_hz=40, noise=0.12)
    window_s = SETS["ppg-bore"].window_s  # this noise moves a pulse by up to 64 ms
    missed, false = errors("ppg", beats_s, pulses(run("ppg", x, 40)), LOCK_S, 59.5, window_s)
    assert false == [] and len(missed) <= 2


@pytest.mark.parametrize(("bpm", "height", "late_s"), [(50, 0.4, 0.45), (45, 0.6, 0.5), (65, 0.6, 0.35)])
def test_a_late_dicrotic_wave_gives_no_pulse(bpm, height, late_s):
    time_s, beats_s = clock("ppg", 30), np.cumsum(60 / bpm * (1 + 0.03 * hiss(40)))
    since_s = time_s[:, None] - beats_s - 0.35
    bells = ((1.0, 0.0, 0.06), (0.4, 0.1, 0.1), (height, late_s, 0.09))
    x = sum(
        tall * np.exp(-0.5 * ((since_s - at_s) / width_s) ** 2).sum(axis=1) for tall, at_s, width_s in bells
    )
    assert errors("ppg", beats_s, pulses(run("ppg", x + 0.005 * hiss(len(x)))), LOCK_S, 29.5) == NONE


@pytest.mark.parametrize("marked", [False, True])
def test_tops_that_begin_to_clip_lose_no_beat_and_are_noted(marked):
    time_s, x, beats_s = patient("ppg", 30, noise=0.002)
    x = np.convolve(x, np.exp(-np.arange(60) / 15) / 15)[: len(x)]  # a finger's broad top
    x[(time_s > 14) & (x > 0.48)] = np.inf if marked else 0.48
    events = run("ppg", x)
    assert errors("ppg", beats_s, pulses(events), LOCK_S, 13.9) == NONE
    missed, false = errors("ppg", beats_s, pulses(events), 14, 29.5)
    assert false == [] and len(missed) <= 1
    assert {report.note for report in health(events, 0, 14)} == {""}
    assert all("clipped" in report.note for report in health(events, 19, 30))


@pytest.mark.parametrize("held", [2, 4, 5])
def test_values_that_a_slower_converter_holds(held):
    _, x, beats_s = patient("ppg", 25)
    events = run("ppg", np.repeat(x[::held], held))
    assert errors("ppg", beats_s, pulses(events), LOCK_S, 24.5) == NONE
    assert states(events, LOCK_S, 25) == {"locked"}


def test_a_step_in_a_pause_is_no_beat():
    time_s, x, beats_s = patient("ppg", 20, pauses=[(12, 4)])
    x += 0.3 * (time_s > beats_s[beats_s < 13][-1] + 1.15)
    assert errors("ppg", beats_s, pulses(run("ppg", x)), LOCK_S, 19.5) == NONE


@pytest.mark.parametrize("frequency_hz", [0.7, 1.3, 2.5])
def test_an_even_swing_is_no_pulse(frequency_hz):
    time_s = clock("ppg", 25)
    assert not len(pulses(run("ppg", np.sin(2 * np.pi * frequency_hz * time_s) + 0.01 * hiss(len(time_s)))))


@pytest.mark.parametrize(("bpm", "rate_hz"), [(30, 25), (240, 125), (120, 25)])
def test_the_ends_of_the_ranges_of_rates(bpm, rate_hz):
    _, x, beats_s = patient("ppg", 20, bpm, rate_hz, variability=0.01)
    assert errors("ppg", beats_s, pulses(run("ppg", x, rate_hz)), LOCK_S, 19.5) == NONE


def test_a_rate_beyond_the_range_gives_no_pulse_and_is_named():
    events = run("ppg", patient("ppg", 60, 110)[1], 3 * 125)
    assert not len(pulses(events)) and "a minute" in health(events, 19, 20)[-1].note


def test_no_beat_comes_in_a_time_that_was_promised_quiet():
    time_s, x, _ = patient("ppg", 30, rhythm="af")
    x += movement(len(x), 1) * (time_s > 20)
    detector, promised_s, beats, quiet = PpgDetector(125.0, 1), 0.0, 0, 0
    for now_s, value in zip(time_s.tolist(), x.tolist(), strict=True):
        if detector.step((value,)):
            beats += 1
            assert now_s > promised_s - 1e-9
        promised_s = max(promised_s, now_s + detector.quiet_s)
        quiet += detector.quiet_s > 0.02
    assert beats > 15 and quiet > 0.1 * len(x)


@pytest.mark.parametrize("sign", [1, -1])
def test_relearning_keeps_the_fiducial_whatever_the_polarity(sign):
    _, x, beats_s = patient("ppg", 24)
    ppg = source("ppg")
    events = ppg.push(x[:1500, None])
    ppg.relearn()
    events += ppg.push(sign * x[1500:, None])
    assert health(events, 12, 13)[0].state != "locked"
    assert errors("ppg", beats_s, pulses(events), 18, 23.5) == NONE
    assert health(events, 23, 24)[-1].wave == 0
