"""The particles that the tracker has measured in one frame, and where it expects them in the next.

Positions are coordinates of the working voxels, which are about pixels.
"""

from dataclasses import dataclass

import numpy as np

from tomogui.core.arrays import Array, Doubles, Flags, Floats
from tomogui.particles.measured import MeasuredParticles


@dataclass(frozen=True, eq=False)
class Detections(MeasuredParticles):
    """Particles in the order of their tracks."""

    tracks: Array
    evidence: Floats
    """For the link that gave each its track; zero if it begins one."""

    @classmethod
    def of(cls, particles: MeasuredParticles, tracks: Array, evidence: Array) -> "Detections":
        """Return the particles with these tracks, sorted."""
        return cls(*particles.columns, tracks, evidence.astype(np.float32))[np.argsort(tracks)]

    def between(self, corners: Doubles) -> Flags:
        """Tell which particles lie in the box from a low corner to a high one."""
        is_between = (self.positions > corners[0]) & (self.positions < corners[1])
        return np.asarray(is_between.all(axis=1))

    def rows_of(self, tracks: Array) -> tuple[Array, Flags]:
        """Return a row for each of `tracks`, and whether it is that track's.

        Taking all these rows and masking them is several times faster than indexing twice.
        """
        if not len(self):
            return np.zeros(len(tracks), int), np.zeros(len(tracks), bool)
        rows = np.minimum(np.searchsorted(self.tracks, tracks), len(self) - 1)
        return rows, self.tracks.take(rows) == tracks


@dataclass(frozen=True, eq=False)
class Prediction(MeasuredParticles):
    """Tracks as they are expected in a frame, with their mean light, gains and size."""

    tracks: Array
    lengths: Array
    """How often each has been seen in the last frames."""
    origins: Floats
    """Where each was in the last frame, or would have been."""
    origin_variances: Floats
    """Infinite for those that were not seen there."""
