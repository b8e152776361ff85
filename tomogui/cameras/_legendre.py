"""The kernel of corrected cameras."""

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.core.jit import kernel

_CHUNK = 256  # points whose terms stay in the cache


@kernel
def add_shift(unit: Doubles, cube: Doubles, pixels: Doubles) -> None:
    """Add the sums of Legendre polynomials whose weights are `cube[x, y, z, column or row]`."""
    orders = len(cube)
    terms, sums = np.ones((3, orders, _CHUNK)), np.empty((2, _CHUNK))
    for start in range(0, len(pixels), _CHUNK):
        count = min(_CHUNK, len(pixels) - start)
        for axis in range(3):
            own, at = terms[axis], unit[axis, start:]
            for n in range(count):
                own[1, n] = at[n]
            for k in range(2, orders):
                for n in range(count):
                    own[k, n] = (2 - 1 / k) * at[n] * own[k - 1, n] - (1 - 1 / k) * own[k - 2, n]
        for n in range(count):
            sums[0, n] = sums[1, n] = 0.0
        for i in range(orders):
            for j in range(orders - i):
                for k in range(orders - i - j):
                    across, down = cube[i, j, k, 0], cube[i, j, k, 1]
                    for n in range(count):
                        term = terms[0, i, n] * terms[1, j, n] * terms[2, k, n]
                        sums[0, n] += across * term
                        sums[1, n] += down * term
        for n in range(count):
            pixels[start + n, 0] += sums[0, n]
            pixels[start + n, 1] += sums[1, n]
