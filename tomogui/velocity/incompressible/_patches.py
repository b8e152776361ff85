"""Kernels that solve patches of a Gaussian process, and evaluate them.

With K = L Lᵀ the covariance of a patch's vectors y, the weights are K⁻¹ y. A vector's error when
it is left out is B⁻¹ (K⁻¹ y)ᵢ, of covariance B⁻¹, where B is its 3 × 3 block of K⁻¹ (Rasmussen and
Williams, Gaussian Processes for Machine Learning, section 5.4.2).
"""

from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.core.jit import inline, kernel
from tomogui.core.neighbours import Cells, cells_around
from tomogui.velocity.incompressible.covariance import Covariance, fill, terms
from tomogui.velocity.incompressible.sites import Sites

JITTER = 1e-11
"""Of the field's variance. This much noise keeps K positive in spite of rounding."""
LATTICE = 3
"""The variance is worked out at so many places along each side of a patch."""
_NEAREST = 36


class Patches(NamedTuple):
    """The vectors for which each patch is solved."""

    points: Doubles
    rows: Array
    """`[patch, n]`, ending in −1 where there are fewer."""
    factors: Doubles
    """On the variance of each patch's field."""
    covariance: Covariance
    sources: Doubles
    """Rows of x, y, z, a depth, and the variance of the source's speed at that distance."""
    source_rows: Array
    """`[patch, n]`, ending in −1."""


@inline
def _from_source(
    source: Doubles, x: float, y: float, z: float
) -> tuple[float, float, float, float]:
    """Return a source's velocity and its potential. Close by, within the solid, they stay small."""
    x, y, z, depth = x - source[0], y - source[1], z - source[2], source[3]
    square = max(x * x + y * y + z * z, depth * depth / 2)
    potential = depth * depth / np.sqrt(square)
    return x * potential / square, y * potential / square, z * potential / square, -potential


@inline
def _source_count(patches: Patches, patch: int) -> int:
    count = 0
    while count < patches.source_rows.shape[1] and patches.source_rows[patch, count] >= 0:
        count += 1
    return count


@inline
def _source_flows(patches: Patches, patch: int, points: Doubles) -> Doubles:
    """Return `[source, 3 n + axis]`: each source's velocity, at one standard deviation."""
    flows = np.empty((_source_count(patches, patch), 3 * points.shape[1]))
    for k in range(len(flows)):
        source = patches.sources[patches.source_rows[patch, k]]
        size = np.sqrt(source[4] * max(patches.factors[patch], 1.0))
        for n in range(points.shape[1]):
            u, v, w, _ = _from_source(source, points[0, n], points[1, n], points[2, n])
            flows[k, 3 * n], flows[k, 3 * n + 1], flows[k, 3 * n + 2] = size * u, size * v, size * w
    return flows


@inline
def _add_products(left: Doubles, right: Doubles, matrix: Doubles) -> None:
    """Add leftᵀ right."""
    for i in range(left.shape[1]):
        row = matrix[i]
        for k in range(len(left)):
            own, other = left[k, i], right[k]
            for j in range(len(other)):
                row[j] += own * other[j]


