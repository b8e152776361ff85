"""Telling one camera that has moved from a move of all particles.

The images show only how the cameras disagree. The least shifts that make them agree would displace
the whole volume by a part of one camera's move. So if all others agree among themselves, they are
taken to have stood still.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.image_model import fields
from tomogui.particles.fit import ParticleFit
from tomogui.particles.tuning import TUNING

_AGREEMENT = 0.2  # of the disagreement of all. Four cameras that all shake meet it in 3% of frames.
_TERM_SIZES = np.array([1, *[3**-0.5] * 3])  # their root mean squares over the box


class Movement(NamedTuple):
    """How the cameras' images have moved."""

    pixels: float = 0.0
    """The one camera's move, or else the disagreement of all."""
    camera: int | None = None

    @property
    def is_shaking(self) -> bool:
        """Whether several have."""
        return self.camera is None and self.pixels > TUNING.shake


def blame_one_camera(fit: ParticleFit, before: Doubles, is_allowed: bool) -> Movement:
    """If one camera explains how the disparity differs from `before`, give it all of that."""
    jacobians, optics = fit.imaging.jacobians, fit.optics
    changes = (optics.disparity - before)[:, : fields.AFFINE_TERMS].transpose(2, 0, 1) * _TERM_SIZES

    def fitted(cameras: list[int]) -> tuple[float, Doubles]:
        slopes, own = jacobians[cameras].reshape(-1, 3), np.concatenate(changes[cameras])
        move = np.linalg.lstsq(slopes, own)[0]
        return float(np.linalg.norm(own - slopes @ move)), move

    every = list(range(len(jacobians)))
    disagreement = fitted(every)[0]
    if not is_allowed or len(every) < 3 or disagreement < TUNING.shake:
        return Movement(disagreement)
    without = [fitted(every[:camera] + every[camera + 1 :]) for camera in every]
    camera = min(every, key=lambda camera: without[camera][0])
    left, move = without[camera]
    if left > _AGREEMENT * disagreement:
        return Movement(disagreement)
    disparity, pixels = (
        optics.disparity.copy(),
        np.linalg.norm((changes - jacobians @ move)[camera]),
    )
    move = move / _TERM_SIZES
    disparity[:, : fields.AFFINE_TERMS] -= (jacobians @ move).transpose(1, 2, 0)
    terms = fields.quadratic_terms(fit.rows.positions, fit.imaging.scale, True)
    fit.optics = replace(optics, disparity=disparity)
    fit.rows = fit.rows.moved(terms[:, : fields.AFFINE_TERMS] @ move.T)
    return Movement(float(pixels), camera)
