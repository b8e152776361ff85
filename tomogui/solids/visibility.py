"""Which points the bodies hide from a camera. Only its `project` is used, so any model will do.

Lines of sight are found within the box, where the calibration holds, and continued straight. A
flat wall hides nothing in the fluid: a camera behind one is looking through glass.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tomogui.cameras.base import Camera
from tomogui.cameras.geometry import box_edges, jacobian, pixel_size, sees
from tomogui.core.arrays import Array, Doubles, Flags, Floats
from tomogui.core.grid import Grid
from tomogui.images.view import Horizon
from tomogui.solids.base import Solids
from tomogui.solids.mesh import Faceted

_KNOTS = 65  # lines of sight along each side of the image, between which the rest are interpolated
_LONGEST_SIDE = 2048  # of a depth map
_MARGIN = 0.25  # of the box's image, for the particles around the box
_TELECENTRIC = 1e-4  # change of magnification across the box, below which it tells no direction


@dataclass(frozen=True, eq=False)
class DepthMap:
    """How far a camera sees at each pixel. Depth is `point @ forward`, in mm."""

    camera: Camera
    forward: Doubles
    """The unit vector along which the camera looks at the box."""
    depths: Floats
    """`[row, column]`: the depth of the first body, or inf."""
    corner: Doubles
    """The column and the row of the pixel at `depths[0, 0]`."""
    step: int
    """Pixels from one entry to the next."""

    def at(self, pixels: Array) -> Floats:
        """Return the depth of the first body at (..., 2) pixels: inf where there is none."""
        places = np.rint((pixels - self.corner) / self.step)
        is_mapped = ((places >= 0) & (places < self.depths.shape[::-1])).all(axis=-1)
        depths = np.full(is_mapped.shape, np.inf, np.float32)
        columns, rows = places[is_mapped].astype(int).T
        depths[is_mapped] = self.depths[rows, columns]
        return depths

    def hides(self, points: Array, pixels: Array | None = None) -> Flags:
        """Tell which points lie in or behind a body. Give their `pixels` if you have them."""
        if not self.depths.size:
            return np.zeros(len(points), bool)
        pixels = self.camera.project(points) if pixels is None else pixels
        return np.asarray(points @ self.forward > self.at(pixels))

    def horizon(self, shape: tuple[int, ...]) -> Horizon | None:
        """Return the depths at each pixel of an image of that shape, if any body is in the way."""
        if not np.isfinite(self.depths).any():
            return None
        rows, columns = (
            np.clip(np.rint((np.arange(count) - corner) / self.step), -1, side).astype(int) + 1
            for count, corner, side in zip(shape, self.corner[::-1], self.depths.shape, strict=True)
        )
        depths = np.pad(self.depths, 1, constant_values=np.inf)[np.ix_(rows, columns)]
        return Horizon(depths, self.forward)


def depth_map(solids: Solids, camera: Camera, grid: Grid) -> DepthMap:
    """Cast a ray through each pixel that looks at the box, or near it."""
    forward, distance = viewing_direction(camera, grid)
    bodies = [each for each in solids if isinstance(each, Faceted) and not each.transparent]
    outline = camera.project(box_edges(grid, 5).reshape(-1, 3))
    outline = outline[np.isfinite(outline).all(axis=1)]
    nothing = DepthMap(camera, forward, np.zeros((0, 0), np.float32), np.zeros(2), 1)
    if not bodies or not len(outline):
        return nothing
    margin = _MARGIN * np.ptp(outline, axis=0)
    low, high = np.floor(outline.min(axis=0) - margin), np.ceil(outline.max(axis=0) + margin)
    if camera.size:
        low, high = np.maximum(low, 0), np.minimum(high, np.array(camera.size) - 1)
    if (high <= low).any():
        return nothing

    middle, box = (grid.low + grid.high) / 2, grid.corners() @ forward
    reach = np.concatenate([body.corners().reshape(-1, 3) @ forward for body in bodies])
    near = max(reach.min() - grid.voxel, middle @ forward - distance)
    far = max(reach.max(), near) + grid.voxel
    knots = np.stack(np.meshgrid(*np.linspace(low, high, _KNOTS).T), axis=-1)
    quarter = np.ptp(box) / 4
    front, back = (
        _seen_at(camera, knots, middle + side * quarter * forward, forward) for side in (-1, 1)
    )
    slopes = (back - front) / (2 * quarter)
    ends = [front + slopes * (depth - middle @ forward + quarter) for depth in (near, far)]

    step = int(np.ceil((high - low).max() / _LONGEST_SIDE))
    columns, rows = (np.arange(0, side + 1, step) / side * (_KNOTS - 1) for side in high - low)
    lines = _between(np.concatenate(ends, axis=2).swapaxes(0, 1), columns).swapaxes(0, 1)
    depths = np.empty((len(rows), len(columns)), np.float32)
    for first in range(0, len(rows), 128):
        rays = _between(lines, rows[first : first + 128]).reshape(-1, 6)
        shares = np.min([body.first_hit(rays[:, :3], rays[:, 3:]) for body in bodies], axis=0)
        depths[first : first + 128] = (near + shares * (far - near)).reshape(-1, len(columns))
    return DepthMap(camera, forward, depths, low, step)


def visible(maps: Sequence[DepthMap], points: Array) -> Flags:
    """Return (cameras, N): whether a point is on a camera's image, with no body before it."""
    return np.array([sees(each.camera, points) & ~each.hides(points) for each in maps])


def viewing_direction(camera: Camera, grid: Grid) -> tuple[Doubles, float]:
    """Return the direction in which a camera looks at the box's middle, and its distance.

    Things look smaller farther away, also in a mirror. A telecentric camera is infinitely far,
    and is taken to show the world unmirrored.
    """
    middle, step = (grid.low + grid.high) / 2, float((grid.high - grid.low).min()) / 4
    forward = np.cross(*jacobian(camera, middle))
    forward /= np.linalg.norm(forward)
    before, behind = (pixel_size(camera, middle + side * step * forward) for side in (-1, 1))
    growth = (behind - before) / (behind + before)
    if not abs(growth) * 4 > _TELECENTRIC:
        return forward, np.inf
    return forward * np.sign(growth), step / abs(growth)


def _seen_at(camera: Camera, pixels: Array, point: Array, normal: Array) -> Doubles:
    """Return the points of a plane that (..., 2) pixels show, by Newton's method; else NaN."""
    along = np.linalg.svd(normal[None])[2][1:]
    points = np.broadcast_to(point, (*pixels.shape[:-1], 3)).copy()
    with np.errstate(all="ignore"):
        for _ in range(8):
            (a, b), (c, d) = np.moveaxis(jacobian(camera, points) @ along.T, (-2, -1), (0, 1))
            u, v = np.moveaxis(pixels - camera.project(points), -1, 0)
            change = np.stack([d * u - b * v, a * v - c * u], axis=-1) / (a * d - b * c)[..., None]
            points += change @ along
        points[~(np.hypot(u, v) < 0.1)] = np.nan
    return points


def _between(knots: Array, places: Array) -> Doubles:
    """Interpolate linearly along the first axis."""
    before = np.minimum(places.astype(int), len(knots) - 2)
    share = (places - before)[:, None, None]
    return np.asarray(knots[before] * (1 - share) + knots[before + 1] * share)
