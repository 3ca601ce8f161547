import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from edge.dsp.decimate import Decimator, antialias_delay, antialias_taps


@pytest.mark.parametrize("factor", [2, 4, 88.2, 96])
def test_passes_the_band_and_stops_what_would_fold_into_it(factor):
    taps = antialias_taps(factor)
    shares, response = signal.freqz(taps[::-1], worN=2**15, fs=factor)  # of the output rate
    assert np.allclose(abs(response[shares < 0.25]), 1, atol=1e-3)
    assert abs(response[shares > 0.6]).max() < 1e-4
    assert antialias_delay(factor) < min(2.5 * factor, len(taps) / 4)


@given(st.integers(2, 12), st.lists(st.integers(0, 500), max_size=12))
def test_block_sizes_change_nothing(factor, cuts):
    rows = np.random.default_rng(factor).standard_normal((500, 2))
    pieces = Decimator(factor)
    parts = [pieces.push(block) for block in np.split(rows, sorted(cuts))]
    assert np.array_equal(np.concatenate(parts), Decimator(factor).push(rows))


def test_an_output_needs_no_later_input():
    rows = np.random.default_rng(1).standard_normal((200, 1))
    assert np.array_equal(Decimator(4).push(rows[:101]), Decimator(4).push(rows)[:26])
