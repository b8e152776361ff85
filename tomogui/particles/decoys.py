"""Decoys: candidates that cannot be particles, and so show what ghosts are like.

A decoy's image is displaced in every camera, so that no point in space has even two of its spots.
Decoys are sought in a known share of the volume, and compete for the light like all others. Each
one that survives stands for 1/share ghosts. This is the target-decoy method of Elias and Gygi,
Nature Methods 4 (2007) 207.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from tomogui.core.arrays import Array, Doubles, Flags
from tomogui.particles.tuning import TUNING

_BAND = 6  # voxels along y
_PERIODS = (16, 32, 48, 96)  # voxels from one band to the next
_DISPLACEMENT = 9.0  # voxels


@dataclass(frozen=True, eq=False)
class Decoys:
    """Where decoys are sought."""

    offsets: Doubles
    """`[camera, column or row]`, in pixels."""
    period: int
    is_settled: bool = False
    """Whether the bands must stay as they are, because decoys of other frames count too."""

    @classmethod
    def of(cls, jacobians: Doubles) -> "Decoys":
        """Plan for few particles. `jacobians` are the cameras' pixels per voxel."""
        return cls(_offsets(jacobians), _PERIODS[0])

    def for_seeds(self, count: int, height: int) -> "Decoys":
        """Return the plan with no more bands than a first search with so many seeds needs.

        A box of `height` voxels along y gets several, or they would not fill their share of it.
        """
        if self.is_settled:
            return self
        fitting = [
            n for n in _PERIODS if count * _BAND / n >= TUNING.decoy_seeds and 4 * n <= height
        ]
        return replace(self, period=max(fitting, default=_PERIODS[0]))

    @property
    def share(self) -> float:
        """The share of the volume in which decoys are sought."""
        return _BAND / self.period

    @property
    def bands(self) -> tuple[float, float]:
        """The period and the width along y of the bands, which begin half a period from zero."""
        return float(self.period), float(_BAND)

    def are_sought(self, y: Array) -> Flags:
        """Tell which places lie in the bands."""
        return np.asarray((y - self.period / 2) % self.period < _BAND)


def _offsets(jacobians: Doubles) -> Doubles:
    """Return, of some random displacements, the one furthest from all pairs' epipolar lines."""
    turns = np.random.default_rng(0).uniform(0, 2 * np.pi, (200, len(jacobians)))
    lengths = np.random.default_rng(1).uniform(0.3, 1, turns.shape)
    lengths *= _DISPLACEMENT * np.linalg.norm(jacobians, 2, axis=(1, 2))
    trials = np.stack([np.cos(turns), np.sin(turns)], axis=-1) * lengths[..., None]
    distances = []
    for pair in map(list, combinations(range(min(len(jacobians), 8)), 2)):
        across = np.linalg.svd(jacobians[pair].reshape(4, 3))[0][:, 3]
        distances.append(np.abs(trials[:, pair].reshape(-1, 4) @ across))
    return np.asarray(trials[np.min(distances, axis=0).argmax()])
