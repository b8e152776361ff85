"""Walls and bodies as layers of a picture."""

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.rendering.scene import ColorScale, Facets
from tomogui.solids.base import Solids
from tomogui.solids.mesh import Mesh
from tomogui.solids.sampling import area_vectors, clipped_to_box
from tomogui.velocity.surface import Surface

PLAIN_SOLID = ColorScale("#9aa3b2")
_PIECES = 50  # along the box's longest side


def drawn_triangles(solids: Solids, box: Doubles) -> Doubles:
    """Return the surfaces within the box, in pieces small enough to be coloured.

    A mesh that the cameras see through is left out, since it would hide the flow.
    """
    low, high = box
    shown = [each for each in solids if not (isinstance(each, Mesh) and each.transparent)]
    rest = np.concatenate([np.zeros((0, 3, 3)), *(each.triangles(low, high) for each in shown)])
    rest, longest, done = clipped_to_box(rest, low, high), (high - low).max() / _PIECES, []
    while len(rest):
        sides = np.linalg.norm(np.roll(rest, -1, axis=1) - rest, axis=2)
        is_long = sides.max(axis=1) > longest
        done.append(rest[~is_long])
        order = (sides[is_long].argmax(axis=1)[:, None] + np.arange(3)) % 3
        a, b, c = np.moveaxis(rest[np.flatnonzero(is_long)[:, None], order], 1, 0)
        rest = np.r_[np.stack([a, (a + b) / 2, c], axis=1), np.stack([(a + b) / 2, b, c], axis=1)]
    pieces = np.concatenate([rest, *done])
    return np.asarray(pieces[area_vectors(pieces).any(axis=1)])


def values_on(triangles: Array, surface: Surface, values: Array, reach: float) -> Doubles:
    """Return (T, 3) values at the corners, from the samples within reach; NaN without any.

    Normals count as distance, which keeps the two sides of a thin plate apart.
    """
    from scipy.spatial import KDTree

    normals = area_vectors(triangles)
    normals *= 0.75 * reach / np.linalg.norm(normals, axis=1, keepdims=True)
    tree = KDTree(np.c_[surface.points, 0.75 * reach * surface.normals])
    corners = np.c_[triangles.reshape(-1, 3), np.repeat(normals, 3, axis=0)]
    distances, rows = tree.query(corners, 4, distance_upper_bound=reach)
    weights = 1 / (np.asarray(distances) ** 2 + (reach / 8) ** 2)
    with np.errstate(invalid="ignore"):
        means = (weights * np.append(values, 0)[rows]).sum(axis=1) / weights.sum(axis=1)
    return np.asarray(means.reshape(-1, 3))


def facets_of(
    triangles: Array, values: Array | None = None, scale: ColorScale = PLAIN_SOLID
) -> Facets | None:
    """Return flat triangles, with (T, 3) values at their corners."""
    if not len(triangles):
        return None
    normals = np.repeat(area_vectors(triangles), 3, axis=0)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    corners = np.arange(len(normals)).reshape(-1, 3)
    colors = np.zeros(len(normals)) if values is None else values.ravel()
    return Facets(triangles.reshape(-1, 3), corners, normals, colors, scale)
