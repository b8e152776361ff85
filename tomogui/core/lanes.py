"""Eight float32 or float64 numbers as one value inside kernels.

A row of a spot, or a point's image in four cameras, is too short for a compiler to vectorise by
itself. These are LLVM vectors where numba allows it, and plain tuples where it does not, or where
`TOMOGUI_PLAIN_LANES` is set. Nothing here checks bounds, and none of it runs outside a kernel.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numba
import numpy as np

from tomogui.core.arrays import Array, Floats
from tomogui.core.jit import cache_folder, is_tested_numba

WIDTH = 8

if TYPE_CHECKING:

    class Lanes:
        """What kernels may do with eight numbers. A plain number stands for eight equal ones."""

        def __add__(self, other: Any) -> "Lanes": ...
        def __sub__(self, other: Any) -> "Lanes": ...
        def __mul__(self, other: Any) -> "Lanes": ...
        def __truediv__(self, other: Any) -> "Lanes": ...
        def __radd__(self, other: float) -> "Lanes": ...
        def __rsub__(self, other: float) -> "Lanes": ...
        def __rmul__(self, other: float) -> "Lanes": ...
        def __rtruediv__(self, other: float) -> "Lanes": ...
        def __getitem__(self, lane: int) -> float: ...
else:
    Lanes = Any


def _implementation() -> Any:
    if not os.environ.get("TOMOGUI_PLAIN_LANES"):
        with suppress(Exception):  # numba's low-level interface can change in any way.
            from tomogui.core import _vector_lanes

            if not is_tested_numba():
                _verify_once(_vector_lanes)
            return _vector_lanes
    from tomogui.core import _plain_lanes

    return _plain_lanes


def _verify_once(lanes: Any) -> None:
    """Raise unless every operation compiles and is right. A success is remembered on disk."""
    passed = cache_folder() / f"lanes-work-with-numba-{numba.__version__}"
    if passed.exists():
        return
    load, store, spread, total = lanes.load, lanes.store, lanes.spread, lanes.total
    prefetch = lanes.prefetch

    def mix(numbers: Floats) -> Any:
        mixed = (load(numbers, 1) * 4 + load(numbers, 0)) / (spread(3) - 1)
        store(numbers, 0, mixed)
        prefetch(numbers, 0)
        return total(mixed) + mixed[5]

    numbers = np.arange(WIDTH + 1, dtype=np.float32)
    expected = (numbers[1:] * 4 + numbers[:-1]) / 2
    if numba.njit(mix)(numbers) != expected.sum() + expected[5] or any(numbers[:-1] != expected):
        raise ArithmeticError("vectors give wrong results")
    doubles, least = np.arange(1.0, WIDTH + 1), lanes.least
    numba.njit(lambda own: store(own, 0, least(1 / load(own, 0), load(own, 0))))(doubles)
    if any(doubles != 1 / np.arange(1.0, WIDTH + 1)):
        raise ArithmeticError("vectors of float64 give wrong results")
    with suppress(OSError):
        passed.parent.mkdir(parents=True, exist_ok=True)
        passed.touch()


_chosen = _implementation()

load: Callable[[Array, int], Lanes] = _chosen.load
"""Read eight numbers from a flat index of a contiguous array."""
store: Callable[[Array, int, Lanes], None] = _chosen.store
"""Write eight numbers at a flat index of a contiguous array."""
prefetch: Callable[[Array, int], None] = _chosen.prefetch
"""Have the cache fetch a flat index of a contiguous array. It may lie outside."""
spread: Callable[[Any], Lanes] = _chosen.spread
"""Make eight equal float32 numbers."""
least: Callable[[Lanes, Lanes], Lanes] = _chosen.least
"""Take the smaller number in each lane."""
total: Callable[[Lanes], float] = _chosen.total
"""Add up eight float32 numbers."""
