"""`lanes` as a named tuple, on numba's high-level interface alone. It is slower."""

import operator
from collections import namedtuple
from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import overload

from tomogui.core.jit import f32, inline

Eight = namedtuple("Eight", "a b c d e f g h")


@inline
def load(array: Any, at: int) -> Any:
    """See `lanes.load`."""
    x = array.flat
    return Eight(x[at], x[at + 1], x[at + 2], x[at + 3], x[at + 4], x[at + 5], x[at + 6], x[at + 7])


@inline
def store(array: Any, at: int, lanes: Any) -> None:
    """See `lanes.store`."""
    for lane in range(8):
        array.flat[at + lane] = lanes[lane]


@inline
def prefetch(array: Any, at: int) -> None:
    """See `lanes.prefetch`, which is only a hint."""


@inline
def spread(number: Any) -> Any:
    """See `lanes.spread`."""
    x = f32(number)
    return Eight(x, x, x, x, x, x, x, x)


@inline
def _doubles(number: Any) -> Any:
    x = float(number)
    return Eight(x, x, x, x, x, x, x, x)


@inline
def least(x: Any, y: Any) -> Any:
    """See `lanes.least`."""
    low = min(x.a, y.a), min(x.b, y.b), min(x.c, y.c), min(x.d, y.d)
    high = min(x.e, y.e), min(x.f, y.f), min(x.g, y.g), min(x.h, y.h)
    return Eight(*(low + high))


@inline
def total(x: Any) -> Any:
    """See `lanes.total`."""
    return ((x.a + x.e) + (x.c + x.g)) + ((x.b + x.f) + (x.d + x.h))


def _is_eight(kind: Any) -> bool:
    return getattr(kind, "instance_class", None) is Eight


def _overload_binary(op: Callable[[Any, Any], Any]) -> None:
    def with_lanes(x: Any, y: Any) -> Any:
        low = op(x.a, y.a), op(x.b, y.b), op(x.c, y.c), op(x.d, y.d)
        high = op(x.e, y.e), op(x.f, y.f), op(x.g, y.g), op(x.h, y.h)
        return Eight(*(low + high))

    def with_number(x: Any, y: Any) -> Any:
        return op(x, spread(y))

    def with_double(x: Any, y: Any) -> Any:
        return op(x, _doubles(y))

    def after_number(x: Any, y: Any) -> Any:
        return op(spread(x), y)

    def after_double(x: Any, y: Any) -> Any:
        return op(_doubles(x), y)

    def choose(x: Any, y: Any) -> Any:
        if _is_eight(x) and _is_eight(y):
            return with_lanes
        if _is_eight(x):
            return with_double if x[0] == types.float64 else with_number
        if _is_eight(y):
            return after_double if y[0] == types.float64 else after_number
        return None

    overload(op, jit_options={"forceinline": True, "error_model": "numpy"}, strict=False)(choose)


for _op in (operator.add, operator.sub, operator.mul, operator.truediv):
    _overload_binary(_op)
