"""The friction velocity of a profile from a wall.

Beside a wall without slip, U = a y + b y² + c y⁴ + …: the pressure gradient gives b, and the
Reynolds stress c. That is fitted up to y⁺ = 7, and u_τ = √(ν a). No logarithmic law is assumed,
so it holds for laminar flow too.
"""

from typing import NamedTuple

import numpy as np

from tomogui.analysis.profiles import Profile
from tomogui.core.arrays import Doubles

SUBLAYER = 7.0
FEWEST_BINS = 4
_POWERS = np.array([1, 2, 4])


class Friction(NamedTuple):
    """The friction velocity and its error, in mm/s."""

    velocity: float
    error: float
    direction: Doubles
    """The unit vector of the wall's shear, in the profile's components."""


def friction_of(profile: Profile, normal: int, viscosity: float) -> Friction | None:
    """Return the friction, or None if too few bins lie in the viscous sublayer."""
    y, along = profile.centroid, profile.raw_mean * (np.arange(3) != normal)
    # The first bin beyond the sublayer, by the slope of the line from the wall to each bin. That
    # slope falls short of the wall's by up to 7%.
    plus = np.sqrt(1.07 * y * np.linalg.norm(along, axis=1) / viscosity)
    count = int(np.count_nonzero(np.minimum.accumulate(plus[::-1]) <= SUBLAYER))
    if count < FEWEST_BINS or y[0] > y[count - 1] / 2:
        return None
    # The fluctuation grows with the distance, from a floor of noise.
    share = y[:count] / y[count - 1]
    weights = np.sqrt(profile.samples[:count]) / (share + 0.5)
    gains = np.zeros(len(y))
    gains[:count] = np.linalg.pinv(weights[:, None] * share[:, None] ** _POWERS)[0] * weights
    gains /= y[count - 1]
    shear = gains @ along
    if not (rate := float(np.linalg.norm(shear))):
        return None
    velocity, error = np.sqrt(viscosity * rate), profile.mean_error(np.outer(gains, shear / rate))
    return Friction(float(velocity), float(velocity * error / rate / 2), shear / rate)
