"""Points of known position, and where one camera sees them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tomogui.core.arrays import Array, Doubles


@dataclass(frozen=True, eq=False)
class Marks:
    """(N, 2) pixels and their (N, 3) points in mm."""

    pixels: Doubles
    points: Doubles

    @classmethod
    def joined(cls, parts: Sequence["Marks"]) -> "Marks":
        """Return the marks of all parts, in their order."""
        return cls(np.vstack([m.pixels for m in parts]), np.vstack([m.points for m in parts]))

    def without_nearest(self, pixel: Sequence[float]) -> "Marks":
        """Return all but the mark that is nearest to a pixel."""
        return self[np.arange(len(self)) != np.linalg.norm(self.pixels - pixel, axis=1).argmin()]

    def __len__(self) -> int:
        return len(self.pixels)

    def __getitem__(self, chosen: Array | slice) -> Self:
        return replace(self, pixels=self.pixels[chosen], points=self.points[chosen])
