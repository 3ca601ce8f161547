import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from edge.detect.ecg.whitener import Whitener


def fitted(seed, leads, rate_hz=250.0):
    random = np.random.default_rng(seed)
    slopes = lfilter([1], [1, -1.5, 0.7], random.standard_normal((2000, leads)), axis=0)
    slopes[:, -1] += 2 * slopes[:, 0]
    whitener = Whitener(rate_hz, leads)
    whitener.fit(slopes, np.ones(len(slopes)), 0.0)
    return whitener, slopes


def test_smooth_noise_that_the_leads_share_becomes_white_and_independent():
    whitener, slopes = fitted(0, 2)
    white = whitener(slopes)
    np.testing.assert_allclose(np.cov(np.hstack((white[1:], white[:-1])).T), np.eye(4), atol=0.1)


@given(st.integers(0, 99), st.integers(1, 2), st.floats(100, 375))
def test_the_live_taps_equal_the_filter(seed, leads, rate_hz):
    whitener, slopes = fitted(seed, leads, rate_hz)
    window = slopes[-1 - whitener.order :].ravel()
    np.testing.assert_allclose(whitener.taps @ window, whitener(slopes)[-1], atol=1e-9)
