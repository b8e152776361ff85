"""Leaving out the parts of large sensors that say nothing of the box."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from tomogui.cameras.base import Camera
from tomogui.cameras.geometry import box_edges, pixel_size
from tomogui.cameras.reframed import ReframedCamera
from tomogui.core.arrays import Floats
from tomogui.core.grid import Grid
from tomogui.image_model.model import Optics
from tomogui.images.view import View

_NEAR, _FAR = 64, 600  # pixels' widths around the box; the fit models no light beyond the second
_WORTH_IT = 500_000  # pixels
_LIT = 6.5  # standard deviations, which noise exceeds in no pixel of a large sensor

Window = tuple[slice, slice]


@dataclass(frozen=True)
class Crop:
    """A window of each camera's images, and the cameras that take those."""

    cameras: tuple[Camera, ...]
    windows: tuple[Window | None, ...]
    """Rows and columns, or None for the whole image."""

    @classmethod
    def around(cls, box: Grid, cameras: Sequence[Camera], views: Sequence[View]) -> "Crop":
        """Keep close to the box if all else is dark. Particles around it must stay in sight."""
        near = _crop(box, tuple(cameras), _NEAR)
        is_dark = not any(map(_is_lit_outside, views, near.windows))
        return near if is_dark else _crop(box, tuple(cameras), _FAR)

    @classmethod
    def for_optics(cls, optics: Optics, cameras: Sequence[Camera]) -> "Crop":
        """Keep in sight the margins in which particles are known to shine."""
        grid = optics.grid
        pixel = min(pixel_size(camera, (grid.low + grid.high) / 2) for camera in cameras)
        reach = np.fmin(_NEAR + (optics.margins * grid.edges).max() / pixel, _FAR)
        return _crop(grid, tuple(cameras), _FAR if optics.mirror else int(reach))

    def of_views(self, views: Sequence[View]) -> list[View]:
        """Return the views as the cropped cameras see them."""
        return list(map(_cropped, views, self.windows))

    def pasted(self, index: int, image: Floats, shape: tuple[int, ...]) -> Floats:
        """Return a cropped camera's image on its whole sensor."""
        if (window := self.windows[index]) is None:
            return image
        whole = np.zeros(shape, image.dtype)
        whole[window] = image
        return whole


@lru_cache(maxsize=2)  # Frames share the fit's tables only if they have the very same cameras.
def _crop(box: Grid, cameras: tuple[Camera, ...], reach: int) -> Crop:
    windows = tuple(_window(box, camera, reach) for camera in cameras)
    return Crop(tuple(map(_reframed, cameras, windows)), windows)


def _window(box: Grid, camera: Camera, reach: int) -> Window | None:
    if not camera.size or np.prod(camera.size) < _WORTH_IT:
        return None
    margin = reach * pixel_size(camera, (box.low + box.high) / 2)
    if not np.isfinite(margin):
        return None
    ends = np.transpose([box.low - margin, box.high + margin]).tolist()
    outline = camera.project(box_edges(Grid(x=ends[0], y=ends[1], z=ends[2], voxel=margin), 9))
    if not np.isfinite(outline).all():
        return None
    low, high = np.clip([outline.min(axis=(0, 1)), outline.max(axis=(0, 1)) + 1], 0, camera.size)
    if (high - low).min() < _NEAR or np.prod(camera.size) - np.prod(high - low) < _WORTH_IT:
        return None
    return slice(int(low[1]), int(high[1])), slice(int(low[0]), int(high[0]))


def _reframed(camera: Camera, window: Window | None) -> Camera:
    if window is None:
        return camera
    rows, columns = window
    size = columns.stop - columns.start, rows.stop - rows.start
    return ReframedCamera(camera, np.array([columns.start, rows.start], float), size=size)


def _is_lit_outside(view: View, window: Window | None) -> bool:
    if window is None:
        return False
    is_lit = view.light > _LIT * view.noise
    is_lit[window] = False
    return bool(is_lit.any())


def _cropped(view: View, window: Window | None) -> View:
    if window is None:
        return view
    variance, horizon = view.steady_variance, view.horizon
    return replace(
        view,
        light=view.light[window].copy(),
        masked=view.masked[window].copy(),
        saturated=view.saturated[window].copy(),
        steady_variance=None if variance is None else variance[window].copy(),
        horizon=horizon and horizon._replace(depths=horizon.depths[window].copy()),
    )
