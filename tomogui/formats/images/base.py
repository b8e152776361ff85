"""What every image format gives, and what several of them share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from tomogui.core.arrays import Array
from tomogui.core.errors import TomoguiError

MAX_FRAMES = 10_000_000


@dataclass(frozen=True)
class Recording:
    """The frames of one file. Any thread may read from it."""

    size: tuple[int, int]
    """Width and height."""
    count: int
    read: Callable[[int], Array]
    """Gives a frame: [row, column], or with a last axis of colours."""
    time_stamp: Callable[[int], float | None] = lambda frame: None
    """Gives the seconds on the camera's clock at which a frame was taken, where the file tells."""
    note: str = ""
    """What a user should know of how the file is read."""
    buffer_sizes: tuple[tuple[int, int], ...] = ()
    """Where the frames of several cameras take turns, the size of each frame of one turn."""
    coded_bytes: float | None = None
    """The mean length of a frame, where its coding may be lossy."""

    def size_of(self, frame: int) -> tuple[int, int]:
        """Return the width and height of one frame."""
        sizes = self.buffer_sizes or (self.size,)
        return sizes[frame % len(sizes)]


def orientation_note(tag: object) -> str:
    """Return the note on a TIFF or Exif orientation tag."""
    if not isinstance(tag, int) or not 2 <= tag <= 8:
        return ""
    shown = ("mirrored", "turned by 180°", "upside down", "transposed", "turned by 90°")
    shown_as = (*shown, "transposed", "turned by 270°")[tag - 2]
    return (
        f"has an orientation tag ({tag:d}), so viewers may show it {shown_as}. It is read as it is "
        "stored, without the tag, and the calibration must refer to that."
    )


def read_exactly(file: BinaryIO, offset: int, length: int) -> bytes:
    """Return bytes that a header promises, without allocating more than the file holds."""
    have = file.seek(0, 2)
    if offset < 0 or length < 0:
        raise TomoguiError("its header is damaged.")
    if offset + length > have:
        raise TomoguiError(f"is truncated: it has {have:,} bytes, and needs {offset + length:,}.")
    file.seek(offset)
    return file.read(length)


def unpack(content: bytes, bits: int, size: tuple[int, int]) -> Array:
    """Return an image of 8 or 16 bits, little-endian, or of 10 or 12, packed high bit first."""
    width, height = size
    if bits in (8, 16):
        return np.frombuffer(content, f"<u{bits // 8}", width * height).reshape(height, width)
    group = bits // np.gcd(bits, 8)  # bytes that hold a whole number of pixels
    data = np.frombuffer(content + bytes(-len(content) % group), np.uint8).reshape(-1, group)
    pixels = np.empty((len(data), group * 8 // bits), np.uint16)
    for index in range(pixels.shape[1]):
        byte, skipped = divmod(index * bits, 8)
        word = data[:, byte].astype(np.uint16) << 8 | data[:, byte + 1]
        pixels[:, index] = word >> (16 - bits - skipped) & (1 << bits) - 1
    return pixels.ravel()[: width * height].reshape(height, width)


def unpack_low_first(content: bytes, bits: int, size: tuple[int, int]) -> Array:
    """Return an image of 10 or 12 bits, packed low bit first."""
    group = bits // np.gcd(bits, 8)
    backwards = (content + bytes(-len(content) % group))[::-1]
    pixels = unpack(backwards, bits, (len(backwards) * 8 // bits, 1))[0, ::-1]
    return pixels[: size[0] * size[1]].reshape(size[::-1])
