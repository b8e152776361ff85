"""The published formulations, which list the heavier paths and drop the rest."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from tomogui.core.arrays import Array, Doubles
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step
from tomogui.core.limits import require_memory
from tomogui.optical import _path_sums
from tomogui.optical.model import OpticalModel, Steps, steps_of

MAX_PATHS = 20_000_000
_MAX_LISTED_STEPS = 50_000_000
_PATHS_PER_STEP = 200_000
_REMEDY = "Raise the threshold, or use the formulation 'transfer', which lists no paths."


@dataclass(frozen=True)
class LightPaths:
    """Paths from top to bottom, sorted by source and then detector."""

    columns: int
    lengths: sparse.csr_array
    """D as [path, voxel]."""
    log_weights: Doubles
    pairs: Array
    """source × columns + detector, for each path."""

    @cached_property
    def bounds(self) -> Array:
        """Where the paths of each pair begin, and where the last pair's end."""
        return np.searchsorted(self.pairs, np.arange(self.columns**2 + 1))

    @property
    def table(self) -> tuple[Array, Array, Doubles]:
        """The arrays of `lengths`, for kernels."""
        return self.lengths.indptr, self.lengths.indices, self.lengths.data

    def log_terms(self, extinction: Doubles) -> Doubles:
        """Return log(H · exp(−σᵀD)) of each path."""
        terms: Doubles = self.log_weights - self.lengths @ extinction.ravel()
        return terms

    def outer_sum(self, weights: Doubles) -> Job[Doubles]:
        """Return Dᵀ diag(weights) D."""
        starts, voxels, lengths = self.table
        lower = np.zeros((self.lengths.shape[1],) * 2)
        for first in range(0, len(weights), _PATHS_PER_STEP):
            part = weights[first : first + _PATHS_PER_STEP]
            _path_sums.add_outer_products(starts[first:], voxels, lengths, part, lower)
            yield Step("Computing the Hessian")
        whole: Doubles = lower + np.tril(lower, -1).T
        return whole


class ListedLight:
    """The "new" formulation: the light of the listed paths, and its derivatives."""

    def __init__(self, extinction: Doubles, paths: LightPaths) -> None:
        self._paths = paths
        logs = paths.log_terms(extinction)
        peak = logs.max()
        terms = np.exp(logs - peak)
        totals = np.bincount(paths.pairs, terms, paths.columns**2)
        self._shares = terms / np.maximum(totals, 1e-300)[paths.pairs]
        with np.errstate(divide="ignore"):
            self.log_intensity: Doubles = np.log(totals).reshape(paths.columns, -1) + peak

    def mean_lengths(self) -> Doubles:
        """Return mean(D) as [voxel, source and detector]."""
        paths = self._paths
        out = np.zeros((paths.columns**2, paths.lengths.shape[1]))
        _path_sums.add_by_pair(*paths.table, self._shares, paths.pairs, out)
        return out.T

    def first_moment(self, weights: Doubles) -> Doubles:
        """Return the sum of weights[source, detector] · mean(D)."""
        moment: Doubles = self._paths.lengths.T @ self._by_path(weights)
        return moment

    def second_moment(self, weights: Doubles) -> Job[Doubles]:
        """Return the sum of weights[source, detector] · mean(D Dᵀ)."""
        return self._paths.outer_sum(self._by_path(weights))

    def _by_path(self, weights: Doubles) -> Doubles:
        by_path: Doubles = self._shares * weights.ravel()[self._paths.pairs]
        return by_path


