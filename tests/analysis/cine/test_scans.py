"""The heart, the scans and their scores, with made-up beats and pulses."""

import math
from importlib.util import find_spec

import numpy as np
import pytest
from scipy import ndimage

from edge.analysis.cine import page, phantom, quality, radial, study
from edge.analysis.cine.phantom import BeatingHeart
from edge.analysis.cine.segmented import SEQUENCES, InversionRecovery, RetrospectiveCine
from edge.sim.beats import make_beats
from tests.benchmarks.cine import spoilt
from tests.conftest import need

BEATS_S = make_beats(24, 72).times_s


def scores(sequence, **trains):
    trains = {
        name: t if isinstance(t, study.PulseTrain) else study.PulseTrain(t) for name, t in trains.items()
    }
    found = study.triggered_study(BeatingHeart(BEATS_S), trains, SEQUENCES[sequence], skip_s=2)
    return {name: row.mean for name, row in found.rows.items()}


@pytest.mark.parametrize(("rate_bpm", "systole_s"), [(50, 0.401), (75, 0.349), (120, 0.254)])
def test_systole_follows_weissler(rate_bpm, systole_s):
    after_s = np.arange(0, 60 / rate_bpm, 0.001)
    contraction = BeatingHeart(np.arange(20) * 60 / rate_bpm).contraction(600 / rate_bpm + after_s)
    assert after_s[contraction.argmax()] == pytest.approx(systole_s, abs=0.002)


@pytest.mark.parametrize("rhythm", ["regular", "af", "pvc", "bigeminy"])
@pytest.mark.parametrize("rate_bpm", [40, 72, 160])
def test_the_wall_never_jumps(rhythm, rate_bpm):
    heart = BeatingHeart(make_beats(30, rate_bpm, rhythm).times_s)
    contraction = heart.contraction(np.arange(-1, 32, 0.001))
    assert 0 <= contraction.min() < 0.1 and 0.99 < contraction.max() <= 1
    assert np.abs(np.diff(contraction)).max() < 0.02


@pytest.mark.parametrize("rhythm", ["pvc", "bigeminy"])
def test_ectopic_beats_are_found_and_weaker(rhythm):
    beats = make_beats(60, 60, rhythm)
    heart = BeatingHeart(beats.times_s)
    assert heart.ectopic.tolist() == beats.premature.tolist()
    peaks = heart.contraction(beats.times_s[:, None] + np.arange(0.3, 0.5, 0.01)).max(axis=1)
    assert peaks[beats.premature].max() < 0.75 < 0.99 < peaks[~beats.premature].min()


@pytest.mark.parametrize("sequence", SEQUENCES)
def test_true_beats_give_the_perfect_image_and_jitter_spoils_it(sequence):
    found = scores(sequence, **{f"j{ms}": spoilt(BEATS_S, "jitter", ms) for ms in (0, 10, 40)})
    assert found["j0"].ssim == pytest.approx(1) and found["j0"].error_percent == 0
    assert found["j0"].duration_s == pytest.approx(SEQUENCES[sequence].nominal_s, abs=1.2)
    order = [found[name] for name in ("j0", "j10", "j40", study.UNTRIGGERED)]
    assert np.all(np.diff([s.ssim for s in order]) < 0) and np.all(
        np.diff([s.error_percent for s in order]) > 0
    )
    assert order[-1].ssim < 0.7 and order[-1].sharpness_per_mm < 0.6 * order[0].sharpness_per_mm


def test_wrong_pulses_spoil_the_image_and_missed_ones_cost_time():
    one, three = (np.sort(np.append(BEATS_S, BEATS_S[at] + 0.3)) for at in ([6], [4, 6, 10]))
    found = scores("cine", one=one, three=three, missed=np.delete(BEATS_S, [5, 9]), few=BEATS_S[:9])
    assert found["three"].ssim < found["one"].ssim < 0.95 < found["missed"].ssim
    assert found["three"].ejection_fraction_error_percent < -1
    assert found["missed"].duration_s - found[study.PERFECT].duration_s == pytest.approx(4 * 60 / 72, abs=0.2)
    assert math.isnan(found["few"].ssim)
    assert scores("prospective", three=three)["three"].ssim == pytest.approx(1)  # it was not listening


def test_a_delay_shifts_the_frames_and_blurs_none():
    found = scores("cine", late=study.PulseTrain(BEATS_S + 0.25, 250))
    late = found["late"]
    assert late.ssim == pytest.approx(1) and late.ssim_with_delay < 0.7
    assert late.sharpness_per_mm == pytest.approx(found[study.PERFECT].sharpness_per_mm, rel=0.03)
    assert late.first_frame_area_error_percent < -30 and abs(late.diastolic_area_error_percent) < 1


