import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from edge.errors import PadgateError
from edge.magnet.live import LiveCleaner
from edge.magnet.removal.remover import Method
from tests.magnet import cases


@pytest.fixture(scope="module")
def case():
    return cases.simulated(cases.simulation(75, 10), 10, 55, ("II", "V2"))


def test_the_operators_way_through_the_states(case):
    cleaner, states, out = LiveCleaner(500, 2), [], []
    for second, block in enumerate(np.split(case.seen, 75)):
        if second == 1:
            cleaner.begin_baseline()
        if second == 10:
            assert cleaner.baseline_s == 9
            cleaner.end_baseline()
        out.append(cleaner.push(block))
        states.append((cleaner.state, cleaner.processed))
    assert list(dict.fromkeys(states)) == [
        ("raw", False),
        ("baseline", False),
        ("outside", False),
        ("learning", True),
        ("cleaning", True),
    ]
    late = np.vstack(out)
    assert cleaner.delay_s == 2
    assert np.isnan(late[:1000]).all()
    np.testing.assert_array_equal(late[1000:6000], case.seen[:5000])
    assert np.corrcoef(late[31_000:, 0], case.truth[30_000:-1000, 0])[0, 1] > 0.98
    cleaner.forget()
    np.testing.assert_array_equal(cleaner.push(case.seen[:1000]), case.seen[-1000:])


@settings(max_examples=3)
@given(st.lists(st.integers(0, 15_000), max_size=30))
def test_the_blocks_do_not_matter(case, cuts):
    def run(blocks):
        cleaner = LiveCleaner(500, 2)
        cleaner.set_baseline(case.seen[:5000])
        return np.vstack([cleaner.push(block) for block in blocks])

    rows = case.seen[:15_000]
    np.testing.assert_array_equal(run(np.split(rows, sorted(cuts))), run([rows]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", Method)
def test_gaps_and_rails_stay_where_they_were(case, method):
    rng, seen = np.random.default_rng(0), case.seen.copy()
    for row in rng.integers(0, len(seen), 40):
        seen[row : row + rng.integers(1, 200), rng.integers(2)] = rng.choice([np.nan, np.inf, -np.inf])
    seen[29_000:30_500] = np.nan
    cleaner = LiveCleaner(500, 2, method)
    cleaner.set_baseline(seen[:5000])
    out = cleaner.push(seen, np.where(np.isnan(seen[:, 0]), np.nan, case.reference))[1000:]
    assert cleaner.state == "cleaning"
    whole = np.isfinite(seen[:-1000])
    np.testing.assert_array_equal(out[~whole], seen[:-1000][~whole])
    assert np.isfinite(out[whole]).all()
    errors = [
        np.nanstd(np.where(whole, x - case.truth[:-1000], np.nan)[31_000:]) for x in (out, seen[:-1000])
    ]
    assert errors[0] < 0.5 * errors[1]


@pytest.mark.parametrize("rate_hz", [125, 2000])
def test_other_rates(case, rate_hz):
    seen, truth = (signal.resample_poly(x[:20_000, :1], rate_hz, 500) for x in (case.seen, case.truth))
    cleaner = LiveCleaner(rate_hz, 1)
    cleaner.set_baseline(seen[: 10 * rate_hz])
    out = cleaner.push(seen)
    assert np.corrcoef(out[35 * rate_hz :, 0], truth[33 * rate_hz : 38 * rate_hz, 0])[0, 1] > 0.9


@pytest.mark.parametrize(
    "rows",
    [
        np.empty((0, 1)),
        np.zeros((600, 1)),
        np.full((6000, 1), 1.65),
        np.full((6000, 1), np.nan),
        np.random.default_rng(0).normal(size=(15_000, 1)),
    ],
)
def test_a_baseline_without_beats_is_refused(rows):
    cleaner = LiveCleaner(500, 1)
    cleaner.begin_baseline()
    cleaner.push(rows)
    with pytest.raises(PadgateError, match="like heartbeats"):
        cleaner.end_baseline()
    assert cleaner.state == "raw"
