"""Lines of sight through the box, and their images in other cameras."""

from dataclasses import dataclass

import numpy as np

from tomogui.cameras.base import Camera
from tomogui.cameras.geometry import line_of_sight
from tomogui.cameras.refinement._search import near_curves
from tomogui.core.arrays import Array, Doubles

_KNOTS = 5
_MARGIN = 0.03  # of the box: a particle at a face may seem to be outside it


@dataclass(frozen=True)
class Rays:
    """The parts of some lines of sight that cross the box, as polylines."""

    pixels: Doubles
    knots: Doubles
    """(N, knots, 3), in mm."""


class Sight:
    """A camera's projection, inverted within a box. It works for every model."""

    def __init__(self, camera: Camera, box: Doubles) -> None:
        self._camera = camera
        self._centre, self._half = box.mean(axis=0), (0.5 + _MARGIN) * np.ptp(box, axis=0)
        steps = np.mgrid[-1:1:7j, -1:1:7j, -1:1:7j].reshape(3, -1).T * self._half
        pixels = camera.project(self._centre + steps)
        depth = steps @ line_of_sight(camera, self._centre)
        seen = np.isfinite(pixels).all(axis=1) & np.isfinite(depth)
        self._weights: Doubles | None = None
        if seen.sum() >= 50:
            pixels, steps, depth = pixels[seen], steps[seen], depth[seen, None]
            self._middle = (pixels.max(axis=0) + pixels.min(axis=0)) / 2
            self._reach = np.ptp(pixels, axis=0) / 2 + 1e-9
            terms = self._terms(pixels)
            self._weights = np.linalg.lstsq(np.hstack([terms, depth * terms]), steps, rcond=None)[0]

    def rays(self, pixels: Doubles) -> Rays:
        """Return the rays of those pixels that see the box, in their order."""
        if self._weights is None:
            return Rays(np.empty((0, 2)), np.empty((0, _KNOTS, 3)))
        start, direction = self._lines(pixels)
        with np.errstate(all="ignore"):
            faces = np.stack([-self._half - start, self._half - start]) / direction
        near, far = faces.min(axis=0).max(axis=1), faces.max(axis=0).min(axis=1)
        hit = (near < far) & (np.abs(pixels - self._middle) < 1.1 * self._reach).all(axis=1)
        pixels = pixels[hit]
        depth = np.linspace(near[hit], far[hit], _KNOTS, axis=1)[..., None]
        knots = self._centre + start[hit, None] + depth * direction[hit, None]
        aim = np.repeat(pixels[:, None], _KNOTS, axis=1)
        error = pixels[:, None] - self._camera.project(knots)
        for _ in range(4):
            if not (np.abs(error) > 0.05).any():
                break
            aim += np.clip(np.nan_to_num(error), -50, 50)
            start, direction = self._lines(aim)
            knots = self._centre + start + depth * direction
            error = pixels[:, None] - self._camera.project(knots)
        exact = (np.abs(error) < 0.2).all(axis=(1, 2))
        return Rays(pixels[exact], knots[exact])

    def _lines(self, pixels: Doubles) -> tuple[Doubles, Doubles]:
        assert self._weights is not None
        terms = self._terms(pixels)
        return terms @ self._weights[:10], terms @ self._weights[10:]

    def _terms(self, pixels: Doubles) -> Doubles:
        u, v = np.moveaxis((pixels - self._middle) / self._reach, -1, 0)
        uu, vv = u * u, v * v
        return np.stack([u**0, u, v, uu, u * v, vv, uu * u, uu * v, u * vv, vv * v], axis=-1)


def along(polylines: Doubles, line: Array, place: Array) -> Doubles:
    """Return the points at `place` (0 to 1) on the polylines numbered `line`."""
    pieces = polylines.shape[1] - 1
    piece = np.minimum((place * pieces).astype(np.int32), pieces - 1)
    flat, first = polylines.reshape(-1, polylines.shape[2]), line * (pieces + 1) + piece
    start = flat.take(first, axis=0)
    return np.asarray(
        start + (flat.take(first + 1, axis=0) - start) * (place * pieces - piece)[:, None]
    )


def beside(curves: Doubles, peaks: Doubles, reach: float) -> tuple[Array, Array, Array, Array]:
    """Return curve, peak, place along the curve and signed distance of each peak near a curve."""
    curves, room = np.ascontiguousarray(curves), 400_000
    while True:
        pairs, where = np.empty((room, 2), np.int32), np.empty((room, 2), np.float32)
        count = near_curves(curves, np.ascontiguousarray(peaks), float(reach), pairs, where)
        if count <= room:
            return pairs[:count, 0], pairs[:count, 1], where[:count, 0], where[:count, 1]
        room = count


def around(pixels: Doubles, peaks: Doubles, reach: float) -> tuple[Array, Array, Array]:
    """Return pixel, peak and offset of each peak in a square of ±`reach` about a pixel."""
    segments = pixels[:, None] + np.array([[-reach, 0.0], [reach, 0.0]])
    pixel, peak, place, down = beside(segments, peaks, reach)
    # Column by column in memory, since NumPy is slow along an axis of two.
    return pixel, peak, np.array([(2 * place - 1) * reach, down]).T
