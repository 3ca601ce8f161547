"""Computes the MHD voltage that the flow in the aortic arch gives on the 12 leads and on a carotid lead."""

import math
from dataclasses import dataclass

import numpy as np

from edge.dsp.types import Floats
from edge.magnet.model import anatomy
from edge.magnet.model.boundary import transfer
from edge.magnet.model.flow import CONDUCTIVITY_S_M, VISCOSITY_PA_S, Flow, standard_flow

TERMS = 40  # Each series is exact up to a Hartmann number of 30, five times a wide aorta's at 14 T.
SMALL_HARTMANN = 1e-3  # Below this the series lose digits, and the sensitivity is 1 to within 1e-8.


def hartmann(field_t: float, radius_m: float) -> float:
    return abs(field_t) * radius_m * math.sqrt(CONDUCTIVITY_S_M / VISCOSITY_PA_S)


def pipe_voltage_v(flow_m3_s: float, radius_m: float, field_t: float) -> float:
    """The voltage across a round, insulating pipe of flowing blood, by Gold's exact solution."""
    velocity_m_s = flow_m3_s / (math.pi * radius_m**2)
    return 2 * radius_m * field_t * velocity_m_s * sensitivity(hartmann(field_t, radius_m))


def sensitivity(hartmann_number: float) -> float:
    """The voltage as a share of diameter × field × mean velocity.

    In a unit pipe with the field along x, velocity plus induced field is
    (exp(-a x) Σ c_n I_n(a r) cos nθ - x) / 2a, where a is half the Hartmann number.
    The velocity is the part of it that is even in x, and the induced field the odd part.
    """
    if hartmann_number < SMALL_HARTMANN:
        return 1.0
    a = hartmann_number / 2
    nodes, weights = np.polynomial.legendre.leggauss(24)
    r, weights = (nodes + 1) / 2, weights / 2
    n = np.arange(TERMS)
    wall, inside = _bessel_i(np.array([a]))[:, 0], _bessel_i(a * r)[:TERMS]
    c = np.where(n, 2, 1) * (wall[np.abs(n - 1)] + wall[n + 1]) / (2 * wall[:TERMS])
    # Round a circle, exp(-a x) cos nθ averages to (-1)^n I_n(a r).
    mean_velocity = 2 * (weights * r) @ ((c * (-1.0) ** n) @ inside**2) / (2 * a)
    series = (c * np.cos(n * np.pi / 2)) @ inside
    series_slope = (c * n * np.sin(n * np.pi / 2)) @ inside / r
    gradient = (series + (series_slope - a * series - 1) / (2 * a)) / (2 * a)
    return float(weights @ gradient / mean_velocity)


def _bessel_i(x: Floats) -> Floats:
    """Modified Bessel functions of order 0 to TERMS, a row each. The virtual board loads no scipy."""
    order, k = np.arange(TERMS + 1)[:, None], np.arange(TERMS)
    log_factorial = np.concatenate(([0.0], np.cumsum(np.log(np.arange(1, 2 * TERMS + 1)))))
    logs = (2 * k + order) * np.log(x / 2)[:, None, None] - log_factorial[k] - log_factorial[k + order]
    values: Floats = np.exp(logs).sum(axis=2).T
    return values


LEADS = (*anatomy.TWELVE_LEADS, "carotid")
WAVE_SPEED_M_S = 6.6  # The pulse travels along the aorta at this speed (Gupta, section 6.1).
AROUND = 16  # Twice as many nodes round the torso move no lead by more than 0.02 mV at 1.5 T.
# The left common carotid, in round figures. It runs almost along the field.
CAROTID_RADIUS_M, CAROTID_DEPTH_M, CAROTID_PATH_M = 0.0035, 0.02, 0.2
CAROTID_FLOW_SHARE, CAROTID_SLANT_DEG = 0.06, 20.0
CAROTID_SPACING_M = 0.1  # Gregory's electrodes are four inches apart.


