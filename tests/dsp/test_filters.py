import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from edge.dsp.filters import Biquad, Resampler

NOISE = np.random.default_rng(0).standard_normal(400)
rates, shares = st.floats(100, 2000), st.floats(0.002, 0.45)


@given(st.sampled_from(["lowpass", "highpass"]), rates, shares)
def test_equals_scipys_butterworth(kind, rate_hz, share):
    section = getattr(Biquad, kind)(share * rate_hz, rate_hz)
    expected = signal.lfilter(*signal.butter(2, share * rate_hz, kind, fs=rate_hz), NOISE)
    assert np.allclose([section.step(x) for x in NOISE], expected, atol=1e-9)


@given(rates, st.floats(0.05, 0.4))
def test_a_notch_takes_its_tone_and_leaves_the_offset(rate_hz, share):
    notch = Biquad.notch(share * rate_hz, rate_hz, 2)
    out = [notch.step(3 + np.sin(2 * np.pi * share * n)) for n in range(600)]
    assert np.allclose(out[-50:], 3, atol=1e-6)


@given(st.floats(-1e4, 1e4), shares)
def test_a_settled_filter_does_not_ring(offset, share):
    for section, level in ((Biquad.lowpass(share, 1), offset), (Biquad.highpass(share, 1), 0)):
        section.settle(offset)
        assert np.allclose([section.step(offset) for _ in range(50)], level, atol=1e-6)


def test_a_corner_past_half_the_rate_is_refused():
    with pytest.raises(ValueError, match="below half"):
        Biquad.lowpass(60, 100)


@given(rates, st.sampled_from([100.0, 250.0]))
def test_resampled_rows_of_a_ramp_lie_on_it_at_the_stated_time(rate_hz, row_hz):
    resampler, errors = Resampler(rate_hz, row_hz), []
    for n in range(1, 400):
        resampler.push(n / rate_hz)
        while resampler.pull():
            errors.append(resampler.value - (n / rate_hz - resampler.lag_s))
    assert len(errors) == pytest.approx(399 / rate_hz * row_hz, abs=1)
    assert np.allclose(errors, 0, atol=1e-9)
