"""Gauss–Newton fits of log intensities, under a quadratic prior or under total variation.

They minimise ½ Σ weight · (log I(σ) − measured)² + penalty(σ), by steps p that solve
(JᵀJ + the penalty's curvature) p = −gradient. The weight of a quadratic prior follows MacKay
(1992), and the curvature of total variation Chan, Golub and Mulet (1999).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from tomogui.core.arrays import Doubles
from tomogui.core.blas import one_blas_thread
from tomogui.core.jobs import Job, Step
from tomogui.optical.compressed import CompressedHessian, LowRankHessian, Woodbury
from tomogui.optical.costs import BothWays, Cost, Value
from tomogui.optical.dense import Cholesky
from tomogui.optical.iterates import MediumEstimate, iterate
from tomogui.optical.priors import QuadraticPrior, TotalVariation

LEAST_NOISE = 1e-7
_HALVINGS = 10
_LARGE_DRIFT = 3.0
BENDS = 8
NEAR_THE_NOISE = 1.5
"""A misfit of up to so many times the measured noise is explained by it."""
_AT_THE_NOISE = 1.15
MOST_DENSE_VOXELS = 1600
"""Above this, the Hessian of transmitted light is compressed."""

Penalty = Callable[[Doubles], float]
Hessian = Doubles | CompressedHessian | LowRankHessian
Factor = Cholesky | Woodbury


@dataclass(frozen=True)
class LeastSquares:
    """A cost ½ Σ weight · residual² whose weights count measurements, not their noise."""

    cost: Cost
    measurements: int
    start: Doubles
    """A uniform medium."""
    limits: tuple[float, float]
    """The extinctions between which the cost can be evaluated."""
    has_few_rows: bool = False
    """Whether the Jacobian is small enough to keep, and to compute anew for each step."""


@dataclass(frozen=True)
class QuadraticFit:
    """A fit, and what it shows about the data."""

    extinction: Doubles
    converged: bool
    cost: float
    noise: float
    freedom: float
    """The number of unknowns that the data decide, as opposed to the prior."""
    weight: float


class Linearised:
    """A problem's residuals as a linear function of the medium, about a recent estimate."""

    def __init__(self, problem: LeastSquares) -> None:
        self._problem = problem
        self._origin: Doubles | None = None
        self.hessian: Hessian = np.empty((0, 0))

    def follow(self, x: Doubles, value: Value, drift: float = 0.0) -> Job[None]:
        """Linearise anew, unless the medium has moved by less than `drift` of its contrast."""
        if not self.holds_at(x, 0.0 if self._problem.has_few_rows else drift):
            self._origin, self._value = x, value
            diagonal = self.hessian.diagonal().copy()
            self.hessian = np.empty((0, 0))  # Frees the old one before the next is built.
            if isinstance(value, BothWays) and self._problem.has_few_rows:
                self.hessian = LowRankHessian(value.jacobian(), x.shape[1])
            elif isinstance(value, BothWays) and x.size > MOST_DENSE_VOXELS:
                self.hessian = CompressedHessian(value.jacobian_tiles, x.shape, diagonal)
            else:
                self.hessian = yield from value.hessian()

    def forget(self) -> None:
        """Free the Hessian and the light."""
        self._origin, self.hessian = None, np.empty((0, 0))
        del self._value

    def outdate(self, x: Doubles) -> None:
        """Have the next `follow` linearise anew, unless that was last done at `x`."""
        if self._origin is not x:
            self._origin = None

    def holds_at(self, x: Doubles, drift: float) -> bool:
        """Tell whether the medium has moved by less than `drift` of its contrast since."""
        return self._origin is not None and is_settled(x, self._origin, drift)

    def factor(self, prior: sparse.coo_array) -> Job[Factor]:
        """Factor the Hessian plus a penalty's curvature."""
        if not isinstance(self.hessian, np.ndarray):
            return (yield from self.hessian.factor(prior))
        return Cholesky(self.hessian, prior)

    def descend(
        self, x: Doubles, value: Value, factor: Factor, slope: Doubles, penalty: Penalty
    ) -> tuple[Doubles, Value]:
        """Take the longest part of a Gauss–Newton step that lowers the penalised cost.

        `factor` holds `hessian` plus the penalty's curvature, and `slope` is the penalty's
        gradient. The media that fit the data lie in a narrow, curved valley, which a straight
        step soon leaves. So each trial is bent back by the linear model's error there.
        """
        with one_blas_thread():
            return self._descend(x, value, factor, slope, penalty)

    def _descend(
        self, x: Doubles, value: Value, factor: Factor, slope: Doubles, penalty: Penalty
    ) -> tuple[Doubles, Value]:
        gradient = self._value.gradient(value)
        step, before = -factor.solve(gradient + slope), value.cost + penalty(x)
        for halvings in range(_HALVINGS):
            best, bend = (np.inf, x, value), np.zeros_like(step)
            for _ in range(BENDS):
                change = (step / 2**halvings + bend).reshape(x.shape)
                moved = np.clip(x + change, *self._problem.limits)
                trial = self._problem.cost(moved)
                merit, previous = trial.cost + penalty(moved), best[0]
                if merit < previous:
                    best = (merit, moved, trial)
                if not merit < 0.98 * previous:
                    break
                bend = second_order_correction(
                    self._value, gradient, self.hessian, factor, (moved - x).ravel(), trial
                )
            if best[0] < before:
                return best[1:]
        self.outdate(x)
        return x, value


