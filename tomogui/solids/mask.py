"""A solid given as the cells of a volume."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from tomogui.core.arrays import Array, Doubles, Flags
from tomogui.core.limits import require_memory
from tomogui.solids.mesh import Faceted
from tomogui.solids.sampling import SurfaceSamples

_BYTES_PER_RUN = 3000.0  # for each end of a row of faces: their triangles and tree, on six sides
_AROUND = np.indices((6, 6, 6)).reshape(3, -1).T - 2.5  # cells, over which steps are smoothed


@dataclass(frozen=True, eq=False)
class CellMask(Faceted):
    """Solid cells. `contains` continues the outermost beyond the volume."""

    is_solid: Flags
    """`[z, y, x]`."""
    origin: Doubles
    """The outer corner of the first cell."""
    edges: Doubles
    """(3, 3): the rows are a cell's edges along the mask's x, y and z."""

    @classmethod
    def spanning(cls, is_solid: Flags, low: Array, high: Array, slip: bool = False) -> Self:
        """Return a mask stretched over a box. It says where fluid is, and hides nothing."""
        edges = np.diag((high - low) / is_solid.shape[::-1])
        return cls(is_solid, np.asarray(low, float), edges, slip=slip, transparent=True)

    def contains(self, points: Array) -> Flags:
        return self._at(self._cells(points))

    def corners(self) -> Doubles:
        parts, cells = [], self.is_solid.T.view(np.int8)
        for axis in range(3):
            turn = np.roll(np.arange(3), -axis)
            steps = np.diff(cells.transpose(turn), axis=0)
            for change in (-1, 1):
                # Faces in a row are joined into one rectangle.
                rows = np.diff(np.pad(steps == change, ((0, 0), (0, 0), (1, 1))), axis=2)
                needed = _BYTES_PER_RUN * np.count_nonzero(rows)
                require_memory(needed, "The mask's surface", "Smooth it, or lower its resolution.")
                ends = np.argwhere(rows) + np.array([1, 0, 0])
                a, d, side = ends[::2], ends[1::2], np.array([0, 1, 0])
                pairs = np.r_[np.stack([a, a + side, d + side], 1), np.stack([a, d + side, d], 1)]
                parts.append(pairs[:, ::-change] @ self.edges[turn])
        return np.asarray(self.origin + np.concatenate(parts))

    def surface(self, low: Array, high: Array, spacing: float) -> SurfaceSamples:
        """Return samples on the cells' faces, with the normals and areas of the smooth body."""
        steps = super().surface(low, high, spacing)
        cells, slope = self._cells(steps.points), np.zeros_like(steps.points)
        for offset in _AROUND:
            slope -= np.outer(self._at(cells + offset), offset * np.exp(-offset @ offset / 4))
        normals = slope @ np.linalg.inv(self.edges).T
        # Where a gap or a plate is too thin to show a side, the face's own normal holds.
        is_unclear = (normals * steps.normals).sum(axis=1) <= 1e-9
        normals[is_unclear] = steps.normals[is_unclear]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        areas = steps.areas * (normals * steps.normals).sum(axis=1)
        return steps._replace(normals=normals, areas=areas)

    def moved(self, rotation: Array, translation: Array) -> Self:
        origin = rotation @ self.origin + translation
        return replace(self, origin=origin, edges=self.edges @ rotation.T)

    def _cells(self, points: Array) -> Doubles:
        return np.asarray((points - self.origin) @ np.linalg.inv(self.edges))

    def _at(self, cells: Array) -> Flags:
        x, y, z = np.clip(cells, 0, np.array(self.is_solid.shape[::-1]) - 1).astype(int).T
        return np.asarray(self.is_solid[z, y, x])
