"""Short names for array types, and a few things that NumPy does not do quickly."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Flags = NDArray[np.bool_]


def aligned(numbers: Array) -> Floats:
    """Return a copy that begins on a cache line, so that no vector of it straddles two."""
    room = np.empty(numbers.size + 16, np.float32)
    copy = room[-room.ctypes.data % 64 // 4 :][: numbers.size].reshape(numbers.shape)
    copy[...] = numbers
    return copy


def bounds(points: Array) -> tuple[Array, Array]:
    """Return the low and the high corner of (N, 3) points. NumPy is slow along their first axis."""
    columns = np.ascontiguousarray(points.T)
    return columns.min(axis=1), columns.max(axis=1)


def stable_order(keys: Array) -> Array:
    """Return `argsort` of whole numbers of 32 bits. With the index in its low bits, a key sorts
    stably, and many times faster."""
    return np.asarray(np.sort(keys.astype(np.int64) << 32 | np.arange(len(keys))) & 0xFFFFFFFF)
