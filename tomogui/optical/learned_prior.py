"""The default solver: the mean of the posterior, under a prior that is learned from the data.

The differences between neighbours are drawn from a mixture of centred Gaussians. Expectation
propagation stands a Gaussian site in for each difference's prior, so that the posterior's mean
and variances come from one Cholesky factor, and refits the mixture as it goes.

A mixture that is free to put its weight on zero recovers uniform regions almost exactly, and
turns slopes into stairs. So three priors are tried, from mild to sharp, and each estimate counts
by how well it explains the data for the freedom that it takes.

The mean minimises ‖log I(σ) − measured‖² / (2 noise²) + Σ (½ precision · d² − shift · d) over the
sites of the differences d, by Gauss–Newton steps. Expectation propagation is Minka's (2001).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.core.jobs import Job, Step
from tomogui.optical.gauss_newton import (
    LeastSquares,
    Linearised,
    QuadraticFit,
    allowed_drift,
    is_settled,
)
from tomogui.optical.iterates import MediumEstimate, iterate
from tomogui.optical.priors import Differences

_DAMPING = 0.6
_DRIFT = 0.1  # The share of its contrast that a medium may move before a new Jacobian is due.
# χ² + freedom is the number of measurements under any prior that suits the medium, and more under
# one that is too sharp. The excess over 1 prefers the sharpest of those that suit it.
_PRICE_OF_FREEDOM = 1.4


@dataclass(frozen=True)
class _Family:
    """Mixtures of Gaussians whose widths are given as shares of the medium's range."""

    name: str
    widths: Doubles
    fit: Callable[[Doubles, Doubles], Doubles]
    """Gives the components' shares from their squared widths and likelihoods[face, component]."""


def _free_shares(variances: Doubles, likelihoods: Doubles) -> Doubles:
    shares = np.full(len(variances), 1 / len(variances))
    for _ in range(30):
        counts = shares * (likelihoods.T @ (1 / (likelihoods @ shares))) + 0.5
        shares = counts / counts.sum()
    return shares


def _laplace_shares(variances: Doubles, likelihoods: Doubles) -> Doubles:
    """Return the likeliest Laplace density: a mixture whose variances are exponential."""
    ratios = variances / np.geomspace(4 * variances[0], variances[-1] / 8, 120)[:, None]
    options = ratios * np.exp(-ratios / 2) + 1e-200
    options /= options.sum(axis=1, keepdims=True)
    best: Doubles = options[np.log(likelihoods @ options.T).sum(axis=0).argmax()]
    return best


_FAMILIES = (
    _Family("total variation", np.geomspace(0.002, 2, 20), _laplace_shares),
    _Family("edges and texture", np.geomspace(0.03, 1, 8), _free_shares),
    _Family("uniform regions", np.geomspace(0.002, 1, 8), _free_shares),
)


def posterior_mean(
    problem: LeastSquares, smooth: QuadraticFit, noise: float, iterations: int
) -> Job[MediumEstimate]:
    """Sharpen a smooth fit, in at most `iterations` for each prior."""
    x = smooth.extinction
    span = float(np.ptp(x))
    # Where the data decide every voxel, no prior changes the answer.
    if smooth.freedom > x.size - 0.5 or span <= 1e-9 * np.abs(x).max():
        return MediumEstimate(np.maximum(x, 0.0), smooth.converged)
    propagation = _Propagation(problem, x, noise, span)
    estimates, scores = {}, []
    for family in _FAMILIES:
        scores.append((yield from propagation.run(family, iterations)))
        estimates[family.name] = propagation.mean
    # Scores that differ by less than a quarter of the spread of χ² are a tie, and are blended.
    votes = np.exp((min(scores) - np.array(scores)) / (np.sqrt(2 * problem.measurements) / 4))
    blend = np.maximum(np.average(list(estimates.values()), axis=0, weights=votes), 0.0)
    yield iterate("Weighing the priors", blend, problem.cost(blend).cost)
    return MediumEstimate(blend, smooth.converged, prior=list(estimates)[int(np.argmin(scores))])


class _Propagation:
    """Expectation propagation. Each site is exp(−½ precision · d² + shift · d)."""

    def __init__(self, problem: LeastSquares, start: Doubles, noise: float, span: float) -> None:
        self._problem, self._noise, self._span = problem, noise, span
        self._faces = Differences(start.shape)
        self._precisions = np.full(self._faces.count, (0.2 * span) ** -2)
        self._shifts = np.zeros(self._faces.count)
        self._linear = Linearised(problem)
        self.mean = start

    def run(self, family: _Family, iterations: int) -> Job[float]:
        """Go on under another prior, and return the score of its estimate; lower is better."""
        faces, stage = self._faces, f"Trying the prior '{family.name}'"
        value = self._problem.cost(self.mean)
        freedom, variance = 0.0, self._noise**2
        for done in range(iterations):
            yield from self._linear.follow(self.mean, value, _DRIFT * allowed_drift(self.mean))
            factor = yield from self._linear.factor(faces.squared(variance * self._precisions))
            yield Step(stage)
            before = self.mean
            slope = variance * faces.adjoint(
                self._precisions * faces.forward(before) - self._shifts
            )
            self.mean, value = self._linear.descend(before, value, factor, slope, self._penalty)
            yield Step(stage)
            variances = variance * faces.variances(factor.into_inverse)
            del factor
            freedom = self.mean.size - float(self._precisions @ variances)
            yield iterate(stage, self.mean, value.cost)
            if done >= 3 and is_settled(self.mean, before, 3e-3):
                break
            self._refit_sites(family, faces.forward(self.mean), variances)
        return 2 * value.cost / variance + _PRICE_OF_FREEDOM * freedom

    def _penalty(self, medium: Doubles) -> float:
        offsets = self._faces.forward(medium) - self._shifts / self._precisions
        return 0.5 * self._noise**2 * float(self._precisions @ offsets**2)

    def _refit_sites(self, family: _Family, means: Doubles, variances: Doubles) -> None:
        # What the data and all the other sites say of each difference.
        precisions = np.maximum(1 / variances - self._precisions, 1e-4 / self._span**2)
        centres = (means / variances - self._shifts) / precisions

        components = (family.widths * self._span) ** 2
        totals = 1 / precisions[:, None] + components
        logs = -0.5 * (centres[:, None] ** 2 / totals + np.log(totals))
        likelihoods = np.exp(logs - logs.max(axis=1, keepdims=True))
        beliefs = likelihoods * family.fit(components, likelihoods)
        beliefs /= beliefs.sum(axis=1, keepdims=True)

        # The site that gives the mean and variance which the true prior would give.
        gains = components / totals
        gain = (beliefs * gains).sum(axis=1)
        spread = (beliefs * (gains - gain[:, None]) ** 2).sum(axis=1)
        variance = gain / precisions + spread * centres**2
        matched = np.maximum(1 / variance - precisions, 0.25 / self._span**2)
        shifts = centres * (gain * (matched + precisions) - precisions)
        self._precisions += _DAMPING * (matched - self._precisions)
        self._shifts += _DAMPING * (shifts - self._shifts)