def test_the_traced_ventricle_is_the_drawn_one():
    scan = RetrospectiveCine(60 / 72)
    frames = scan.acquire(BeatingHeart(BEATS_S), BEATS_S, 2).frames
    sharp = quality.trace_ventricle(frames, scan.matrix, scan.levels)
    papillary_mm2 = 2 * 48  # two discs of 4.5 mm, less what lies in the wall
    drawn_mm2 = math.pi * np.square(phantom.CAVITY_MM) - papillary_mm2
    assert [sharp.areas_mm2.max(), sharp.areas_mm2.min()] == pytest.approx(drawn_mm2, rel=0.03)
    blurred = ndimage.gaussian_filter(frames, 2.5 / scan.matrix.pixel_mm, axes=(1, 2))
    edge_mm = 1 / quality.trace_ventricle(blurred, scan.matrix, scan.levels).sharpness_per_mm
    assert edge_mm == pytest.approx(math.hypot(1.68 * 2.5, 1 / sharp.sharpness_per_mm), rel=0.15)


def test_an_irregular_pulse_changes_the_magnetisation_of_a_still_heart():
    scan, still, pulses_s = (
        InversionRecovery(0.6),
        BeatingHeart(np.array([-9.0, -8, -7])),
        0.6 * np.arange(40),
    )
    regular, later, irregular = (
        scan.acquire(still, times_s, 0).frames
        for times_s in (pulses_s, pulses_s + 1, np.delete(pulses_s, [5, 12]))
    )
    assert abs(scan.levels[0]) < 0.2 * scan.levels[1]  # the muscle is nulled
    assert quality.error_percent(later, regular) < 0.01 < 3 < quality.error_percent(irregular, regular)


def test_both_kinds_of_scan_move_the_heart_down_with_the_breath():
    def drop_mm(frame, other, matrix):
        a, b = (image > 0.6 for image in (frame, other))
        return np.subtract(ndimage.center_of_mass(a), ndimage.center_of_mass(b))[::-1] * matrix.pixel_mm

    out, full = (BeatingHeart(BEATS_S, (np.zeros(1), np.full(1, depth))) for depth in (0.0, 1.0))
    scan = RetrospectiveCine(60 / 72)
    frames = [scan.acquire(heart, BEATS_S, 2).frames[0] for heart in (full, out)]
    assert drop_mm(*frames, scan.matrix) == pytest.approx(phantom.BREATH_MM, abs=1)
    spokes = radial.acquire_spokes(full, 0.5)
    gridded = radial.sorted_cine(spokes, spokes.valleys_s(), False)[0]
    drawn = (phantom.organs(radial.MATRIX)[0] @ phantom.SSFP_SIGNALS)[radial.MATRIX.view]
    assert drop_mm(gridded, drawn, radial.MATRIX) == pytest.approx(phantom.BREATH_MM, abs=1.5)
    assert np.median(gridded[gridded > 0.6]) == pytest.approx(0.8, abs=0.06)


def test_ssim_is_that_of_scikit_image():
    random = np.random.default_rng(0)
    truth = random.random((1, 40, 50)).astype(np.float32)
    other = (0.8 * truth + 0.3 * random.random(truth.shape)).astype(np.float32)
    # structural_similarity(data_range=1, gaussian_weights=True, use_sample_covariance=False), version 0.26
    assert quality.ssim(other, truth) == pytest.approx(0.920330, abs=1e-5)


def test_piqe_rises_with_noise():
    need(find_spec("pypiqe"), "the piqe extra")
    scan = RetrospectiveCine(60 / 72)
    frame = scan.acquire(BeatingHeart(BEATS_S), BEATS_S, 2).frames[0]
    noisy = frame + np.random.default_rng(2).normal(0, 0.15, frame.shape)
    assert 0 < quality.piqe(frame, scan.greys) < quality.piqe(noisy, scan.greys) <= 100


def test_the_simulated_scans_lie_in_real_ones_where_the_reference_is_sure():
    heart, real_s = BeatingHeart(make_beats(150, 72).times_s), [(20, 30), (60, 70), (100, 135)]

    def studied(unsure_s):
        return study.triggered_study(heart, {}, stretches=study.Stretches(real_s, np.array(unsure_s)))

    assert studied([65.0]).starts_s == pytest.approx([20, 100, 115], abs=1)
    assert not page.cautions(studied([65.0]))
    assert "true beats may be wrong" in page.cautions(studied(np.arange(0.0, 150, 5)))[0]
