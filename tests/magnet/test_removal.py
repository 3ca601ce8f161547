from dataclasses import replace

import numpy as np
import pytest

from edge.formats.record import Channel
from edge.formats.registry import open_record
from edge.magnet.offline import circulation
from edge.magnet.removal.remover import Method
from tests.magnet import cases


@pytest.fixture(scope="module")
def case():
    return cases.simulated(cases.simulation(75, 10), 10, 55, ("II", "V2"))


@pytest.fixture(scope="module")
def plain(case):
    return case.cleaned()


def test_the_default_gives_back_the_ecg(case, plain):
    assert cases.correlations(case, case.seen).max() < 0.7
    assert cases.correlations(case, plain).min() > 0.98
    assert abs(cases.r_error_percent(case, plain)) < 2
    np.testing.assert_array_equal(plain[:5000], case.seen[:5000])


@pytest.mark.parametrize(
    ("method", "ppg", "least"),
    [(Method.GUPTA, False, 0.75), (Method.GREGORY, False, 0.97), (Method.GREGORY, True, 0.85)],
)
def test_the_published_methods(method, ppg, least):
    case = cases.simulated(cases.simulation(75, 10), 10, 55, ("II",), ppg)
    assert cases.correlations(case, case.cleaned(method))[0] > least


@pytest.mark.parametrize("method", [Method.FOLLOW, Method.GREGORY])
def test_an_st_shift_and_an_ectopic_beat_come_through(case, plain, method):
    before = plain if method is Method.FOLLOW else case.cleaned(method)
    shifted = case.with_st_shift(case.rows(55)).cleaned(method)
    assert all(90 < kept < 130 for kept in cases.st_percent(case, shifted - before, case.rows(62)))
    ectopic, added = case.with_ectopics(case.rows()[::8])
    assert cases.kept_percent(ectopic.cleaned(method) - before, added) == pytest.approx([100, 100], abs=10)


@pytest.mark.parametrize(("method", "least"), [(Method.FOLLOW, 0.95), (Method.GREGORY, 0.9)])
def test_exercise_and_its_stroke_volume_are_followed(method, least):
    made = cases.simulation(95, 10, 52)
    case = cases.simulated(made, 10, 80, ("II", "I"))
    result = case.run(method)
    assert cases.correlations(case, np.column_stack([c.all() for c in result.leads]))[0] > least
    table = circulation(case.leads(), result, Channel.of("ppg", 500, made.ppg), 70, 0.86)
    late = (table.time_s > 55) & (table.time_s < 93)
    true = np.interp(table.time_s[late], made.beats_s, made.stroke_volume)
    assert np.corrcoef(table.relative_stroke_volume[late], true)[0, 1] > 0.95
    assert table.stroke_volume_ml[late][-10:].mean() == pytest.approx(70 * true[-10:].mean(), rel=0.1)


def test_a_later_pulse_has_a_longer_transit_and_a_lower_velocity(case):
    result, ppg = case.run(), Channel.of("ppg", 500, cases.simulation(75, 10).ppg)
    near, far = (circulation(case.leads(), result, ppg.shifted(rows), np.nan, 0.86) for rows in (0, 50))
    assert np.nanmedian(far.transit_ms - near.transit_ms) == pytest.approx(100, abs=2)
    assert np.nanmedian(near.arrival_ms - near.transit_ms) == pytest.approx(65, abs=10)  # the valve opens
    np.testing.assert_allclose(far.wave_velocity_m_s, 860 / far.transit_ms)
    assert np.isnan(near.stroke_volume_ml).all()


def test_no_beat_is_pasted_into_an_arrest(case):
    seen = case.seen.copy()
    seen[30_000:] = 0.3 * np.sin(np.arange(7500) / 16)[:, None]
    np.testing.assert_array_equal(replace(case, seen=seen).cleaned()[30_500:], seen[30_500:])


def test_the_ecg_is_its_own_again_after_leaving_the_bore(case):
    out = np.clip(np.arange(len(case.seen)) / 2500 - 11, 0, 1)[:, None]
    left = replace(case, seen=(1 - out) * case.seen + out * case.truth, scored_from_s=64)
    assert cases.correlations(left, left.cleaned()).min() > 0.99


def test_a_wave_that_grows_is_learned_anew_and_the_user_is_told():
    case = cases.simulated(cases.simulation(110, 10), 10, 100, ("II",))
    deeper = np.where(np.arange(len(case.seen)) < 27_500, 0.35, 1)[:, None]
    result = replace(case, seen=case.truth + deeper * (case.seen - case.truth)).run()
    assert cases.correlations(case, result.leads[0].all()[:, None])[0] > 0.98
    assert "learned anew" in result.warnings()[0]


def test_outside_the_bore_nothing_is_touched(case):
    result = replace(case, seen=case.truth).run()
    np.testing.assert_array_equal(result.leads[0].all(), case.truth[:, 0])
    assert "nothing was removed" in result.warnings()[0]


@pytest.mark.parametrize("from_s", [0, 25])
def test_one_lead_carries_on_when_the_other_is_lost(case, from_s):
    seen = case.seen.copy()
    seen[from_s * 500 :, 1] = np.nan
    cleaned = replace(case, seen=seen).cleaned()
    assert np.isnan(cleaned[from_s * 500 :, 1]).all()
    assert cases.correlations(case, np.column_stack([cleaned[:, 0], case.truth[:, 1]]))[0] > 0.97


def test_gain_and_offset_do_not_matter(case, plain):
    volts = replace(case, seen=1.65 - 1e-3 * case.seen).cleaned()
    np.testing.assert_allclose((1.65 - volts) * 1e3, plain, atol=1e-4)


def test_the_records_that_enter_the_bore(corpus):
    found = []
    for header in sorted((corpus / "ecg-mhd").glob("enters*.hea")):
        case = cases.entering(header, 130)
        cleaned = case.cleaned()
        found.append(cases.correlations(case, cleaned)[0])
        assert abs(cases.r_error_percent(case, cleaned)) < 5
    assert len(found) >= 3
    assert min(found) > 0.81


def test_changes_come_through_a_real_waves_scatter(corpus):
    case = cases.entering(corpus / "ecg-mhd" / "enters112.hea", 135)
    before = case.cleaned()
    shifted = case.with_st_shift(case.rows(90)).cleaned()
    assert cases.st_percent(case, shifted - before, case.rows(115)) == pytest.approx([100, 100], abs=20)
    ectopic, added = case.with_ectopics(case.rows()[::20])
    assert cases.kept_percent(ectopic.cleaned() - before, added).min() > 80


def test_real_bigeminy_outside_the_bore_is_no_wave(corpus):
    lead = open_record(corpus / "ecg-clinic" / "mit119.hea").roles["ecg"].read(0, 120 * 360)[:, None]
    np.testing.assert_array_equal(cases.Case(360, lead, lead, np.empty(0), 30, 30).cleaned(), lead)
