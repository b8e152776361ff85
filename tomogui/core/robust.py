"""Statistics that outliers barely move."""

from typing import Any

import numpy as np

from tomogui.core.arrays import Array


def robust_sigma(deviations: Array, axis: int | None = None, factor: float = 1.48) -> Any:
    """Return the standard deviation of normal `deviations` about zero, from their median size.

    The `factor` that makes this exact is 1.4826.
    """
    sizes = np.abs(deviations)
    return factor * (percentile(sizes, 50) if axis is None else np.median(sizes, axis=axis))


def percentile(values: Array, percent: Any) -> Any:
    """`numpy.percentile` of all values. NumPy sorts them several times quicker than it selects."""
    ordered = np.sort(values, axis=None)
    if not len(ordered) or np.isnan(ordered[-1]):
        return np.full(np.shape(percent), np.nan)[()]
    places = np.multiply(percent, (len(ordered) - 1) / 100)
    below, above = ordered[np.floor(places).astype(int)], ordered[np.ceil(places).astype(int)]
    return np.where(below < above, below + (above - below) * (places % 1), below)[()]
