"""What the rest of the program knows of a solid, and of all solids together.

Lengths are the world's millimetres, points are (N, 3), and normals point into the fluid.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from hashlib import sha256
from typing import Any, NamedTuple, Self

import numpy as np

from tomogui.core.arrays import Array, Doubles, Flags
from tomogui.solids.sampling import SurfaceSamples, sample_triangles


class Nearest(NamedTuple):
    """The nearest surface. The foot of a point is `point − distance · normal`."""

    distance: Doubles
    """Negative in a solid. ±inf where the surface is out of reach."""
    normal: Doubles
    """The unit gradient of `distance`, and zero out of reach."""
    solid: Array
    """Which of the solids it belongs to."""


@dataclass(frozen=True, eq=False)
class Solid(ABC):
    """A part of space that holds no fluid, and stands still."""

    slip: bool = field(default=False, kw_only=True)
    """Only the normal velocity vanishes on it."""
    transparent: bool = field(default=False, kw_only=True)
    """The cameras see through it."""

    @abstractmethod
    def contains(self, points: Array) -> Flags:
        """Tell which points are in the solid."""

    @abstractmethod
    def nearest(self, points: Array, reach: float = np.inf) -> Nearest:
        """Return signed distances and normals. A short `reach` makes that faster."""

    @abstractmethod
    def first_hit(self, starts: Array, ends: Array) -> Doubles:
        """Return the share of each segment that lies before the surface; inf if it meets none."""

    @abstractmethod
    def triangles(self, low: Array, high: Array) -> Doubles:
        """Return `[triangle, corner, axis]` that cover at least the surface within a box."""

    @abstractmethod
    def moved(self, rotation: Array, translation: Array) -> Self:
        """Return the solid with each point X at rotation · X + translation."""

    def surface(self, low: Array, high: Array, spacing: float) -> SurfaceSamples:
        """Return points of the surface within a box, about `spacing` apart, with their areas."""
        return sample_triangles(self.triangles(low, high), low, high, spacing)

    def content(self) -> dict[str, Any]:
        """Return the arguments that make this solid again."""
        return {each.name: getattr(self, each.name) for each in fields(self)}


@dataclass(frozen=True, eq=False)
class Solids:
    """The union of an experiment's solids, in their order. It is false if there are none."""

    parts: tuple[Solid, ...] = ()

    def __len__(self) -> int:
        return len(self.parts)

    def __iter__(self) -> Iterator[Solid]:
        return iter(self.parts)

    def __getitem__(self, index: int) -> Solid:
        return self.parts[index]

    def contains(self, points: Array) -> Flags:
        """Tell which points are in any solid."""
        inside = np.zeros(len(points), bool)
        for solid in self:
            inside |= solid.contains(points)
        return inside

    def nearest(self, points: Array, reach: float = np.inf) -> Nearest:
        """Return the least signed distance to any solid, its normal, and that solid (or −1)."""
        count = len(points)
        best = Nearest(np.full(count, np.inf), np.zeros((count, 3)), np.full(count, -1))
        for index, solid in enumerate(self):
            own = solid.nearest(points, reach)
            is_nearer = own.distance < best.distance
            np.copyto(best.distance, own.distance, where=is_nearer)
            np.copyto(best.normal, own.normal, where=is_nearer[:, None])
            best.solid[is_nearer] = index
        return best

    def crosses(self, starts: Array, ends: Array) -> Flags:
        """Tell which segments pass through a surface, however thin the solid."""
        is_crossing = np.zeros(len(starts), bool)
        for solid in self:
            is_crossing |= np.isfinite(solid.first_hit(starts, ends))
        return is_crossing

    def surface(self, low: Array, high: Array, spacing: float) -> SurfaceSamples:
        """Return samples, about `spacing` apart, of all surfaces that fluid wets within a box."""
        parts = [SurfaceSamples.none()]
        for index, solid in enumerate(self):
            own = solid.surface(low, high, spacing)
            parts.append(own._replace(solid=own.solid + index))
        samples = SurfaceSamples(*map(np.concatenate, zip(*parts, strict=True)))
        is_wet = ~self.contains(samples.points + 0.1 * spacing * samples.normals)
        return SurfaceSamples(*(column[is_wet] for column in samples))

    def moved(self, rotation: Array, translation: Array) -> "Solids":
        """Return the solids with each point X at rotation · X + translation."""
        return Solids(tuple(solid.moved(rotation, translation) for solid in self))

    def digest(self) -> str:
        """Return a checksum of the content, whichever files it came from; "" for no solids."""
        checksum = sha256()
        for solid in self:
            for name, value in solid.content().items():
                checksum.update(f"{name}{np.shape(value)}".encode())
                checksum.update(np.ascontiguousarray(value).data)
        return checksum.hexdigest()[:12] if self else ""
