"""Particles as the fit hands them to the tracker, and takes them back."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tomogui.core.arrays import Array, Flags, Floats


@dataclass(frozen=True, eq=False)
class MeasuredParticles:
    """Rows of particles. Subclasses add columns."""

    positions: Floats
    """(N, 3) coordinates of the working voxels."""
    variances: Floats
    light: Floats
    """Counts per view."""
    log_gains: Floats
    """(N, cameras)."""
    sizes: Floats
    significance: Floats
    """The light that is its own and no neighbour's, over its standard deviation."""
    support: Floats
    """The share of its light that the images show in all cameras but the two that show most."""
    is_decoy: Flags

    def __len__(self) -> int:
        return len(self.light)

    def __getitem__(self, chosen: Array) -> Self:
        chosen = np.flatnonzero(chosen) if chosen.dtype == np.bool_ else chosen
        return type(self)(*(column.take(chosen, axis=0) for column in vars(self).values()))

    @property
    def columns(self) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats, Floats, Flags]:
        """The columns of this class, without those of a subclass."""
        place, light = (self.positions, self.variances), (self.light, self.log_gains)
        return *place, *light, self.sizes, self.significance, self.support, self.is_decoy

    def joined(self, *others: Self) -> Self:
        """Return these rows, and then the others."""
        columns = zip(*(vars(each).values() for each in (self, *others)), strict=True)
        return type(self)(*map(np.concatenate, columns))

    def separate_positions(self, positions: Array | None = None) -> Floats:
        """Return the positions, or others of these rows, with the decoys' far from the rest."""
        own = self.positions if positions is None else positions
        return np.asarray(own + self.is_decoy[:, None] * DECOYS_APART)


@dataclass(frozen=True, eq=False)
class ExpectedParticles(MeasuredParticles):
    """What tracks say of a frame's particles. The variances are those of the prediction."""

    starts: Floats
    """Where the fit of each begins."""
    velocities: Floats
    """Voxels in a frame interval, since the frame before."""
    lengths: Array
    """How often it has been seen."""


DECOYS_APART = np.array([8192, 0, 0], np.float32)
"""Twice the longest working grid."""
