"""Kernels that evaluate solved patches, and blend them."""

from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.core.jit import inline, kernel
from tomogui.core.lanes import WIDTH, least, load, store
from tomogui.core.neighbours import Cells, cells_around
from tomogui.velocity.incompressible._cholesky import matrix_for
from tomogui.velocity.incompressible._patches import (
    LATTICE,
    Patches,
    from_source,
    points_of,
    strengths_of,
)
from tomogui.velocity.incompressible.covariance import terms
from tomogui.velocity.incompressible.sites import Sites

_BATCH = 256  # places that are gathered, and then evaluated together
_X, _Y, _Z, _U, _V, _W, _GAP, _VARIANCE = range(8)  # the rows of a batch
_LEAST_WEIGHT = 0.005


@inline
def _sum(
    patches: Patches,
    patch: int,
    points: Doubles,
    weights: Doubles,
    strengths: Doubles,
    scales: Doubles,
    batch: Doubles,
    count: int,
) -> None:
    """Write the field at a batch's places, or for a curl-free one its potential and two zeros.

    The gap² is the least of the squared distances to the `points`, each times its scale.
    """
    covariance, factor, width = patches.covariance, patches.factors[patch], batch.shape[1]
    is_potential = covariance.curl_free_share == 1
    for j in range(0, count, WIDTH):
        px, py = load(batch, _X * width + j), load(batch, _Y * width + j)
        pz = load(batch, _Z * width + j)
        u = v = w = px * 0.0
        gap = u + np.inf
        if is_potential:
            for m in range(points.shape[1]):
                x, y, z = px - points[0, m], py - points[1, m], pz - points[2, m]
                square = x * x + 1e-300 + y * y + z * z  # Never zero: a scale may be infinite.
                (a, _), gap = terms(square, covariance, factor), least(gap, square * scales[m])
                u = u + a * (x * weights[0, m] + y * weights[1, m] + z * weights[2, m])
        else:
            for m in range(points.shape[1]):
                x, y, z = px - points[0, m], py - points[1, m], pz - points[2, m]
                wx, wy, wz = weights[0, m], weights[1, m], weights[2, m]
                square = x * x + 1e-300 + y * y + z * z
                (a, b), gap = terms(square, covariance, factor), least(gap, square * scales[m])
                b = b * (x * wx + y * wy + z * wz)
                u, v, w = u + a * wx + b * x, v + a * wy + b * y, w + a * wz + b * z
        store(batch, _U * width + j, u)
        store(batch, _V * width + j, v)
        store(batch, _W * width + j, w)
        store(batch, _GAP * width + j, gap)
    for k in range(len(strengths)):
        source, size = patches.sources[patches.source_rows[patch, k]], strengths[k]
        for j in range(count):
            su, sv, sw, potential = from_source(source, batch[_X, j], batch[_Y, j], batch[_Z, j])
            batch[_U, j] += size * (potential if is_potential else su)
            batch[_V, j] += 0.0 if is_potential else size * sv
            batch[_W, j] += 0.0 if is_potential else size * sw


@kernel
def potentials(patches: Patches, weights: Doubles, values: Doubles) -> None:
    """Write `[patch, n, set]`: each patch's potentials at its own first vectors."""
    batch, scales = matrix_for(_GAP + 1, values.shape[1]), np.ones(patches.rows.shape[1])
    for patch in range(len(values)):
        points = points_of(patches, patch, 1 << 30)
        count = min(values.shape[1], points.shape[1])
        for axis in range(3):
            for n in range(count):
                batch[_X + axis, n] = points[axis, n]
        for which in range(values.shape[2]):
            own = weights[patch, which]
            strengths = strengths_of(patches, patch, points, own)
            _sum(patches, patch, points, own, strengths, scales, batch, count)
            for n in range(count):
                values[patch, n, which] = batch[_U, n]


class Blend(NamedTuple):
    """Solved patches, and where each holds."""

    weights: Doubles
    """`[patch, axis, n]`."""
    offsets: Doubles
    """Added to each patch's first component."""
    variances: Doubles
    """`[patch, place]`, or empty if they are not wanted."""
    boxes: Doubles
    overlaps: Doubles
    anchors: Sites
    reaches: Doubles
    """For each vector, the distance in which gaps are counted; zero if it fills no gap."""


@inline
def _ramp(offset: float, half: float, slope: float) -> float:
    """Return a patch's weight along an axis, at an offset from its middle."""
    inside = min(max((half - abs(offset)) * slope, 0.0), 1.0)
    return inside * inside * (3 - 2 * inside)


@inline
def _hats(at: float, middle: float, scale: float) -> tuple[float, float, float]:
    """Return the shares of a patch's three lattice planes in a linear interpolation."""
    place = min(max((at - middle) * scale, -1.0), 1.0)
    return max(-place, 0.0), 1 - abs(place), max(place, 0.0)


@inline
def _interpolate_variances(lattice: Doubles, box: Doubles, batch: Doubles, count: int) -> None:
    mx, my, mz = _middle(box)
    sx, sy = LATTICE / (box[1, 0] - box[0, 0] + 1e-100), LATTICE / (box[1, 1] - box[0, 1] + 1e-100)
    sz = LATTICE / (box[1, 2] - box[0, 2] + 1e-100)
    xs, ys, zs, variances = batch[_X], batch[_Y], batch[_Z], batch[_VARIANCE]
    for j in range(count):
        x, y, z = _hats(xs[j], mx, sx), _hats(ys[j], my, sy), _hats(zs[j], mz, sz)
        variances[j] = (
            z[0] * _plane(lattice, 0, x, y)
            + z[1] * _plane(lattice, 9, x, y)
            + z[2] * _plane(lattice, 18, x, y)
        )


