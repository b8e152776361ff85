"""The direct linear transformation: a camera without distortion, in closed form.

Objective: the algebraic error |A p| with |p| = 1, in normalised coordinates. Its minimum is the
last singular vector. Source: Hartley and Zisserman, "Multiple View Geometry", chapters 4 and 7.
"""

import numpy as np
from scipy.linalg import rq

from tomogui.cameras.fitting.marks import Marks
from tomogui.cameras.pinhole import PinholeCamera
from tomogui.core.arrays import Array, Doubles

_TRIALS = 300
_SAMPLE = 8
_JUDGES = 2000
_LEAST_PERSPECTIVE = 1e-6
_CLEAR_PERSPECTIVE = 0.002  # depth of the marks over their distance


def projective_camera(marks: Marks) -> PinholeCamera:
    """Return the best linear fit. A telecentric lens comes out as a very distant pinhole."""
    (pixels, from_pixels), (points, from_points) = map(_normalised, (marks.pixels, marks.points))
    matrix = _solve(pixels, points)
    matrix /= matrix[2, 3]  # which puts the marks in front of the camera
    if np.linalg.norm(matrix[2, :3]) < _LEAST_PERSPECTIVE:
        axis = np.cross(matrix[0, :3], matrix[1, :3])
        matrix[2, :3] = _LEAST_PERSPECTIVE * axis / np.linalg.norm(axis)
    return pinhole_of(np.asarray(np.linalg.solve(from_pixels, matrix @ from_points), float))


def pinhole_of(matrix: Doubles) -> PinholeCamera:
    """Return the camera of a 3×4 matrix whose last row is positive for what the camera sees."""
    lens, rotation = rq(matrix[:, :3])
    signs = np.sign(np.diag(lens))
    signs[1] *= np.sign(np.linalg.det(rotation) * signs.prod())  # A mirror makes fy negative.
    lens, rotation = lens * signs, rotation * signs[:, None]
    translation = np.linalg.solve(lens, matrix[:, 3]).astype(float)
    return PinholeCamera(lens / lens[2, 2], rotation.astype(float), translation)


def is_mirrored(marks: Marks) -> bool | None:
    """Tell whether the marks need a mirror, or a left-handed world.

    Only perspective shows on which side a camera stands; None if there is too little of it.
    """
    centred = marks.points - marks.points.mean(axis=0)
    if len(marks) < 12 or np.linalg.matrix_rank(centred, 1e-3 * np.linalg.norm(centred)) < 3:
        return None
    try:
        camera = projective_camera(marks)
    except ValueError:
        return None
    sight = marks.points.mean(axis=0) - camera.position
    growth = np.ptp(centred @ sight) / (sight @ sight)
    error = np.median(np.linalg.norm(camera.project(marks.points) - marks.pixels, axis=1))
    # Distortion and noise can feign a little perspective, but no more than they leave unexplained.
    is_clear = growth > _CLEAR_PERSPECTIVE and growth * marks.pixels.std(axis=0).max() > error
    return bool(camera.matrix[1, 1] < 0) if is_clear else None


def homography(points: Array, pixels: Doubles) -> Doubles:
    """Return the 3×3 map of (N, 2) points of a plane to their pixels, or 3×4 of (N, 3) points."""
    (image, from_pixels), (world, from_points) = map(_normalised, (pixels, points))
    return np.asarray(np.linalg.solve(from_pixels, _solve(image, world) @ from_points), float)


def mapped(matrix: Doubles, points: Array) -> Doubles:
    """Return the pixels of points under a matrix of `homography`."""
    images = points @ matrix[:, :-1].T + matrix[:, -1]
    with np.errstate(all="ignore"):
        return np.asarray(images[..., :2] / images[..., 2:])


def consensus_errors(marks: Marks) -> Doubles:
    """Return the marks' errors, in pixels, under the linear camera of least median error."""
    (pixels, from_pixels), (points, _) = map(_normalised, (marks.pixels, marks.points))
    rng = np.random.default_rng(0)
    samples = np.array([rng.choice(len(marks), _SAMPLE, replace=False) for _ in range(_TRIALS)])
    # Marks of one plane fit that plane perfectly, and say nothing of the others.
    spans = np.linalg.svd(points[samples], compute_uv=False)[:, -1]
    samples = samples[spans >= 0.3 * spans.max()]
    matrices = np.concatenate(
        [_solve(pixels, points)[None], _solve(pixels[samples], points[samples])]
    )
    judges = rng.permutation(len(marks))[:_JUDGES]
    scores = np.quantile(_errors(matrices, pixels[judges], points[judges]), 0.6, axis=1)
    return np.asarray(_errors(matrices[scores.argmin()], pixels, points) / from_pixels[0, 0])


def _errors(matrices: Doubles, pixels: Doubles, points: Doubles) -> Doubles:
    images = points @ matrices.mT
    with np.errstate(all="ignore"):
        errors = np.linalg.norm(images[..., :2] / images[..., 2:] - pixels[:, :2], axis=-1)
    return np.asarray(np.nan_to_num(errors, nan=1e9, posinf=1e9))


def _solve(pixels: Doubles, points: Doubles) -> Doubles:
    """Return (..., 3, 4) or (..., 3, 3) matrices for (..., N, ·) homogeneous coordinates."""
    zero = np.zeros_like(points)
    rows = np.concatenate(
        [
            np.concatenate([points, zero, -pixels[..., :1] * points], axis=-1),
            np.concatenate([zero, points, -pixels[..., 1:2] * points], axis=-1),
        ],
        axis=-2,
    )
    vectors = np.linalg.svd(rows, full_matrices=rows.shape[-2] < rows.shape[-1])[2]
    return vectors[..., -1, :].reshape(*rows.shape[:-2], 3, -1)


def _normalised(values: Doubles) -> tuple[Doubles, Doubles]:
    """Return centred homogeneous coordinates of unit size, and the matrix that makes them."""
    centre = values.mean(axis=0)
    scale = 1 / (np.sqrt(values.var(axis=0).mean()) + 1e-30)
    matrix = np.diag([*[scale] * len(centre), 1.0])
    matrix[:-1, -1] = -scale * centre
    return np.column_stack([values, np.ones(len(values))]) @ matrix.T, matrix
