"""The mean and the Reynolds stresses against one coordinate, summed one instant at a time.

Each bin keeps, for each block of time, the sums of the products of (1, r, u), with r the offset
from its centre. Within a bin the mean is U + G r, so U = ⟨u⟩ − G ⟨r⟩, and the stresses are the
covariance of u − G r, less the variance that the measurement states for its own noise.
"""

from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from tomogui.analysis import error_bars
from tomogui.analysis.coordinates import Coordinate
from tomogui.analysis.error_bars import MOST_BLOCKS, TILES
from tomogui.core.arrays import Array, Doubles

MOST_BINS = 4000
FEWEST_SAMPLES = 5
STRESSES = {"uu": (0, 0), "vv": (1, 1), "ww": (2, 2), "uv": (0, 1), "uw": (0, 2), "vw": (1, 2)}

_PRODUCTS = tuple(combinations_with_replacement(range(5), 2))


class VelocitySamples(NamedTuple):
    """(N, 3) velocities at points, at one instant, and their standard deviations where known."""

    position: Doubles
    velocity: Doubles
    velocity_error: Doubles | None = None
    position_error: Doubles | None = None


class ProfileSums:
    """The sums of `instants` instants in the bins between `edges`. `outline` spans the region."""

    def __init__(
        self, coordinate: Coordinate, edges: Doubles, outline: Array, instants: int
    ) -> None:
        self.coordinate, self.edges, self.instants = coordinate, edges, instants
        self.centres = (edges[:-1] + edges[1:]) / 2
        across = coordinate.place(outline).across
        self._low, self._sides = across.min(axis=0), np.ptp(across, axis=0) + 1e-9
        blocks, bins = min(instants, MOST_BLOCKS), len(self.centres)
        self.products = np.zeros((blocks, bins, 5, 5))
        self.tiles = np.zeros((blocks, TILES, TILES, bins, 5))
        self.noise = np.zeros((bins, 4))
        """The variances of u, v, w and of the coordinate."""

    def add(self, index: int, samples: VelocitySamples) -> None:
        """Count in the instant of that index, from 0."""
        along, across, axes = self.coordinate.place(samples.position)
        velocity = _in_axes(axes, samples.velocity)
        count, block = len(self.centres), index * len(self.products) // self.instants
        bins = np.searchsorted(self.edges, along, "right") - 1
        kept = np.flatnonzero((bins >= 0) & (bins < count) & np.isfinite(velocity @ np.ones(3)))
        bins = bins[kept]
        terms = [np.ones(len(kept)), along[kept] - self.centres[bins], *velocity.T[:, kept]]
        for i, j in _PRODUCTS:
            self.products[block, :, i, j] += np.bincount(bins, terms[i] * terms[j], count)
        a, b = np.clip((across[kept] - self._low) / self._sides * TILES, 0, TILES - 1).astype(int).T
        cells = (a * TILES + b) * count + bins
        for i, term in enumerate(terms):
            sums = np.bincount(cells, term, TILES**2 * count)
            self.tiles[block, ..., i] += sums.reshape(TILES, TILES, count)
        for errors, rows in (
            (samples.velocity_error, enumerate(range(3))),
            (samples.position_error, [(3, self.coordinate.component)]),
        ):
            if errors is not None:
                variances = _in_axes(axes**2, np.where(np.isfinite(errors), errors**2, 0))
                for row, component in rows:
                    self.noise[:, row] += np.bincount(bins, variances[kept, component], count)


def _in_axes(axes: Array, vectors: Array) -> Doubles:
    return np.asarray(vectors @ axes.T if axes.ndim == 2 else (axes @ vectors[..., None])[..., 0])


