"""A flat wall: all of space behind a plane."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tomogui.core.arrays import Array, Doubles, Flags
from tomogui.solids.base import Nearest, Solid
from tomogui.solids.sampling import clipped_to_box


@dataclass(frozen=True, eq=False)
class Plane(Solid):
    """A wall through `point`, whose `normal` points into the fluid."""

    point: Doubles
    normal: Doubles

    def __post_init__(self) -> None:
        normal = np.asarray(self.normal, float)
        # A unit vector stays as it is, bit for bit, so that a stored wall keeps its checksum.
        if abs((length := np.linalg.norm(normal)) - 1) > 1e-12:
            normal = normal / length
        object.__setattr__(self, "point", np.asarray(self.point, float))
        object.__setattr__(self, "normal", normal)

    def height(self, points: Array) -> Doubles:
        """Return the signed distance of points from the wall."""
        return np.asarray(points @ self.normal - self.point @ self.normal)

    def mirrored(self, points: Array) -> Doubles:
        """Return the mirror images of points."""
        return np.asarray(points - 2 * self.height(points)[..., None] * self.normal)

    def mirrored_vectors(self, vectors: Array) -> Doubles:
        """Return the mirror images of velocities or displacements."""
        return np.asarray(vectors - 2 * (vectors @ self.normal)[..., None] * self.normal)

    def axes(self) -> Doubles:
        """Return a rotation whose rows are two directions along the wall, and the normal.

        The first is the wall's share of the world's x, or of y for a wall that faces along x.
        """
        first = np.eye(3)[int(abs(self.normal[0]) > 0.8)]
        first = first - (first @ self.normal) * self.normal
        first /= np.linalg.norm(first)
        return np.array([first, np.cross(self.normal, first), self.normal])

    def contains(self, points: Array) -> Flags:
        return self.height(points) < 0

    def nearest(self, points: Array, reach: float = np.inf) -> Nearest:
        height = self.height(points)
        is_near = abs(height) <= reach
        distance = np.where(is_near, height, np.copysign(np.inf, height))
        return Nearest(distance, is_near[:, None] * self.normal, np.zeros(len(points), int))

    def first_hit(self, starts: Array, ends: Array) -> Doubles:
        before, after = self.height(starts), self.height(ends)
        shares = np.full(len(starts), np.inf)
        np.divide(before, before - after, out=shares, where=(before < 0) != (after < 0))
        return shares

    def triangles(self, low: Array, high: Array) -> Doubles:
        middle = (low + high) / 2
        corners = 2 * np.linalg.norm(high - low) * np.array([[-1, -1], [1, -1], [0, 1]])
        large = middle - self.height(middle) * self.normal + corners @ self.axes()[:2]
        return clipped_to_box(large[None], low, high)

    def moved(self, rotation: Array, translation: Array) -> Self:
        point = rotation @ self.point + translation
        return replace(self, point=point, normal=rotation @ self.normal)
