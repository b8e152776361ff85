"""Points at which a field is measured or wanted, and on which side of a solid they lie."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Array, Doubles, Flags
from tomogui.core.neighbours import BinnedPoints
from tomogui.solids.base import Solids

SOLID_REACH = 4.0
"""Mean distances, the diagonal of a patch, beyond which a solid is of no concern."""


class Sites(NamedTuple):
    """(N, 3) points with their distance from the nearest solid, and its normal."""

    points: Doubles
    clearance: Doubles
    """Negative in a solid, and infinite far from any surface."""
    normals: Doubles

    @classmethod
    def among(cls, solids: Solids, points: Doubles, distance: float) -> "Sites":
        """Locate points among particles that are `distance` apart."""
        points = np.ascontiguousarray(points, np.float64)
        return cls(points, *solids.nearest(points, SOLID_REACH * distance)[:2])

    def part(self, rows: Array) -> "Sites":
        """Return some of the sites."""
        return Sites(self.points[rows], self.clearance[rows], self.normals[rows])

    def joined(self, other: "Sites") -> "Sites":
        """Return these sites, and then the others."""
        return Sites(*map(np.concatenate, zip(self, other, strict=True)))

    def parted_from(self, other: "Sites") -> Flags:
        """Tell which pairs have a solid between them: each is behind the other's nearest wall."""
        offsets = other.points - self.points
        is_behind = (offsets * self.normals).sum(axis=-1) < -self.clearance
        is_mutual = (offsets * other.normals).sum(axis=-1) > other.clearance
        is_mutual &= (self.normals * other.normals).sum(axis=-1) < 0
        return np.asarray(is_behind & (is_mutual | np.isinf(other.clearance)))


@dataclass(frozen=True, eq=False)
class Targets:
    """Sites at which patches are evaluated, sorted into cells so that each patch finds its own."""

    sites: Sites
    """In the order in which they were given."""
    binned: BinnedPoints
    low: Doubles

    @classmethod
    def of(cls, sites: Sites, distance: float) -> "Targets":
        """Sort some sites, at least one."""
        low, size = sites.points.min(axis=0), np.ptp(sites.points, axis=0) + distance
        cell = max(distance / 2, float(np.prod(size) / len(sites.points)) ** (1 / 3))
        return cls(sites, BinnedPoints.of(sites.points - low, size, cell), low)
