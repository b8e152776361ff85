"""PNG, BMP and JPEG: one frame a file."""

from pathlib import Path
from typing import Any

import numpy as np

from tomogui.cameras.checks import checked_size
from tomogui.core.arrays import Array
from tomogui.formats.images.base import Recording, orientation_note

MAGIC = (b"\x89PNG", b"BM", b"\xff\xd8\xff")


def open_picture(path: Path) -> Recording:
    """Read the header."""
    with _opened(path) as picture:
        size = checked_size(picture.size)
        note = orientation_note(picture.getexif().get(274)) if "exif" in picture.info else ""
        coded_bytes = path.stat().st_size if picture.format == "JPEG" else None

    def read(frame: int) -> Array:
        with _opened(path) as picture:
            checked_size(picture.size)
            if picture.format == "PNG" and picture.mode in ("RGB", "RGBA"):
                import imagecodecs  # Pillow would drop the low byte of 16-bit colour.

                return np.asarray(imagecodecs.png_decode(path.read_bytes()))
            is_indexed = picture.mode in ("P", "PA", "CMYK")
            return np.asarray(picture.convert("RGB") if is_indexed else picture)

    return Recording(size, 1, read, note=note, coded_bytes=coded_bytes)


def _opened(path: Path) -> Any:
    """Open by the format's own class, so that our limit on size holds and not Pillow's."""
    from PIL import BmpImagePlugin, JpegImagePlugin, PngImagePlugin

    with path.open("rb") as file:
        first = file.read(1)
    kinds: dict[bytes, Any] = {
        b"\x89": PngImagePlugin.PngImageFile,
        b"B": BmpImagePlugin.BmpImageFile,
        b"\xff": JpegImagePlugin.JpegImageFile,
    }
    return kinds[first](path)
