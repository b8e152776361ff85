"""Phantom's `.cine`."""

import struct
from functools import cache
from pathlib import Path
from typing import BinaryIO

import numpy as np

from tomogui.cameras.checks import checked_size
from tomogui.core.arrays import Array
from tomogui.core.errors import TomoguiError
from tomogui.formats.images.base import Recording, read_exactly, unpack

MAGIC = b"CI,\0"

_FILE_HEADER = struct.Struct("<4xH14xIIII")
_BITMAP_HEADER = struct.Struct("<4xiiHHI")
_JPEG = 1
_SETUP_LENGTH_AT = 142
_FLIPS_AT, _TURN_AT = 756, 884  # in the set-up
_TIMES_BLOCK = 1002
_PACKED_BITS = {256: 10, 1024: 12}


def open_cine(path: Path) -> Recording:
    """Read the headers."""
    with path.open("rb") as file:
        head = read_exactly(file, 0, _FILE_HEADER.size)
        compression, count, bitmap_at, setup_at, index_at = _FILE_HEADER.unpack(head)
        bitmap = read_exactly(file, bitmap_at, _BITMAP_HEADER.size)
        setup = _read_setup(file, setup_at, index_at)
    # Older set-ups end sooner.
    flips_columns, flips_rows = struct.unpack_from("<II", setup.ljust(_TURN_AT, b"\0"), _FLIPS_AT)
    turn = int.from_bytes(setup[_TURN_AT : _TURN_AT + 4], "little", signed=True)
    width, height, _, depth, packing = _BITMAP_HEADER.unpack(bitmap)
    size = checked_size((width, height))
    if compression == _JPEG or depth not in (8, 16, 24, 48) or packing not in (0, *_PACKED_BITS):
        raise TomoguiError(f"{path}: is compressed or damaged. Save it again as Cine Raw or TIFF.")
    pointer = struct.Struct("<q" if head[6] else "<I")  # Version 0 has short offsets.
    if index_at + count * pointer.size > path.stat().st_size:
        raise TomoguiError(f"is truncated: it is too short for its {count:,} frames.")
    colours = 3 if depth > 16 else 1
    bits = _PACKED_BITS.get(packing, depth // colours)

    def read(frame: int) -> Array:
        with path.open("rb") as file:
            (at,) = pointer.unpack(
                read_exactly(file, index_at + frame * pointer.size, pointer.size)
            )
            (note_length,) = struct.unpack("<I", read_exactly(file, at, 4))
            (length,) = struct.unpack("<I", read_exactly(file, at + note_length - 4, 4))
            stored_width = length * 8 // (bits * height)  # Rows may be padded to four bytes.
            if not 0 <= stored_width - width * colours < 4:
                raise TomoguiError(f"frame {frame} is damaged.")
            content = read_exactly(file, at + note_length, length)
        pixels = unpack(content, bits, (stored_width, height))[:, : width * colours]
        if bits == 10:
            pixels = _linear_counts()[pixels]
        # Only packed frames are stored from the top.
        down, across = 1 if bool(packing) != bool(flips_rows) else -1, -1 if flips_columns else 1
        return pixels.reshape(height, width, colours)[::down, ::across]

    @cache
    def times() -> Array | None:
        with path.open("rb") as file:
            return _read_times(file, setup_at + len(setup), index_at, count) if setup else None

    def time_stamp(frame: int) -> float | None:
        return None if (known := times()) is None else float(known[frame])

    note = (
        f"asks viewers to turn it by {turn}°. It is read without that, so set `turn` if the "
        "calibration refers to the turned image."
    )
    return Recording(size, count, read, time_stamp, note if turn else "")


def _read_setup(file: BinaryIO, setup_at: int, index_at: int) -> bytes:
    if setup_at + _SETUP_LENGTH_AT + 2 > index_at:
        return b""
    (length,) = struct.unpack("<H", read_exactly(file, setup_at + _SETUP_LENGTH_AT, 2))
    return read_exactly(file, setup_at, length)


def _read_times(file: BinaryIO, at: int, index_at: int, count: int) -> Array | None:
    """Return each frame's seconds since 2020, from the tagged blocks that follow the set-up."""
    while at + 8 <= index_at:
        length, kind = struct.unpack("<IH", read_exactly(file, at, 6))
        if kind == _TIMES_BLOCK and length == 8 + 8 * count:
            # Seconds since 1970 with 32 binary places, of which a double would drop a third.
            ticks = np.frombuffer(read_exactly(file, at + 8, 8 * count), "<u4").reshape(-1, 2)
            return np.asarray(ticks[:, 1] - 1_577_836_800.0 + ticks[:, 0] / 2**32)
        if length < 8:
            break
        at += length
    return None


def _linear_counts() -> Array:
    """Undo the Rec. 709 curve that squeezes 12 bits, black at 64 and white at 4064, into 10."""
    signal = (np.arange(1024) - 64) / 950
    light = np.where(signal < 0.081, signal / 4.5, (np.abs(signal + 0.099) / 1.099) ** (1 / 0.45))
    counts = np.where(signal > 1, 4095, np.ceil(64 + 4000 * light - 1e-9))
    return counts.astype(np.uint16)
