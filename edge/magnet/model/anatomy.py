"""A generated torso with its electrodes, and the aortic arch inside it. The arch's centre is the origin."""

from typing import NamedTuple

import numpy as np

from edge.dsp.types import Floats
from edge.magnet.model.boundary import Mesh, closed_tube

TWELVE_LEADS = ("I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6")
SLICES = 12  # The arch is cut as in Gupta's section 4.2.2.
# The arch's axis follows his equations 89 to 93. The polynomial gives centimetres.
AXIS_CM = (5.01e-2, -3.242e-1, 5.948e-1, -2.504e-1, 2.759)
TWIST_RAD = (9.559e-2, 1.598e-1)
TWIST_ENDS_RAD = 0.75 * np.pi
# The rest are round figures for an adult. None of them was fitted to a voltage.
HEADING_DEG = 60.0  # At its top, the arch points this far round from leftward to backward.
HALF_WIDTH_M, HALF_DEPTH_M = 0.17, 0.11
SQUARENESS = 2.5  # The torso's cross-section is a superellipse with this exponent.
LEVELS_M = (-0.45, -0.3, -0.2, -0.13, -0.08, -0.03, 0.02, 0.07, 0.11, 0.13)  # hips to neck
GIRTHS = (0.9, 0.95, 1.0, 1.0, 1.0, 1.0, 1.0, 0.95, 0.75, 0.4)
ELECTRODES = {  # Each lies so many degrees round from the breastbone towards the left, and at a height.
    "RA": (-80, 0.06),
    "LA": (80, 0.06),
    "LL": (50, -0.42),
    "V1": (-12, -0.06),
    "V2": (12, -0.06),
    "V3": (27, -0.08),
    "V4": (42, -0.1),
    "V5": (66, -0.1),
    "V6": (90, -0.1),
}


class Arch(NamedTuple):
    mesh: Mesh
    centres: Floats  # These are the centres of the rings that bound the slices, in the order of the flow.
    directions: Floats  # The blood flows through each ring in this direction.


def arch(radius_m: float, turn_deg: float, tilt_deg: float, around: int) -> Arch:
    """`turn_deg` swings the arch about the long axis towards the back; `tilt_deg` leans it to the left."""
    theta = np.linspace(0, np.pi, SLICES + 1)
    turn, tilt = np.radians([HEADING_DEG + turn_deg, tilt_deg])
    about_z = np.array([[np.cos(turn), -np.sin(turn), 0], [np.sin(turn), np.cos(turn), 0], [0, 0, 1]])
    about_y = np.array([[np.cos(tilt), 0, np.sin(tilt)], [0, 1, 0], [-np.sin(tilt), 0, np.cos(tilt)]])
    rotation = about_y @ about_z
    centres = _axis(theta) @ rotation.T
    directions = _unit(_axis(theta + 1e-4) - _axis(theta - 1e-4)) @ rotation.T
    first = _unit(np.cross(directions, rotation[:, 1]))
    second = np.cross(directions, first)
    angle = (np.arange(around) * 2 * np.pi / around)[:, None]
    spokes = np.cos(angle) * first[:, None] + np.sin(angle) * second[:, None]
    return Arch(closed_tube(centres[:, None] + _equal_area(around) * radius_m * spokes), centres, directions)


def torso(around: int) -> tuple[Mesh, Floats]:
    """The body's surface, and the matrix that takes its nodes' potentials to the 12 leads."""
    count = max(1, around // 16)  # So many rings lead from one level to the next.
    steps = np.arange((len(LEVELS_M) - 1) * count + 1) / count
    levels, girths = (np.interp(steps, range(len(LEVELS_M)), table) for table in (LEVELS_M, GIRTHS))
    degrees = np.arange(around) * 360 / around
    left, back = np.sin(np.radians(degrees)), -np.cos(np.radians(degrees))
    size = np.linalg.norm([left / HALF_WIDTH_M, back / HALF_DEPTH_M], SQUARENESS, axis=0)
    reach = _equal_area(around) * girths[:, None] / size
    rings = np.stack(np.broadcast_arrays(reach * left, reach * back, levels[:, None]), axis=-1)
    at = {}
    for name, (angle_deg, height_m) in ELECTRODES.items():
        up = [np.interp(height_m, levels, row) for row in np.eye(len(levels))]
        across = [np.interp(angle_deg, degrees, row, period=360) for row in np.eye(around)]
        at[name] = np.append(np.outer(up, across), [0, 0])
    ra, la, ll, *chest = at.values()
    wilson = (ra + la + ll) / 3
    augmented = [1.5 * (limb - wilson) for limb in (ra, la, ll)]
    return closed_tube(rings), np.array([la - ra, ll - ra, ll - la, *augmented, *(v - wilson for v in chest)])


def _axis(theta: Floats) -> Floats:
    reach = np.polyval(AXIS_CM, theta) / 100
    s = np.clip(theta / TWIST_ENDS_RAD, 0, 1)
    twist = -(TWIST_RAD[0] + (TWIST_RAD[1] - TWIST_RAD[0]) * s * s * (3 - 2 * s)) * np.cos(2 * theta)
    flat = reach * np.cos(twist)
    # His axis runs towards -x; half a turn about z makes it run towards the patient's left.
    return np.column_stack([-flat * np.cos(theta), -reach * np.sin(twist), flat * np.sin(theta)])


def _equal_area(around: int) -> float:
    """A polygon's corners lie this much outside the circle of the same area."""
    step = 2 * np.pi / around
    return float(np.sqrt(step / np.sin(step)))


def _unit(vectors: Floats) -> Floats:
    unit: Floats = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return unit
