import numpy as np
import pytest

from edge.detect.generator import GeneratorDetector
from tests.detect.ecg.signals import RATE_HZ, beat_times, ecg, errors, pulses

TIME_S = np.arange(round(16.1 * RATE_HZ)) / RATE_HZ


def bench():
    return GeneratorDetector(RATE_HZ, 1)


@pytest.mark.parametrize("noise", [0.0, 0.02])
@pytest.mark.parametrize("frequency_hz", [0.5, 1.7, 4.0])
@pytest.mark.parametrize("duty", [None, 0.5, 0.9, 0.04])
def test_sine_square_and_pulse_fire_once_a_cycle_on_the_rise(duty, frequency_hz, noise):
    turn = TIME_S * frequency_hz % 1
    wave = np.sin(2 * np.pi * turn) if duty is None else 1.0 * (turn < duty)
    wave += noise * np.random.default_rng(0).standard_normal(len(wave))
    rises_s = np.arange(0, TIME_S[-1], 1 / frequency_hz)
    assert errors(rises_s, pulses(wave[:, None], detector=bench()), after_s=9.9) == (0, 0)


def test_a_simulated_heart_fires_once_a_beat():
    beats_s = beat_times((70, 16))
    assert errors(beats_s, pulses(ecg(beats_s), detector=bench())) == (0, 0)
