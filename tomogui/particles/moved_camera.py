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
    every = list(range(len(fit.imaging.jacobians)))
    disagreement = _common_move(fit, before, every)[0]
    if not is_allowed or len(every) < 3 or disagreement < TUNING.shake:
        return Movement(disagreement)
    others = [every[:camera] + every[camera + 1 :] for camera in every]
    left = [_common_move(fit, before, own)[0] for own in others]
    camera = int(np.argmin(left))
    if left[camera] > _AGREEMENT * disagreement:
        return Movement(disagreement)
    hold_still(fit, before, others[camera])
    return Movement(float(np.linalg.norm(_changes(fit, before)[camera])), camera)


def hold_still(fit: ParticleFit, before: Doubles, cameras: list[int]) -> None:
    """Move the particles, and not their spots, so that these cameras change least from `before`."""
    move = _common_move(fit, before, cameras)[1] / _TERM_SIZES
    disparity = fit.optics.disparity.copy()
    disparity[:, : fields.AFFINE_TERMS] -= (fit.imaging.jacobians @ move).transpose(1, 2, 0)
    terms = fields.quadratic_terms(fit.rows.positions, fit.imaging.scale, True)
    fit.optics = replace(fit.optics, disparity=disparity)
    fit.rows = fit.rows.moved(terms[:, : fields.AFFINE_TERMS] @ move.T)


def _changes(fit: ParticleFit, before: Doubles) -> Doubles:
    """Return `[camera, column or row, term]`, in pixels."""
    changes = (fit.optics.disparity - before)[:, : fields.AFFINE_TERMS]
    return np.asarray(changes.transpose(2, 0, 1) * _TERM_SIZES)


def _common_move(fit: ParticleFit, before: Doubles, cameras: list[int]) -> tuple[float, Doubles]:
    """Return the pixels by which cameras disagree, and the move of particles that they share."""
    slopes = fit.imaging.jacobians[cameras].reshape(-1, 3)
    changes = np.concatenate(_changes(fit, before)[cameras])
    move = np.linalg.lstsq(slopes, changes)[0]
    return float(np.linalg.norm(changes - slopes @ move)), np.asarray(move, float)
