"""From flow in the arch to MHD voltage on the 12 leads and a carotid lead."""

import math
from dataclasses import dataclass

import numpy as np

from edge.dsp.types import Floats
from edge.magnet.model import anatomy
from edge.magnet.model.boundary import transfer
from edge.magnet.model.flow import Flow
from edge.magnet.model.pipe import hartmann, pipe_voltage_v, sensitivity

LEADS = (*anatomy.TWELVE_LEADS, "carotid")
WAVE_SPEED_M_S = 6.6  # of the pulse along the aorta: Gupta, section 6.1
AROUND = 16  # nodes round the torso; twice as many move no lead by more than 0.02 mV at 1.5 T
# The left common carotid, in round figures. It runs almost along the field.
CAROTID_RADIUS_M, CAROTID_DEPTH_M, CAROTID_PATH_M = 0.0035, 0.02, 0.2
CAROTID_FLOW_SHARE, CAROTID_SLANT_DEG = 0.06, 20.0
CAROTID_SPACING_M = 0.1  # between the electrodes: Gregory's four inches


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