class Profile:
    """The statistics of the bins that hold enough samples."""

    def __init__(self, sums: ProfileSums) -> None:
        kept = sums.products[:, :, 0, 0].sum(axis=0) >= min(FEWEST_SAMPLES, sums.instants)
        upper = sums.products[:, kept]
        self._products = upper + np.triu(upper, 1).mT
        self._tiles, self.instants = sums.tiles[:, :, :, kept], sums.instants
        self.position = sums.centres[kept]
        self.samples = self._products[:, :, 0, 0].sum(axis=0)
        moments = self._products.sum(axis=0) / self.samples[:, None, None]
        self.centroid, self.raw_mean = self.position + moments[:, 0, 1], moments[:, 0, 2:]
        """Where a bin's samples lie on average, and their plain mean."""
        slope = _slopes(moments, self.centroid)
        self.mean = self.raw_mean - slope * moments[:, 0, 1:2]
        # The fluctuation u − U − G r is this matrix times (1, r, u).
        identity = np.broadcast_to(np.eye(3), (len(slope), 3, 3))
        self._deviation = np.concatenate([-self.mean[..., None], -slope[..., None], identity], 2)
        noise = sums.noise[kept] / self.samples[:, None]
        self.noise = noise[:, :3] + slope**2 * noise[:, 3:]
        self._covariance = self._deviation @ moments @ self._deviation.mT

    @cached_property
    def _tile_sums(self) -> Doubles:
        """(blocks, TILES, TILES, bins, 3): the sums of the fluctuation, without rounding errors."""
        sums = np.einsum("nij,tabnj->tabni", self._deviation, self._tiles)
        return np.where(abs(sums) > 1e-9 * abs(self.mean).max() * self._tiles[..., :1], sums, 0)

    @cached_property
    def _tile_means(self) -> Doubles:
        return np.asarray(self._tile_sums.sum(axis=0) / self._tiles[..., :1].sum(axis=0).clip(1))

    @cached_property
    def _tile_changes(self) -> Doubles:
        """The sums of the fluctuation about each tile's own mean."""
        return np.asarray(self._tile_sums - self._tiles[..., :1] * self._tile_means)

    @cached_property
    def _time(self) -> float:
        # What is common to the whole plane can be lost in a tile's noise.
        changes = self._tile_changes, self._tile_sums.sum(axis=(1, 2))
        return max(map(error_bars.correlation_time, changes))

    @property
    def correlation_times(self) -> float:
        """How many of them the recording spans."""
        return len(self._products) / self._time

    def mean_error(self, weights: Array | None = None) -> Doubles:
        """Return the error of each mean; or, with (bins, 3) weights, that of their weighted sum."""

        def combined(values: Array) -> Array:
            return values if weights is None else (values * weights).sum(axis=(-2, -1))

        per_block = self.samples[:, None] / len(self._products)
        series = combined(self._tile_sums.sum(axis=(1, 2)) / per_block)
        changes = combined(self._tile_changes * TILES**2 / per_block)
        frozen = error_bars.error_of_frozen_eddies(
            combined(self._tile_means),
            np.sqrt(np.square(changes).mean(axis=(0, 1, 2))),
            self.correlation_times,
        )
        return np.asarray(np.hypot(error_bars.error_of_mean(series, self._time), frozen))

    def columns(self) -> dict[str, Doubles]:
        """Return the table's columns, in mm and s."""
        blocks = self._deviation @ self._products @ self._deviation.mT
        blocks -= self._products[:, :, :1, :1] * self._covariance
        blocks *= len(blocks) / self.samples[:, None, None]
        rows, others = np.transpose(list(STRESSES.values()))
        stress_errors = error_bars.error_of_mean(blocks[..., rows, others], self._time)
        columns, errors = {"position": self.position}, self.mean_error()
        for axis, name in enumerate("uvw"):
            columns |= {name: self.mean[:, axis], f"{name}_error": errors[:, axis]}
        for (name, (i, j)), error in zip(STRESSES.items(), stress_errors.T, strict=True):
            stress = self._covariance[:, i, j]
            columns[name] = (stress - self.noise[:, i]).clip(0) if i == j else stress
            columns[f"{name}_error"] = error
        columns |= {f"{2 * name}_noise": self.noise[:, axis] for axis, name in enumerate("uvw")}
        return columns | {"samples": self.samples}

    def convergence(self, bins: Array, axis: int) -> tuple[Doubles, Doubles, Doubles]:
        """Return numbers of instants, and (numbers, bins) means, less the last, and errors."""
        sums = self._tile_sums[..., bins, axis].sum(axis=(1, 2))
        counts = self._products[:, bins, 0, 0]
        ends = np.unique(np.linspace(1, len(sums), 24).round().astype(int))
        means, errors = [], []
        for end in ends:
            total = np.where(counts[:end].any(axis=0), counts[:end].sum(axis=0), np.nan)
            means.append(sums[:end].sum(axis=0) / total)
            series = np.nan_to_num((sums[:end] - counts[:end] * means[-1]) * end / total)
            errors.append(error_bars.error_of_mean(series, self._time))
        instants = np.ceil(ends * self.instants / len(sums))
        return instants, np.array(means), np.array(errors)


def _slopes(moments: Doubles, centroid: Doubles) -> Doubles:
    """Return G by least squares, from the step between a bin's neighbours and its own samples.

    The samples weigh a fiftieth of the step, since they can all belong to one eddy.
    """
    offset, mean = moments[:, 0, 1:2], moments[:, 0, 2:]
    rows = np.arange(len(mean))
    before, after = (rows - 1).clip(0), (rows + 1).clip(max=len(rows) - 1)
    step = (centroid[after] - centroid[before])[:, None]
    covariance = moments[:, 1, 2:] - offset * mean + step * (mean[after] - mean[before])
    return np.asarray(covariance / (moments[:, 1, 1:2] - offset**2 + step**2 + 1e-18))
