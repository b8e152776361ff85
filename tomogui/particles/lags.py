"""Cameras that expose later than the others, and rows that a rolling shutter reads in turn.

A late view shows a particle further along its path, by the lag times its velocity. The lags are
fitted to the shifts that the spots ask for, in as far as neither a move of the particle nor a
smooth error of the calibration explains those.
"""

from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.particles.tuning import TUNING

_SIGNIFICANCE = 6.0  # standard deviations
_LEAST_SHIFT = 0.02  # pixels


class Lags(NamedTuple):
    """In frame intervals."""

    delays: Doubles
    """Each camera's, after those that agree."""
    readout: float = 0.0
    """From the sensor's first row to its last."""

    def __bool__(self) -> bool:
        return bool(self.delays.any() or self.readout)

    def offsets(self, rows: Array, velocities: Array) -> Doubles:
        """Return by how many pixels the spots `[camera, particle, column or row]` are off.

        `rows` run from −½ to ½ down each sensor, and `velocities` are those in the images.
        """
        return np.asarray((self.delays[:, None] + self.readout * rows)[..., None] * velocities)


def improved_lags(
    lags: Lags, shifts: Array, rows: Array, velocities: Array, terms: Doubles, jacobians: Doubles
) -> tuple[Lags, Doubles]:
    """Return the lags that spots ask for by their `shifts`, and a field `[axis, term, camera]`.

    That field is the smooth part of the change of their offsets, which the disparity has held.
    Arrays are as in `Lags.offsets`, and `terms` are those of a field at each particle.
    """
    cameras, count = rows.shape
    free = np.linalg.svd(jacobians.reshape(-1, 3))[0][:, 3:].reshape(cameras, 2, -1)
    projector = np.linalg.solve(terms.T @ terms + 1e-3 * np.eye(terms.shape[1]), terms.T)
    by_camera = velocities @ free
    causes = np.r_[by_camera, np.einsum("cn,cnk->nk", rows, by_camera)[None]]
    both = np.r_[causes, (shifts @ free).sum(axis=0)[None]]
    both = (both - terms @ (projector @ both)).reshape(cameras + 2, -1)
    causes, asked = both[:-1], both[-1]
    # Where the flow is too smooth to tell a lag, the disparity serves as well.
    inverse = np.linalg.inv(causes @ causes.T + np.eye(cameras + 1) * (count * 1e-4 + 1))
    change = inverse @ (causes @ asked)
    values = np.r_[lags.delays, lags.readout] + change
    distances = np.abs(np.subtract.outer(values[:-1], values[:-1]))
    reference = int(np.minimum(distances, TUNING.least_lag).sum(axis=1).round(2).argmin())
    contrasts = np.eye(cameras + 1)
    contrasts[:-1, reference] -= 1
    values = contrasts @ values
    errors = (asked - change @ causes).std() * np.sqrt(np.diag(contrasts @ inverse @ contrasts.T))
    # The noise of the velocities alone can pass for a delay that moves the spots by very little.
    spreads = np.r_[causes[:-1].std(axis=1) + 1e-9, np.inf]
    sure = np.maximum(_SIGNIFICANCE * errors, _LEAST_SHIFT / spreads)
    was_known = np.r_[lags.delays, lags.readout] != 0
    least = np.where(was_known, TUNING.least_lag / 2, sure.clip(TUNING.least_lag))
    # A delay of several pixels shows only a small part of itself at first, but beyond doubt.
    least[:-1] = np.minimum(least, 2 * sure)[:-1]
    values = np.where(np.abs(values) > least, values, 0)
    improved = Lags(values[:-1], float(values[-1]))
    moves = improved.offsets(rows, velocities) - lags.offsets(rows, velocities)
    return improved, (projector @ moves).transpose(2, 1, 0)
