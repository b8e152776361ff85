"""The friction velocity of a profile from a wall.

Beside a wall without slip, U = a y + b y² + c y⁴ + …: the pressure gradient gives b, and the
Reynolds stress c. That is fitted up to y⁺ = 7, and u_τ = √(ν a). No logarithmic law is assumed,
so it holds for laminar flow too. b more than doubles the error of a, so it is kept only where the
profile shows it.
"""

from typing import NamedTuple

import numpy as np

from tomogui.analysis.profiles import Profile
from tomogui.core.arrays import Doubles

SUBLAYER = 7.0
FEWEST_BINS = 4
_SIGNIFICANT = 3.0  # standard errors


class Friction(NamedTuple):
    """The friction velocity and its error, in mm/s."""

    velocity: float
    error: float
    direction: Doubles
    """The unit vector of the wall's shear, in the profile's components."""


def friction_of(profile: Profile, normal: int, viscosity: float, blurred: float) -> Friction | None:
    """Return the friction, or None if too few bins lie in the viscous sublayer.

    Within `blurred` mm of a wall, a particle's image merges with its mirror image or with the
    wall's glare, which draws it to the wall. Those bins are left out, up to a quarter of the range.
    """
    y, along = profile.centroid, profile.raw_mean * (np.arange(3) != normal)
    # The first bin beyond the sublayer, by the slope of the line from the wall to each bin. That
    # slope falls short of the wall's by up to 7%.
    plus = np.sqrt(1.07 * y * np.linalg.norm(along, axis=1) / viscosity)
    count = int(np.count_nonzero(np.minimum.accumulate(plus[::-1]) <= SUBLAYER))
    first = int(np.searchsorted(y, min(blurred, y[count - 1] / 4)))
    if count - first < FEWEST_BINS or y[first] > y[count - 1] / 2:
        return None
    # The fluctuation grows with the distance, from a floor of noise.
    share = y[first:count] / y[count - 1]
    weights = np.sqrt(profile.samples[first:count]) / (share + 0.5)

    def gains_of(powers: tuple[int, ...]) -> Doubles:
        """Return the (powers, bins) weights that make each coefficient of the bins' means."""
        gains = np.zeros((len(powers), len(y)))
        gains[:, first:count] = (
            np.linalg.pinv(weights[:, None] * share[:, None] ** powers) * weights
        )
        return np.asarray(gains / y[count - 1])

    gains, curvature, _ = gains_of((1, 2, 4))
    bend = np.outer(curvature, gains @ along)
    if abs((bend * along).sum()) < _SIGNIFICANT * profile.mean_error(bend):
        gains = gains_of((1, 4))[0]
    shear = gains @ along
    if not (rate := float(np.linalg.norm(shear))):
        return None
    velocity, error = np.sqrt(viscosity * rate), profile.mean_error(np.outer(gains, shear / rate))
    return Friction(float(velocity), float(velocity * error / rate / 2), shear / rate)
