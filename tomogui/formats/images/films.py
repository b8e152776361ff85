"""Films in AVI, MP4, MOV or Matroska, decoded by OpenCV's FFmpeg.

OpenCV seeks by the mean frame rate, and so misses where the rate varies. The time of every frame is
therefore listed first, without decoding, and a frame is known by its time.
"""

import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from tomogui.cameras.checks import checked_size
from tomogui.core.arrays import Array, Doubles
from tomogui.core.errors import TomoguiError
from tomogui.core.limits import MAX_CAMERAS
from tomogui.core.opencv import load_opencv
from tomogui.formats.images.base import MAX_FRAMES, Recording

_BOXES = (b"ftyp", b"moov", b"mdat", b"wide", b"free")  # with which MP4 and MOV begin
_MATROSKA = b"\x1a\x45\xdf\xa3"
_LOSSLESS = (b"FFV1", b"FFVH", b"HFYU", b"MPNG", b"PNG ")
_GREY_WORDS = b"Y1\0\x10"
_TOLERANCE = 0.01  # of a frame interval
_NEAR = 32  # frames ahead, which are reached sooner by decoding than by seeking


def recognises(head: bytes) -> bool:
    """Tell by the container's signature, so that FFmpeg is given no list of other files."""
    return head[8:12] == b"AVI " or head[4:8] in _BOXES or head.startswith(_MATROSKA)


def open_film(path: Path) -> Recording:
    """List the frames."""
    cv2 = _opencv()
    with _opened(path) as film:
        sides = film.get(cv2.CAP_PROP_FRAME_WIDTH), film.get(cv2.CAP_PROP_FRAME_HEIGHT)
        size, rate = checked_size(sides), film.get(cv2.CAP_PROP_FPS)
        codec, layout = (
            struct.pack("<I", int(film.get(code)) % 2**32)
            for code in (cv2.CAP_PROP_FOURCC, cv2.CAP_PROP_CODEC_PIXEL_FORMAT)
        )
        if not film.grab():
            raise TomoguiError("is truncated or damaged: it holds no frame.")
        first = _time(film)
    with path.open("rb") as file:
        is_avi, length = file.read(4) == b"RIFF", file.seek(0, 2)
    times = _packet_times(path, size[0] * size[1] if is_avi else None)
    stored = len(times)
    if is_avi:
        # It has only the times of decoding, so a frame carries that of a later packet.
        delay = int(np.searchsorted(times, first - _TOLERANCE / rate))
        times = np.append(times[delay:], times[-1] + np.arange(1, delay + 1) / rate)
    else:
        # A film that was cut without coding it anew begins with frames that are not shown.
        times -= times[-1] - _last_time(path, times[-1], rate)
        times = times[times > first - _TOLERANCE / rate]
    decoder = _Decoder(path, times, rate, is_deep=layout == _GREY_WORDS)
    layout = layout[::-1] if layout.endswith(b"Y") else layout  # if big-endian
    is_cut = layout.startswith(b"Y") and 8 < layout[3] <= 16 and not decoder.is_deep
    return Recording(
        size,
        len(times),
        decoder.read,
        lambda frame: float(times[frame]),
        f"has {layout[3]} bits, of which 8 are read. Save it as 16-bit TIFF." if is_cut else "",
        coded_bytes=None if codec.upper() in _LOSSLESS else length / stored,
    )


def _opencv() -> Any:
    return load_opencv("Reading a film")


def _capture(path: Path, *options: int) -> Any:
    cv2 = _opencv()
    film = cv2.VideoCapture(str(path), cv2.CAP_FFMPEG, [cv2.CAP_PROP_N_THREADS, 1, *options])
    if not film.isOpened():
        raise TomoguiError("is truncated or damaged, or coded in a way that FFmpeg does not know.")
    film.set(cv2.CAP_PROP_ORIENTATION_AUTO, 1)  # as players show it
    return film


