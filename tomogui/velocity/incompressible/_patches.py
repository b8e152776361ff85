"""Kernels that solve the patches of a Gaussian process.

With K = UᵀU the covariance of a patch's vectors y, the weights are K⁻¹ y. A vector's error when
it is left out is B⁻¹ (K⁻¹ y)ᵢ, of covariance B⁻¹, where B is its 3 × 3 block of K⁻¹ (Rasmussen and
Williams, Gaussian Processes for Machine Learning, section 5.4.2).
"""

from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.core.jit import inline, kernel
from tomogui.velocity.incompressible._cholesky import (
    backward,
    chunked,
    factor,
    forward,
    matrix_for,
    subtract_product,
)
from tomogui.velocity.incompressible.covariance import Covariance, components, fill, terms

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
def from_source(source: Doubles, x: float, y: float, z: float) -> tuple[float, float, float, float]:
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
def _source_flows(patches: Patches, patch: int, points: Doubles, sign: float) -> Doubles:
    """Return `[source, 3 n + axis]`: each source's velocity, at `sign` standard deviations."""
    flows = matrix_for(_source_count(patches, patch), 3 * points.shape[1])
    for k in range(len(flows)):
        source = patches.sources[patches.source_rows[patch, k]]
        size = sign * np.sqrt(source[4] * max(patches.factors[patch], 1.0))
        for n in range(points.shape[1]):
            u, v, w, _ = from_source(source, points[0, n], points[1, n], points[2, n])
            flows[k, 3 * n], flows[k, 3 * n + 1], flows[k, 3 * n + 2] = size * u, size * v, size * w
    return flows


