"""How near a reconstruction is to the true particles."""

import math

import numpy as np

from tomogui.core.arrays import Array, Doubles, Floats
from tomogui.core.grid import Grid
from tomogui.core.jit import kernel
from tomogui.core.nearest import nearest
from tomogui.core.volume import SparseVolume
from tomogui.synthetic._overlap import Tiled, inner_products

MATCH_RADIUS = 1.0
"""A particle this many voxels from a true one, or nearer, can be its partner."""

_FINEST_SUBDIVISION = 4


class TruthScorer:
    """Scores reconstructions of one frame. `truth` is (N, 4): x, y, z in mm, and intensity.

    Intensities that are all 1 count as unknown: `distance` then compares at equal total light.
    """

    def __init__(self, truth: Doubles, grid: Grid) -> None:
        self._truth, self._grid = truth, grid
        self._inside = grid.contains(truth[:, :3])
        self._has_intensities = bool((truth[:, 3] != 1).any())
        self._tiled: dict[int, Tiled] = {}

    def track(self, volume: SparseVolume) -> dict[str, float]:
        """Return `Q` on w = G x, `Qx` on x itself, and `distance`, ‖w − w_true‖ / ‖w_true‖."""
        # The truth gets the blob of the model; where the voxels are the unknowns, the usual one.
        reach = volume.reach or SparseVolume.reach
        if reach not in self._tiled:
            self._tiled[reach] = Tiled(SparseVolume.of_particles(self._grid, self._truth, reach))
        ww, wt, tt = inner_products(Tiled(volume), self._tiled[reach])
        if not self._has_intensities:
            scale = abs(float(volume.values.sum(dtype=float))) / max(self._inside.sum(), 1) or 1.0
            wt, tt = wt * scale, tt * scale**2
        distance = math.sqrt(max(ww - 2 * wt + tt, 0) / tt) if tt else float(ww > 0)
        return {"Q": _cosine(ww, wt, tt), "Qx": self._quality_on_x(volume), "distance": distance}

    def score(self, particles: Doubles, volume: SparseVolume) -> dict[str, float]:
        """Return `Q`, `found` and `ghosts` per true particle in the box, and `rms` in voxels.

        `rms` is NaN if no particle was found.
        """
        true, own, errors = match(self._truth[:, :3], particles[:, :3], self._grid.voxel)
        ghosts = self._grid.contains(particles[:, :3])
        ghosts[own] = False
        errors = errors[self._inside[true]]
        count = max(int(self._inside.sum()), 1)
        return {
            "Q": self.track(volume)["Q"],
            "found": len(errors) / count,
            "ghosts": int(ghosts.sum()) / count,
            "rms": math.sqrt(np.mean(errors**2)) if len(errors) else math.nan,
        }

    def _quality_on_x(self, volume: SparseVolume) -> float:
        """Correlate the unknowns with the truth, each true particle on its nearest node."""
        positions = np.ascontiguousarray(volume.positions, np.float32)
        subdivision = _subdivision(positions)
        truth = SparseVolume.of_particles(self._grid, self._truth[self._inside])
        true_nodes, true = _on_nodes(truth, subdivision or 1)
        x: Array
        if subdivision:
            nodes, x = _node_numbers(positions, subdivision), volume.values
        else:
            nodes, x = _on_nodes(volume, 1)
        xx, xt = _sparse_products(nodes, np.ascontiguousarray(x, np.float32), true_nodes, true)
        return _cosine(xx, xt, float(true @ true))


def match(true: Doubles, found: Doubles, voxel: float) -> tuple[Array, Array, Doubles]:
    """Pair points that are each other's nearest; return both indices and the gaps in voxels."""
    if not len(true) or not len(found):
        return np.zeros(0, int), np.zeros(0, int), np.zeros(0)
    distances, ranked = nearest(found, true, 1)
    gaps, partners = distances[:, 0], ranked[:, 0]
    near = np.flatnonzero(gaps <= MATCH_RADIUS * voxel)
    mutual = near[nearest(true, found[partners[near]], 1)[1][:, 0] == near]
    return mutual, partners[mutual], gaps[mutual] / voxel


def _cosine(aa: float, ab: float, bb: float) -> float:
    return min(ab / math.sqrt(aa) / math.sqrt(bb), 1.0) if aa > 0 and bb > 0 else 0.0


def _subdivision(positions: Floats) -> int | None:
    """Return how many nodes per voxel and axis the points lie on; None if they are free."""
    sample = positions[:: len(positions) // 256 + 1].astype(float)
    for subdivision in range(1, _FINEST_SUBDIVISION + 1):
        nodes = (sample + 0.5) * subdivision - 0.5
        if (abs(nodes - np.rint(nodes)) < 0.01).all():
            return subdivision
    return None


def _on_nodes(volume: SparseVolume, subdivision: int) -> tuple[Array, Doubles]:
    """Return the sorted numbers of the nodes that hold points, and the sum on each."""
    numbers = _node_numbers(np.ascontiguousarray(volume.positions, np.float32), subdivision)
    nodes, index = np.unique(numbers, return_inverse=True)
    return nodes, np.bincount(index, volume.values, len(nodes)).astype(float)


@kernel
def _node_numbers(positions: Floats, subdivision: int) -> Array:
    numbers = np.zeros(len(positions), np.int64)
    for n in range(len(positions)):
        for axis in range(2, -1, -1):
            node = int(np.floor((positions[n, axis] + 0.5) * subdivision))
            numbers[n] = numbers[n] * 1_000_003 + node  # more than the nodes along any axis
    return numbers


@kernel
def _sparse_products(
    nodes: Array, x: Floats, true_nodes: Array, true: Doubles
) -> tuple[float, float]:
    """Return ⟨x, x⟩ and ⟨x, true⟩; `true_nodes` is sorted."""
    xx = xt = 0.0
    k = 0
    for n in range(len(nodes)):
        xx += float(x[n]) ** 2
        # Points come mostly in order, so the last answer usually still holds.
        too_low = k < len(true) and true_nodes[k] < nodes[n]
        if too_low or (k > 0 and true_nodes[k - 1] >= nodes[n]):
            k, high = 0, len(true)
            while k < high:
                middle = (k + high) // 2
                k, high = (middle + 1, high) if true_nodes[middle] < nodes[n] else (k, middle)
        if k < len(true) and true_nodes[k] == nodes[n]:
            xt += x[n] * true[k]
    return xx, xt
