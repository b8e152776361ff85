"""Driving a solver: when it stops, and what is kept if it diverges."""

import math

import numpy as np

from tomogui.core.jobs import Job, Step
from tomogui.solvers.base import Estimate, Problem, Solver
from tomogui.solvers.vectors import compare, norm

_DEFAULT_TOLERANCE = {4: 1e-4, 8: 1e-10}  # by the bytes of a number
# Zero has the residual 1. Sound methods overshoot that in their first steps, but not by this much.
_DIVERGED_RESIDUAL = 1e3


class Run:
    """One solver at work on one problem. `estimate` is always finite."""

    def __init__(self, solver: Solver, problem: Problem) -> None:
        self.problem = problem
        self.iteration = 0
        self._failure: Exception | None = None
        self._size = norm(problem.pixels)
        default = _DEFAULT_TOLERANCE[problem.pixels.itemsize]
        self._tolerance = default if solver.tolerance is None else solver.tolerance
        self._iterates = solver.iterate(problem)
        self.estimate = self._zero()
        has_light = problem.pixels.max(initial=0) > 0 if solver.multiplicative else self._size > 0
        self._ended = "" if has_light and problem.columns else "converged"

    def iterate(self, iterations: int) -> Job[str]:
        """Do up to that many more iterations; return `iterations`, `converged` or `diverged`.

        Each one gives a step with metrics. The steps without are pauses.
        """
        total = self.iteration + iterations
        while self.iteration < total and not self._ended:
            estimate = self._advance()
            if not isinstance(estimate, Estimate):
                if estimate is None:
                    yield Step("Solving", self.iteration, total)
                    continue
                self._ended = "converged"
                break
            metrics = self._measure(estimate)
            if not (metrics["residual"] < _DIVERGED_RESIDUAL and math.isfinite(estimate.change)):
                self.estimate, self._ended = self._zero(), "diverged"
                break
            self.estimate = estimate
            self.iteration += 1
            yield Step("Solving", self.iteration, total, {"iteration": self.iteration} | metrics)
            if estimate.change < self._tolerance:
                return "converged"
        return self._ended or "iterations"

    def _advance(self) -> Estimate | bool | None:
        """Return what the solver yields next, or False at its end."""
        # A generator that has raised looks finished, which would pass for convergence.
        if self._failure:
            raise self._failure
        try:
            with np.errstate(all="ignore"):
                return next(self._iterates, False)
        except Exception as failure:
            self._failure = failure
            raise

    def _zero(self) -> Estimate:
        operator, y = self.problem.operator, self.problem.pixels
        return Estimate(operator, np.zeros(operator.shape[1], y.dtype), np.zeros_like(y), 0.0)

    def _measure(self, estimate: Estimate) -> dict[str, float]:
        y, projected, saturated = self.problem.pixels, estimate.projected, self.problem.saturated
        apart, product, squares = compare(y, projected)
        if saturated is not None:
            apart -= norm(np.maximum(projected[saturated] - y[saturated], 0)) ** 2
        return {
            "residual": math.sqrt(abs(apart)) / self._size,
            "correlation": product / max(self._size * math.sqrt(squares), 1e-300),
        }
