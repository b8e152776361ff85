"""Evenly spread samples of a surface of triangles, each with the area that it stands for."""

from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Array, Doubles

_FINE = 3  # points along a sample's side, from which its area and its centre are summed


class SurfaceSamples(NamedTuple):
    """Points on a surface. Σ pressure · area · normal is the pressure's integral over it."""

    points: Doubles
    normals: Doubles
    areas: Doubles
    solid: Array
    """Which of the solids each lies on."""

    @classmethod
    def none(cls) -> "SurfaceSamples":
        """Return no samples."""
        return cls(np.zeros((0, 3)), np.zeros((0, 3)), np.zeros(0), np.zeros(0, int))


def area_vectors(triangles: Array) -> Doubles:
    """Return each triangle's normal times its area."""
    first, second, third = np.moveaxis(triangles, 1, 0)
    return np.asarray(np.cross(second - first, third - first) / 2)


def clipped_to_box(triangles: Array, low: Array, high: Array) -> Doubles:
    """Return the parts of `[triangle, corner, axis]` that lie in a box, as triangles."""
    slack = 1e-9 * np.linalg.norm(high - low)  # A wall is often a face of the box.
    for axis in range(3):
        for face, inward in ((low[axis], 1), (high[axis], -1)):
            triangles = _clipped(triangles, inward * (triangles[:, :, axis] - face) + slack)
    return np.asarray(triangles, float)


def _clipped(triangles: Array, heights: Array) -> Array:
    """Keep the parts where `heights`, given at the corners, are not negative."""
    is_kept = heights >= 0
    count = is_kept.sum(axis=1)
    parts = [triangles[count == 3]]
    for kept in (1, 2):
        rows = np.flatnonzero(count == kept)
        # The corner that is alone on its side comes first.
        order = ((is_kept[rows] == (kept == 1)).argmax(axis=1)[:, None] + np.arange(3)) % 3
        a, b, c = np.moveaxis(triangles[rows[:, None], order], 1, 0)
        at_a, at_b, at_c = heights[rows[:, None], order].T[:, :, None]
        ab, ac = a + (b - a) * at_a / (at_a - at_b), a + (c - a) * at_a / (at_a - at_c)
        pieces = [(a, ab, ac)] if kept == 1 else [(ab, b, c), (ab, c, ac)]
        parts += [np.stack(piece, axis=1) for piece in pieces]
    return np.concatenate(parts)


def sample_triangles(triangles: Array, low: Array, high: Array, spacing: float) -> SurfaceSamples:
    """Return one sample for each square of side `spacing`, as seen along the nearest axis.

    The two sides of a thin plate, and sheets behind one another, get samples of their own.
    """
    points, vectors = _fine_points(clipped_to_box(triangles, low, high), spacing / _FINE)
    if not len(points):
        return SurfaceSamples.none()
    rows, axis = np.arange(len(points)), abs(vectors + vectors * [2e-6, 1e-6, 0]).argmax(axis=1)
    counts = np.maximum(np.round((high - low) / spacing), 1).astype(int)
    cells = np.clip(((points - low) / (high - low) * counts).astype(int), 0, counts - 1)
    cells[rows, axis] = 0
    column = np.ravel_multi_index(tuple(cells.T), counts) * 6 + 2 * axis + (vectors[rows, axis] > 0)
    depth = points[rows, axis]
    order = np.lexsort((depth, column))
    is_first = np.r_[True, (np.diff(column[order]) != 0) | (np.diff(depth[order]) > spacing)]
    points, vectors = points[order], vectors[order]
    starts, group = np.flatnonzero(is_first), np.cumsum(is_first) - 1

    weights = np.linalg.norm(vectors, axis=1, keepdims=True)
    centres = np.add.reduceat(points * weights, starts) / np.add.reduceat(weights, starts)
    # The centre of a curved patch is off the surface: put it on the nearest triangle's plane.
    central = np.lexsort((np.square(points - centres[group]).sum(axis=1), group))[starts]
    facing = vectors[central] / weights[central]
    centres -= facing * ((centres - points[central]) * facing).sum(axis=1, keepdims=True)
    sums = np.add.reduceat(vectors, starts)
    areas = np.linalg.norm(sums, axis=1)
    return SurfaceSamples(centres, sums / areas[:, None], areas, np.zeros(len(areas), int))


def _fine_points(triangles: Array, step: float) -> tuple[Doubles, Doubles]:
    """Return points at most `step` apart, and their area vectors, which sum to the triangles'."""
    vectors = area_vectors(triangles)
    has_area = np.linalg.norm(vectors, axis=1) > 1e-12 * step**2
    triangles, vectors = triangles[has_area], vectors[has_area]
    sides = np.linalg.norm(np.roll(triangles, -1, axis=1) - triangles, axis=2)
    is_small = sides.max(axis=1) <= step
    small = triangles[is_small].mean(axis=1), vectors[is_small]
    rows = np.flatnonzero(~is_small)

    # The altitude on the longest side makes two right triangles. So slivers cost few points.
    order = (sides[rows].argmax(axis=1)[:, None] + np.arange(3)) % 3
    a, b, c = np.moveaxis(triangles[rows[:, None], order], 1, 0)
    share = ((c - a) * (b - a)).sum(axis=1, keepdims=True) / np.square(b - a).sum(1, keepdims=True)
    foot = a + share * (b - a)
    tips, along, up = np.r_[a, b], np.r_[foot - a, foot - b], np.r_[c - foot, c - foot]
    halves = np.r_[share * vectors[rows], (1 - share) * vectors[rows]]

    half, strip, strips = _divided(np.linalg.norm(along, axis=1) / step)
    strip_area = (2 * strip + 1) / strips**2
    centroid = (strip**2 + strip + 1 / 3) / (strip + 0.5) / strips
    owner, piece, pieces = _divided(centroid * np.linalg.norm(up, axis=1)[half] / step)
    half, across = half[owner], ((piece + 0.5) / pieces)[:, None]
    points = tips[half] + centroid[owner, None] * (along[half] + across * up[half])
    vectors = halves[half] * (strip_area[owner] / pieces)[:, None]
    return np.r_[small[0], points], np.r_[small[1], vectors]


def _divided(lengths: Array) -> tuple[Array, Array, Array]:
    """Cut each length into parts of at most 1. Return each part's owner, rank and their count."""
    counts = np.ceil(lengths - 1e-9).astype(int)
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner], counts[owner]
