"""Closed triangulated surfaces, and the boundary-element transfer from an inner one to the body around it.

The transfer is Barr's method, as in Gupta's equations 95 to 106. Potential and current vary linearly over
each triangle, and every integral is in closed form.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge.dsp.types import Floats


class Mesh(NamedTuple):
    nodes: Floats  # The nodes come ring after ring, and the two end nodes last.
    triangles: NDArray[np.intp]  # Each runs anticlockwise, seen from outside.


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
    outward = np.linalg.det(nodes[triangles]).sum() > 0  # The sum is six times the signed volume.
    return Mesh(nodes, triangles if outward else triangles[:, ::-1])


def sphere(radius_m: float, around: int, centre: tuple[float, float, float] = (0, 0, 0)) -> Mesh:
    polar = np.linspace(0, np.pi, around // 2 + 1)[1:-1, None]
    turn = np.arange(around) * 2 * np.pi / around
    parts = np.broadcast_arrays(np.sin(polar) * np.cos(turn), np.sin(polar) * np.sin(turn), np.cos(polar))
    poles = np.array([[0, 0, 1.0], [0, 0, -1.0]])
    return closed_tube(radius_m * np.stack(parts, axis=-1) + centre, radius_m * poles + centre)


TINY_M = 1e-12  # This keeps a logarithm finite on a triangle's own edge, where its factor is zero.


def transfer(inner: Mesh, outer: Mesh) -> Floats:
    """The matrix that takes potentials on the inner nodes to those on the outer nodes."""
    points, count = np.vstack([inner.nodes, outer.nodes]), len(inner.nodes)
    single, inner_double = _layers(points, inner)
    double = np.hstack([-inner_double, _layers(points, outer)[1]])
    # A uniform potential drives no current, which fixes each node's share of its own solid angle.
    double[np.diag_indices_from(double)] -= double.sum(axis=1)
    unknowns = np.linalg.solve(np.hstack([single, double[:, count:]]), -double[:, :count])
    return np.asarray(unknowns[count:], dtype=np.float64)


def _layers(points: Floats, mesh: Mesh) -> tuple[Floats, Floats]:
    """Each node's hat function integrated against 1/r and against the solid angle, from each point."""
    corners = mesh.nodes[mesh.triangles].transpose(1, 0, 2)
    normal = np.cross(corners[1] - corners[0], corners[2] - corners[0])
    double_area = np.linalg.norm(normal, axis=1)
    normal /= double_area[:, None]

    def ahead(corner: Floats, direction: Floats) -> Floats:
        """How far each triangle's corner lies beyond each point, along that triangle's direction."""
        distance: Floats = (corner * direction).sum(axis=1)[:, None] - direction @ points.T
        return distance

    reach = np.linalg.norm(mesh.nodes[:, None] - points, axis=2)[mesh.triangles.T]
    height = ahead(corners[0], normal)
    edges = []
    spread = reach.prod(axis=0)
    for k in range(3):  # the edge opposite corner k
        a, b = (k + 1) % 3, (k + 2) % 3
        length = np.linalg.norm(corners[b] - corners[a], axis=1)[:, None]
        along = (corners[b] - corners[a]) / length
        outward = np.cross(along, normal)
        inset, start = ahead(corners[a], outward), ahead(corners[a], along)
        both = reach[a] + reach[b]
        log = np.log((both + length) / np.maximum(both - length, TINY_M))
        moment = ((inset**2 + height**2) * log + (start + length) * reach[b] - start * reach[a]) / 2
        spread += reach[k] * (reach[a] ** 2 + reach[b] ** 2 - length**2) / 2
        edges.append((length, outward, inset, log, moment))
    lengths, outwards, insets, logs, moments = map(np.array, zip(*edges, strict=True))
    angle = 2 * np.arctan2(height * double_area[:, None], spread)  # van Oosterom and Strackee's formula
    angle[reach.min(axis=0) == 0] = 0
    potential = (insets * logs).sum(axis=0) - height * angle

    single, double = np.zeros((2, len(mesh.nodes), len(points)))
    for k in range(3):
        slope = lengths[k] / double_area[:, None]
        facing = (outwards[k] * outwards).sum(axis=2, keepdims=True)
        moment, turning = (facing * moments).sum(axis=0), (facing * logs).sum(axis=0)
        owner = np.eye(len(mesh.nodes))[mesh.triangles[:, k]].T
        single += owner @ (slope * (insets[k] * potential - moment))
        double += owner @ (slope * (insets[k] * angle + height * turning))
    return single.T, double.T
