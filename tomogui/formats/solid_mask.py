"""The mask of a box's solid regions: a stack of images, or a NumPy array."""

import math
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from tomogui.core.arrays import Array, Flags
from tomogui.core.errors import TomoguiError
from tomogui.formats.images import open_recording, read_image

MAX_CELLS = 512**3


def read_solid_mask(path: Path) -> Flags:
    """Return `[z, y, x]`, true where the file is zero. A single image holds for every z."""
    if path.suffix.lower() == ".npy":
        cells = _array(path)
    else:
        recording = open_recording(path)
        _check_size(path, recording.count * recording.size[0] * recording.size[1])
        cells = np.array([read_image(path, page) != 0 for page in range(recording.count)])
    if cells.dtype.kind == "f" and np.isnan(cells).any():
        raise TomoguiError(
            f"{path}: the mask holds NaN. Make it 0 in solids, and 1 elsewhere.", "mask"
        )
    is_solid = np.asarray(cells == 0).reshape(-1, *cells.shape[-2:])
    if is_solid.all():
        raise TomoguiError(
            f"{path}: the mask is solid all over. Make it black in solids alone.", "mask"
        )
    return is_solid


def _array(path: Path) -> Array:
    try:
        # Even mapping a file counts against a cap on memory, so its header is judged first.
        with path.open("rb") as file:
            is_first = npy.read_magic(file) == (1, 0)
            header = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(file)
        _check_size(path, math.prod(header[0]))
        cells = np.load(path, mmap_mode="r", allow_pickle=False)
    except TomoguiError:
        raise
    except (OSError, ValueError, EOFError) as error:
        cause = getattr(error, "strerror", None) or "it is no array of numbers"
        raise TomoguiError(
            f"{path}: cannot be read as a mask: {cause}. Check the file.", "mask"
        ) from None
    if (
        not isinstance(cells, np.ndarray)
        or cells.ndim not in (2, 3)
        or cells.dtype.kind not in "biuf"
        or not cells.size
    ):
        raise TomoguiError(
            f"{path}: is no mask. Save an array of numbers, indexed [z, y, x].", "mask"
        )
    return cells


def _check_size(path: Path, cells: int) -> None:
    if cells > MAX_CELLS:
        message = f"{path}: the mask has {cells:,} cells, and the limit is {MAX_CELLS:,}."
        raise TomoguiError(
            f"{message} Save it at a lower resolution: it is stretched over the box.", "mask"
        )
