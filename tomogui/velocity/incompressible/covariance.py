"""Covariances of random vector fields that have no divergence, or no curl.

Both derive from the scalar ψ(r) = 1 / (1 + r²/ℓ²), whose spectrum falls exponentially, as that of
a viscous flow does. Up to a factor, (∇∇ᵀ − ∇²) ψ is the covariance of a divergence-free field
(Narcowich and Ward, Math. Comp. 63 (1994) 661), and −∇∇ᵀψ that of the gradient of a potential.
A field is the sum of two such parts, of which the second has shorter scales, and of a constant.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.core.jit import inline, kernel
from tomogui.core.lanes import WIDTH, Lanes, load, store
from tomogui.velocity.incompressible._cholesky import matrix_for

Number = TypeVar("Number", float, Lanes)


class Covariance(NamedTuple):
    """Variances are those of one component."""

    length: float
    fine_length: float
    coarse_variance: float
    fine_variance: float
    mean_variance: float
    """Of the constant."""
    curl_free_share: float
    """Zero for a velocity, and one for a pressure gradient."""


@inline
def terms(square: Number, covariance: Covariance, factor: float) -> tuple[Number, Number]:
    """Return a and b of K = a I + b r rᵀ at r² = `square`. `factor` scales all but the constant.

    For a curl-free field, a r is the covariance of the potential with its gradient.
    """
    length, fine_length, coarse, fine, mean, curl_free = covariance
    scale, fine_scale = 1 / (length * length), 1 / (fine_length * fine_length)
    coarse, fine = factor * coarse, factor * fine
    even, odd, along = 2 * curl_free - 1, 2 * (1 - curl_free), 2 - 6 * curl_free
    first, second = square * scale + 1.0, square * fine_scale + 1.0
    both = 1.0 / (first * second)
    t, fine_t = both * second, both * first
    t2, fine_t2 = t * t, fine_t * fine_t
    a = t2 * (t * (odd * coarse) + even * coarse) + mean
    a = fine_t2 * (fine_t * (odd * fine) + even * fine) + a
    return a, t2 * (t * (along * coarse * scale)) + fine_t2 * (fine_t * (along * fine * fine_scale))


@inline
def components(points: Doubles) -> Doubles:
    """Return a column for each component at (3, N) points: x, y, z, and its unit vector."""
    columns = matrix_for(6, 3 * points.shape[1])
    for n in range(points.shape[1]):
        for axis in range(3):
            for row in range(3):
                columns[row, 3 * n + axis] = points[row, n]
            columns[3 + axis, 3 * n + axis] = 1.0
    return columns


@inline
def fill(
    rows: Doubles,
    columns: Doubles,
    covariance: Covariance,
    factor: float,
    matrix: Doubles,
    is_upper: bool,
) -> None:
    """Write the covariances between (3, N) points and some `components`, in whole chunks."""
    count, width = columns.shape[1], matrix.shape[1]
    for n in range(rows.shape[1]):
        px, py, pz = rows[0, n], rows[1, n], rows[2, n]
        for j in range(3 * n // WIDTH * WIDTH if is_upper else 0, count - WIDTH, WIDTH):
            x, y = load(columns, j) - px, load(columns, count + j) - py
            z, ex = load(columns, 2 * count + j) - pz, load(columns, 3 * count + j)
            ey, ez = load(columns, 4 * count + j), load(columns, 5 * count + j)
            a, b = terms(x * x + y * y + z * z, covariance, factor)
            b = b * (x * ex + y * ey + z * ez)
            store(matrix, 3 * n * width + j, a * ex + b * x)
            store(matrix, (3 * n + 1) * width + j, a * ey + b * y)
            store(matrix, (3 * n + 2) * width + j, a * ez + b * z)


def covariance_matrix(points: Doubles, covariance: Covariance, factor: float = 1.0) -> Doubles:
    """Return the (3N, 3N) covariances between the vectors at (N, 3) points."""
    matrix = _square(np.ascontiguousarray(points.T), covariance, float(factor))
    return np.ascontiguousarray(matrix[:, : len(matrix)])


@kernel
def _square(points: Doubles, covariance: Covariance, factor: float) -> Doubles:
    matrix = matrix_for(3 * points.shape[1], 3 * points.shape[1])
    fill(points, components(points), covariance, factor, matrix, False)
    return matrix
