"""A fit to all measurements that needs only the cost and its gradient, which two sweeps give.

It is limited-memory BFGS (Nocedal 1980). The first guess of the inverse Hessian is the factor of
a fit to binned measurements, so that only the fine detail near the faces is left to learn.
"""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.core.jobs import Job
from tomogui.optical.gauss_newton import LeastSquares
from tomogui.optical.iterates import iterate

_MEMORY = 50
_BACKTRACKS = 8
_PATIENCE = 5
_LEAST_GAIN = 0.01  # of the cost, in so many steps

Solve = Callable[[Doubles], Doubles]


def fit_all(
    problem: LeastSquares,
    start: Doubles,
    penalty: Callable[[Doubles], float],
    slope: Callable[[Doubles], Doubles],
    solve: Solve,
    iterations: int,
) -> Job[Doubles]:
    """Lower the cost plus a `penalty` with that `slope`, until it levels off."""

    def evaluated(medium: Doubles) -> tuple[float, float, Doubles]:
        value = problem.cost(medium)
        return value.cost + penalty(medium), value.cost, value.gradient() + slope(medium)

    x, (merit, _, gradient) = start, evaluated(start)
    pairs: deque[tuple[Doubles, Doubles]] = deque(maxlen=_MEMORY)
    merits = [merit]
    for _ in range(iterations):
        step = -_inverse_times(gradient, pairs, solve)
        for _ in range(_BACKTRACKS):
            moved = np.clip(x + step.reshape(x.shape), *problem.limits)
            merit, cost, new = evaluated(moved)
            if merit < merits[-1]:
                break
            descent = -float(gradient @ step)  # To the least of a parabola.
            step *= max(descent / (2 * (merit - merits[-1] + descent) + 1e-300), 0.02)
        else:
            break
        if (moved - x).ravel() @ (new - gradient) > 0:
            pairs.append(((moved - x).ravel(), new - gradient))
        x, gradient = moved, new
        merits.append(merit)
        yield iterate("Fitting all measurements", x, cost)
        if len(merits) > 2 * _PATIENCE and merits[-1 - _PATIENCE] - merit < _LEAST_GAIN * cost:
            break
    return x


def _inverse_times(
    gradient: Doubles, pairs: Sequence[tuple[Doubles, Doubles]], solve: Solve
) -> Doubles:
    """The two-loop recursion over the `pairs` of a step and the gradient's change."""
    rest, shares = gradient.copy(), []
    for step, change in reversed(pairs):
        shares.append(step @ rest / (step @ change))
        rest -= shares[-1] * change
    result = solve(rest)
    if pairs:
        step, change = pairs[-1]
        result *= step @ change / (change @ solve(change))
    for (step, change), share in zip(pairs, reversed(shares), strict=True):
        result += (share - change @ result / (step @ change)) * step
    return result
