"""A Gaussian process through scattered vectors, solved patch by patch.

Each tile is solved exactly for the vectors in and around it, and the results are blended where
they overlap: a partition of unity. So time and memory grow as the number of vectors, and each
patch may have its own roughness.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Array, Doubles, Flags
from tomogui.core.jit import in_threads, thread_count
from tomogui.core.jobs import Job, Step
from tomogui.velocity.incompressible import _blend, _patches
from tomogui.velocity.incompressible._blend import Blend
from tomogui.velocity.incompressible._patches import Patches
from tomogui.velocity.incompressible.covariance import Covariance
from tomogui.velocity.incompressible.sites import Sites, Targets
from tomogui.velocity.incompressible.tiles import Neighbourhoods, Tiles
from tomogui.velocity.incompressible.tuning import TUNING

_PATCHES_PER_STEP = 1024


class Evaluated(NamedTuple):
    """A field at some targets. It is NaN where no patch reaches."""

    vectors: Doubles
    variances: Doubles
    """The mean over the three components."""
    gaps: Doubles
    """From the nearest trusted particle, in local mean distances."""


class Conditions(NamedTuple):
    """What solids add to a process."""

    sites: Sites
    """Points on their walls at which the vector is known."""
    slip_normals: Doubles
    """For each: its normal if only that component is known there, or else zeros."""
    curved: Sites
    """Points on convex walls."""
    sources: Doubles
    """For each, a source of potential flow beneath it: x, y, z, depth, and relative variance."""

    def without_sites(self) -> "Conditions":
        """Return those for a field of which nothing is known on the walls."""
        return self._replace(sites=self.sites.part(np.arange(0)), slip_normals=np.zeros((0, 3)))


class Layout(NamedTuple):
    """Where vectors are known: at particles, and then on walls."""

    sites: Sites
    seeding: Neighbourhoods
    tiles: Tiles
    conditions: Conditions
    source_rows: Array
    """`[tile, n]`: the sources that each tile sees, and −1."""

    @classmethod
    def of(cls, particles: Sites, conditions: Conditions, context: int) -> "Layout":
        """Tile the particles, for patches of up to `context` vectors."""
        sites, seeding = particles.joined(conditions.sites), Neighbourhoods.of(particles.points)
        tiles = Tiles.of(sites, seeding, context)
        return cls(sites, seeding, tiles, conditions, tiles.nearest(conditions.curved))

    def of_particles(self, rows: Array, context: int) -> "Layout":
        """Return the layout of some of the particles, without the sites on walls."""
        numbers = np.full(len(self.sites.points) + 1, -1)
        numbers[rows] = np.arange(len(rows))
        kept, around = numbers[self.tiles.rows], numbers[self.seeding.around[rows]]
        # The tiles serve again if each keeps most of its nearest sites.
        if len(self.conditions.sites.points) or (kept[:, :context] >= 0).mean(axis=1).min() < 0.6:
            return Layout.of(self.sites.part(rows), self.conditions.without_sites(), context)
        kept = np.take_along_axis(kept, np.argsort(kept < 0, axis=1, kind="stable"), axis=1)
        sites, around = self.sites.part(rows), np.where(around < 0, around[:, :1], around)
        seeding = Neighbourhoods(sites.points, around, self.seeding.distances[rows])
        tiles = replace(self.tiles, rows=kept, owners=self.tiles.owners[rows])
        return self._replace(sites=sites, seeding=seeding, tiles=tiles)


@dataclass(frozen=True, eq=False)
class Process:
    """How well vectors are measured, and what field they are taken to come from."""

    layout: Layout
    covariance: Covariance
    noise: Doubles
    """(N, 3): each particle's variances."""
    trust: Doubles
    """From 1 down to 0, for a particle that is wrong."""
    roughness: Doubles
    """The factor on the field's variance around each particle."""
    share: Doubles
    """What a forecast leaves of that variance."""

    @property
    def count(self) -> int:
        """The number of particles."""
        return len(self.noise)

    @cached_property
    def doubted_noise(self) -> Doubles:
        """The (N, 3) noise, raised so that each particle counts as it is trusted."""
        unresolved = self.covariance.fine_variance + 0.01 * self.covariance.coarse_variance
        odds = 1 / np.maximum(self.trust, 1e-8) - 1
        added = odds * (np.median(self.noise) + unresolved * self.roughness)
        return np.asarray(self.noise + added[:, None])

    def left_out(self, values: Doubles, tiles: Array | None = None) -> Job[tuple[Doubles, Doubles]]:
        """Predict each particle's `[site, set, axis]` values from the others alone.

        Returns the errors, and the (N, 3) variances that they would have if the particle were
        trusted. Both are NaN outside the given `tiles`.
        """
        patches, noise = self._patches(TUNING.context), self._noise_blocks()
        # With a tile's own vectors last, leaving them out takes only the factor's last corner.
        ranks = (
            self.layout.tiles.owners[patches.rows] == np.arange(len(patches.rows))[:, None]
        ) * 1
        patches = _ordered(patches, np.where(patches.rows < 0, 2, ranks))
        errors = np.full((self.count, *values.shape[1:]), np.nan)
        variances = np.full((self.count, 3), np.nan)
        known = self.layout.tiles.owners, noise, np.ascontiguousarray(values), errors, variances
        chosen = np.arange(len(patches.rows)) if tiles is None else tiles
        yield from _in_steps(
            "Testing each vector", chosen, lambda some: _patches.leave_out(patches, some, *known)
        )
        return errors, np.maximum(variances - self.doubted_noise, 0) + self.noise

    def solved(
        self,
        values: Doubles,
        context: int,
        spared: Flags | None = None,
        with_variances: bool = True,
    ) -> Job["Field"]:
        """Fit `[site, set, axis]` values. One more set is the first without the `spared` sites."""
        patches = self._patches(context)
        is_late = (patches.rows < 0) if spared is None else np.r_[spared, True][patches.rows]
        patches = _ordered(patches, is_late)
        count, width = patches.rows.shape
        weights = np.zeros((count, values.shape[1] + 1, 3, width))
        variances = np.zeros((count, _patches.LATTICE**3))
        wanted = variances if with_variances else variances[:0]
        known = (~is_late).sum(axis=1), self._noise_blocks(), np.ascontiguousarray(values)
        yield from _in_steps(
            "Fitting the field",
            np.arange(count),
            lambda some: _patches.solve(
                patches, some, *known, self.layout.tiles.boxes, weights, wanted
            ),
        )
        variances *= np.minimum(self._by_patch(self.roughness), 1)[:, None]
        return Field(self, patches, weights, variances, np.zeros(count))

    def _by_patch(self, factors: Doubles) -> Doubles:
        """Return the mean of the particles' factors."""
        nearest = self.layout.tiles.rows[:, : 2 * TUNING.tile_vectors]
        is_particle = (nearest >= 0) & (nearest < self.count)
        own = np.where(is_particle, factors[np.where(is_particle, nearest, 0)], 0)
        return np.asarray((own.sum(axis=1) + 1e-9) / (is_particle.sum(axis=1) + 1e-9))

    def _patches(self, context: int) -> Patches:
        # Taking a calm patch as smoother than usual would gain little, and blur what it has missed.
        factors = np.maximum(self._by_patch(self.roughness), 1) * self._by_patch(self.share)
        rows = self.layout.tiles.rows
        sources = self.layout.conditions.sources * [1, 1, 1, 1, self.covariance.mean_variance]
        near = rows[:, :context].copy(), factors, self.covariance, sources, self.layout.source_rows
        return Patches(self.layout.sites.points, *near)

    def _noise_blocks(self) -> Doubles:
        normals, covariance = self.layout.conditions.slip_normals, self.covariance
        along = (
            np.eye(3) * np.square(normals).sum(axis=1)[:, None, None]
            - normals[:, None] * normals[..., None]
        )
        free = 1e3 * (covariance.coarse_variance + covariance.mean_variance)
        blocks = np.zeros((self.count + len(normals), 3, 3))
        blocks.reshape(-1, 9)[: self.count, ::4] = self.doubted_noise
        if len(normals):
            blocks[self.count :] = free * along + 0.1 * np.median(self.noise) * np.eye(3)
        return blocks


