"""Closed triangulated surfaces, built from rings of nodes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge.dsp.types import Floats


class Mesh(NamedTuple):
    nodes: Floats  # ring after ring, then the two end nodes
    triangles: NDArray[np.intp]  # anticlockwise, seen from outside


def closed_tube(rings: Floats, ends: Floats | None = None) -> Mesh:
    """Join `rings` (ring, node, xyz) and close each end on one node: by default its ring's centre."""
    count, around, _ = rings.shape
    ends = rings[[0, -1]].mean(axis=1) if ends is None else ends
    nodes = np.vstack([rings.reshape(-1, 3), ends])
    here = np.arange(count * around).reshape(count, around)
    beside = np.roll(here, -1, axis=1)
    first, last = np.full(around, len(nodes) - 2), np.full(around, len(nodes) - 1)
    strips = [
        (here[:-1], beside[:-1], beside[1:]),
        (here[:-1], beside[1:], here[1:]),
        (first, beside[0], here[0]),
        (last, here[-1], beside[-1]),
    ]
    triangles = np.vstack([np.stack(strip, axis=-1).reshape(-1, 3) for strip in strips])
    outward = np.linalg.det(nodes[triangles]).sum() > 0  # six times the signed volume
    return Mesh(nodes, triangles if outward else triangles[:, ::-1])


def sphere(radius_m: float, around: int, centre: tuple[float, float, float] = (0, 0, 0)) -> Mesh:
    polar = np.linspace(0, np.pi, around // 2 + 1)[1:-1, None]
    turn = np.arange(around) * 2 * np.pi / around
    parts = np.broadcast_arrays(np.sin(polar) * np.cos(turn), np.sin(polar) * np.sin(turn), np.cos(polar))
    poles = np.array([[0, 0, 1.0], [0, 0, -1.0]])
    return closed_tube(radius_m * np.stack(parts, axis=-1) + centre, radius_m * poles + centre)
