"""Hearts and disturbances that make a trigger fire wrongly, or lose beats without a word."""

import numpy as np
import pytest

from edge.conditions import message
from edge.detect.ecg.detector import EcgDetector
from tests.detect.ecg.signals import RATE_HZ, beat_times, ecg, errors, pulses
from tests.detect.feeding import health, run, states
from training.disturbances import band, bells, sequence

BEATS_S = beat_times((70, 36))
SIGNAL = ecg(BEATS_S)
TIME_S = np.arange(len(SIGNAL)) / RATE_HZ
NARROW = (0.15, -0.16, 0.022), (1, 0, 0.01), (-0.2, 0.028, 0.009), (0.3, 0.28, 0.05)
BROAD = (-1.3, 0, 0.028), (0.5, 0.27, 0.06)


def noisy(trace):
    return (trace + 0.01 * np.random.default_rng(3).standard_normal(len(trace)))[:, None]


def notes_and_pulses(samples):
    detector, notes, sent_s = EcgDetector(RATE_HZ, 1), set(), []
    for start in range(0, len(samples), 100):
        sent_s.extend(pulses(samples[start : start + 100], detector=detector, start_s=start / RATE_HZ))
        notes.add(message(detector.condition) if detector.condition else "")
    return " ".join(notes), np.array(sent_s), detector


@pytest.mark.parametrize("rate_hz", [500, 860])
def test_pacing_spikes_give_no_pulse_whether_they_capture_or_not(rate_hz):
    time_s, paced_s = np.arange(24 * rate_hz) / rate_hz, np.arange(0.7, 23.5, 0.85)
    beats_s = np.delete(paced_s, np.s_[3::4])
    trace = bells(time_s, beats_s, *BROAD) + bells(time_s, paced_s, (2, -0.24, 0.0007), (3, -0.07, 0.0007))
    assert errors(beats_s, pulses(noisy(trace), rate_hz)) == (0, 0)


@pytest.mark.parametrize(("p_height", "qrs_sd_s"), [(0.3, 0.026), (0.2, 0.012)])
def test_in_complete_heart_block_the_p_waves_give_no_pulse(p_height, qrs_sd_s):
    beats_s = beat_times((37, 35))
    trace = bells(TIME_S, beats_s, (1, 0, qrs_sd_s), (-0.3, 0.35, 0.06))
    trace += bells(TIME_S, np.arange(0.2, 36, 0.73), (p_height, 0, 0.022))
    assert errors(beats_s, pulses(noisy(trace))) == (0, 0)


def test_a_standstill_is_silent_and_named_and_its_end_is_not_missed():
    beats_s = BEATS_S[(BEATS_S < 14) | (BEATS_S > 30)]
    trace = bells(TIME_S, BEATS_S, NARROW[0]) + bells(TIME_S, beats_s, *NARROW[1:])
    notes, sent_s, detector = notes_and_pulses(noisy(trace))
    assert errors(beats_s, sent_s) == (0, 0)
    assert "a pause" in notes
    assert (detector.condition, detector.fiducial) == (None, 0)


def test_bigeminy_with_broad_beats_loses_neither_kind():
    normal_s = np.arange(0.5, 35, 1.55)
    trace = bells(TIME_S, normal_s, *NARROW) + bells(TIME_S, normal_s + 0.5, *BROAD)
    assert errors(np.sort([*normal_s, *(normal_s + 0.5)]), pulses(noisy(trace))) == (0, 0)


def test_an_ecg_that_shrinks_to_a_quarter_is_named_and_found_again_on_the_same_wave():
    notes, sent_s, detector = notes_and_pulses(SIGNAL * np.where(TIME_S < 15.2, 1, 0.25)[:, None])
    missed, false = errors(BEATS_S, sent_s)
    assert false == 0
    assert missed < 3 or "has changed" in notes
    assert errors(BEATS_S, sent_s, after_s=23) == (0, 0)
    assert detector.fiducial == 0


def test_movements_cost_beats_and_hardly_a_wrong_pulse():
    random, wrong = np.random.default_rng(5), 0
    moving = np.interp(TIME_S % 12, (0, 0.6, 3.4, 4), (0, 1, 1, 0)) * (TIME_S > 12)
    for size in (0.7, 1.5, 3):
        sent_s = pulses(SIGNAL + (size * moving * band(random, len(TIME_S), RATE_HZ, 0.5, 12))[:, None])
        wrong += errors(BEATS_S, sent_s, window_s=0.075)[1]
        assert errors(BEATS_S, sent_s, after_s=30) == (0, 0)
    assert wrong <= 2  # in six movements


def test_sequences_that_start_cost_a_few_beats_and_hardly_a_wrong_pulse():
    beats_s, total = beat_times((70, 22)), np.zeros(2)
    heart = ecg(beats_s, 500.0)
    time_s = np.arange(len(heart)) / 500
    for seed in range(4):
        artefact = 4 * sequence(np.random.default_rng(seed), time_s) * (time_s > 12 + 0.2 * seed)
        total += errors(beats_s, pulses(heart + artefact[:, None], 500.0), window_s=0.05)
    assert total[0] <= 16
    assert total[1] <= 1


@pytest.mark.parametrize("bpm", EcgDetector.rates_bpm)
def test_the_ends_of_the_stated_range_of_rates_are_followed(bpm):
    beats_s = beat_times((bpm, 20))
    assert errors(beats_s, pulses(ecg(beats_s))) == (0, 0)


@pytest.mark.parametrize("bpm", [15, 330, 400])
def test_a_rate_beyond_the_range_is_named(bpm):
    events = run("ecg", ecg(beat_times((bpm, 24)), qrs_ms=60), RATE_HZ)
    notes = " ".join(report.note for report in health(events, 0, 24))
    assert "rates of 30 to 250" in notes
    assert states(events, 19, 24) == {"learning"}
    assert float(notes.split("about ")[-1].split()[0]) == pytest.approx(bpm, rel=0.06)


@pytest.mark.parametrize("every_s", [2.7, 4.1])
def test_jolts_that_repeat_slowly_are_not_taken_for_the_rate(every_s):
    jolts = bells(TIME_S, np.arange(9, 36, every_s), (6, 0, 0.04))
    noise = 0.2 * band(np.random.default_rng(0), len(TIME_S), RATE_HZ, 1, 30)
    reports = health(run("ecg", SIGNAL + ((jolts + noise) * (TIME_S > 8))[:, None], RATE_HZ), 12, 35)
    assert not any("a minute" in report.note for report in reports)


def test_no_pulse_comes_within_a_promised_quiet():
    detector, promised_s, quiet = EcgDetector(500.0, 1), 0.0, []
    beats_s = beat_times((70, 10), (240, 6))
    for n, sample in enumerate(ecg(beats_s, 500.0).tolist()):
        if found := detector.step(sample):
            assert n / 500 + found.wait_s >= promised_s - 1e-9
        promised_s = max(promised_s, n / 500 + detector.quiet_s)
        quiet.append(detector.quiet_s > 0.005)  # more than the wait for the next row
    assert np.mean(quiet[-2000:]) > 0.6