def second_order_correction(
    origin: Value, gradient: Doubles, hessian: Hessian, factor: Factor, step: Doubles, end: Value
) -> Doubles:
    """Return the move that undoes the error of the Jacobian at `origin` over a step."""
    return factor.solve(gradient + hessian @ step - origin.gradient(end))


def fit_quadratic(
    problem: LeastSquares,
    prior: QuadraticPrior,
    iterations: int,
    fixed: float | None = None,
    measured_noise: float | None = None,
    earlier: QuadraticFit | None = None,
) -> Job[QuadraticFit]:
    """Fit under a Gaussian prior whose weight, like the noise, maximises the evidence (MacKay).

    While the residuals are large, so is the weight, which damps the early steps. `fixed` is a
    weight to use instead. It goes on from an `earlier` fit, to coarser data.
    """
    x, weight = (earlier.extinction, earlier.weight) if earlier else (problem.start, 0.0)
    value, noise, freedom, converged = problem.cost(x), np.inf, 0.0, False
    linear, is_gaining = Linearised(problem), False
    for _ in range(iterations):
        # The lower the noise, the narrower the valley, and the sooner a Jacobian is out of date.
        drift = min(10 * noise, 0.1)
        yield from linear.follow(x, value, drift * (allowed_drift(x) if is_gaining else 1))
        matrix = sparse.coo_array(prior(x.shape, linear.hessian.diagonal()))
        matrix.sum_duplicates()
        balance = float(linear.hessian.diagonal().sum() / (matrix.trace() or 1.0))
        weight = fixed or min(weight or 0.1 * balance, 1e4 * balance)
        factor = yield from linear.factor(weight * matrix)
        yield Step("Fitting")
        penalty = partial(_quadratic_penalty, weight * matrix.tocsr(), problem.start)
        slope = weight * (matrix.tocsr() @ (x - problem.start).ravel())
        before, noise_before = x, noise
        x, value = linear.descend(x, value, factor, slope, penalty)
        yield Step("Fitting")
        taken = weight * float(factor.into_inverse(matrix.row, matrix.col) @ matrix.data)
        freedom = max(x.size - taken, 1.0)
        del factor
        noise = max(np.sqrt(2 * value.cost / max(problem.measurements - freedom, 1)), LEAST_NOISE)
        yield iterate("Fitting", x, value.cost)
        is_gaining = noise < 0.7 * noise_before
        is_stalled = noise > 0.95 * noise_before
        if is_stalled and noise > NEAR_THE_NOISE * (measured_noise or 0):
            # In a thick medium even a small drift outdates the Jacobian, and stalls the fit.
            linear.outdate(before)
        is_small = is_settled(x, before, 2e-2 * allowed_drift(x))
        # A large medium's fit only starts the next stage, so it ends on reaching the noise.
        is_at_noise = x.size > MOST_DENSE_VOXELS and noise < _AT_THE_NOISE * (measured_noise or 0)
        if converged := is_at_noise or (is_stalled and is_small and linear.holds_at(before, drift)):
            break
        weight *= max(noise**2 * freedom / max(2 * penalty(x), 1e-30), 0.01)
    return QuadraticFit(x, converged, value.cost, float(noise), freedom, weight)


def fit_total_variation(
    problem: LeastSquares, penalty: TotalVariation, start: Doubles, iterations: int
) -> Job[MediumEstimate]:
    """Fit under total variation, by Newton's method on its primal-dual equations."""
    x, value = start, problem.cost(start)
    linear = Linearised(problem)
    for _ in range(iterations):
        yield from linear.follow(x, value)
        factor = yield from linear.factor(penalty.curvature(x))
        before = x
        x, value = linear.descend(x, value, factor, penalty.gradient(x), penalty.cost)
        del factor
        yield iterate("Fitting with total variation", x, value.cost)
        if is_settled(x, before, 5e-4):
            return MediumEstimate(x, converged=True)
    return MediumEstimate(x, converged=False)


def allowed_drift(medium: Doubles) -> float:
    """Return the factor on a drift: a large medium's Jacobian costs as much as many steps."""
    return _LARGE_DRIFT if medium.size > MOST_DENSE_VOXELS else 1.0


def is_settled(medium: Doubles, before: Doubles, share: float) -> bool:
    """Tell whether a step is below a share of the medium's contrast."""
    contrast = medium.std() + 0.01 * np.abs(medium).mean()
    return bool(np.sqrt(np.mean((medium - before) ** 2)) <= share * contrast)


def _quadratic_penalty(matrix: sparse.csr_array, centre: Doubles, medium: Doubles) -> float:
    offset = (medium - centre).ravel()
    return 0.5 * float(offset @ (matrix @ offset))
