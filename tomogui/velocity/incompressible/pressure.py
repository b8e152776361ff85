"""Pressure from the particles' accelerations and from the velocity.

By the momentum equation, ν∇²u − a is the gradient of the pressure over the density. Poisson's
equation gives its fine detail from the velocity alone, and a curl-free process through the
accelerations a gives the rest. Left-out accelerations decide how far Poisson's part holds, and the
viscosity ν if that is not given: only the viscous force can give them a curl.

The uncertainty is that of a wild bootstrap: the same fit to the left-out errors with random signs.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg

from tomogui.core.arrays import Array, Doubles
from tomogui.core.jobs import Job
from tomogui.velocity.incompressible.learning import Learnt, learn
from tomogui.velocity.incompressible.process import Field, Layout
from tomogui.velocity.incompressible.sites import Targets
from tomogui.velocity.incompressible.splines import Spline
from tomogui.velocity.incompressible.tuning import TUNING

_SHARED = 2 * TUNING.tile_vectors  # vectors of a patch at which it must agree with its neighbours
_NOTABLE_PRESSURE = 0.3  # of its spread


class Forces(NamedTuple):
    """What is known at the particles, as (N, 3)."""

    layout: Layout
    accelerations: Doubles
    noise: Doubles
    """Their standard deviations."""
    laplacians: Doubles
    poisson: Spline
    """Poisson's pressure, after its gradient."""


class Balance(NamedTuple):
    """The weights of the momentum equation's terms, and the process through what they leave."""

    poisson_weight: float
    viscosity: float
    doubt: float
    """How large a viscosity that the tracks do not show could be."""
    usual: Doubles
    """The uniform part of the gradient."""
    learnt: Learnt


@dataclass(frozen=True, eq=False)
class Pressure:
    """Per unit density, with a mean near zero in each region of particles."""

    field: Field
    balance: Balance
    forces: Forces
    regions: Array
    """Each particle's. No chain of patches leads from one region to another."""
    spread: float
    """The standard deviation at the particles."""
    levels: Doubles
    """What is taken as zero in each region."""

    def regions_at(self, places: Doubles) -> Array:
        """Return the region of the nearest particle."""
        if len(self.levels) == 1:
            return np.zeros(len(places), np.int64)
        return np.asarray(self.regions[self.forces.layout.seeding.tree.query(places)[1]])

    def needs_viscosity(self, thickest: float) -> bool:
        """Tell whether the friction of a fluid up to so viscous may hide a notable pressure.

        A uniform force moves no particle, so nothing tells it from a pressure gradient. Where it
        is all the friction, as in a channel, the fitted viscosity rests on noise alone.
        """
        layout, laplacians = self.forces.layout, self.forces.laplacians
        local = layout.seeding.means(laplacians)
        uniform = np.median(local, axis=0)
        is_uniform = (
            np.median(np.linalg.norm(local - uniform, axis=1)) < np.linalg.norm(uniform) / 2
        )
        viscosity = thickest if is_uniform else min(self.balance.doubt, thickest)
        hidden = float(np.std(layout.sites.points @ uniform))
        return hidden > 0 and viscosity * hidden > _NOTABLE_PRESSURE * self.spread

    def at(self, targets: Targets) -> Job[tuple[Doubles, Doubles]]:
        """Return the pressure and its variance, which are NaN far from any acceleration."""
        fitted, places = (yield from self.field.at(targets)), targets.sites.points
        values = fitted.vectors[:, 0] + _background(self.balance, self.forces.poisson, places)
        values -= self.levels[self.regions_at(places)]
        is_near = fitted.gaps < TUNING.reach
        return np.where(is_near, values, np.nan), np.where(is_near, fitted.variances, np.nan)


def balance_forces(
    forces: Forces, viscosity: float | None, before: Balance | None
) -> Job[tuple[Balance, Doubles]]:
    """Return the balance, and the (N, 3) gradients that it leaves to the process."""
    layout = forces.layout
    terms = np.stack(
        [forces.poisson.at(forces.layout.sites.points)[:, :3], -forces.laplacians], axis=1
    )
    terms -= (usual_terms := np.median(terms, axis=0))
    gradients = (usual := np.median(forces.accelerations, axis=0)) - forces.accelerations
    weights = np.array(before[:2] if before else [0.5, viscosity or 0.0])
    learnt = before and before.learnt
    for _ in range(1 if before else 2):
        values = np.concatenate([(gradients - weights @ terms)[:, None], terms], axis=1)
        learnt = yield from learn(layout, values, forces.noise, True, learnt, np.ones(len(values)))
        (weights, doubt), last = _regressed(learnt, weights, viscosity), weights
    assert learnt
    errors = learnt.errors[:, :1] - ((weights - last) @ learnt.errors[:, 1:])[:, None]
    usual = -usual - weights @ usual_terms
    balance = Balance(weights[0], weights[1], doubt, usual, replace(learnt, errors=errors))
    return balance, gradients - weights @ terms


