"""The part of ADMM that is as long as x. All that it takes and gives is as long as y, or a number.

So the columns of A can be shared among processes, each with `Unknowns` of its own, and only sums
of images travel: the sharing form of Boyd et al. (2011), section 7.3.
"""

from typing import NamedTuple, Protocol

import numpy as np

from tomogui.core.arrays import Array, Flags
from tomogui.core.jit import kernel
from tomogui.projection.operator import Operator
from tomogui.solvers.vectors import dot

_COLUMNS_SAMPLED = 5000


class Prox(NamedTuple):
    """How z1 follows from x."""

    relaxation: float
    shrink: float
    nonnegative: bool


class Unknowns(Protocol):
    """The estimate z1, its multipliers u1, and the x-step d = x − z1 − u1.

    Every result is a sum over the columns.
    """

    def squared_norm(self) -> float:
        """Return Σ a_ij², from a sample of the columns."""

    def gram(self, image: Array) -> Array:
        """Return A Aᵀ times a vector of pixels."""

    def take_step(self, multipliers: Array) -> None:
        """Set d to Aᵀ times the multipliers."""

    def step_sums(self) -> Array:
        """Return Σ|d| and Σd²."""

    def advance(self, prox: Prox) -> tuple[Array, Array]:
        """Update z1 and u1. Return A z1; and the squared norms of their change, and of z1."""

    def count_faded(self, patience: int) -> Array:
        """Count the columns whose z1 has been zero for so many iterations, and all columns."""

    def drop_faded(self, patience: int) -> Array:
        """Drop those columns, and return A u1 of the others."""


class LocalUnknowns:
    """`Unknowns` in this process."""

    def __init__(self, operator: Operator, dtype: np.dtype[np.floating]) -> None:
        self.operator = operator
        self.z1, self._u1, self.d = (np.zeros(operator.shape[1], dtype) for _ in range(3))
        self._idle = np.zeros(operator.shape[1], np.uint8)

    def squared_norm(self) -> float:
        """Return Σ a_ij², from a sample of the columns, or from all if that gives zero."""
        operator, count = self.operator, self.operator.shape[1]
        if not count:
            return 0.0
        sample = np.zeros(count, np.bool_)
        sample[np.random.default_rng(0).choice(count, min(count, _COLUMNS_SAMPLED), False)] = True
        mean = float(operator.restricted(sample).squared_row_norms().sum()) / int(sample.sum())
        return mean * count or float(operator.squared_row_norms().sum())

    def gram(self, image: Array) -> Array:
        """Return A Aᵀ times a vector of pixels."""
        self.d = self.d[:0].copy()  # It is outdated, and the product needs as much room.
        return self.operator.forward(self.operator.adjoint(image))

    def take_step(self, multipliers: Array) -> None:
        """Set d to Aᵀ times the multipliers."""
        self.d = self.operator.adjoint(multipliers)

    def step_sums(self) -> Array:
        """Return Σ|d| and Σd²."""
        return np.array([np.abs(self.d).sum(dtype=float), dot(self.d, self.d)])

    def advance(self, prox: Prox) -> tuple[Array, Array]:
        """Update z1 and u1. Return A z1; and the squared norms of their change, and of z1."""
        sums = _split_step(self.d, *prox, self.z1, self._u1)
        self._idle += 1
        self._idle *= self.z1 == 0
        return self.operator.forward(self.z1), np.array(sums)

    def count_faded(self, patience: int) -> Array:
        """Count the columns whose z1 has been zero for so many iterations, and all columns."""
        return np.array([np.count_nonzero(self._faded(patience)), len(self.z1)])

    def drop_faded(self, patience: int) -> Array:
        """Drop those columns, and return A u1 of the others."""
        keep = ~self._faded(patience)
        self.d = self.d[:0].copy()
        self.operator = self.operator.restricted(keep)
        self.z1, self._u1, self._idle = self.z1[keep], self._u1[keep], self._idle[keep]
        return self.operator.forward(self._u1)

    def _faded(self, patience: int) -> Flags:
        return np.asarray(self._idle >= patience)


@kernel
def _split_step(
    d: Array, alpha: float, shrink: float, nonnegative: bool, z1: Array, u1: Array
) -> tuple[float, float]:
    moved = size = 0.0
    for j in range(len(d)):
        x = z1[j] + alpha * (np.float64(u1[j]) + d[j])
        free = x - u1[j]
        value = max(free - shrink, 0.0)
        if not nonnegative:
            value += min(free + shrink, 0.0)
        moved += (value - z1[j]) ** 2 + (value - x) ** 2
        size += value**2
        z1[j] = value
        u1[j] = value - free
    return moved, size
