"""Where cameras stand and what they see in common."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tomogui.cameras.base import Camera
from tomogui.cameras.corrected import CorrectedCamera
from tomogui.cameras.geometry import jacobian, line_of_sight, pixel_size, sees, triangulate
from tomogui.cameras.pinhole import PinholeCamera
from tomogui.cameras.reframed import ReframedCamera
from tomogui.core.arrays import Array, Doubles
from tomogui.core.errors import TomoguiError
from tomogui.core.grid import Grid

_SIGNS = np.indices((2, 2, 2)).reshape(3, -1).T * 2 - 1
_LEAST_ANGLE = math.radians(1)


@dataclass(frozen=True)
class Pose:
    """How a camera faces a point."""

    axes: Doubles
    """Unit vectors along rising columns, rising rows and the line of sight, away from it."""
    distance: float | None
    """In mm, where the model has a centre of projection."""


def position_of(camera: Camera) -> Doubles | None:
    """Return the centre of projection, if the model has one."""
    if isinstance(camera, CorrectedCamera):
        inner = position_of(camera.base)
        return None if inner is None else (inner - camera.translation) @ camera.rotation
    if isinstance(camera, ReframedCamera):
        inner = position_of(camera.base)
        return None if inner is None else inner * camera.unit
    return getattr(camera, "position", None)


def pose_at(camera: Camera, point: Doubles) -> Pose | None:
    """Return the pose towards a point, or None if the camera has no image of it."""
    slopes, forward = jacobian(camera, point), line_of_sight(camera, point)
    if not np.isfinite(forward).all():
        return None
    position = position_of(camera)
    if position is not None:
        is_backwards = bool(forward @ (point - position) < 0)
    else:
        # Things look smaller further away. Without perspective, assume that there is no mirror.
        step = 20 * pixel_size(camera, point) * forward
        is_backwards = pixel_size(camera, point + step) < 0.99999 * pixel_size(camera, point - step)
    axes = np.vstack([slopes, -forward if is_backwards else forward])
    distance = None if position is None else float(np.linalg.norm(point - position))
    return Pose(axes / np.linalg.norm(axes, axis=1, keepdims=True), distance)


def common_centre(cameras: Sequence[Camera]) -> Doubles:
    """Return the point that is nearest the middle of every image."""
    middles = (_sizes(cameras) - 1) / 2
    best, least = None, np.inf
    for start in (np.zeros(3), *_meeting_of_axes(cameras)):
        (point,), (errors,) = triangulate(cameras, middles[None], start, steps=12)
        if (error := np.abs(errors / (middles + 1)).max()) < least:
            best, least = point, error
    if best is None or least >= 1:
        raise TomoguiError(
            "The cameras see no region in common. Check that their calibrations belong together.",
            "volume",
        )
    sights = np.array([line_of_sight(camera, best) for camera in cameras])
    if not np.abs(sights @ sights.T).min() < math.cos(_LEAST_ANGLE):
        raise TomoguiError(
            "All cameras look along one line, so they cannot tell depth. Check that each has its "
            "own calibration.",
            "volume",
        )
    return np.asarray(best)


def suggest_grid(cameras: Sequence[Camera]) -> Grid:
    """Return a box that every camera sees whole, with voxels of about a pixel.

    It is as large as it can be, where each side counts as much as the cameras see it across their
    images. By volume alone it would give up width for depth, but what is lit is usually a slab
    that faces them. No side is longer than the field of view is wide.
    """
    from scipy.optimize import Bounds, NonlinearConstraint, minimize

    centre, halves = common_centre(cameras), _sizes(cameras) / 2
    unit = suggest_voxel(cameras, centre) * float(halves.min())
    weights = 1 - np.mean([line_of_sight(camera, centre) ** 2 for camera in cameras], axis=0)

    def corners(box: Array) -> Array:
        return np.asarray(centre + unit * (box[:3] + _SIGNS * np.exp(box[3:])))

    def room(box: Array) -> Array:
        pixels = np.stack([camera.project(corners(box)) for camera in cameras], axis=1)
        shares = np.nan_to_num((pixels + 0.5) / halves - 1, nan=3).ravel()
        return np.concatenate([1 - shares, 1 + shares])

    def smallness(box: Array) -> float:
        return -float(box[3:] @ weights)

    # Cameras at a narrow angle, or facing each other, see far deeper than any lens is sharp.
    longest = math.log(halves.max() / halves.min())
    box = minimize(
        smallness,
        np.array([0, 0, 0, -3.0, -3, -3]),
        method="SLSQP",
        bounds=Bounds([-0.5] * 3 + [-8.0] * 3, [0.5] * 3 + [longest] * 3),
        constraints=NonlinearConstraint(room, 0, np.inf),
    ).x
    low, high = corners(box)[[0, -1]]
    return rounded_grid(low, high, suggest_voxel(cameras, (low + high) / 2))


def seen_part(cameras: Sequence[Camera], low: Doubles, high: Doubles) -> tuple[Doubles, Doubles]:
    """Shrink a box to the bounds of what all cameras see of it; it stays if that is nothing."""
    count = 40
    for _ in range(2):
        cell = (high - low) / count
        points = low + (np.indices((count,) * 3).reshape(3, -1).T + 0.5) * cell
        for camera in cameras:
            points = points[sees(camera, points)]
        if len(points):
            low, high = points.min(axis=0) - cell / 2, points.max(axis=0) + cell / 2
    return low, high


def suggest_voxel(cameras: Sequence[Camera], point: Doubles) -> float:
    """Return the width of a typical pixel at a point, to two digits."""
    widths = np.array([pixel_size(camera, point) for camera in cameras])
    if not np.isfinite(widths).all():
        raise TomoguiError("A camera has no image of the box. Move the box.", "volume")
    return float(f"{np.exp(np.log(widths).mean()):.2g}")


def rounded_grid(low: Doubles, high: Doubles, voxel: float) -> Grid:
    """Return a grid with its faces moved inwards to round numbers."""
    faces = {}
    for axis, start, end in zip("xyz", low, high, strict=True):
        step = 10.0 ** math.floor(math.log10((end - start) / 60))
        inner = math.ceil(start / step - 1e-6), math.floor(end / step + 1e-6)
        faces[axis] = [float(f"{steps * step:.12g}") for steps in inner]
    return Grid.parse(faces | {"voxel": voxel}, "the suggested box")


def _sizes(cameras: Sequence[Camera]) -> Doubles:
    if len(cameras) < 2:
        raise TomoguiError("Two or more cameras are needed to suggest a box. Add one.", "volume")
    for number, camera in enumerate(cameras, 1):
        if camera.size is None:
            raise TomoguiError(
                f"The calibration of camera {number} does not state its image size. Choose its "
                "images first.",
                "volume",
            )
    return np.array([camera.size for camera in cameras], float)


def _meeting_of_axes(cameras: Sequence[Camera]) -> list[Doubles]:
    """Return a second start, since the origin may be behind a pinhole, which then hides it."""
    normal, right, ahead = np.zeros((3, 3)), np.zeros(3), []
    for camera in cameras:
        turn, position = np.eye(3), position_of(camera)
        while isinstance(camera, CorrectedCamera | ReframedCamera):
            turn, camera = getattr(camera, "rotation", np.eye(3)) @ turn, camera.base
        if isinstance(camera, PinholeCamera) and position is not None:
            axis = camera.rotation[2] @ turn
            across = np.eye(3) - np.outer(axis, axis)
            normal, right = normal + across, right + across @ position
            ahead.append(position + 1000 * axis)
    if not ahead:
        return []
    return [np.asarray(np.linalg.lstsq(normal, right, rcond=1e-9)[0]), np.mean(ahead, axis=0)]
