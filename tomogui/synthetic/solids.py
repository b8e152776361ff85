"""The wall or the body that a scene's flow passes."""

import numpy as np

from tomogui.core.grid import Grid
from tomogui.solids.mesh import Mesh
from tomogui.solids.plane import Plane
from tomogui.synthetic.settings import SceneSettings

_FACETS = 128  # They stay within 0.03% of the radius.


def solid_of(settings: SceneSettings, grid: Grid) -> Plane | Mesh | None:
    """Return the solid that belongs to the scene's flow, if it has one."""
    motion, (_, height, depth) = settings.motion, grid.size
    if motion.flow == "wall":
        z = grid.low[2] + motion.wall_height * grid.voxel
        return Plane(np.array([0, 0, round(z, 12)]), np.array([0, 0, 1]))
    if motion.flow == "cylinder":
        # It reaches past the light, since its flow is that of an endless one.
        reach = height / 2 + settings.particles.overhang + depth / 2
        return _cylinder(motion.radius * grid.voxel, reach * grid.voxel)
    return None


def _cylinder(radius: float, reach: float) -> Mesh:
    """Return a closed cylinder about the y axis, from −`reach` to `reach`."""
    this = np.arange(_FACETS)
    following, angles = np.roll(this, -1), 2 * np.pi * this / _FACETS
    rim = radius * np.column_stack([np.cos(angles), np.zeros(_FACETS), np.sin(angles)])
    end = np.array([0, reach, 0])
    low_centre, high_centre = np.full(_FACETS, 2 * _FACETS), np.full(_FACETS, 2 * _FACETS + 1)
    faces = [
        (this, this + _FACETS, following),
        (following, this + _FACETS, following + _FACETS),
        (low_centre, this, following),
        (high_centre, following + _FACETS, this + _FACETS),
    ]
    vertices = np.vstack([rim - end, rim + end, -end, end])
    return Mesh(vertices, np.hstack(faces).T.astype(np.int32, order="C"), slip=True)
