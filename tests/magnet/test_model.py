import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from edge.errors import RecordError
from edge.magnet.model.anatomy import arch
from edge.magnet.model.boundary import sphere, transfer
from edge.magnet.model.flow import aorta_per_finger, finger_pulse, flow_from_ppg, standard_flow
from edge.magnet.model.forward import (
    LEADS,
    ForwardModel,
    Scene,
    hartmann,
    mhd_wave,
    pipe_voltage_v,
    sensitivity,
)

TIMES_S = np.arange(0, 0.5, 0.005)


def voltage(scene, **options):
    return ForwardModel(scene, **options).voltage_mv(standard_flow(72), TIMES_S)


def sphere_error(around, order):
    """For a harmonic of this order on a sphere inside an insulated one: the relative RMS error."""
    a, b = 0.04, 0.1
    inner, outer = sphere(a, around), sphere(b, around)
    legendre = np.polynomial.Legendre.basis(order)
    gain = (2 * order + 1) / ((order + 1) * (a / b) ** order + order * (b / a) ** (order + 1))
    exact = gain * legendre(outer.nodes[:, 0] / b)
    return np.linalg.norm(transfer(inner, outer) @ legendre(inner.nodes[:, 0] / a) - exact) / np.linalg.norm(
        exact
    )


@pytest.mark.parametrize(("order", "most"), [(0, 1e-9), (1, 0.015), (2, 0.05)])
def test_concentric_spheres(order, most):
    assert sphere_error(16, order) < most


def test_the_error_falls_with_a_finer_mesh():
    assert sphere_error(24, 1) < 0.6 * sphere_error(16, 1)


def test_low_hartmann_limit_is_diameter_times_field_times_velocity():
    assert sensitivity(0.01) == pytest.approx(1, abs=1e-6)
    assert hartmann(1.5, 0.016) == pytest.approx(0.31, abs=0.005)
    assert 1e3 * pipe_voltage_v(350e-6, 0.016, 1.5) == pytest.approx(20.9, abs=0.05)


def test_the_series_agrees_with_finite_differences_in_a_strong_field():
    number, count = 5.0, 161
    axis, step = np.linspace(-1, 1, count, retstep=True)
    inside = (np.hypot(*np.meshgrid(axis, axis)) < 1).ravel()
    second = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (count, count)) / step**2
    first = sparse.diags([-0.5, 0.5], [-1, 1], (count, count)) / step
    operator = sparse.kronsum(second + number * first, second).tocsr()[inside][:, inside]
    both = np.zeros(count**2)
    both[inside] = spsolve(operator, -np.ones(inside.sum()))
    both = both.reshape(count, count)
    gradient = both[:, count // 2] + np.gradient(both, step, axis=1)[:, count // 2] / number
    mean_velocity = both.sum() * step**2 / np.pi
    assert sensitivity(number) == pytest.approx(gradient.sum() * step / (2 * mean_velocity), abs=0.005)
    assert sensitivity(number) < 0.98


def test_linear_in_field_and_flow():
    usual = voltage(Scene())
    assert not voltage(Scene(field_t=0)).any()
    np.testing.assert_allclose(voltage(Scene(field_t=-3)), -2 * usual, atol=0.002)
    np.testing.assert_allclose(voltage(Scene(peak_flow_ml_s=600)), 1.5 * usual, atol=1e-9)


def test_the_leads_obey_einthoven_and_goldberger():
    lead = dict(zip(LEADS, voltage(Scene(turn_deg=20, tilt_deg=10)).T, strict=True))
    assert lead["I"].max() > 0.5
    np.testing.assert_allclose(lead["I"] + lead["III"], lead["II"], atol=1e-9)
    np.testing.assert_allclose(lead["aVR"], -(lead["I"] + lead["II"]) / 2, atol=1e-9)


def test_turning_the_arch_round_turns_the_voltage_round():
    usual = Scene()
    assert voltage(replace(usual, turn_deg=180))[:, 0].min() < -0.8 * voltage(usual)[:, 0].max()


def test_the_arch_rises_in_front_and_descends_behind_on_the_left():
    _, centres, directions = arch(0.016, 0, 0, 10)
    assert directions[0, 2] > 0.9 > -0.9 > directions[-1, 2]
    assert (centres[-1, :2] > centres[0, :2]).all()


@pytest.mark.parametrize("heart_rate_bpm", [20, 72, 250])
def test_the_virtual_patients_wave_starts_and_ends_at_zero(heart_rate_bpm):
    wave = mhd_wave(7, heart_rate_bpm, 500)
    assert not wave[[0, -1]].any()
    assert wave.max(axis=0) == pytest.approx([2.8, 6.3, 1.26], rel=0.1)


def test_the_wave_and_the_live_cleaner_load_no_scipy():
    code = "import sys, edge.magnet.live, edge.magnet.model.forward; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_arterial_line_gives_the_hand_a_small_share_of_steady_flow():
    assert 20 < aorta_per_finger(np.zeros(1))[0].real < 100


def test_the_flow_behind_a_ppg_is_found_again():
    flow, time_s = standard_flow(75), np.arange(0, 16, 1 / 125)
    found, heart_rate_bpm = flow_from_ppg(finger_pulse(flow.at(time_s % 0.8), 125), 125)
    assert heart_rate_bpm == pytest.approx(75, abs=0.5)
    assert np.corrcoef(found.at(TIMES_S), flow.at(TIMES_S))[0, 1] > 0.97


@pytest.mark.parametrize("ppg", [np.zeros(10), np.ones(2000), np.full(2000, np.nan)])
def test_a_ppg_without_pulses_is_refused(ppg):
    with pytest.raises(RecordError, match="pulses"):
        flow_from_ppg(ppg, 125)
