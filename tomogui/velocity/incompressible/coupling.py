"""What earlier instants add to the velocity: the detail between the particles.

The velocity is F + GP(y − F), for the measured vectors y and a forecast F. So the particles settle
all that they resolve, and F = 0 is the fit of one instant alone. A particle has shaped the forecast
around it, and cannot judge it. A few tracks, the judges, are therefore kept out of all forecasts.
"""

import numpy as np
from scipy.optimize import nnls

from tomogui.core.arrays import Array, Doubles, Flags
from tomogui.velocity.incompressible.forecast import Snapshot
from tomogui.velocity.incompressible.splines import Spline
from tomogui.velocity.incompressible.tuning import TUNING

_FORECASTS = 3
_MOST_JUDGES = 1 / 12
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Coupling:
    """The last instant's velocity, and how well each kind of forecast has done."""

    def __init__(self, count: int) -> None:
        self._share = min(TUNING.judges / max(count, 1), _MOST_JUDGES)
        self._last: tuple[Snapshot, float] | None = None
        self._drift = np.zeros((3, 4))
        self._equations = np.zeros((_FORECASTS + 1, _FORECASTS + 1))
        self._judged = 0.0

    def judges(self, tracks: Array) -> Flags:
        """Tell which tracks are judges, by a hash of their numbers."""
        return np.asarray(tracks.astype(np.uint64) * _GOLDEN < self._share * 2.0**64)

    def keep(self, snapshot: Snapshot, time: float) -> None:
        """Take the velocity of an instant, fitted without the judges."""
        if self._last and time > self._last[1]:
            self._drift *= TUNING.memory
            self._drift += snapshot.drift_equations(self._last[0], time - self._last[1])
        self._last = snapshot, time

    def forecasts(self, time: float) -> list[Spline]:
        """Return the forecasts, if there is an earlier instant."""
        if not self._last or time <= self._last[1]:
            return []
        drift = np.linalg.lstsq(self._drift[:, :3], self._drift[:, 3], rcond=1e-3)[0]
        return self._last[0].forecasts(time - self._last[1], drift.astype(float))

    def weigh(self, errors: Doubles, trust: Doubles) -> tuple[Doubles, float]:
        """Return the forecasts' weights, and the factor by which they lower the squared error.

        `errors` are the judges' when left out, `[judge, set, axis]`: of y, and of each forecast.
        The weights are not negative, add up to one at most, and are zero unless they clearly help.
        """
        if errors.shape[1] == 1:
            return np.zeros(0), 1.0
        own = np.einsum("nia,n,nja->ij", errors, trust, errors)
        self._equations = TUNING.memory * self._equations + own / (own[0, 0] + 1e-300)
        self._judged = max(self._judged, 3 * trust.sum())
        values, vectors = np.linalg.eigh(self._equations)
        root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
        weights = nnls(root[:, 1:], root[:, 0], maxiter=100)[0]
        weights /= max(weights.sum(), 1)
        left = np.square(root @ np.r_[1, -weights]).sum() / (self._equations[0, 0] + 1e-300)
        is_clear = (1 - left) * self._judged > TUNING.outlier and own[0, 0] > 0
        return (weights, max(left, 0.05)) if is_clear else (0 * weights, 1.0)
