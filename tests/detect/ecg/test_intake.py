import numpy as np
import pytest

from edge.detect.ecg.intake import LeadFilter
from tests.detect.ecg.signals import beat_times, ecg

RATE_HZ = 500.0
HEART = ecg(beat_times((70, 12)), RATE_HZ)[:5500]
TIME_S = np.arange(len(HEART))[:, None] / RATE_HZ


def artefact(period_s, time_s=TIME_S, harmonics=12):
    phases = np.random.default_rng(2).uniform(0, 6, harmonics)
    turns = 2 * np.pi * np.arange(1, harmonics + 1) * time_s / period_s
    return np.sin(turns + phases).sum(axis=1, keepdims=True)


def slopes(samples, gap=range(0)):
    """From one pair of samples to the next, behind the filter."""
    intake, levels = LeadFilter(RATE_HZ, 1), np.zeros(len(samples))
    for n, sample in enumerate(samples.tolist()):
        if gap and n == gap.stop:
            intake.resume(len(gap))
        if n not in gap:
            intake.step(sample)
        levels[n] = intake.levels[0]
    return np.diff(levels.reshape(-1, 2).mean(axis=1), prepend=0)


def left_db(noise, start_s, stop_s, gap=range(0)):
    """What is left of `noise` between two times, against its level when on."""
    left = (slopes(HEART + noise, gap) - slopes(HEART, gap))[round(250 * start_s) : round(250 * stop_s)]
    raw = np.diff(noise[noise != 0][:2000].reshape(-1, 2).mean(axis=1))
    return 20 * np.log10(left.std() / raw.std() + 1e-12)


@pytest.mark.parametrize("bpm", [30, 150, 220])
def test_a_heart_without_tones_is_changed_by_less_than_its_noise(bpm):
    heart = ecg(np.arange(0.5, 12, 60 / bpm), RATE_HZ)[:5000]
    np.testing.assert_allclose(slopes(heart)[1:], np.diff(heart.reshape(-1, 2).mean(axis=1)), atol=0.005)


@pytest.mark.parametrize("period_s", [0.0625, 0.0813, 0.0297])  # the last has harmonics that fold back
def test_a_sequence_is_cancelled_within_a_second_and_let_go_when_it_stops(period_s):
    noise = artefact(period_s) * ((TIME_S > 2.03) & (TIME_S < 8.1))
    assert left_db(noise, 3, 8) < -25
    assert left_db(noise, 8.4, 11) < -40


def test_a_sequence_that_goes_on_at_another_phase_is_found_at_once():
    noise = np.where(TIME_S < 6, artefact(0.0813), artefact(0.0813, TIME_S + 0.0317))
    assert left_db(noise, 6.2, 6.6) < -15


def test_hum_is_followed_as_the_mains_drift_and_across_a_gap():
    hum = 3 * np.sin(2 * np.pi * (49.9 + 0.005 * TIME_S) * TIME_S)
    assert left_db(hum, 1, 11) < -20
    assert left_db(hum, 6.25, 6.6, gap=range(3000, 3104)) < -15
