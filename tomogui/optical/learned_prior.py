"""The default solver: the mean of the posterior, under a prior that is learned from the data.

The differences between neighbours are drawn from a mixture of centred Gaussians. Expectation
propagation stands a Gaussian site in for each difference's prior, so that the posterior's mean
and variances come from one Cholesky factor, and refits the mixture as it goes.

A mixture that is free to put its weight on zero recovers uniform regions almost exactly, and
turns slopes into stairs. So priors are tried from mild to sharp, and each estimate counts by how
well it explains the data for the freedom that it takes. The last ones also draw the voxels' own
values from a mixture, whose few peaks are the medium's materials.

The mean minimises ‖log I(σ) − measured‖² / (2 noise²) + Σ (½ precision · d² − shift · d) over the
sites of the differences and values d, by Gauss–Newton steps.
Expectation propagation is Minka's (2001).
"""

from collections.abc import Callable
from copy import copy, deepcopy
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from tomogui.core.arrays import Doubles
from tomogui.core.jobs import Job, Step
from tomogui.optical.costs import Value
from tomogui.optical.gauss_newton import (
    MOST_DENSE_VOXELS,
    Factor,
    LeastSquares,
    Linearised,
    QuadraticFit,
    allowed_drift,
    is_settled,
)
from tomogui.optical.iterates import MediumEstimate, iterate
from tomogui.optical.priors import Differences
from tomogui.optical.quasi_newton import fit_all

_DAMPING = 0.6
_DRIFT = 0.1  # The share of its contrast that a medium may move before a new Jacobian is due.
# χ² + freedom is the number of measurements under any prior that suits the medium, and more under
# one that is too sharp. The excess over 1 prefers the sharpest of those that suit it.
_PRICE_OF_FREEDOM = 1.4
_MATERIAL_WIDTH = 0.01  # of the medium's range
_RAREST_MATERIAL = 0.01  # voxels
_DIVERGED = 2.0  # times the score of the prior before
_STEPS_ON_ALL = 4  # for each iteration of a prior


@dataclass(frozen=True)
class _Family:
    """Mixtures of Gaussians whose widths are given as shares of the medium's range."""

    name: str
    widths: Doubles
    fit: Callable[[Doubles, Doubles], Doubles]
    """Gives the components' shares from their squared widths and likelihoods[face, component]."""
    has_materials: bool = False
    """Whether the voxels' own values are drawn from a mixture too, of narrow Gaussians."""


def _free_shares(variances: Doubles, likelihoods: Doubles, least: float = 0.5) -> Doubles:
    shares = np.full(len(variances), 1 / len(variances))
    for _ in range(30):
        counts = shares * (likelihoods.T @ (1 / (likelihoods @ shares))) + least
        shares = counts / counts.sum()
    return shares


def _laplace_shares(variances: Doubles, likelihoods: Doubles) -> Doubles:
    """Return the likeliest Laplace density: a mixture whose variances are exponential."""
    ratios = variances / np.geomspace(4 * variances[0], variances[-1] / 8, 120)[:, None]
    options = ratios * np.exp(-ratios / 2) + 1e-200
    options /= options.sum(axis=1, keepdims=True)
    best: Doubles = options[np.log(likelihoods @ options.T).sum(axis=0).argmax()]
    return best


_VARIATION = _Family("total variation", np.geomspace(0.002, 2, 20), _laplace_shares)
_TEXTURE = _Family("edges and texture", np.geomspace(0.03, 1, 8), _free_shares)
_REGIONS = _Family("uniform regions", np.geomspace(0.002, 1, 8), _free_shares)
# Sharp edges would stay where they are, so the voxels first choose their materials without.
_MATERIALS = (
    _Family("few materials", np.geomspace(0.1, 1, 8), _free_shares, has_materials=True),
    _Family("regions of few materials", _REGIONS.widths, _free_shares, has_materials=True),
)


def posterior_mean(
    problem: LeastSquares,
    smooth: QuadraticFit,
    noise: float,
    iterations: int,
    whole: LeastSquares | None = None,
) -> Job[MediumEstimate]:
    """Sharpen a smooth fit, in at most `iterations` for each prior.

    If `problem` is the binned form of a `whole` one, the best prior then goes on to that.
    """
    x = smooth.extinction
    span = float(np.ptp(x))
    # Where the data decide every voxel, no prior changes the answer.
    if smooth.freedom > x.size - 0.5 or span <= 1e-9 * np.abs(x).max():
        return MediumEstimate(np.maximum(x, 0.0), smooth.converged)
    linear = Linearised(problem)
    tried = [_Propagation(problem, linear, x, noise, span)]
    for family in (_VARIATION, _TEXTURE, _REGIONS):
        tried.append((yield from tried[-1].under(family, iterations)))
    if x.size <= MOST_DENSE_VOXELS:  # In a larger medium the data say too little of one voxel.
        tried.append((yield from tried[-2].under(_MATERIALS[0], iterations)))
        tried.append((yield from tried[-1].under(_MATERIALS[1], iterations)))
    best = min(tried, key=lambda each: each.score)
    if whole:
        blend = yield from best.on_all(whole, _STEPS_ON_ALL * iterations)
    else:
        # Scores that differ by less than a quarter of the spread of χ² are a tie, and are blended.
        tie = np.sqrt(2 * problem.measurements) / 4
        votes = [np.exp((best.score - each.score) / tie) for each in tried]
        blend = np.average([each.mean for each in tried], axis=0, weights=votes)
    blend = np.maximum(blend, 0.0)
    yield iterate("Weighing the priors", blend, (whole or problem).cost(blend).cost)
    return MediumEstimate(blend, smooth.converged, prior=best.prior)


