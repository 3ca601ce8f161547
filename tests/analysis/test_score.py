import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from edge.analysis.marks import read_marks
from edge.analysis.score import agreement, compare, pair, score
from edge.errors import RecordError

BEATS_S = np.cumsum(np.random.default_rng(0).uniform(0.7, 0.9, 100))
TIMES = st.lists(st.integers(0, 200), min_size=1, max_size=20).map(lambda times: np.sort(times) / 64)


def test_a_double_detection_is_one_hit_and_one_false_pulse():
    result = score([1, 2, 3, 4], [0.95, 1.01, 2.01, 4.04], lag_s=0)
    assert (result.tp, result.fp, result.fn) == (3, 1, 1)
    assert (result.sensitivity_percent, result.ppv_percent, result.f1_percent) == (75, 75, 75)
    assert result.accuracy_percent == 60
    assert (result.delay_ms, result.jitter_ms) == pytest.approx((10, 300**0.5))
    assert result.heart_rate.intervals == 1


@given(TIMES, TIMES)
def test_pairing_is_one_to_one_and_as_large_as_can_be(reference, found):
    pairs = pair(reference, found, 0.125)
    near = np.abs(reference[:, None] - found) <= 0.125
    assert near[pairs.reference, pairs.found].all()
    assert len(set(pairs.reference)) == len(set(pairs.found)) == len(pairs.found)
    assert len(pairs.found) == (maximum_bipartite_matching(csr_array(near)) >= 0).sum()


@pytest.mark.parametrize("lag_s", [-0.02, 0.0, 0.31, 0.95])
def test_the_lag_is_found_even_beyond_the_next_beat(lag_s):
    result = score(BEATS_S, BEATS_S + lag_s)
    assert (result.f1_percent, result.delay_ms) == pytest.approx((100, 1e3 * lag_s))


def test_limits_of_agreement():
    rate = agreement(np.full(3, 60.0), np.array([59.0, 61, 63]))
    assert (rate.bias_bpm, rate.sd_bpm, rate.lower_bpm, rate.upper_bpm) == pytest.approx((1, 2, -2.92, 4.92))


def test_no_pulses_is_a_score_not_an_error():
    result = score(BEATS_S, [])
    assert (result.fn, result.f1_percent) == (100, 0)
    assert np.isnan([result.ppv_percent, result.delay_ms, result.heart_rate.bias_bpm]).all()


def test_the_ends_of_the_stretch_split_no_pair():
    pulses_s = BEATS_S + 0.3 + np.tile([0.02, -0.02], 50)
    for n in (10, 11):
        result = compare(BEATS_S, pulses_s[:-5], BEATS_S[n] + 0.3, BEATS_S[-6] + 0.4, lag_s=0.3).score
        assert (result.tp, result.fp, result.fn) == (95 - n, 0, 0)


@pytest.mark.parametrize(
    "content",
    [
        "1.5\n2.25\n3\n",
        "\ufeffBeat (ms)\r\n1500\r\n\r\n2250\r\n3000",
        "n;Time (s)\n1;1,5\n2;2,25\n3;3\n",
        "sample,symbol\n150,N\n225,N\n300,V\n",
        "pulse_s,beat_s\n9,1.5\n,2.25\n9,3\n",
        "time_s,duration_s,kind,text\n1.5,0,beat,\n2,0,marker,\n2.25,0,beat,\n3,0,beat,\n",
    ],
)
def test_lists_of_times(tmp_path, content):
    (tmp_path / "a.csv").write_text(content)
    assert read_marks(tmp_path / "a.csv", "beat", rate_hz=100).tolist() == [1.5, 2.25, 3]


@pytest.mark.parametrize(
    ("content", "cause"), [("1500\n2250\n3000\n", "not seconds"), ("a,b\n1,2\n", "no column")]
)
def test_ambiguous_lists_of_times(tmp_path, content, cause):
    (tmp_path / "a.txt").write_text(content)
    with pytest.raises(RecordError, match=cause):
        read_marks(tmp_path / "a.txt", "beat")
