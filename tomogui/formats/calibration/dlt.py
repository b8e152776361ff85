"""The 11 coefficients of the direct linear transformation, as DLTdv and easyWand write them.

u = (L1 x + L2 y + L3 z + L4) / (L9 x + L10 y + L11 z + 1), and v likewise from L5 to L8. There is
a column for each camera. Pixels count from 1, as in MATLAB.
"""

import warnings
from pathlib import Path

import numpy as np

from tomogui.cameras.pinhole import PinholeCamera
from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError, TomoguiWarning
from tomogui.formats.text import Row, split_rows, without_titles

_COEFFICIENTS = 11
_FROM_ONE = np.array([[1.0, 0, -1], [0, 1, -1], [0, 0, 1]])


def recognises(text: str) -> bool:
    """Tell whether a text is a table of that shape."""
    rows = _rows(text)
    widths = {len(row.fields) for row in rows}
    return len(rows) == _COEFFICIENTS and len(widths) == 1 and all(r.is_numeric for r in rows)


def cameras(text: str) -> dict[int, Doubles]:
    """Return each camera's coefficients by its number."""
    return dict(enumerate(np.array([row.numbers() for row in _rows(text)]).T, 1))


def parse(text: str, path: Path, number: int, size: tuple[int, int] | None) -> PinholeCamera:
    """Return a camera. Whether its rows count from the top shows in its handedness."""
    from tomogui.cameras.fitting.projective import pinhole_of

    matrix = _FROM_ONE @ np.append(cameras(text)[number], 1).reshape(3, 4)
    if not np.abs(matrix).max() < 1e12 or np.linalg.matrix_rank(matrix[:, :3]) < 3:
        raise TomoguiError(f"column {number} holds no DLT coefficients of a camera.")
    if np.linalg.det(matrix[:, :3]) > 0:
        return pinhole_of(matrix)
    if size is None:
        raise TomoguiError(
            f"{path}: counts rows from the bottom, as DLTdv 7 and older do, so it needs the "
            "images' height. Choose the images first, or give `size`."
        )
    warnings.warn(
        f"{path}: is taken to count rows from the bottom, as DLTdv 7 and older do. If instead the "
        "cameras look through a mirror or the axes are left-handed, set `mirror = true` and "
        "`turn = 180` for them.",
        TomoguiWarning,
        stacklevel=2,
    )
    return pinhole_of(np.array([[1, 0, 0], [0, -1, size[1] - 1], [0, 0, 1]]) @ matrix)


def _rows(text: str) -> list[Row]:
    return without_titles(split_rows(text[:20_000]))
