"""Whether the cameras shake, and by how much that moves the whole volume.

Of four cameras' eight image shifts, three look like a move of all particles. The other five are the
cameras' alone, and tell how large those three are likely to be.
"""

from collections.abc import Iterable

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.tracking.tuning import TUNING


def volume_jitter(shifts: Iterable[Doubles], jacobians: Doubles) -> Doubles:
    """Return the variance in voxels² along each axis; zero if the cameras stand still.

    `shifts` are each frame's `[camera, column or row]`, and `jacobians` are pixels per voxel.
    """
    slopes = jacobians.reshape(-1, 3)
    whole = [own.ravel() for own in shifts if np.isfinite(own).all()]
    if len(whole) < 2:
        return np.zeros(3)
    own = np.array(whole) @ np.linalg.svd(slopes)[0][:, 3:]
    variance = float(own.var(axis=0, ddof=1).mean())
    by_axis = np.diag(np.linalg.pinv(slopes.T @ slopes))
    return np.asarray(by_axis * variance * (variance > TUNING.vibration**2))
