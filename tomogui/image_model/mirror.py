"""A shiny wall, which shows each particle a second time."""

from dataclasses import dataclass

import numpy as np

from tomogui.core.arrays import Array, Doubles, Flags
from tomogui.core.nearest import nearest
from tomogui.image_model.working_grid import WorkingGrid
from tomogui.solids.plane import Plane

_THICKNESS = 0.5  # voxels behind the wall that the noise of a position reaches


@dataclass(frozen=True, eq=False)
class Mirror:
    """Positions are voxel coordinates of the working grid."""

    wall: Plane
    """In the world."""
    reflectances: Doubles
    """An image's light over its particle's, in each camera."""

    @property
    def is_whole(self) -> bool:
        """Whether only images lie behind it. Else it has no reflectances, and none is drawn."""
        return bool(self.reflectances.any())

    def images_among(self, positions: Array, grid: WorkingGrid) -> Flags:
        """Tell which of a frame's particles are mirror images."""
        is_image = self.is_behind(positions, grid)
        if not self.is_whole and is_image.any():  # Fluid may lie beyond the edge of a plate.
            gaps = nearest(positions[~is_image], self.reflected(positions[is_image], grid), 1)[0]
            is_image[is_image] = (gaps < 3 * _THICKNESS).any(axis=1)
        return is_image

    def reflected(self, positions: Array, grid: WorkingGrid) -> Doubles:
        """Return where the images of (N, 3) particles lie."""
        return grid.to_voxels(self.wall.mirrored(grid.to_world(positions)))

    def is_behind(self, positions: Array, grid: WorkingGrid) -> Flags:
        """Tell which positions lie behind the wall."""
        return np.asarray(self.wall.height(grid.to_world(positions)) < -_THICKNESS * grid.voxel)

    def fluid_corners(self, margins: Array, grid: WorkingGrid) -> Doubles:
        """Return the corners of the part of the box and its margins that lies before the wall."""
        ends = grid.to_world(np.array([-margins[0], grid.size + margins[1]]))
        corners = np.stack(np.meshgrid(*ends.T), axis=-1).reshape(-1, 3)
        wet = corners[self.wall.height(corners) >= 0]
        return grid.to_voxels(np.vstack([wet, *self.wall.triangles(*ends)]))