class _Sites:
    """Gaussians exp(−½ precision · d² + shift · d) that stand in for the priors of some d."""

    def __init__(self, count: int, precision: float, span: float) -> None:
        self.precisions, self.shifts, self._span = np.full(count, precision), np.zeros(count), span

    def slopes(self, values: Doubles) -> Doubles:
        return np.asarray(self.precisions * values - self.shifts)

    def penalty(self, values: Doubles) -> float:
        used = self.precisions > 0
        return 0.5 * float(np.sum(self.slopes(values)[used] ** 2 / self.precisions[used]))

    def refit(
        self,
        means: Doubles,
        variances: Doubles,
        levels: Doubles,
        widths: Doubles,
        fit: Callable[[Doubles, Doubles], Doubles],
    ) -> None:
        """Match the posterior's moments under a mixture of Gaussians, whose shares are fitted."""
        # What the data and all the other sites say of each d.
        precisions = np.maximum(1 / variances - self.precisions, 1e-4 / self._span**2)
        centres = (means / variances - self.shifts) / precisions

        components, offsets = (widths * self._span) ** 2, centres[:, None] - levels
        totals = 1 / precisions[:, None] + components
        logs = -0.5 * (offsets**2 / totals + np.log(totals))
        likelihoods = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -200))
        beliefs = likelihoods * fit(components, likelihoods)
        beliefs /= beliefs.sum(axis=1, keepdims=True)

        # The site that gives the mean and variance which the true prior would give.
        gains = components / totals
        each = levels + gains * offsets
        mean = np.vecdot(beliefs, each)
        variance = np.vecdot(beliefs, gains / precisions[:, None] + (each - mean[:, None]) ** 2)
        matched = np.maximum(1 / variance - precisions, 0.25 / self._span**2)
        shifts = mean * (matched + precisions) - centres * precisions
        self.precisions += _DAMPING * (matched - self.precisions)
        self.shifts += _DAMPING * (shifts - self.shifts)


class _Propagation:
    """Expectation propagation, with sites on the differences and on the voxels' values."""

    def __init__(
        self, problem: LeastSquares, linear: Linearised, start: Doubles, noise: float, span: float
    ) -> None:
        self._problem, self._linear, self._variance = problem, linear, noise**2
        self._faces = Differences(start.shape)
        self._jumps = _Sites(self._faces.count, (0.2 * span) ** -2, span)
        self._values = _Sites(start.size, 0.0, span)
        self.mean, self.prior = start, ""
        self.score = np.inf
        """Lower is better."""

    def under(self, family: _Family, iterations: int) -> Job["_Propagation"]:
        """Return a copy that has gone on under another prior."""
        other = copy(self)
        other._jumps, other._values = deepcopy((self._jumps, self._values))
        other.prior = family.name
        yield from other._run(family, iterations)
        return other

    def on_all(self, whole: LeastSquares, iterations: int) -> Job[Doubles]:
        """Return the mean that these sites give with all measurements."""
        factor = yield from self._factor(self._problem.cost(self.mean))
        self._linear.forget()
        return (
            yield from fit_all(
                whole, self.mean, self._penalty, self._slope, factor.solve, iterations
            )
        )

    def _run(self, family: _Family, iterations: int) -> Job[None]:
        faces, jumps, values = self._faces, self._jumps, self._values
        value, stage = self._problem.cost(self.mean), f"Trying the prior '{family.name}'"
        before_score = self.score
        for done in range(iterations):
            factor = yield from self._factor(value)
            yield Step(stage)
            before, slope = self.mean, self._slope(self.mean)
            self.mean, value = self._linear.descend(before, value, factor, slope, self._penalty)
            yield Step(stage)
            of_jumps, of_values = self._variances(factor)
            del factor
            freedom = before.size - jumps.precisions @ of_jumps - values.precisions @ of_values
            self.score = 2 * value.cost / self._variance + _PRICE_OF_FREEDOM * float(freedom)
            yield iterate(stage, self.mean, value.cost)
            if done >= 3 and is_settled(self.mean, before, 3e-3):
                break
            if family.has_materials and self.score > _DIVERGED * before_score:
                break
            jumps.refit(faces.forward(self.mean), of_jumps, np.zeros(1), family.widths, family.fit)
            if family.has_materials:
                levels = np.linspace(self.mean.min(), self.mean.max(), round(1 / _MATERIAL_WIDTH))
                widths = np.full(len(levels), _MATERIAL_WIDTH)
                fit = partial(_free_shares, least=_RAREST_MATERIAL)
                values.refit(self.mean.ravel(), of_values, levels, widths, fit)

    def _factor(self, value: Value) -> Job[Factor]:
        yield from self._linear.follow(self.mean, value, _DRIFT * allowed_drift(self.mean))
        jumps = self._faces.squared(self._jumps.precisions)
        curvature = jumps + sparse.diags_array(self._values.precisions)
        return (yield from self._linear.factor(sparse.coo_array(self._variance * curvature)))

    def _variances(self, factor: Factor) -> list[Doubles]:
        return [self._variance * own for own in self._faces.variances(factor.into_inverse)]

    def _penalty(self, medium: Doubles) -> float:
        jumps = self._jumps.penalty(self._faces.forward(medium))
        return self._variance * (jumps + self._values.penalty(medium.ravel()))

    def _slope(self, medium: Doubles) -> Doubles:
        jumps = self._faces.adjoint(self._jumps.slopes(self._faces.forward(medium)))
        return self._variance * (jumps + self._values.slopes(medium.ravel()))
