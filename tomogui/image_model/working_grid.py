"""The voxels in which particles are sought, whatever the experiment's own are."""

from collections.abc import Sequence

import numpy as np

from tomogui.cameras.base import Camera
from tomogui.cameras.geometry import jacobian
from tomogui.core.arrays import Array, Doubles
from tomogui.core.grid import Grid

_MOST_VOXELS_PER_AXIS = 4000
_WIDTH_PER_VOXEL = 0.85  # pixels of a spot's standard deviation

_LEAST_SLOPE = 0.4  # of the steepest: how far a step along any axis should move the images
_MOST_STRETCH = 6.0


class WorkingGrid(Grid):
    """A box whose voxels are longer along an axis that the cameras hardly resolve."""

    stretch: tuple[float, float, float] = (1.0, 1.0, 1.0)

    @property
    def edges(self) -> Doubles:
        """A voxel's lengths along x, y and z, in mm."""
        return np.asarray(self.voxel * np.array(self.stretch))

    @property
    def size(self) -> tuple[int, int, int]:
        """Voxels along x, y and z."""
        nx, ny, nz = (max(round(count), 1) for count in (self.high - self.low) / self.edges)
        return nx, ny, nz

    def to_world(self, voxels: Array) -> Doubles:
        """Convert (N, 3) voxel coordinates to mm."""
        return np.asarray(self.low + (voxels + np.float64(0.5)) * self.edges)

    def to_voxels(self, points: Array) -> Doubles:
        """Convert (N, 3) mm to voxel coordinates."""
        return np.asarray((points - self.low) / self.edges - 0.5)

    def jacobians(self, cameras: Sequence[Camera]) -> Doubles:
        """Return `[camera, column or row, axis]`: pixels per voxel in the middle of the box."""
        middle = (self.low + self.high) / 2
        return np.nan_to_num([jacobian(camera, middle) * self.edges for camera in cameras])


def working_grid(cameras: Sequence[Camera], widths: Sequence[float], box: Grid) -> WorkingGrid:
    """Return the box with voxels of about a pixel, or of the spots' `widths` if those are more."""
    plain = WorkingGrid(x=box.x, y=box.y, z=box.z, voxel=box.voxel)
    slopes = (
        plain.jacobians(cameras) / np.maximum(np.divide(widths, _WIDTH_PER_VOXEL), 1)[:, None, None]
    )
    steepest = float(np.median(np.linalg.norm(slopes, ord=2, axis=(1, 2))))
    if not steepest > 0:
        return plain
    voxel = max(box.voxel / steepest, float((box.high - box.low).max()) / _MOST_VOXELS_PER_AXIS)
    # Cameras at a narrow angle hardly tell depths apart that are one pixel's size apart.
    by_axis = np.sqrt(np.square(slopes).sum(axis=1).mean(axis=0)) / steepest
    a, b, c = np.clip(_LEAST_SLOPE / (by_axis + 1e-9), 1, _MOST_STRETCH).tolist()
    x, y, z = zip(box.low.tolist(), np.maximum(box.high, box.low + voxel).tolist(), strict=True)
    return WorkingGrid(x=x, y=y, z=z, voxel=voxel, stretch=(a, b, c))
