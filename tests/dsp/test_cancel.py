"""The cancellers on a simulated heartbeat under noise that reaches the pad by a known path."""

from typing import get_args

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from edge.detect.settings import DetectSettings
from edge.dsp.cancel import CANCELLERS
from edge.sim import waves
from edge.sim.beats import make_beats

PATH = (0, 1.5, 0.3, 0, -0.2, 0.1)


def scene(seconds=20, rate_hz=500, start_s=5.0, gated=False, crosstalk=0.02):
    """Times, the heartbeat, the scanner's noise and the reference, which also hears a trace of the heart."""
    random = np.random.default_rng(0)
    time_s, beats = np.arange(seconds * rate_hz) / rate_hz, make_beats(seconds)
    heart = waves.bcg(time_s, beats) + 0.005 * random.standard_normal(len(time_s))
    noise = signal.lfilter(
        *signal.butter(2, (3, 40), "bandpass", fs=rate_hz), random.standard_normal(len(heart))
    )
    noise *= (time_s > start_s) / noise.std()
    if gated:  # right on top of each beat
        noise *= (time_s - beats.times_s[np.searchsorted(beats.times_s, time_s) - 1]) < 0.4
    return time_s, heart, noise, noise + crosstalk * heart + 0.002 * random.standard_normal(len(heart))


def through(noise, path=PATH):
    return np.convolve(noise, path)[: len(noise)]


def cancel(canceller, pad, reference):
    clean, unsure = [], []
    for row in zip(pad.tolist(), reference.tolist(), strict=True):
        clean.append(canceller.step(*row))
        unsure.append(canceller.unsure)
        if not canceller.due_in:
            canceller.end_batch(True)
    return np.array(clean), np.array(unsure)


def left_db(clean, heart, when):
    return 10 * np.log10(np.var((clean - heart)[when]) / np.var(heart) + 1e-12)


def test_the_settings_name_every_canceller():
    assert set(get_args(DetectSettings.__annotations__["canceller"])) == {*CANCELLERS, "off"}


@pytest.mark.parametrize("gated", [False, True])
@pytest.mark.parametrize(("name", "most_db"), [("kalman", -17), ("nlms", 0), ("lms", 0)])
def test_noise_falls_under_the_heartbeat(name, most_db, gated):
    time_s, heart, noise, reference = scene(gated=gated)
    pad, canceller = heart + through(noise), CANCELLERS[name](500)
    clean, _ = cancel(canceller, pad, reference)
    assert left_db(pad, heart, time_s > 12) > 12
    assert left_db(clean, heart, time_s > 12) < most_db
    assert 10 < canceller.attenuation_db < 25


@pytest.mark.parametrize("name", CANCELLERS)
def test_crosstalk_does_not_eat_the_beat_while_the_scanner_is_silent(name):
    time_s, heart, _, reference = scene(start_s=99)
    canceller = CANCELLERS[name](500)
    assert left_db(cancel(canceller, heart, reference)[0], heart, time_s > 2) < -20
    assert abs(canceller.attenuation_db) < 1


@pytest.mark.parametrize("hiss", [0.0, 1e-6, 1e-4])
def test_an_input_that_was_muted_at_first_gains_no_noise(hiss):
    time_s, heart, _, reference = scene(seconds=12, start_s=99)
    for live_s in np.arange(1, 5, 0.17):
        rows = np.column_stack((heart, reference))
        rows[time_s < live_s] = hiss * np.random.default_rng(1).standard_normal(((time_s < live_s).sum(), 2))
        clean, _ = cancel(CANCELLERS["kalman"](500), *rows.T)
        assert left_db(clean, heart, time_s > live_s + 3) < -15, live_s


@pytest.mark.parametrize("name", CANCELLERS)
@pytest.mark.parametrize("gain", [-1e-4, 1e4])
def test_gain_and_offsets_change_nothing(name, gain):
    _, heart, noise, reference = scene(seconds=8)
    pad = heart + through(noise)
    plain, _ = cancel(CANCELLERS[name](500), pad, reference)
    scaled, _ = cancel(CANCELLERS[name](500), gain * (pad + 100), gain * (reference - 50))
    assert scaled / gain - 100 == pytest.approx(plain, abs=1e-4)


@pytest.mark.parametrize("name", CANCELLERS)
def test_constant_inputs_pass_unchanged(name):
    clean, unsure = cancel(CANCELLERS[name](500), np.full(2000, 2.0), np.zeros(2000))
    assert (clean == 2).all() and not unsure.any()


def test_the_first_sequence_is_held_back_until_the_path_is_known():
    time_s, heart, noise, reference = scene(seconds=10)
    clean, unsure = cancel(CANCELLERS["kalman"](500), heart + through(noise), reference)
    assert 5 < time_s[unsure & (time_s > 2)].min() < time_s[unsure].max() < 5.5
    assert np.abs(clean).max() < 2 * np.abs(heart).max() < np.abs(through(noise)).max()


@pytest.mark.parametrize("rate_hz", [100, 500, 999])
def test_it_can_start_during_a_sequence(rate_hz):
    time_s, heart, noise, reference = scene(10, rate_hz, start_s=-1)
    clean, _ = cancel(CANCELLERS["kalman"](rate_hz), heart + through(noise, (0, 1.5, 0.3)), reference)
    assert left_db(clean, heart, time_s > 5) < -10


def test_it_follows_a_patient_who_moves():
    time_s, heart, noise, reference = scene(start_s=2)
    pad = heart + np.where(time_s < 12, through(noise), through(noise, (0, 0, 0.8, 0, 0, 0, 0.6)))
    clean, _ = cancel(CANCELLERS["kalman"](500), pad, reference)
    assert left_db(clean, heart, time_s > 16) < -10


@pytest.mark.parametrize("name", CANCELLERS)
@settings(max_examples=12)
@given(st.lists(st.tuples(*[st.sampled_from([0, 1e-9, 1, -3, 1e9])] * 3), min_size=3, max_size=6))
def test_any_mix_of_silence_tones_and_copies_leaves_the_output_finite(name, stretches):
    tone, hiss = np.sin(np.arange(200) * 0.4), np.random.default_rng(0).standard_normal(200)
    pad = np.concatenate([a * tone + b * hiss for a, b, _ in stretches])
    reference = np.concatenate([c * tone for _, _, c in stretches])
    assert np.isfinite(cancel(CANCELLERS[name](125), pad, reference)[0]).all()
