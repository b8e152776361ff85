"""A camera whose images or world differ from its calibration's by a shift and a scale."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tomogui.cameras.base import Camera
from tomogui.cameras.checks import keep_arrays, keep_size
from tomogui.cameras.corrected import CorrectedCamera
from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError


@dataclass(frozen=True, eq=False)
class ReframedCamera(Camera):
    """pixel = (base(X / unit) − offset + ½) / binning − ½."""

    base: Camera
    offset: Doubles = field(default_factory=lambda: np.zeros(2))
    """The calibration's column and row at which the images begin."""
    binning: Doubles = field(default_factory=lambda: np.ones(2))
    """The calibration's columns and rows in each pixel of the images."""
    unit: float = 1.0
    """The calibration's unit of length, in mm."""
    size: tuple[int, int] | None = field(default=None)

    def __post_init__(self) -> None:
        keep_arrays(self, offset=(2,), binning=(2,), unit=())
        keep_size(self)
        if min(*self.binning, self.unit) <= 0:
            raise TomoguiError("binning and unit: should be positive.", "binning")

    def _project(self, points: Doubles) -> Doubles:
        return (self.base.project(points / self.unit) - self.offset + 0.5) / self.binning - 0.5


def framing_of(camera: Camera) -> ReframedCamera:
    """Return how a camera, corrected or not, is reframed; if it is not, an identity around it."""
    inner = camera
    while isinstance(inner, CorrectedCamera):
        inner = inner.base
    return inner if isinstance(inner, ReframedCamera) else ReframedCamera(camera, size=camera.size)


def reframed(camera: Camera, **changes: Any) -> Camera:
    """Return a camera with these fields of `ReframedCamera`.

    One that was corrected on reframed images has its reframing replaced, and not applied twice.
    """
    framing = framing_of(camera)
    if framing.base is camera or not isinstance(camera, CorrectedCamera):
        return replace(framing, **changes)
    base = reframed(camera.base, **changes)
    return replace(camera, base=base, size=base.size)
