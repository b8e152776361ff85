"""Cholesky's factor K = UᵀU of a patch's matrix, and solving with it, inside kernels.

At a hundred rows LAPACK reaches a sixth of the processor's speed. Here all work is one product
that keeps three rows of `CHUNK` columns in registers. So rows go in threes, one vector's, and
columns in whole chunks. Matrices come from `matrix_for`, and may be larger than the part in use.
"""

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.core.jit import inline
from tomogui.core.lanes import WIDTH, load, store

CHUNK = 2 * WIDTH


@inline
def chunked(columns: int) -> int:
    """Round up to whole chunks."""
    return (columns + CHUNK - 1) // CHUNK * CHUNK


@inline
def matrix_for(rows: int, columns: int) -> Doubles:
    """Return zeros. Each row starts a cache line, and an odd count of those spreads the rows."""
    width = chunked(columns) + WIDTH
    flat = np.zeros(rows * width + WIDTH)
    skipped = -(np.int64(flat.ctypes.data) // 8) % WIDTH
    return flat[skipped : skipped + rows * width].reshape(rows, width)


@inline
def subtract_product(
    left: Doubles,
    column: int,
    right: Doubles,
    rows: tuple[int, int],
    columns: tuple[int, int],
    target: Doubles,
    row: int,
) -> None:
    """`target[row : row + 3, columns] -= left[rows, column : column + 3].T @ right[rows, columns]`.

    The first of the `columns` is rounded down to a chunk's.
    """
    step, width = target.shape[1], right.shape[1]
    for j in range(columns[0] - columns[0] % CHUNK, columns[1], CHUNK):
        at = row * step + j
        a0, a1 = load(target, at), load(target, at + WIDTH)
        b0, b1 = load(target, at + step), load(target, at + step + WIDTH)
        c0, c1 = load(target, at + 2 * step), load(target, at + 2 * step + WIDTH)
        for k in range(rows[0], rows[1]):
            low, high = load(right, k * width + j), load(right, k * width + j + WIDTH)
            a = left[np.uint64(k), np.uint64(column)]
            b = left[np.uint64(k), np.uint64(column + 1)]
            c = left[np.uint64(k), np.uint64(column + 2)]
            a0, a1, b0, b1 = a0 - low * a, a1 - high * a, b0 - low * b, b1 - high * b
            c0, c1 = c0 - low * c, c1 - high * c
        store(target, at, a0)
        store(target, at + WIDTH, a1)
        store(target, at + step, b0)
        store(target, at + step + WIDTH, b1)
        store(target, at + 2 * step, c0)
        store(target, at + 2 * step + WIDTH, c1)


@inline
def _substitute(
    diagonal: tuple[float, float, float],
    off_diagonal: tuple[float, float, float],
    target: Doubles,
    places: tuple[int, int, int],
    columns: tuple[int, int],
) -> None:
    """Solve a triangle of three rows, taking the `places` of `target` in their order."""
    (p, q, r), (pq, pr, qr), width = diagonal, off_diagonal, target.shape[1]
    p, q, r = 1 / p, 1 / q, 1 / r
    for j in range(columns[0] - columns[0] % WIDTH, columns[1], WIDTH):
        first, second, third = places[0] * width + j, places[1] * width + j, places[2] * width + j
        a = load(target, first) * p
        b = (load(target, second) - a * pq) * q
        store(target, third, (load(target, third) - a * pr - b * qr) * r)
        store(target, first, a)
        store(target, second, b)


@inline
def factor(matrix: Doubles, size: int, columns: int) -> None:
    """Turn [K | Y] into [U | U⁻ᵀ Y]. What is below the diagonal is of no account."""
    for i in range(0, size, 3):
        subtract_product(matrix, i, matrix, (0, i), (i, columns), matrix, i)
        p = np.sqrt(matrix[i, i])
        pq, pr = matrix[i, i + 1] / p, matrix[i, i + 2] / p
        q = np.sqrt(matrix[i + 1, i + 1] - pq * pq)
        qr = (matrix[i + 1, i + 2] - pq * pr) / q
        r = np.sqrt(matrix[i + 2, i + 2] - pr * pr - qr * qr)
        if not r > 0:
            raise np.linalg.LinAlgError("A patch's covariance is not positive.")
        _substitute((p, q, r), (pq, pr, qr), matrix, (i, i + 1, i + 2), (i, columns))


@inline
def forward(upper: Doubles, rows: tuple[int, int], sides: Doubles, columns: int) -> None:
    """Turn Y, which is zero above the `rows`, into those rows of U⁻ᵀ Y."""
    for i in range(rows[0], rows[1], 3):
        subtract_product(upper, i, sides, (rows[0], i), (0, columns), sides, i)
        diagonal = upper[i, i], upper[i + 1, i + 1], upper[i + 2, i + 2]
        others = upper[i, i + 1], upper[i, i + 2], upper[i + 1, i + 2]
        _substitute(diagonal, others, sides, (i, i + 1, i + 2), (0, columns))


@inline
def backward(upper: Doubles, size: int, sides: Doubles, columns: int) -> None:
    """Turn Y into U⁻¹ Y."""
    lower = upper.T
    for i in range(size - 3, -1, -3):
        subtract_product(lower, i, sides, (i + 3, size), (0, columns), sides, i)
        diagonal = upper[i + 2, i + 2], upper[i + 1, i + 1], upper[i, i]
        others = upper[i + 1, i + 2], upper[i, i + 2], upper[i, i + 1]
        _substitute(diagonal, others, sides, (i + 2, i + 1, i), (0, columns))
