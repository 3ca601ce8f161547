"""The boundary-element transfer from an inner surface to the insulated body around it.

This is Barr's method as in Gupta's equations 95 to 106. Potential and current vary linearly over
each triangle, and every integral is in closed form.
"""

import numpy as np

from edge.dsp.types import Floats
from edge.magnet.model.mesh import Mesh

TINY_M = 1e-12  # keeps a logarithm finite on a triangle's own edge, where its factor is zero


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
    lengths, outwards, insets, logs, moments = [], [], [], [], []
    spread = reach.prod(axis=0)
    for k in range(3):  # the edge opposite corner k
        a, b = (k + 1) % 3, (k + 2) % 3
        length = np.linalg.norm(corners[b] - corners[a], axis=1)[:, None]
        along = (corners[b] - corners[a]) / length
        outward = np.cross(along, normal)
        inset, start = ahead(corners[a], outward), ahead(corners[a], along)
        both = reach[a] + reach[b]
        log = np.log((both + length) / np.maximum(both - length, TINY_M))
        moments.append(((inset**2 + height**2) * log + (start + length) * reach[b] - start * reach[a]) / 2)
        spread += reach[k] * (reach[a] ** 2 + reach[b] ** 2 - length**2) / 2
        lengths.append(length)
        outwards.append(outward)
        insets.append(inset)
        logs.append(log)
    angle = 2 * np.arctan2(height * double_area[:, None], spread)  # van Oosterom and Strackee's formula
    angle[reach.min(axis=0) == 0] = 0
    potential = sum(inset * log for inset, log in zip(insets, logs, strict=True)) - height * angle

    single, double = np.zeros((2, len(mesh.nodes), len(points)))
    for k in range(3):
        slope = lengths[k] / double_area[:, None]
        facing = [(outwards[k] * outward).sum(axis=1)[:, None] for outward in outwards]
        moment = sum(f * m for f, m in zip(facing, moments, strict=True))
        turning = sum(f * g for f, g in zip(facing, logs, strict=True))
        owner = np.eye(len(mesh.nodes))[mesh.triangles[:, k]].T
        single += owner @ (slope * (insets[k] * potential - moment))
        double += owner @ (slope * (insets[k] * angle + height * turning))
    return single.T, double.T
