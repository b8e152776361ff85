"""A camera that is known in a few planes of constant z, and whose rays are straight between them.

The ray through a point has the slope at which its crossings of two planes have the same image;
Newton's method finds it. Beyond the planes, the outermost two are taken.
"""

from dataclasses import dataclass, field

import numpy as np

from tomogui.cameras.base import Camera
from tomogui.cameras.checks import keep_arrays, keep_size
from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError

POWERS = np.array([(0, 0), (1, 0), (2, 0), (3, 0), (0, 1), (0, 2), (0, 3), (1, 1), (2, 1), (1, 2)])
"""Of s and t in each term of a plane's cubic. Saved cameras rely on the order."""

_MOST_STEPS = 20
_SETTLED = 1e-9  # pixels


@dataclass(frozen=True, eq=False)
class PlanesCamera(Camera):
    """In each plane, pixel = Σ coefficient · sᵃ tᵇ with (s, t) = ((x, y) − centre) / scale."""

    depths: Doubles
    """(planes,): z in mm, rising."""
    centres: Doubles
    """(planes, 2)."""
    scales: Doubles
    """(planes, 2)."""
    coefficients: Doubles
    """(planes, len(POWERS), 2): for the column and for the row."""
    size: tuple[int, int] | None = field(default=None)

    def __post_init__(self) -> None:
        keep_arrays(self, depths=(None,))
        count = len(self.depths)
        keep_arrays(self, centres=(count, 2), scales=(count, 2))
        keep_arrays(self, coefficients=(count, len(POWERS), 2))
        keep_size(self)
        if count < 2 or (np.diff(self.depths) <= 0).any():
            raise TomoguiError("depths: should be two or more, and rise.", "depths")
        if not self.scales.all():
            raise TomoguiError("scales: may not be zero.", "scales")

    def _project(self, points: Doubles) -> Doubles:
        last, pixels = len(self.depths) - 1, np.empty((len(points), 2))
        above = np.searchsorted(self.depths, points[:, 2])
        for plane in np.unique(above).tolist():
            pair = (plane - 1, plane) if 0 < plane <= last else (0, last)
            with np.errstate(all="ignore"):
                pixels[above == plane] = self._along_rays(points[above == plane], *pair)
        return pixels

    def _along_rays(self, points: Doubles, low: int, high: int) -> Doubles:
        slope = np.zeros((2, len(points)))
        for _ in range(_MOST_STEPS):
            pixels, by_slope = self._crossing(low, points, slope)
            others, others_by_slope = self._crossing(high, points, slope)
            across, down = pixels - others
            unsettled = ~(np.hypot(across, down) < _SETTLED)
            if not unsettled.any():
                break
            (a, c), (b, d) = by_slope - others_by_slope
            slope -= np.stack([d * across - b * down, a * down - c * across]) / (a * d - b * c)
        return np.where(unsettled, np.nan, pixels).T

    def _crossing(self, plane: int, points: Doubles, slope: Doubles) -> tuple[Doubles, Doubles]:
        """Return the (2, N) pixels where rays cross a plane, and their derivatives by slope."""
        rise = self.depths[plane] - points[:, 2]
        place = points[:, :2].T + slope * rise
        unit = (place - self.centres[plane, :, None]) / self.scales[plane, :, None]
        s, t = np.stack([np.ones_like(unit), unit, unit * unit, unit * unit * unit], axis=1)
        (i, j), weights = POWERS.T, self.coefficients[plane].T
        by_unit = [weights * i @ (s[i - 1] * t[j]), weights * j @ (s[i] * t[j - 1])]
        return weights @ (s[i] * t[j]), np.array(by_unit) * rise / self.scales[plane, :, None, None]