@dataclass(frozen=True, eq=False)
class Field:
    """A process that is solved for some sets of values."""

    process: Process
    patches: Patches
    weights: Doubles
    """`[patch, set, axis, n]`."""
    variances: Doubles
    """`[patch, place]`."""
    offsets: Doubles
    """The constant of each patch's potential."""

    def at(
        self, targets: Targets, which: int = 0, constant: Doubles | None = None
    ) -> Job[Evaluated]:
        """Return one set's field plus a constant. A curl-free one has its potential in column 0."""
        process, tiles, parts = self.process, self.process.layout.tiles, thread_count()
        reaches = np.zeros(len(process.layout.sites.points))
        reaches[: process.count] = process.layout.seeding.distances * (process.trust > 0.5)
        weights = np.ascontiguousarray(self.weights[:, which])
        overlaps = TUNING.overlap * tiles.distances
        blend = Blend(
            weights, self.offsets, self.variances, tiles.boxes, overlaps, tiles.anchors, reaches
        )
        where = targets.sites, targets.binned.cells, targets.binned.order, targets.low
        sums = np.zeros((len(targets.sites.points), 6))
        sums[:, 5] = np.inf

        def add(chosen: Array, part: int) -> None:
            _blend.evaluate(self.patches, blend, chosen, where, (part, parts), sums)

        for first in range(0, len(weights), _PATCHES_PER_STEP):
            yield Step("Evaluating the field", first, len(weights))
            chosen = np.arange(first, min(first + _PATCHES_PER_STEP, len(weights)))
            in_threads(add, [chosen] * parts, range(parts))
        result = Evaluated(np.empty((len(sums), 3)), np.empty(len(sums)), np.empty(len(sums)))
        _blend.divide(sums, np.zeros(3) if constant is None else constant, *result)
        return result

    def potentials(self, count: int) -> Doubles:
        """Return `[patch, n, set]`: the potentials at each patch's first `count` vectors."""
        values = np.zeros((len(self.weights), count, self.weights.shape[1] - 1))
        _blend.potentials(self.patches, self.weights, values)
        return values


def _ordered(patches: Patches, ranks: Array) -> Patches:
    order = np.argsort(ranks, axis=1, kind="stable")
    return patches._replace(rows=np.take_along_axis(patches.rows, order, axis=1))


def _in_steps(stage: str, patches: Array, work: Callable[[Array], None]) -> Job[None]:
    for first in range(0, len(patches), _PATCHES_PER_STEP):
        yield Step(stage, first, len(patches))
        in_threads(work, np.array_split(patches[first : first + _PATCHES_PER_STEP], thread_count()))
