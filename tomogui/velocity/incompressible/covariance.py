"""Covariances of random vector fields that have no divergence, or no curl.

Both derive from the scalar ψ(r) = 1 / (1 + r²/ℓ²), whose spectrum falls exponentially, as that of
a viscous flow does. Up to a factor, (∇∇ᵀ − ∇²) ψ is the covariance of a divergence-free field
(Narcowich and Ward, Math. Comp. 63 (1994) 661), and −∇∇ᵀψ that of the gradient of a potential.
A field is the sum of two such parts, of which the second has shorter scales, and of a constant.
"""

from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.core.jit import inline, kernel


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
def terms(square: float, covariance: Covariance, factor: float) -> tuple[float, float]:
    """Return a and b of K = a I + b r rᵀ at r² = `square`. `factor` scales all but the constant.

    For a curl-free field, a r is the covariance of the potential with its gradient.
    """
    length, fine_length, coarse, fine, mean, curl_free = covariance
    scale, fine_scale = 1 / (length * length), 1 / (fine_length * fine_length)
    first, second = 1 + square * scale, 1 + square * fine_scale
    both = 1 / (first * second)
    t, fine_t = both * second, both * first
    t2, fine_t2 = factor * coarse * t * t, factor * fine * fine_t * fine_t
    t3, fine_t3 = t2 * t, fine_t2 * fine_t
    a = (2 * curl_free - 1) * (t2 + fine_t2) + 2 * (1 - curl_free) * (t3 + fine_t3) + mean
    return a, (2 - 6 * curl_free) * (t3 * scale + fine_t3 * fine_scale)


@inline
def fill(
    rows: Doubles, columns: Doubles, covariance: Covariance, factor: float, matrix: Doubles
) -> None:
    """Write the covariances between (3, N) and (3, M) points into a (3N, 3M) corner of `matrix`."""
    count = columns.shape[1]
    along, across = np.empty(count), np.empty(count)
    xs, ys, zs = columns[0], columns[1], columns[2]
    for n in range(rows.shape[1]):
        px, py, pz = rows[0, n], rows[1, n], rows[2, n]
        for m in range(count):
            square = (px - xs[m]) ** 2 + (py - ys[m]) ** 2 + (pz - zs[m]) ** 2
            across[m], along[m] = terms(square, covariance, factor)
        first, second, third = matrix[3 * n], matrix[3 * n + 1], matrix[3 * n + 2]
        for m in range(count):
            x, y, z, a, b = px - xs[m], py - ys[m], pz - zs[m], across[m], along[m]
            i, j, k = np.uint64(3 * m), np.uint64(3 * m + 1), np.uint64(3 * m + 2)
            first[i], second[j], third[k] = a + b * x * x, a + b * y * y, a + b * z * z
            first[j] = second[i] = b * x * y
            first[k] = third[i] = b * x * z
            second[k] = third[j] = b * y * z


def covariance_matrix(points: Doubles, covariance: Covariance, factor: float = 1.0) -> Doubles:
    """Return the (3N, 3N) covariances between the vectors at (N, 3) points."""
    matrix = np.empty((3 * len(points), 3 * len(points)))
    _fill_square(np.ascontiguousarray(points.T), covariance, float(factor), matrix)
    return matrix


@kernel
def _fill_square(points: Doubles, covariance: Covariance, factor: float, matrix: Doubles) -> None:
    fill(points, points, covariance, factor, matrix)
