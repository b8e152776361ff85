"""What every solver is given, what it gives back, and the settings that all of them share."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from tomogui.core.arrays import Array
from tomogui.core.settings import Settings, setting
from tomogui.projection.operator import Operator
from tomogui.solvers.unknowns import Unknowns
from tomogui.solvers.vectors import bright_value, inverse

MAX_ITERATIONS = 10_000_000


def iteration_limit(default: int) -> Any:
    """Declare a solver's `iterations`, whose default is its own."""
    return setting(default, "The solver stops after this many.", ge=1, le=MAX_ITERATIONS)


class SolverSettings(Settings):
    """The `[solver]` table. Each solver adds its own options."""

    name: str = setting("", "The solver.", title="Solver")
    iterations: int = iteration_limit(30)


@dataclass(frozen=True, eq=False)
class Problem:
    """The system y = A x, scaled so that the entries of A and of y are near one."""

    operator: Operator
    pixels: Array
    """y. Solvers work in its precision."""
    pixel_unit: float = 1.0
    """What one unit of `pixels` is to the user, whose options are in the user's units."""
    matrix_unit: float = 1.0
    """What one unit of the operator's entries is to the user."""
    noise: float = 0.0
    """Standard deviation of a dark pixel."""
    misfit: float = 0.0
    """‖y − A x‖ to be expected of the true x."""
    saturated: Array | None = None
    """Indices of the rows where y is only a lower bound."""
    magnitudes: Operator | None = None
    """|A|, if A has negative entries."""
    sparse: bool = False
    """Whether nearly all of x is known to be zero, so that faded positions may be dropped."""
    lines_of_sight: Callable[[], Array] | None = None
    """Gives the geometric mean over the cameras of each position's pixels, if there are cameras."""
    floor: float = 0.0
    """The light whose shot noise equals the dark noise, if that is known."""
    variances: Array | None = None
    """Each pixel's variance over their mean, if that is known."""
    shared_unknowns: Unknowns | None = None
    """ADMM's, if other processes hold them. `operator` then has no columns."""
    shared_columns: int = 0

    @property
    def columns(self) -> int:
        """The length of x."""
        return self.shared_columns or self.operator.shape[1]

    @property
    def x_unit(self) -> float:
        """What one unit of x is to the user."""
        return self.pixel_unit / self.matrix_unit

    def ones(self, count: int) -> Array:
        """Return a vector of ones in the problem's precision."""
        return np.ones(count, self.pixels.dtype)

    def row_weights(self, sizes: Array) -> Array:
        """Return 1/sizes, for the sums or the squared norms of the rows.

        A pixel that only the tail of a spot reaches holds mostly noise, or the light of a particle
        outside the box. Its full weight would throw x far off, so in images weights are capped.
        """
        one_column = float(sizes.sum()) / self.operator.shape[1]
        least = min(one_column, bright_value(sizes) / 2) if self.sparse else 0.0
        return inverse(np.where(sizes > 0, np.maximum(sizes, least), 0))

    def residual(self, projected: Array) -> Array:
        """Return y − A x as a new array. Light above a saturated pixel's level is no error."""
        residual: Array = self.pixels - projected
        if self.saturated is not None:
            residual[self.saturated] = np.maximum(residual[self.saturated], 0)
        return residual


@dataclass(frozen=True, eq=False)
class Estimate:
    """One iterate. Its arrays may be overwritten once the solver goes on."""

    operator: Operator
    """The columns that are left, to which `x` belongs."""
    x: Array
    projected: Array
    """A x."""
    change: float
    """How far the iteration moved, relative to the estimate: zero at a fixed point."""


Iterates = Iterator[Estimate | None]
"""An estimate per iteration. None is a pause in long work, at which the caller may cancel."""


class Solver(SolverSettings):
    """A solver of y = A x that knows an operator, and nothing of cameras."""

    vectors: ClassVar[int]
    """How many arrays as long as x it holds at its peak."""
    multiplicative: ClassVar[bool] = False
    """Whether it takes logarithms, and so needs an A without negative entries."""

    tolerance: float | None = setting(
        None,
        "It has converged when an iteration changes the estimate by less than this share. "
        "With 0 it runs all its iterations.",
        advanced=True,
        ge=0,
        lt=1,
    )
    fit_off_grid: bool = setting(
        False, "Afterwards, fit each particle's position and intensity to the images."
    )

    @abstractmethod
    def iterate(self, problem: Problem) -> Iterates:
        """Yield better and better estimates."""
