"""What the bodies hide from each camera, as kernels take it. A hidden view says nothing."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tomogui.core.arrays import Floats
from tomogui.core.jit import inline
from tomogui.image_model.working_grid import WorkingGrid
from tomogui.images.view import View
from tomogui.particles.residuals import BORDER

_LEEWAY = 1.0  # voxels, so that a body does not hide the particles that touch its lit side

Index = int | np.unsignedinteger[Any]


class Shadows(NamedTuple):
    """A place is hidden from a camera if it lies deeper than the body at its pixel."""

    depths: Floats
    """The bordered images `[camera, row, column]`; empty without bodies."""
    slopes: Floats
    """`[camera, axis]`: the depth for each voxel."""

    @classmethod
    def of(cls, views: Sequence[View], grid: WorkingGrid, shape: tuple[int, ...]) -> "Shadows":
        """Return the views' shadows in bordered images of that shape."""
        has_bodies = any(view.horizon for view in views)
        depths = np.full(shape if has_bodies else (0, 0, 0), np.inf, np.float32)
        slopes = np.zeros((len(views), 3), np.float32)
        for camera, view in enumerate(views):
            if view.horizon:
                (own, forward), (height, width) = view.horizon, view.light.shape
                first = float(grid.to_world(np.zeros(3)) @ forward - _LEEWAY * grid.voxel)
                depths[camera, BORDER : BORDER + height, BORDER : BORDER + width] = own - first
                slopes[camera] = forward * grid.edges
        return cls(depths, slopes)


@inline
def is_hidden(
    depths: Floats,
    slopes: Floats,
    camera: Index,
    point: tuple[float, float, float],
    j: Index,
    i: Index,
) -> bool:
    """Tell whether a body hides a point, whose image is at row `j` and column `i`."""
    depth = slopes[camera, 0] * point[0] + slopes[camera, 1] * point[1]
    return bool(depth + slopes[camera, 2] * point[2] > depths[camera, j, i])