@inline
def _strengths(patches: Patches, patch: int, points: Doubles, weights: Doubles) -> Doubles:
    """Return the strengths of a patch's sources that follow from its `[axis, n]` weights."""
    flows = _source_flows(patches, patch, points)
    strengths = np.zeros(len(flows))
    for k in range(len(flows)):
        for i in range(flows.shape[1]):
            strengths[k] += flows[k, i] * weights[i % 3, i // 3]
        variance = patches.sources[patches.source_rows[patch, k], 4]
        strengths[k] *= np.sqrt(variance * max(patches.factors[patch], 1.0))
    return strengths


@inline
def _points_of(patches: Patches, patch: int, most: int) -> Doubles:
    rows, count = patches.rows[patch], 0
    while count < min(most, len(rows)) and rows[count] >= 0:
        count += 1
    points = np.empty((3, count))
    for n in range(count):
        for axis in range(3):
            points[axis, n] = patches.points[rows[n], axis]
    return points


@inline
def _factor(patches: Patches, patch: int, points: Doubles, noise: Doubles) -> Doubles:
    count = points.shape[1]
    matrix = np.empty((3 * count, 3 * count))
    fill(points, points, patches.covariance, patches.factors[patch], matrix)
    flows = _source_flows(patches, patch, points)
    _add_products(flows, flows, matrix)
    jitter = JITTER * matrix[0, 0]
    for n in range(count):
        for i in range(3):
            matrix[3 * n + i, 3 * n + i] += jitter
            for j in range(3):
                matrix[3 * n + i, 3 * n + j] += noise[patches.rows[patch, n], i, j]
    return np.linalg.cholesky(matrix.T).T


@inline
def _right_sides(rows: Array, count: int, values: Doubles, spare: int) -> Doubles:
    """Return a row for each set of values, then `spare` rows of zeros, in a multiple of three."""
    sides = np.zeros((3 * ((values.shape[1] + spare + 2) // 3), 3 * count))
    for n in range(count):
        for which in range(values.shape[1]):
            for axis in range(3):
                sides[which, 3 * n + axis] = values[rows[n], which, axis]
    return sides


@inline
def _forward(upper: Doubles, sides: Doubles) -> None:
    """Replace each row y by L⁻¹ y, three at a time. `upper` is Lᵀ, and may be larger."""
    size = sides.shape[1]
    for first in range(0, len(sides), 3):
        a, b, c = sides[first], sides[first + 1], sides[first + 2]
        start = 0
        while start < size and a[start] == 0 and b[start] == 0 and c[start] == 0:
            start += 1
        for i in range(start - start % 3, size, 3):
            p, q, r = upper[i], upper[i + 1], upper[i + 2]
            for side in (a, b, c):
                side[i] /= p[i]
                side[i + 1] = (side[i + 1] - side[i] * p[i + 1]) / q[i + 1]
                side[i + 2] -= side[i] * p[i + 2] + side[i + 1] * q[i + 2]
                side[i + 2] /= r[i + 2]
            a0, a1, a2, b0, b1, b2 = a[i], a[i + 1], a[i + 2], b[i], b[i + 1], b[i + 2]
            c0, c1, c2 = c[i], c[i + 1], c[i + 2]
            for step in range(size - i - 3):
                j = np.uint64(i + 3 + step)
                x, y, z = p[j], q[j], r[j]
                a[j] -= a0 * x + a1 * y + a2 * z
                b[j] -= b0 * x + b1 * y + b2 * z
                c[j] -= c0 * x + c1 * y + c2 * z


@inline
def _backward(upper: Doubles, side: Doubles, count: int, weights: Doubles) -> None:
    """Write L⁻ᵀ `side`, for the first `count` vectors alone, into `[axis, n]`."""
    solved = np.zeros(3 * count)
    for i in range(3 * count - 1, -1, -1):
        total, row = side[i], upper[i]
        for step in range(3 * count - i - 1):
            total -= row[np.uint64(i + 1 + step)] * solved[np.uint64(i + 1 + step)]
        weights[i % 3, i // 3] = solved[i] = total / row[i]


@inline
def _dot(one: Doubles, other: Doubles) -> float:
    total = 0.0
    for i in range(len(one)):
        total += one[i] * other[i]
    return total


@kernel
def leave_out(
    patches: Patches,
    chosen: Array,
    owners: Array,
    noise: Doubles,
    values: Doubles,
    pulls: Doubles,
    blocks: Doubles,
) -> None:
    """Write (K⁻¹ y)ᵢ and B for the vectors that the chosen patches own."""
    sets = values.shape[1]
    first = 3 * ((sets + 2) // 3)  # Sides go in threes, and leading zeros cost nothing.
    for patch in chosen:
        rows, points = patches.rows[patch], _points_of(patches, patch, 1 << 30)
        count, own = points.shape[1], 0
        for n in range(count):
            own += owners[rows[n]] == patch
        sides, side = _right_sides(rows, count, values, first - sets + 3 * own), first
        for n in range(count):
            if owners[rows[n]] == patch:
                for axis in range(3):
                    sides[side + axis, 3 * n + axis] = 1.0
                side += 3
        _forward(_factor(patches, patch, points, noise), sides)
        side = first
        for n in range(count):
            if owners[rows[n]] == patch:
                for i in range(3):
                    for which in range(sets):
                        pulls[rows[n], which, i] = _dot(sides[side + i], sides[which])
                    for j in range(3):
                        blocks[rows[n], i, j] = _dot(sides[side + i], sides[side + j])
                side += 3


@kernel
def solve(
    patches: Patches,
    chosen: Array,
    leading: Array,
    noise: Doubles,
    values: Doubles,
    boxes: Doubles,
    weights: Doubles,
    variances: Doubles,
) -> None:
    """Write `weights[patch, set, axis, n]` and `variances[patch, z, y, x]`.

    One more set is the first one again, from each patch's `leading` vectors alone. The variances,
    if there is room for any, are the mean of the three components, from the nearest vectors.
    """
    sets, places = values.shape[1], np.empty((3, LATTICE**3))
    for patch in chosen:
        points = _points_of(patches, patch, 1 << 30)
        count, upper = points.shape[1], _factor(patches, patch, points, noise)
        sides = _right_sides(patches.rows[patch], count, values, 0)
        _forward(upper, sides)
        for which in range(sets):
            _backward(upper, sides[which], count, weights[patch, which])
        _backward(upper, sides[0], leading[patch], weights[patch, sets])
        if not len(variances):
            continue
        for n in range(LATTICE**3):
            for axis in range(3):
                share = (n // LATTICE**axis % LATTICE + 0.5) / LATTICE
                places[axis, n] = (1 - share) * boxes[patch, 0, axis] + share * boxes[
                    patch, 1, axis
                ]
        near = _points_of(patches, patch, max(_NEAREST, 2 * count // 5))
        across = np.empty((3 * LATTICE**3, 3 * near.shape[1]))
        fill(places, near, patches.covariance, patches.factors[patch], across)
        whole = np.full(len(across), terms(0.0, patches.covariance, patches.factors[patch])[0])
        there, here = _source_flows(patches, patch, places), _source_flows(patches, patch, near)
        _add_products(there, here, across)
        for k in range(len(there)):
            whole += there[k] * there[k]
        _forward(upper, across)
        for n in range(3 * LATTICE**3):
            variances[patch, n // 3] += max(whole[n] - _dot(across[n], across[n]), 0.0) / 3


@inline
def _sum(
    place: tuple[float, float, float],
    points: Doubles,
    weights: Doubles,
    strengths: Doubles,
    patches: Patches,
    patch: int,
) -> tuple[float, float, float]:
    """Return the field at a place, or for a curl-free one its potential and two zeros."""
    xs, ys, zs, us, vs, ws = points[0], points[1], points[2], weights[0], weights[1], weights[2]
    covariance, factor = patches.covariance, patches.factors[patch]
    u = v = w = potential = 0.0
    for k in range(len(strengths)):
        source, size = patches.sources[patches.source_rows[patch, k]], strengths[k]
        a, b, c, d = _from_source(source, place[0], place[1], place[2])
        u, v, w, potential = u + size * a, v + size * b, w + size * c, potential + size * d
    if covariance.curl_free_share == 1:
        for m in range(len(xs)):
            x, y, z = place[0] - xs[m], place[1] - ys[m], place[2] - zs[m]
            a, _ = terms(x * x + y * y + z * z, covariance, factor)
            potential += a * (x * us[m] + y * vs[m] + z * ws[m])
        return potential, 0.0, 0.0
    for m in range(len(xs)):
        x, y, z = place[0] - xs[m], place[1] - ys[m], place[2] - zs[m]
        a, b = terms(x * x + y * y + z * z, covariance, factor)
        b *= x * us[m] + y * vs[m] + z * ws[m]
        u, v, w = u + a * us[m] + b * x, v + a * vs[m] + b * y, w + a * ws[m] + b * z
    return u, v, w


@kernel
def potentials(patches: Patches, weights: Doubles, values: Doubles) -> None:
    """Write `[patch, n, set]`: each patch's potentials at its own first vectors."""
    for patch in range(len(values)):
        points = _points_of(patches, patch, 1 << 30)
        for which in range(values.shape[2]):
            own = weights[patch, which]
            strengths = _strengths(patches, patch, points, own)
            for n in range(min(values.shape[1], points.shape[1])):
                place = points[0, n], points[1, n], points[2, n]
                values[patch, n, which] = _sum(place, points, own, strengths, patches, patch)[0]


class Blend(NamedTuple):
    """Solved patches, and where each holds."""

    weights: Doubles
    """`[patch, axis, n]`."""
    offsets: Doubles
    """Added to each patch's first component."""
    variances: Doubles
    """`[patch, place]`."""
    boxes: Doubles
    overlaps: Doubles
    anchors: Sites
    reaches: Doubles
    """For each vector, the distance in which gaps are counted; zero if it fills no gap."""


@inline
def _ramp(at: float, blend: Blend, patch: int, axis: int) -> tuple[float, int, float]:
    """Return a patch's weight along an axis, and the cell and the share in its lattice."""
    low, high = blend.boxes[patch, 0, axis], blend.boxes[patch, 1, axis]
    inside = min(max(min(at - low, high - at) / (2 * blend.overlaps[patch]) + 0.5, 0.0), 1.0)
    place = min(max(LATTICE * (at - low) / (high - low + 1e-300) - 0.5, 0.0), LATTICE - 1.000001)
    return inside * inside * (3 - 2 * inside), int(place), place - int(place)


@inline
def _is_parted(anchors: Sites, patch: int, sites: Sites, n: int) -> bool:
    facing = along = other = 0.0
    for axis in range(3):
        offset = sites.points[n, axis] - anchors.points[patch, axis]
        facing += sites.normals[n, axis] * anchors.normals[patch, axis]
        along += offset * anchors.normals[patch, axis]
        other += offset * sites.normals[n, axis]
    return bool(facing < 0 and along < -anchors.clearance[patch] and other > sites.clearance[n])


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
    sites, cells, order, corner = targets
    for patch in chosen:
        points, box = _points_of(patches, patch, 1 << 30), blend.boxes[patch]
        is_near_solid = np.isfinite(blend.anchors.clearance[patch])
        middle, half = (box[0] + box[1]) / 2 - corner, (box[1] - box[0]) / 2 + blend.overlaps[patch]
        x0, x1, y0, y1, z0, z1 = cells_around(
            cells, (middle[0], middle[1], middle[2]), (half[0], half[1], half[2])
        )
        weights, lattice = blend.weights[patch], blend.variances[patch]
        strengths = _strengths(patches, patch, points, weights)
        for z in range(z0, z1):
            for y in range(y0, y1):
                if (y + z) % share[1] != share[0]:
                    continue
                for j in range(cells.starts[z, y, x0], cells.starts[z, y, x1]):
                    n = order[j]
                    place = sites.points[n, 0], sites.points[n, 1], sites.points[n, 2]
                    wx, ix, fx = _ramp(place[0], blend, patch, 0)
                    wy, iy, fy = _ramp(place[1], blend, patch, 1)
                    wz, iz, fz = _ramp(place[2], blend, patch, 2)
                    weight = wx * wy * wz
                    if weight < 0.005 or (
                        is_near_solid and _is_parted(blend.anchors, patch, sites, n)
                    ):
                        continue
                    u, v, w = _sum(place, points, weights, strengths, patches, patch)
                    variance = 0.0
                    for k in range(8):
                        dx, dy, dz = k & 1, k >> 1 & 1, k >> 2
                        part = abs(1 - dx - fx) * abs(1 - dy - fy) * abs(1 - dz - fz)
                        variance += (
                            part * lattice[((iz + dz) * LATTICE + iy + dy) * LATTICE + ix + dx]
                        )
                    sums[n, 0] += weight * (u + blend.offsets[patch])
                    sums[n, 1] += weight * v
                    sums[n, 2] += weight * w
                    sums[n, 3] += weight * variance
                    sums[n, 4] += weight
                    for m in range(points.shape[1]):
                        if sums[n, 5] < 2:  # No one asks how much nearer it is.
                            break
                        square = (place[0] - points[0, m]) ** 2 + (place[1] - points[1, m]) ** 2
                        square += (place[2] - points[2, m]) ** 2 + 1e-300
                        reach = blend.reaches[patches.rows[patch, m]]
                        sums[n, 5] = min(sums[n, 5], square / (reach * reach))