def list_paths(rows: int, columns: int, model: OpticalModel, threshold: float) -> Job[LightPaths]:
    """List the paths whose weight H is at least `threshold` times the straight path's."""
    steps = steps_of(model)
    moves, log_weights = yield from _list_shapes(rows, columns, steps, threshold)
    offsets = np.zeros((len(moves), rows), dtype=np.int32)
    np.cumsum(moves, axis=1, out=offsets[:, 1:])
    leftmost = offsets.min(axis=1)
    places = columns - (offsets.max(axis=1) - leftmost)
    yield Step("Listing paths")
    lengths = _lengths_of(moves, offsets - leftmost[:, None], columns, steps, model.voxel)
    require_memory(24.0 * places @ np.diff(lengths.indptr), "The list of paths", _REMEDY)
    yield Step("Listing paths")

    # Weights depend on the steps alone, so each shape is repeated wherever it fits.
    shapes = np.repeat(np.arange(len(moves)), places)
    shifts = np.arange(len(shapes)) - np.repeat(np.cumsum(places) - places, places)
    sources = shifts - leftmost[shapes]
    pairs = sources * columns + sources + offsets[shapes, -1]
    order = np.argsort(pairs, kind="stable")
    yield Step("Listing paths")
    lengths = lengths[shapes[order]]
    lengths.indices += np.repeat(shifts[order].astype(np.int32), np.diff(lengths.indptr))
    lengths.indptr = lengths.indptr.astype(np.int32, copy=False)
    lengths.indices = lengths.indices.astype(np.int32, copy=False)
    return LightPaths(columns, lengths, log_weights[shapes[order]], pairs[order])


def _list_shapes(
    rows: int, columns: int, steps: Steps, threshold: float
) -> Job[tuple[Array, Doubles]]:
    """Return the sequences of steps that are heavy enough and fit the width, and their log H."""
    straight = steps.reach
    gains = np.log(steps.turns * steps.widths)
    best_ending = [gains[:, straight]]  # By the number of steps that remain before the exit.
    for _ in range(rows - 2):
        best_ending.append((gains + best_ending[-1]).max(axis=1))
    least = rows * gains[straight, straight] + np.log(threshold) - 1e-9 if threshold else -np.inf

    choices = np.arange(-straight, straight + 1, dtype=np.int16)
    moves, last, weights = np.zeros((1, 0), np.int8), np.array([straight]), np.zeros(1)
    left, right = np.zeros(1, np.int16), np.zeros(1, np.int16)  # Columns visited to each side.
    for remaining in reversed(range(rows - 1)):
        new_weights = weights[:, None] + gains[last]
        new_left = np.maximum(left[:, None] + choices, 0)
        new_right = np.maximum(right[:, None] - choices, 0)
        places = columns - new_left - new_right
        kept = (new_weights + best_ending[remaining] >= least) & (places > 0)
        paths = places[kept].sum()
        if paths > MAX_PATHS or kept.sum() * rows > _MAX_LISTED_STEPS or paths * rows > 6e8:
            raise TomoguiError(
                f"threshold: {threshold:g} leaves too many paths to list in a medium of "
                f"{rows} × {columns} voxels. {_REMEDY}",
                "threshold",
            )
        parents, last = np.nonzero(kept)
        moves = np.column_stack([moves[parents], choices[last].astype(np.int8)])
        weights, left, right = new_weights[kept], new_left[kept], new_right[kept]
        yield Step("Listing paths")
    return moves, weights + gains[last, straight]


def _lengths_of(
    moves: Array, visited: Array, columns: int, steps: Steps, voxel: float
) -> sparse.csr_array:
    """Return D of paths that make `moves` and scatter in the columns `visited`."""
    count, rows = visited.shape
    every = np.arange(count, dtype=np.int32)
    paths, voxels = [every, every], [visited[:, 0], (rows - 1) * columns + visited[:, -1]]
    lengths = [np.full(2 * count, voxel / 2)]
    for (step, row, column), length in zip(steps.pieces.tolist(), steps.lengths, strict=True):
        path, layer = (index.astype(np.int32) for index in np.nonzero(moves == step - steps.reach))
        paths.append(path)
        voxels.append((layer + row) * columns + visited[path, layer] + column)
        lengths.append(np.full(len(path), length))
    where = (np.concatenate(paths), np.concatenate(voxels))
    return sparse.coo_array((np.concatenate(lengths), where), (count, rows * columns)).tocsr()
