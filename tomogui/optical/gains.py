"""Unknown gains of sources and detectors, as random effects on a table of log intensities.

A gain adds one number to a row or a column. With Z the matrix that does so, W the weights and λ
the variance of the noise over that of a log gain, the best gains for residuals r are

    g = (ZᵀWZ + λ)⁻¹ ZᵀW r.

They are linear in r, so they leave the fit: its cost becomes ½ ‖R √W r‖², where R is the
symmetric root of I − √W Z (ZᵀWZ + λ)⁻¹ Zᵀ √W. This is variable projection (Golub and Pereyra 1973).
"""

import numpy as np

from tomogui.core.arrays import Doubles

_LEAST_RIDGE = 1e-9  # Raising all sources and lowering all detectors changes nothing.


class Gains:
    """The gains of a table `[source, detector]` with these weights. `ridge` is λ."""

    def __init__(self, weights: Doubles, ridge: float) -> None:
        self._weights, self._roots = weights, np.sqrt(weights)
        self.ridge = ridge = max(ridge, _LEAST_RIDGE)
        by_source, by_detector = np.diag(weights.sum(axis=1)), np.diag(weights.sum(axis=0))
        values, vectors = np.linalg.eigh(np.block([[by_source, weights], [weights.T, by_detector]]))
        is_seen = values > _LEAST_RIDGE * values[-1]
        totals, vectors = values[is_seen] + ridge, vectors[:, is_seen]
        self._inverse = vectors / totals @ vectors.T
        self._shrink = vectors / (totals + np.sqrt(ridge * totals)) @ vectors.T

    def fitted(self, residuals: Doubles) -> Doubles:
        """Return Z g, the part of the residuals that gains explain."""
        return _spread(self._weights * residuals, self._inverse)

    def whitened(self, tables: Doubles) -> Doubles:
        """Return R √W times each table."""
        return self._roots * (tables - _spread(self._weights * tables, self._shrink))


def _spread(tables: Doubles, matrix: Doubles) -> Doubles:
    """Return Z · matrix · Zᵀ times each table."""
    sums = np.concatenate([tables.sum(axis=-1), tables.sum(axis=-2)], axis=-1)
    sources, detectors = np.split(sums @ matrix, 2, axis=-1)
    return np.asarray(sources[..., None] + detectors[..., None, :])
