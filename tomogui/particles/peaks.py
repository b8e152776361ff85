"""Particles from the peaks of a volume."""

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.core.volume import SparseVolume
from tomogui.particles.neighbours import brightest_neighbours, centroids, roots_of

_PEAK_RADIUS = 1.75  # voxels: all 26 neighbours
_FAINTEST_POINT = 0.003
_FAINTEST_PEAK = 0.2


def peaks_of(volume: SparseVolume, faintest: float = _FAINTEST_PEAK) -> Doubles:
    """Return the (N, 4) particles of a volume: x, y, z in mm, and intensity.

    Each point climbs to its peak, and a particle is the centroid of all that reach the same one.
    `faintest` is a share of a typical particle.
    """
    bright = volume.values > _FAINTEST_POINT * typical_value(volume.values)
    positions, values = volume.positions[bright], volume.values[bright]
    roots = roots_of(brightest_neighbours(positions, values, _PEAK_RADIUS))
    centres, sums = centroids(positions, values, roots)
    kept = sums > faintest * typical_value(sums)
    return np.column_stack([volume.grid.to_world(centres[kept]), sums[kept]])


def typical_value(values: Array) -> float:
    """Return the value above which half of the light lies. Many faint ghosts barely move it."""
    sample = values[:: len(values) // 20_000 + 1]
    ordered = np.sort(sample[sample > 0])
    running = np.cumsum(ordered, dtype=float)
    return float(ordered[np.searchsorted(running, running[-1] / 2)]) if len(ordered) else 0.0
