"""Solids that are bounded by triangles."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from tomogui.core.arrays import Array, Doubles, Flags
from tomogui.solids.base import Nearest, Solid

if TYPE_CHECKING:
    from tomogui.solids._tree import TriangleTree

_ON_SURFACE = 1e-7  # mm. Nearer than this, a point's offset has no direction.


@dataclass(frozen=True, eq=False)
class Faceted(Solid):
    """A solid whose distances and rays are answered by a tree of its triangles."""

    @abstractmethod
    def corners(self) -> Doubles:
        """Return `[triangle, corner, axis]`, anticlockwise as seen from the fluid."""

    @cached_property
    def _tree(self) -> "TriangleTree":
        from tomogui.solids._tree import TriangleTree

        return TriangleTree(self.corners())

    def __getstate__(self) -> dict[str, object]:
        return self.content()  # The tree is larger than the solid.

    def nearest(self, points: Array, reach: float = np.inf) -> Nearest:
        offsets, facing = self._tree.offsets(points, float(reach))
        sign = np.where(self.contains(points), -1.0, 1.0)
        distance = np.linalg.norm(offsets, axis=1)
        normal = np.where(distance[:, None] > _ON_SURFACE, sign[:, None] * offsets, facing)
        normal /= np.linalg.norm(normal, axis=1, keepdims=True)
        is_far = np.isnan(distance)
        distance[is_far], normal[is_far] = np.inf, 0
        return Nearest(sign * distance, normal, np.zeros(len(points), int))

    def first_hit(self, starts: Array, ends: Array) -> Doubles:
        return self._tree.first_hit(starts, ends)

    def triangles(self, low: Array, high: Array) -> Doubles:
        return self.corners()


@dataclass(frozen=True, eq=False)
class Mesh(Faceted):
    """A body within closed surfaces, which may overlap. Or a vessel: all that is outside one."""

    vertices: Doubles
    faces: Array
    """(N, 3) rows of `vertices`, anticlockwise as seen from the fluid."""

    def corners(self) -> Doubles:
        return np.asarray(self.vertices[self.faces], float)

    @cached_property
    def volume(self) -> float:
        """The enclosed volume, which is negative for a vessel."""
        a, b, c = np.moveaxis(self.corners() - self.vertices.mean(axis=0), 1, 0)
        return float((a * np.cross(b, c)).sum() / 6)

    def contains(self, points: Array) -> Flags:
        return np.asarray(self._tree.winding(points) + (self.volume < 0) > 0)

    def moved(self, rotation: Array, translation: Array) -> Self:
        return replace(self, vertices=self.vertices @ rotation.T + translation)

    def flipped(self) -> Self:
        """Return the mesh with solid and fluid exchanged."""
        return replace(self, faces=np.ascontiguousarray(self.faces[:, ::-1]))

    def faulty_edges(self) -> tuple[Array, Array]:
        """Return the edges at holes, and those whose triangles face opposite ways, as (N, 2)."""
        start, end = self.faces.ravel(), np.roll(self.faces, -1, axis=1).ravel()
        keys = np.minimum(start, end).astype(np.int64) * len(self.vertices) + np.maximum(start, end)
        is_edge = start != end
        keys, edge, uses = np.unique(keys[is_edge], return_inverse=True, return_counts=True)
        balance = np.bincount(edge, np.sign(end - start)[is_edge])
        edges = np.stack(np.divmod(keys, len(self.vertices)), axis=1)
        return edges[uses % 2 == 1], edges[(uses % 2 == 0) & (balance != 0)]