@dataclass(frozen=True)
class Scene:
    """The defaults are Gupta's. A positive field points to the head."""

    field_t: float = 1.5
    radius_mm: float = 16.0
    turn_deg: float = 0.0
    tilt_deg: float = 0.0
    peak_flow_ml_s: float = 400.0


class ForwardModel:
    """Solves the geometry once; the voltage for any flow profile is then a matrix product."""

    def __init__(self, scene: Scene, around: int = AROUND) -> None:
        radius_m, flow_m3_s = scene.radius_mm / 1e3, scene.peak_flow_ml_s / 1e6
        wall_nodes = around * 5 // 8
        self.arch = anatomy.arch(radius_m, scene.turn_deg, scene.tilt_deg, wall_nodes)
        self.torso, leads = anatomy.torso(around)
        mesh, centres, directions = self.arch
        # Inside each slice the electric field balances v × B, so the wall's potential is a cosine.
        push = np.cross(directions, [0, 0, scene.field_t])
        shares = np.array([sensitivity(hartmann(float(b), radius_m)) for b in np.linalg.norm(push, axis=1)])
        gradient_v_m = push * shares[:, None] * flow_m3_s / (math.pi * radius_m**2)
        spokes = mesh.nodes[:-2].reshape(len(centres), wall_nodes, 3) - centres[:, None]
        wall_mv = 1e3 * np.einsum("rnx,rx->rn", spokes, gradient_v_m)
        # The two end nodes take their ring's mean, which is zero.
        pickup = (leads @ transfer(mesh, self.torso))[:, :-2].reshape(len(leads), *wall_mv.shape)
        self._ring_mv = np.einsum("lrn,rn->rl", pickup, wall_mv)
        steps_m = np.linalg.norm(np.diff(centres, axis=0), axis=1)
        self._ring_delay_s = np.append(0, np.cumsum(steps_m)) / WAVE_SPEED_M_S
        self._carotid_mv = _carotid_mv(flow_m3_s, scene.field_t)
        self.wall_mv = 1e3 * pipe_voltage_v(flow_m3_s, radius_m, scene.field_t)

    def voltage_mv(self, flow: Flow, after_r_s: Floats) -> Floats:
        """One beat's MHD wave: a row for each time, a column for each of LEADS."""
        twelve = flow.at(after_r_s[:, None] - self._ring_delay_s) @ self._ring_mv
        carotid = self._carotid_mv * flow.at(after_r_s - CAROTID_PATH_M / WAVE_SPEED_M_S)
        return np.column_stack([twelve, carotid])


def _carotid_mv(aortic_m3_s: float, field_t: float) -> float:
    """A long vessel under flat, insulating skin is a line dipole and its mirror image."""
    across_t = field_t * math.sin(math.radians(CAROTID_SLANT_DEG))
    wall_v = pipe_voltage_v(CAROTID_FLOW_SHARE * aortic_m3_s, CAROTID_RADIUS_M, across_t)
    aside_m = CAROTID_SPACING_M / 2
    return 2e3 * wall_v * CAROTID_RADIUS_M * aside_m / (aside_m**2 + CAROTID_DEPTH_M**2)


WAVE_CHANNELS = {"ecg": "II", "ecg2": "I", "carotid": "carotid"}  # Each channel is one of LEADS.
TRAVEL_S = 0.04  # The pulse has passed the arch and the carotid by then.


def mhd_wave(field_t: float, heart_rate_bpm: float, rate_hz: float = 1000.0) -> Floats:
    """The virtual patient's wave in mV, for each of WAVE_CHANNELS. Row `n` lies `n / rate_hz` after R.

    It starts and ends at zero. Add it at every beat, scaled by that beat's relative stroke volume.
    """
    flow = standard_flow(heart_rate_bpm)
    after_r_s = np.arange(0, flow.after_r_s[-1] + TRAVEL_S + 1 / rate_hz, 1 / rate_hz)
    voltage_mv = ForwardModel(Scene(field_t=field_t)).voltage_mv(flow, after_r_s)
    return voltage_mv[:, [LEADS.index(lead) for lead in WAVE_CHANNELS.values()]]
