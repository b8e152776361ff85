"""Whether a target's depths and its pitch are in the same millimetres.

If they are not, every camera still fits, but only with skewed or oblong pixels. Objective: the
pixels' distortion over all cameras, once z is stretched by one factor; a scan finds the least.
"""

from collections.abc import Sequence

import numpy as np

from tomogui.cameras.fitting.fit import CameraFit
from tomogui.cameras.fitting.projective import is_mirrored, projective_camera
from tomogui.cameras.geometry import jacobian
from tomogui.cameras.pinhole import PinholeCamera
from tomogui.core.arrays import Doubles

_FACTORS = np.geomspace(1 / 30, 30, 3001)
_REFRACTED = (0.5, 0.82)  # A liquid behind a flat window looks so much shallower than it is.
_TOLERATED = 0.04
_LEAST_DISTORTION = 0.003
_EXPLAINED = 0.3  # the share of the distortion that may be left


def depth_factor(fits: Sequence[CameraFit]) -> float | None:
    """Return how much deeper the marks look than they are given, unless refraction explains it."""
    stretches = np.column_stack([np.ones((len(_FACTORS), 2)), 1 / _FACTORS])[:, None]
    squares = np.mean([_distortion(_rows(fit) * stretches) ** 2 for fit in fits], axis=0)
    factor, given = float(_FACTORS[squares.argmin()]), squares[len(_FACTORS) // 2]
    is_clear = given > _LEAST_DISTORTION**2 and squares.min() < _EXPLAINED**2 * given
    is_natural = abs(np.log(factor)) < _TOLERATED or _REFRACTED[0] < factor < _REFRACTED[1]
    return factor if is_clear and not is_natural else None


def _rows(fit: CameraFit) -> Doubles:
    """Return the left 3×3 of the camera's matrix; without perspective, its last row is zero."""
    marks = fit.marks[fit.used]
    if is_mirrored(marks) is None:
        return np.vstack([jacobian(fit.camera, marks.points.mean(axis=0)), np.zeros(3)])
    camera = fit.camera if isinstance(fit.camera, PinholeCamera) else projective_camera(marks)
    return np.asarray(camera.matrix @ camera.rotation)


def _distortion(rows: Doubles) -> Doubles:
    """Return the logarithm of a pixel's longest over its shortest axis, for (N, 3, 3) matrices."""
    axis = rows[:, 2:] / (np.linalg.norm(rows[:, 2:], axis=2, keepdims=True) + 1e-300)
    lengths = np.linalg.svd(rows[:, :2] - rows[:, :2] @ axis.mT * axis, compute_uv=False)
    return np.asarray(np.log(lengths[:, 0] / lengths[:, 1]))