@inline
def _plane(
    values: Doubles, at: int, x: tuple[float, float, float], y: tuple[float, float, float]
) -> float:
    total = y[0] * (x[0] * values[at] + x[1] * values[at + 1] + x[2] * values[at + 2])
    total += y[1] * (x[0] * values[at + 3] + x[1] * values[at + 4] + x[2] * values[at + 5])
    total += y[2] * (x[0] * values[at + 6] + x[1] * values[at + 7] + x[2] * values[at + 8])
    return float(total)


@inline
def _middle(box: Doubles) -> tuple[float, float, float]:
    return (box[0, 0] + box[1, 0]) / 2, (box[0, 1] + box[1, 1]) / 2, (box[0, 2] + box[1, 2]) / 2


@inline
def _is_parted(anchors: Sites, patch: int, sites: Sites, n: int) -> bool:
    facing = along = other = 0.0
    for axis in range(3):
        offset = sites.points[n, axis] - anchors.points[patch, axis]
        facing += sites.normals[n, axis] * anchors.normals[patch, axis]
        along += offset * anchors.normals[patch, axis]
        other += offset * sites.normals[n, axis]
    return bool(facing < 0 and along < -anchors.clearance[patch] and other > sites.clearance[n])


@inline
def _gather(
    blend: Blend,
    patch: int,
    targets: tuple[Sites, Cells, Array, Doubles],
    share: tuple[int, int],
    found: Array,
    weights: Doubles,
) -> int:
    """Write the rows of the targets that a patch reaches, and its weights. Return their count."""
    (sites, cells, order, corner), box = targets, blend.boxes[patch]
    (x, y, z), overlap = _middle(box), blend.overlaps[patch]
    hx, hy, hz = box[1, 0] - x + overlap, box[1, 1] - y + overlap, box[1, 2] - z + overlap
    x, y, z, slope, count = x - corner[0], y - corner[1], z - corner[2], 0.5 / overlap, 0
    x0, x1, y0, y1, z0, z1 = cells_around(cells, (x, y, z), (hx, hy, hz))
    places = cells.points
    for layer in range(z0, z1):
        for row in range(y0 + (share[0] - y0 - layer) % share[1], y1, share[1]):
            first, stop = cells.starts[layer, row, x0], cells.starts[layer, row, x1]
            for j in range(np.uint64(first), np.uint64(stop)):
                weight = _ramp(places[j, 0] - x, hx, slope) * _ramp(places[j, 1] - y, hy, slope)
                weight *= _ramp(places[j, 2] - z, hz, slope)
                found[np.uint64(count)], weights[np.uint64(count)] = order[j], weight
                count += weight >= _LEAST_WEIGHT
    if np.isfinite(blend.anchors.clearance[patch]):
        reached, count = count, 0
        for k in range(reached):
            found[count], weights[count] = found[k], weights[k]
            count += not _is_parted(blend.anchors, patch, sites, found[k])
    return count


@kernel
def evaluate(
    patches: Patches,
    blend: Blend,
    chosen: Array,
    targets: tuple[Sites, Cells, Array, Doubles],
    share: tuple[int, int],
    sums: Doubles,
) -> None:
    """Add to the rows of `sums`: weighted field (3) and variance, weight; and lower the gap².

    The cells' rows are dealt out in `share[1]` parts, and this call takes part `share[0]`.
    """
    places, batch = targets[0].points, matrix_for(_VARIANCE + 1, _BATCH)
    found, shares = np.empty(len(sums), np.uint64), np.empty(len(sums))
    for patch in chosen:
        points, weights = points_of(patches, patch, 1 << 30), blend.weights[patch]
        strengths, offset = strengths_of(patches, patch, points, weights), blend.offsets[patch]
        scales = np.empty(points.shape[1])
        for m in range(len(scales)):
            scales[m] = 1 / blend.reaches[patches.rows[patch, m]] ** 2
        total = _gather(blend, patch, targets, share, found, shares)
        for first in range(0, total, _BATCH):
            rows, count = found[first:], min(total - first, _BATCH)
            for j in range(count):
                for axis in range(3):
                    batch[_X + axis, j] = places[rows[j], axis]
            _sum(patches, patch, points, weights, strengths, scales, batch, count)
            if len(blend.variances):
                _interpolate_variances(blend.variances[patch], blend.boxes[patch], batch, count)
            for j in range(count):
                n, weight = rows[j], shares[np.uint64(first + j)]
                sums[n, 0] += weight * (batch[_U, j] + offset)
                sums[n, 1] += weight * batch[_V, j]
                sums[n, 2] += weight * batch[_W, j]
                sums[n, 3] += weight * batch[_VARIANCE, j]
                sums[n, 4] += weight
                sums[n, 5] = min(sums[n, 5], batch[_GAP, j])


@kernel
def divide(
    sums: Doubles, constant: Doubles, vectors: Doubles, variances: Doubles, gaps: Doubles
) -> None:
    """Turn the `sums` of `evaluate` into what they stand for."""
    for n in range(len(sums)):
        share = 1 / sums[n, 4]
        for axis in range(3):
            vectors[n, axis] = sums[n, axis] * share + constant[axis]
        variances[n], gaps[n] = sums[n, 3] * share, np.sqrt(sums[n, 5])
