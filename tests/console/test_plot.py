import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.console.glyphs import GLYPHS, choose
from edge.console.history import KEPT_S, History, ScopeSignal
from edge.console.scope import SPANS_S, Ruler, Scale
from tests.console.script import wave


def signal_of(values, rate_hz=500.0):
    signal = ScopeSignal(rate_hz, 0.0)
    signal.add(0.0, np.asarray(values, float))
    return signal


@given(st.sampled_from(SPANS_S), st.integers(20, 200), st.floats(0.02, 0.95), st.sampled_from(list(GLYPHS)))
def test_a_peak_of_one_sample_reaches_the_top_row_at_its_time(span_s, cells, share, name):
    ruler = Ruler(30.0, span_s, cells, GLYPHS[name])
    values = np.zeros(15_000)
    values[at := int((ruler.start_s + share * span_s) * 500)] = 1
    top = GLYPHS[name].trace(*signal_of(values).envelope(ruler.edges_s), 4)[0]
    assert 1 <= len(top.strip()) <= 2
    assert abs(len(top) - len(top.lstrip()) - ruler.cell(at / 500)) <= 1


def test_a_scrolling_trace_keeps_its_shape():
    signal = signal_of(np.random.default_rng(0).standard_normal(5000))
    rulers = [Ruler(stop_s, 6, 64, GLYPHS["braille"]) for stop_s in (8.0, 8.33)]
    (_, before), (_, after) = (signal.envelope(ruler.edges_s) for ruler in rulers)
    assert np.array_equal(before[7:], after[:-7])


def test_lost_samples_leave_a_gap_and_clipped_ones_lie_on_the_rail():
    signal = ScopeSignal(10.0, 0.0)
    signal.add(0.0, np.array([0.5, 0.5, np.nan]))
    signal.add(0.4, np.array([np.inf, np.inf, np.nan, -np.inf]))
    rows = GLYPHS["ascii"].trace(*signal.envelope(np.arange(10) / 10), 3)
    assert rows == ["    ''   ", "--       ", "       _ "]


def test_repeated_rows_are_taken_once_and_a_long_gap_costs_nothing():
    history = History()
    history.add("ecg", 10.0, 0.0, np.arange(5.0))
    history.add("ecg", 10.0, 0.3, np.arange(3.0, 8))
    assert list(history.signals["ecg"].envelope(np.arange(9) / 10)[1]) == list(range(8))
    history.add("ecg", 10.0, 1e9 * KEPT_S, np.ones(10))
    assert history.signals["ecg"].end_s == 1e9 * KEPT_S + 1


def ranges(values):
    signal, scale, seen = signal_of(values), Scale(), []
    for stop_s in np.arange(8, len(values) / 500, 0.05):
        scale.follow(signal, stop_s - 8, stop_s)
        seen.append(scale.high - scale.low)
    return np.array(seen)


TIME_S = np.arange(15_000) / 500
ECG = wave("ecg", TIME_S) - 1.65


def test_the_scale_holds_still_while_beats_vary():
    assert len(set(ranges(ECG * (1 + 0.1 * np.sin(1.5 * TIME_S))))) == 1


def test_one_jolt_does_not_flatten_the_trace():
    seen = ranges(ECG + 50 * (abs(TIME_S - 12) < 0.001))
    assert seen.max() < 2.1 * seen[0]


@pytest.mark.parametrize("gain", [0.01, 100])
def test_the_scale_follows_a_lasting_change(gain):
    seen = ranges(ECG * np.where(TIME_S < 12, 1, gain))
    assert 0.8 < seen[-1] / seen[0] / gain < 2


def test_every_count_shows_in_the_histogram():
    assert GLYPHS["ascii"].bars(np.array([0, 1, 100]), 2) == ["  #", " ##"]


def test_points_lie_where_they_belong():
    assert GLYPHS["ascii"].scatter(np.array([0, 1.0]), np.array([0, 1.0]), 3, 2) == ["  '", "_  "]


@pytest.mark.parametrize(
    ("choice", "term", "encoding", "name"),
    [
        ("auto", "xterm-256color", "utf-8", "braille"),
        ("auto", "linux", "UTF-8", "linux"),
        ("auto", "screen.linux", "utf-8", "linux"),
        ("auto", "linux", "iso8859-1", "ascii"),
        ("auto", "vt220", "utf-8", "ascii"),
        ("braille", "linux", "utf-8", "braille"),
    ],
)
def test_glyphs_suit_the_terminal(choice, term, encoding, name):
    assert choose(choice, {"TERM": term}, encoding) is GLYPHS[name]


def test_a_signal_that_has_only_begun_fits_its_lane():
    scale = Scale()
    scale.follow(signal_of(np.where(TIME_S < 0.5, 0, ECG)), -5.5, 2.5)
    assert scale.high > ECG.max()
