"""What holds ADMM's z2 = A x to the images: a ball around them, or their likelihood."""

import math
from typing import Protocol

import numpy as np

from tomogui.core.arrays import Array
from tomogui.solvers.base import Problem
from tomogui.solvers.mlos import log_offset
from tomogui.solvers.vectors import bright_value, norm

_REACHABLE_SHARE = 0.8
_KL_WEIGHT = 1.5  # bright pixels


class DataTerm(Protocol):
    """A convex function of A x."""

    def move(self, point: Array, projected: Array) -> Array:
        """Return the step from `point` to its proximal point. `projected` is the estimate's A x."""


class Ball:
    """‖y − A x‖ ≤ ε. Without a `radius`, ε follows the noise."""

    def __init__(self, problem: Problem, radius: float | None, variances: Array | None) -> None:
        """With `variances`, each pixel counts in its own standard deviations."""
        self._scales = None if variances is None else 1 / np.sqrt(variances)
        self._problem, self._radius, self._least_misfit = problem, radius, math.inf

    def move(self, point: Array, projected: Array) -> Array:
        """Return the step to the nearest point of the ball."""
        problem, radius = self._problem, self._radius
        if radius is None:
            radius = problem.misfit
            # With an ε far below what any x reaches, u2 would grow without bound.
            if point.any():
                self._least_misfit = min(
                    self._least_misfit, self._norm(problem.residual(projected))
                )
                radius = max(radius, _REACHABLE_SHARE * self._least_misfit)
        move = problem.residual(point)
        move *= max(0.0, 1 - radius / max(self._norm(move), 1e-300))
        return move

    def _norm(self, residual: Array) -> float:
        return norm(residual if self._scales is None else residual * self._scales)


class KullbackLeibler:
    """t · KL(y + b ‖ A x + b), which is the likelihood of shot noise, with b for the dark noise.

    The proximal point of v solves a quadratic in each pixel (Figueiredo and Bioucas-Dias 2010):

        z + b = p + √(p² + t (y + b)),    p = (v + b − t) / 2

    t changes the speed and not the optimum.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._offset = problem, problem.floor or log_offset(problem)
        self._weight = _KL_WEIGHT * bright_value(problem.pixels)
        self._product = self._weight * np.maximum(problem.pixels + self._offset, 0)

    def move(self, point: Array, projected: Array) -> Array:
        """Return the step to the proximal point."""
        half = (point + (self._offset - self._weight)) / 2
        move: Array = np.sqrt(half * half + self._product) - half - self._weight
        if (saturated := self._problem.saturated) is not None:
            move[saturated] = np.maximum(move[saturated], 0)
        return move
