"""DaVis's `.im7`. Its frames run camera by camera, each with its one or two exposures."""

import mmap
import re
import struct
import zlib
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from tomogui.cameras.checks import checked_size
from tomogui.core.arrays import Array
from tomogui.core.errors import TomoguiError
from tomogui.core.limits import require_memory
from tomogui.formats.images.base import Recording, read_exactly

MOST_FRAMES = 1024
"""Of one buffer."""

_HEADER = struct.Struct("<hhhhiiii")
_START = 256
_PIXEL_TYPES = {-2: "u1", -3: "<f4", -4: "<u2", -5: "<f8", -6: "<i4", -21: "<i4"}
_PLAIN, _IMX, _ZLIB, _TWELVE_BITS, _LZ4 = 0, 1, 2, 3, 20
_ATTRIBUTE_BYTES = 2**18
_MOST_LZ4_RATIO = 256


def recognises(head: bytes, path: Path) -> bool:
    """Tell by the name or, since the format has no signature, by a plausible header."""
    if len(head) < _START:
        return bool(head) and path.suffix.lower() == ".im7"
    version, _, kind, sparse, _, _, depth, _ = _HEADER.unpack_from(head)
    is_plausible = 0 <= version < 8 and kind in _PIXEL_TYPES and (sparse, depth) == (0, 1)
    return is_plausible or path.suffix.lower() == ".im7"


def open_im7(path: Path) -> Recording:
    """Read the header."""
    with path.open("rb") as file:
        head = read_exactly(file, 0, _START)
    _, packing, kind, sparse, width, height, depth, count = _HEADER.unpack_from(head)
    if kind not in _PIXEL_TYPES or sparse or depth != 1:
        raise TomoguiError("holds no camera images, or its header is damaged.")
    size = checked_size((width, height))
    if count > MOST_FRAMES:
        raise TomoguiError(f"claims {count:,} frames; the limit in such a file is {MOST_FRAMES}.")
    pixel = np.dtype(_PIXEL_TYPES[kind])
    length = width * height * pixel.itemsize

    def read(frame: int) -> Array:
        if packing == _PLAIN:
            with path.open("rb") as file:
                pixels = np.frombuffer(read_exactly(file, _START + frame * length, length), pixel)
        elif packing == _IMX:
            pixels = _read_imx(path, frame, width * height)
        elif packing == _ZLIB and kind != -2:
            pixels = np.frombuffer(_read_zlib(path, frame, length), pixel)
        elif packing == _TWELVE_BITS and kind == -4:
            pixels = _read_twelve_bits(path, frame, size)
        elif packing == _LZ4:
            content = _read_lz4(path, count * length)
            pixels = np.frombuffer(content, pixel, width * height, frame * length).copy()
        else:
            return _read_with_lvpyio(path, frame)
        return pixels.reshape(height, width)

    return Recording(size, count, read, lambda frame: _exposure_time(path, frame))


def _exposure_time(path: Path, frame: int) -> float | None:
    """Return the buffer's time plus the delay of the frame's pulse, from the attributes."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        # The attributes follow the pixels, and a mask of any length may follow them.
        if (at := content.rfind(b"AcqTimeSeries%d=" % frame)) < 0:
            return None
        attributes = content[max(at - _ATTRIBUTE_BYTES, 0) : at + _ATTRIBUTE_BYTES]
    pattern = rb"AcqTime(Series|)%d=([-+]?[\d.]+(?:e[-+]?\d+)?) ?(s|ms|ns|)" % frame
    times, units = re.findall(pattern, attributes), {b"s": 1, b"ms": 1e-3, b"ns": 1e-9}
    seconds = {name: float(value) * units.get(unit, 1e-6) for name, value, unit in times}
    return sum(seconds.values()) if b"Series" in seconds else None


def _read_twelve_bits(path: Path, frame: int, size: tuple[int, int]) -> Array:
    """Four pixels fill three words, low bits first. What is left of a row stands in whole words."""
    width, height = size
    packed = width // 4 * 3
    length = 2 * (packed + width % 4) * height
    with path.open("rb") as file:
        content = read_exactly(file, _START + frame * length, length)
    words = np.frombuffer(content, "<u2").reshape(height, -1)
    a, b, c = (words[:, first:packed:3] for first in range(3))
    fours = np.stack([a, a >> 12 | b << 4, b >> 8 | c << 8, c >> 4], axis=2) & 0xFFF
    return np.hstack([fours.reshape(height, width // 4 * 4), words[:, packed:]])


def _read_imx(path: Path, frame: int, area: int) -> Array:
    content = np.fromfile(path, np.uint8, offset=_START)
    preview = 2 + int(content[0]) * int(content[1])
    return from_imx(content[preview:], frame * area, area)


def from_imx(stream: Array, skipped: int, count: int) -> Array:
    """Return `count` words of a stream in IMX packing, after the first `skipped`."""
    from tomogui.formats.images._imx import unpack_imx

    if 2 * len(stream) >= skipped + count:
        words = np.empty(count, np.uint16)
        if unpack_imx(np.require(stream, requirements="W"), skipped, words):
            return words
    raise TomoguiError("is truncated: it ends within a frame.")


def _read_lz4(path: Path, length: int) -> bytes:
    with path.open("rb") as file:
        (packed,) = struct.unpack("<q", read_exactly(file, _START, 8))
        return from_lz4(read_exactly(file, _START + 8, packed), length)


def from_lz4(block: bytes, length: int) -> bytes:
    """Return the `length` bytes of a raw LZ4 block."""
    from imagecodecs import lz4_decode

    if length <= _MOST_LZ4_RATIO * len(block):
        require_memory(length, "Unpacking it", "Export the images from DaVis as TIFF.")
        if len(content := bytes(lz4_decode(block, out=length))) == length:
            return content
    raise TomoguiError("is truncated: it ends within a frame.")


def _read_zlib(path: Path, frame: int, length: int) -> bytes:
    with path.open("rb") as file:
        (packed,) = struct.unpack("<i", read_exactly(file, _START, 4))
        rest = read_exactly(file, _START + 4, packed)
    stream = zlib.decompressobj()
    for _ in range(frame + 1):
        content, rest = stream.decompress(rest, length), stream.unconsumed_tail
        if len(content) < length:
            raise TomoguiError(f"is truncated: it ends within frame {frame}.")
    return content


def _read_with_lvpyio(path: Path, frame: int) -> Array:
    try:
        lvpyio: Any = import_module("lvpyio")
    except ImportError:
        raise TomoguiError(
            f"{path}: is packed in a way that only LaVision's own library reads. Install that with "
            "`pip install lvpyio`, or export the images from DaVis as TIFF."
        ) from None
    return np.asarray(lvpyio.read_buffer(str(path))[frame].components["PIXEL"].planes[0])