@contextmanager
def _opened(path: Path, *options: int) -> Iterator[Any]:
    film = _capture(path, *options)
    try:
        yield film
    finally:
        film.release()


def _time(film: Any) -> float:
    return float(film.get(_opencv().CAP_PROP_POS_MSEC) / 1000)


def _packet_times(path: Path, raw_length: int | None) -> Doubles:
    """Return the seconds of each stored frame. Those of `raw_length` or more are uncompressed."""
    cv2 = _opencv()
    with _opened(path, cv2.CAP_PROP_FORMAT, -1) as packets:
        stated, length = int(packets.get(cv2.CAP_PROP_FRAME_COUNT)), packets.read()[1].size
        # An uncompressed film of its full length lacks no frame, and is too large to read through.
        if raw_length and length % raw_length == 0 and 0 < stated * length <= path.stat().st_size:
            return np.arange(stated) / float(packets.get(cv2.CAP_PROP_FPS))
        times = [_time(packets)]
        while len(times) <= MAX_FRAMES and packets.grab():
            times.append(_time(packets))
    return np.unique(times)


def _last_time(path: Path, latest: float, rate: float) -> float:
    """Return the time of the last frame that is shown, which is no later than `latest`."""
    for start in _starts(latest, rate):
        with _opened(path) as film:
            if start:
                film.set(_opencv().CAP_PROP_POS_FRAMES, start)
            if times := [_time(film) for _ in iter(film.grab, False)]:
                return max(times)
    return latest


def _starts(time: float, rate: float) -> Iterator[int]:
    """Yield ever earlier places to seek to, for a frame at `time`. The last is zero."""
    margin = 0
    while (start := round(time * rate) - margin) > 0:
        yield start
        margin = 4 * margin + 2
    yield 0


class _Cursor:
    """An open film, and the frame that it has decoded last."""

    def __init__(self) -> None:
        self.frame = -1
        self.film: Any = None


@lru_cache(maxsize=MAX_CAMERAS)
def _cursors_of(decoder: "_Decoder") -> tuple[Any, list[_Cursor]]:
    """The films that were read last stay open, so that the next frame needs no seeking.

    Each does so in two places, since two blocks of frames are computed at once.
    """
    return threading.Lock(), [_Cursor(), _Cursor()]


@dataclass(frozen=True, eq=False)
class _Decoder:
    path: Path
    times: Doubles
    rate: float
    is_deep: bool

    def read(self, frame: int) -> Array:
        lock, cursors = _cursors_of(self)
        with lock:
            near = [own for own in cursors if own.film and 0 <= frame - own.frame <= _NEAR]
            cursor = max(near, key=lambda own: own.frame, default=cursors[0])
            cursors.sort(key=lambda own: own is cursor)
            if not near:
                self._go_before(cursor, frame)
            while cursor.frame < frame and self._advance(cursor):
                pass
            is_read, pixels = cursor.film.retrieve() if cursor.frame == frame else (False, None)
            if not is_read:
                cursor.film = None
                raise TomoguiError(f"is truncated or damaged: frame {frame} cannot be decoded.")
            return np.asarray(pixels)

    def _go_before(self, cursor: _Cursor, frame: int) -> None:
        cv2 = _opencv()
        options = (cv2.CAP_PROP_CONVERT_RGB, int(not self.is_deep))
        for start in takewhile(bool, _starts(self.times[frame], self.rate)):
            cursor.film = cursor.film or _capture(self.path, *options)
            cursor.film.set(cv2.CAP_PROP_POS_FRAMES, start)
            cursor.frame = len(self.times)
            if self._advance(cursor) and cursor.frame <= frame:
                return
        cursor.film, cursor.frame = _capture(self.path, *options), -1

    def _advance(self, cursor: _Cursor) -> bool:
        if not cursor.film.grab():
            return False
        if time := _time(cursor.film):
            cursor.frame = int(np.searchsorted(self.times, time - _TOLERANCE / self.rate))
        else:  # the first frame, or one that the decoder has held back to the end
            cursor.frame += 1
        return True
