import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from edge.analysis.rhythm import fit_mixture, statistics, two_step
from edge.detect.network import weights_of
from edge.gate.rhythm import LABELS, classify, probabilities
from tests.benchmarks.rhythm import held_out, recalls
from training.rhythm import design, fit, load


@pytest.mark.parametrize("interval_s", [0.27, 0.5, 0.8, 2.0])
def test_a_steady_or_breathing_heart_is_regular_at_any_rate(interval_s):
    count = int(23 / interval_s)
    assert classify([interval_s] * count) == "regular"
    assert classify(interval_s * (1 + 0.05 * np.sin(1.5 * interval_s * np.arange(count)))) == "regular"


@pytest.mark.parametrize("pattern", [[0.5, 1.1], [0.8, 0.5, 1.1], [0.8] * 12 + [0.5, 1.1]])
def test_bigeminy_trigeminy_and_lone_beats_are_pvc(pattern):
    assert classify(np.resize(pattern, 27) + np.random.default_rng(0).normal(0, 0.01, 27)) == "pvc"


@given(st.lists(st.floats(0.1, 20), min_size=6, max_size=100))
def test_any_strip_has_chances_that_add_up(strip):
    assert sum(probabilities(strip).values()) == pytest.approx(1)
    assert two_step(strip) in LABELS


def test_the_papers_statistics():
    found = statistics([0.6, 0.8, 0.8, 0.81, 1.0, 1.0, 1.4, 0.79, 0.9])
    assert (found.median_s, found.half_range_s, found.total_range_s) == pytest.approx((0.81, 0.2, 0.8))
    assert (found.values, found.per_value) == (5, 1.8)
    assert (found.median_to_half_range, found.half_to_total_range) == pytest.approx((4.05, 0.25))
    assert statistics([0.8] * 6).median_to_half_range is None


def test_the_papers_rule_at_its_thresholds():
    assert two_step([0.7, 0.849] * 10) == "regular"
    assert two_step([0.7, 0.85] * 10) == "pvc"
    assert two_step(0.5 + 0.05 * np.arange(9)) == "pvc"
    assert two_step(0.5 + 0.05 * np.arange(10)) == "af"


def test_the_mixture_finds_the_three_groups_of_ectopy():
    x = np.repeat([0.5, 0.8, 1.1], [20, 160, 20]) + np.random.default_rng(0).normal(0, 0.02, 200)
    one, two, three = (fit_mixture(x, groups) for groups in (1, 2, 3))
    assert one.nllh == pytest.approx(-stats.norm.logpdf(x, x.mean(), x.std()).sum())
    assert (one.aic, one.bic) == pytest.approx((4 + 2 * one.nllh, 2 * np.log(200) + 2 * one.nllh))
    assert three.bic < two.bic < one.bic
    assert three.means_s == pytest.approx([0.5, 0.8, 1.1], abs=0.015)
    assert three.weights == pytest.approx([0.1, 0.8, 0.1], abs=0.01)
    assert np.isfinite(fit_mixture(np.full(10, 0.8), 3).bic)


def test_the_shipped_weights_are_the_fitted_ones_and_hold_on_other_people(corpus):
    strips, truth, people = load(corpus)
    terms = design(strips)
    assert fit(terms, truth) == pytest.approx(weights_of("rhythm")["labels"], abs=0.02)
    assert np.mean(recalls(held_out(terms, truth, people), truth)) >= 93