@inline
def strengths_of(patches: Patches, patch: int, points: Doubles, weights: Doubles) -> Doubles:
    """Return the strengths of a patch's sources that follow from its `[axis, n]` weights."""
    flows = _source_flows(patches, patch, points, 1.0)
    strengths = np.zeros(len(flows))
    for k in range(len(flows)):
        for i in range(3 * points.shape[1]):
            strengths[k] += flows[k, i] * weights[i % 3, i // 3]
        variance = patches.sources[patches.source_rows[patch, k], 4]
        strengths[k] *= np.sqrt(variance * max(patches.factors[patch], 1.0))
    return strengths


@inline
def points_of(patches: Patches, patch: int, most: int) -> Doubles:
    """Return (3, N): where the first vectors of a patch are."""
    rows, count = patches.rows[patch], 0
    while count < min(most, len(rows)) and rows[count] >= 0:
        count += 1
    points = np.empty((3, count))
    for n in range(count):
        for axis in range(3):
            points[axis, n] = patches.points[rows[n], axis]
    return points


@inline
def _fill_prior(
    patches: Patches, patch: int, rows: Doubles, columns: Doubles, matrix: Doubles, is_upper: bool
) -> None:
    """Write the covariances between (3, N) and (3, M) points, with those of the sources."""
    fill(rows, components(columns), patches.covariance, patches.factors[patch], matrix, is_upper)
    count = _source_count(patches, patch)
    if count > 0:
        left = _source_flows(patches, patch, rows, -1.0)
        right = _source_flows(patches, patch, columns, 1.0)
        for i in range(0, 3 * rows.shape[1], 3):
            subtract_product(
                left, i, right, (0, count), (i * is_upper, 3 * columns.shape[1]), matrix, i
            )


@inline
def _factor(
    patches: Patches, patch: int, points: Doubles, noise: Doubles, values: Doubles, matrix: Doubles
) -> None:
    """Write [U | U⁻ᵀ Y], with a column of Y for each set of values."""
    size, sets = 3 * points.shape[1], values.shape[1]
    _fill_prior(patches, patch, points, points, matrix, True)
    jitter = JITTER * matrix[0, 0]
    for n in range(points.shape[1]):
        row = patches.rows[patch, n]
        for i in range(3):
            matrix[3 * n + i, 3 * n + i] += jitter
            for j in range(3):
                matrix[3 * n + i, 3 * n + j] += noise[row, i, j]
            for which in range(sets):
                matrix[3 * n + i, size + which] = values[row, which, i]
    factor(matrix, size, size + sets)


@inline
def _clear(matrix: Doubles, rows: tuple[int, int], columns: int) -> None:
    for i in range(rows[0], rows[1]):
        for j in range(chunked(columns)):
            matrix[i, j] = 0.0


@kernel
def leave_out(
    patches: Patches,
    chosen: Array,
    owners: Array,
    noise: Doubles,
    values: Doubles,
    errors: Doubles,
    variances: Doubles,
) -> None:
    """Write the errors, and their variances, of the vectors that the chosen patches own.

    Those stand last in a patch's rows, so that only the factor's last corner enters.
    """
    sets, most = values.shape[1], 3 * patches.rows.shape[1]
    matrix, inverse = matrix_for(most, most + sets + 2), matrix_for(most, most)
    sums, block = matrix_for(sets + 5, most), np.empty((3, 3))
    for patch in chosen:
        rows, points = patches.rows[patch], points_of(patches, patch, most)
        first = count = points.shape[1]
        while first and owners[rows[first - 1]] == patch:
            first -= 1
        corner, own = (3 * first, 3 * count), 3 * (count - first)
        _factor(patches, patch, points, noise, values, matrix)
        _clear(inverse, corner, own)
        for j in range(own):
            inverse[3 * first + j, j] = 1.0
        forward(matrix, corner, inverse, own)
        # The first three rows of `sums` take −B, and the others −K⁻¹ y of each set.
        _clear(sums, (0, len(sums)), own)
        for which in range(0, sets, 3):
            subtract_product(matrix, 3 * count + which, inverse, corner, (0, own), sums, 3 + which)
        for j in range(0, own, 3):
            _clear(sums, (0, 3), own)
            subtract_product(inverse, j, inverse, corner, (j, j + 3), sums, 0)
            _invert(sums, j, block)
            row = rows[first + j // 3]
            for i in range(3):
                variances[row, i] = -block[i, i]
                for which in range(sets):
                    errors[row, which, i] = 0.0
                    for k in range(3):
                        errors[row, which, i] += block[i, k] * sums[3 + which, j + k]


@inline
def _invert(matrix: Doubles, first: int, inverse: Doubles) -> None:
    """Invert the symmetric `matrix[:3, first : first + 3]` as L D Lᵀ, which no scale upsets."""
    p = 1 / matrix[0, first]
    a, b = matrix[0, first + 1] * p, matrix[0, first + 2] * p
    q = 1 / (matrix[1, first + 1] - a * matrix[0, first + 1])
    shared = matrix[1, first + 2] - a * matrix[0, first + 2]
    c = shared * q
    r, d = 1 / (matrix[2, first + 2] - b * matrix[0, first + 2] - c * shared), a * c - b
    inverse[0, 0], inverse[1, 1], inverse[2, 2] = p + a * a * q + d * d * r, q + c * c * r, r
    inverse[0, 1] = inverse[1, 0] = -a * q - c * d * r
    inverse[0, 2] = inverse[2, 0] = d * r
    inverse[1, 2] = inverse[2, 1] = -c * r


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
    sets, most = values.shape[1], 3 * patches.rows.shape[1]
    matrix, sides = matrix_for(most, most + sets), matrix_for(most, sets + 1)
    across = matrix_for(most, 3 * LATTICE**3)
    for patch in chosen:
        points = points_of(patches, patch, most)
        size = 3 * points.shape[1]
        _factor(patches, patch, points, noise, values, matrix)
        for i in range(size):
            for which in range(sets):
                sides[i, which] = matrix[i, size + which]
            sides[i, sets] = matrix[i, size] if i < 3 * leading[patch] else 0.0
        backward(matrix, size, sides, sets + 1)
        for which in range(sets + 1):
            for n in range(points.shape[1]):
                for axis in range(3):
                    weights[patch, which, axis, n] = sides[3 * n + axis, which]
        if len(variances):
            near = points_of(patches, patch, max(_NEAREST, 2 * points.shape[1] // 5))
            _add_variances(patches, patch, near, matrix, boxes[patch], across, variances[patch])


@inline
def _add_variances(
    patches: Patches,
    patch: int,
    near: Doubles,
    upper: Doubles,
    box: Doubles,
    across: Doubles,
    variances: Doubles,
) -> None:
    places, count = np.empty((3, LATTICE**3)), 3 * LATTICE**3
    for n in range(LATTICE**3):
        for axis in range(3):
            share = (n // LATTICE**axis % LATTICE + 0.5) / LATTICE
            places[axis, n] = (1 - share) * box[0, axis] + share * box[1, axis]
    _fill_prior(patches, patch, near, places, across, False)
    forward(upper, (0, 3 * near.shape[1]), across, count)
    left = np.full(count, terms(0.0, patches.covariance, patches.factors[patch])[0])
    flows = _source_flows(patches, patch, places, 1.0)
    for k in range(len(flows)):
        for j in range(count):
            left[j] += flows[k, j] ** 2
    for i in range(3 * near.shape[1]):
        for j in range(count):
            left[j] -= across[i, j] ** 2
    for j in range(count):
        variances[j // 3] += max(left[j], 0.0) / 3