def fit_pressure(forces: Forces, viscosity: float | None, before: Balance) -> Job[Pressure]:
    """Fit the pressure. `before` is the balance of this instant or of another like it."""
    balance, gradients = yield from balance_forces(forces, viscosity, before)
    process, errors = balance.learnt.process, balance.learnt.errors
    signs = np.random.default_rng(0).choice([-1, 1], (process.count, TUNING.pressure_draws, 3))
    values = np.concatenate([gradients[:, None], signs * errors], axis=1)
    context = TUNING.wall_context if forces.layout.source_rows.size else TUNING.context
    field = yield from process.solved(values, context, with_variances=False)
    rows = field.patches.rows[:, :_SHARED]
    potentials = field.potentials(rows.shape[1])
    background = _background(balance, forces.poisson, forces.layout.sites.points)
    potentials[..., 0] += background[rows]
    shares = (rows >= 0) * np.linspace(1, 0.1, rows.shape[1]) ** 2 * (process.trust[rows] + 1e-3)
    offsets, regions = _levelled(rows, shares, potentials, process.count)
    spread = float(np.std((potentials[..., 0] + offsets[:, :1])[rows >= 0]))
    draws = np.square(potentials[..., 1:] + offsets[:, None, 1:]).mean(axis=2)
    drawn = (draws * shares).sum(axis=1) / shares.sum(axis=1)
    # Between the particles, the gradient's own error adds up over half their distance.
    missed = (np.square(errors[:, 0]).mean(axis=1)[rows] * shares).sum(axis=1) / shares.sum(axis=1)
    variances = (
        field.variances + (drawn + missed * np.square(process.layout.tiles.distances / 2))[:, None]
    )
    field = replace(field, offsets=offsets[:, 0].copy(), variances=variances)
    return Pressure(field, balance, forces, regions, spread, np.zeros(regions.max() + 1))


def _background(balance: Balance, poisson: Spline, places: Doubles) -> Doubles:
    uniform = (places - poisson.lattice.first) @ balance.usual
    return np.asarray(balance.poisson_weight * poisson.at(places)[:, 3] + uniform)


def _regressed(learnt: Learnt, weights: Doubles, viscosity: float | None) -> tuple[Doubles, float]:
    """Return the weights, and the `doubt`. Errors of prediction are linear in the values."""
    errors = learnt.errors
    normal = np.tensordot(errors * learnt.weights[:, None], errors, ((0, 2), (0, 2)))
    powers = normal.diagonal()[1:] + 1e-100
    poisson, fitted = weights + normal[1:, 0] / powers
    least = float(np.sqrt(TUNING.outlier * normal[0, 0] / errors[:, 0].size / powers[1]))
    if viscosity is None:
        viscosity, least = (fitted, 0.0) if fitted > least else (0.0, least)
    return np.array([np.clip(poisson, 0, 1), viscosity]), least


def _levelled(
    rows: Array, shares: Doubles, potentials: Doubles, count: int
) -> tuple[Doubles, Array]:
    """Return `[patch, set]`: the constants with which patches agree best at the vectors they share.

    The mean over each connected region is zero. Also return each vector's region.
    """
    starts = rows.shape[1] * np.arange(len(rows) + 1)
    links = sparse.csr_array((shares.ravel(), rows.ravel() % count, starts), (len(rows), count))
    totals = shares.sum(axis=1)
    averaging = links @ sparse.diags_array(1 / (links.sum(axis=0) + 1e-300))
    coupling = averaging @ links.T
    number, region = connected_components(coupling > 0, directed=False)
    laplacian = sparse.diags_array(totals * (1 + 1e-9)) - coupling
    weighted, sets = potentials * shares[..., None], potentials.shape[2]
    at_vectors = [
        np.bincount(rows.ravel() % count, own.ravel(), count) for own in np.moveaxis(weighted, 2, 0)
    ]
    sums, sizes = weighted.sum(axis=1), np.bincount(region, totals, number)
    right = averaging @ np.transpose(at_vectors) - sums
    system = sparse.kron(laplacian, sparse.eye_array(sets), "csr")
    offsets = cg(system, right.ravel(), rtol=1e-5)[0].reshape(-1, sets)
    means = np.zeros((number, sets))
    np.add.at(means, region, (sums + offsets * totals[:, None]) / sizes[region, None])
    regions = np.zeros(count, np.int64)
    regions[rows[rows >= 0]] = np.broadcast_to(region[:, None], rows.shape)[rows >= 0]
    return offsets - means[region], regions
