"""Square filters of a few pixels. Importing SciPy's would take longer than using them."""

import numpy as np

from tomogui.core.arrays import Array, Flags


def dilated(flags: Flags, reach: int = 1) -> Flags:
    """Tell which pixels have a flag within `reach` rows and columns."""
    for _ in range(reach):
        padded = np.pad(flags, 1)
        rows = padded[:-2] | padded[1:-1] | padded[2:]
        flags = rows[:, :-2] | rows[:, 1:-1] | rows[:, 2:]
    return flags


def box_sums(image: Array, side: int) -> Array:
    """Sum over a square of an odd side around each pixel. The image's edge goes on beyond it."""
    padded = np.pad(image, side // 2, mode="edge")
    rows = sum(padded[k : k + len(image)] for k in range(side))
    return np.asarray(sum(np.asarray(rows)[:, k : k + image.shape[1]] for k in range(side)))
