import gc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge.detect.pad.detector import PadDetector
from tests.detect.pad.signals import RATE_HZ, assert_follows, body, chest, run


@pytest.mark.parametrize("rate_hz", [100.0, 120.0, 256.0, 1000.0])
def test_it_locks_within_10_s_and_times_beats_finer_than_its_frames(rate_hz):
    wave, beats_s = body(20, rate_hz=rate_hz)
    assert 0.18 < assert_follows(run(wave, rate_hz), beats_s, 10, 19, spread_s=0.006) < 0.31


@pytest.mark.parametrize("rhythm", ["regular", "af"])
@pytest.mark.parametrize("second", [0.5, 1.3])
def test_it_fires_on_the_first_heart_sound_even_if_the_second_is_taller(second, rhythm):
    wave, beats_s = chest(25, second, rhythm=rhythm, rate_bpm=65)
    assert assert_follows(run(wave), beats_s, 10, 24) < 0.12


@pytest.mark.parametrize(("make", "gain"), [(body, 1.0), (body, -3.0), (chest, 1.0)])
def test_relearning_keeps_the_wave(make, gain):
    wave, beats_s = make(36, steps=[(16, 90)])
    wave[round(16 * RATE_HZ) :] *= gain
    pulses = run(wave, actions=[(16, PadDetector.relearn)])
    before_s, after_s = assert_follows(pulses, beats_s, 10, 15), assert_follows(pulses, beats_s, 26, 35)
    assert len(pulses.lags(beats_s, 16.01, 23)) == 0
    assert after_s == pytest.approx(before_s, abs=0.008)
    assert not pulses.waves.any()


@pytest.mark.parametrize("gain", [0.2, 5.0])
def test_a_change_of_coupling_is_relearned_unasked_on_the_same_wave(gain):
    wave, beats_s = body(40)
    wave[round(20 * RATE_HZ) :] *= gain
    pulses = run(wave)
    before_s = assert_follows(pulses, beats_s, 10, 19)
    assert assert_follows(pulses, beats_s, 31, 39) == pytest.approx(before_s, abs=0.008)
    assert not pulses.waves.any()


def test_a_beat_of_another_shape_is_relearned_unasked_and_raises_the_wave():
    (first, beats_s), (second, _) = body(46), chest(46)
    pulses = run(np.where(np.arange(len(first)) < 20 * RATE_HZ, first, second))
    assert assert_follows(pulses, beats_s, 36, 45) < 0.12
    assert not pulses.waves[pulses.times_s < 20].any()
    assert pulses.times_s[pulses.waves > 0][0] > 32  # a new shape has to wait for the old one to stay away


@pytest.mark.parametrize("start_s", [20.0, 21.5, 23.0, 24.5])
def test_it_locks_8_to_10_s_after_a_patient_lies_down(start_s):
    wave, beats_s = body(start_s + 15, pauses=[(0, start_s)])
    pulses = run(wave)
    assert pulses.times_s[0] > start_s + 7  # fewer beats than these give no sure landmark
    assert_follows(pulses, beats_s, beats_s[0] + 10, start_s + 14)


def test_single_lost_samples_cost_no_beat():
    wave, beats_s = body(25)
    wave[::97] = np.nan
    assert_follows(run(wave), beats_s, 10, 24)


@pytest.mark.parametrize("into_beat_s", [0.1, 0.2, 0.3, 0.4])
def test_coming_back_in_mid_beat_at_another_offset_gives_no_mistimed_pulse(into_beat_s):
    wave, beats_s = body(22)
    back = round((beats_s[17] + into_beat_s) * RATE_HZ)
    wave[round(12.1 * RATE_HZ) : back] = np.nan
    wave[back:] += 40
    pulses = run(wave)
    assert np.ptp(pulses.lags(beats_s)) < 0.02
    assert_follows(pulses, beats_s, beats_s[18], 21)


@pytest.mark.parametrize("noise", [0.03, 0.3, 0.4])
def test_as_the_noise_rises_beats_are_withheld_and_few_pulses_are_wrong(noise):
    wave, beats_s = body(70, noise, rhythm="af")
    pulses = run(wave)
    lags_s = pulses.lags(beats_s, 19)
    assert (abs(lags_s - np.median(lags_s)) > 0.05).sum() <= 0.06 * len(lags_s)
    assert len(lags_s) > (0.97 if noise < 0.1 else 0.4) * (beats_s > 19).sum() - 2


def noise_like(wave):
    return np.random.default_rng(2).standard_normal(len(wave))


@pytest.mark.parametrize("tone_hz", [5.5, 12.0, 50.1])
def test_a_steady_tone_is_no_heart(tone_hz):
    tone = np.sin(2 * np.pi * tone_hz * np.arange(20 * RATE_HZ) / RATE_HZ)
    assert len(run(tone + 0.01 * noise_like(tone)).times_s) == 0


def test_it_leaves_nothing_for_the_garbage_collector():
    wave, _ = body(25)
    gc.collect()
    gc.disable()
    try:
        assert len(run(wave, actions=[(12, PadDetector.relearn)]).times_s)
        assert gc.collect() == 0
    finally:
        gc.enable()


STRETCHES = st.tuples(
    st.sampled_from(["body", "chest", "noise", "flat", "lost", "knock"]),
    st.floats(0.01, 12),
    st.integers(-6, 6),
)


@pytest.mark.filterwarnings("error")
@settings(max_examples=12)
@given(st.lists(STRETCHES, min_size=2, max_size=5))
def test_any_run_of_signals_gives_pulses_in_order_and_a_quality_within_bounds(stretches):
    heart = body(12)[0]
    kinds = {
        "body": heart,
        "chest": chest(12, rate_bpm=110)[0],
        "noise": noise_like(heart),
        "flat": np.ones(len(heart)),
        "lost": np.full(len(heart), np.nan),
        "knock": np.eye(1, len(heart))[0],
    }
    parts = [10.0**power * kinds[kind][: round(seconds * RATE_HZ)] for kind, seconds, power in stretches]
    pulses = run(np.concatenate([heart, *parts]))
    assert len(pulses.times_s) and (np.diff(pulses.times_s) > 0.2).all()
    assert ((pulses.qualities >= 0) & (pulses.qualities <= 1)).all()
