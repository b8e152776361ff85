"""Image files of every kind, told apart by content and read a frame at a time."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from os import PathLike
from pathlib import Path

import numpy as np

from tomogui.core.arrays import Array
from tomogui.core.errors import TomoguiError, TomoguiWarning
from tomogui.formats.images import (
    davis,
    davis_set,
    films,
    netpbm,
    pco,
    phantom,
    photron,
    pictures,
    tiff,
)
from tomogui.formats.images.base import MAX_FRAMES, Recording
from tomogui.formats.paths import find_files
from tomogui.formats.text import naming, reading


def read_image(path: str | PathLike[str], frame: int = 0) -> Array:
    """Return a frame of an image file as a 2-D array of the recorded counts.

    Parameters
    ----------
    path : path
        TIFF, PNG, BMP, JPEG, PGM, PPM, `.b16`, `.mraw`, `.cine`, `.im7`, `.set`, or a film in AVI,
        MP4, MOV or Matroska, told apart by content.
    frame : int
        Which of the file's frames, from 0.

    Returns
    -------
    ndarray
        `[row, column]`, as stored: an orientation tag is not applied, and gives a warning. A colour
        image gives the mean of its channels.

    Raises
    ------
    TomoguiError
        If the file is missing or damaged, or has no such frame.

    Examples
    --------
    >>> image = tomogui.read_image("scene/cam1/frame_000000.tif")
    >>> image.ndim, image.dtype.name
    (2, 'uint16')
    """
    path = Path(path)
    if note := open_recording(path).note:
        warnings.warn(f"{path}: {note}", TomoguiWarning, stacklevel=2)
    return read_pixels(path, frame)


def image_files(pattern: Path) -> list[Path]:
    """Return the files of a pattern or a folder, or those that DaVis's `.set` stands for."""
    if manifest := davis_set.manifest_of(pattern):
        return [manifest]
    if pattern.suffix.lower() == ".set" and pattern.with_suffix("").is_dir():
        return find_files(pattern.with_suffix("") / "*.im7")
    return find_files(pattern)


def read_time_stamp(path: Path, frame: int) -> float | None:
    """Return the seconds on the camera's clock at which a frame was taken, if that can be read."""
    with suppress(TomoguiError):
        recording = open_recording(path)
        with _decoding(path):
            return recording.time_stamp(frame) if frame < recording.count else None
    return None


def read_pixels(path: Path, frame: int) -> Array:
    """`read_image` for callers that pass the file's note on themselves."""
    recording = open_recording(path)
    if not 0 <= frame < recording.count:
        raise TomoguiError(
            f"{path}: has no frame {frame}. Choose one from 0 to {recording.count - 1}."
        )
    with _decoding(davis_set.manifest_of(path) or path):
        return _grey(recording.read(int(frame)))


def open_recording(path: Path) -> Recording:
    """Return the size and the number of a file's frames, from its header."""
    path = davis_set.manifest_of(path) or path
    with _decoding(path):
        status = path.stat()
        signature = (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        if path.suffix.lower() in photron.SUFFIXES:  # A film has no header to know it by.
            return _counted(photron.open_mraw(path.absolute()))
        return _counted(_open(path.absolute(), signature))


@lru_cache(maxsize=64)
def _open(path: Path, signature: tuple[int, ...]) -> Recording:
    if davis_set.manifest_of(path):
        return davis_set.open_set(path)
    with path.open("rb") as file:
        head = file.read(256)
    if head.startswith(tiff.MAGIC):
        return tiff.open_tiff(path)
    if head.startswith(pictures.MAGIC):
        return pictures.open_picture(path)
    if head.startswith(netpbm.MAGIC):
        return netpbm.open_netpbm(path)
    if head.startswith(pco.MAGIC):
        return pco.open_b16(path)
    if head.startswith(phantom.MAGIC):
        return phantom.open_cine(path)
    if films.recognises(head):
        return films.open_film(path)
    if davis.recognises(head, path):
        return davis.open_im7(path)
    if path.suffix.lower() == ".set":
        raise TomoguiError(f"{path}: needs the folder {path.stem} beside it, with its streams.")
    cause = "is not an image that tomogui knows" if head else "is empty"
    raise TomoguiError(
        f"{path}: {cause}. Use TIFF, PNG, BMP, JPEG, PGM, .b16, .mraw, .cine, .im7, .set, AVI, MP4 "
        "or MOV."
    )


def _counted(recording: Recording) -> Recording:
    if not 1 <= recording.count <= MAX_FRAMES:
        raise TomoguiError(f"claims {recording.count:,} frames; the limit is 1 to {MAX_FRAMES:,}.")
    return recording


@contextmanager
def _decoding(path: Path) -> Iterator[None]:
    with naming(path, "Copy or export the file again."), reading(path):
        try:
            yield
        except (TomoguiError, PermissionError):
            raise
        except Exception as error:  # Decoders fail on damaged files in every way there is.
            cause = str(error)[:120] or type(error).__name__
            raise TomoguiError(f"is truncated or damaged ({cause}).") from error


def _grey(pixels: Array) -> Array:
    if pixels.ndim == 3:
        colours = pixels[..., :3] if pixels.shape[2] >= 3 else pixels[..., :1]
        pixels = colours[..., 0]
        if not (colours == colours[..., :1]).all():
            mean = colours.mean(axis=2)
            pixels = (mean if pixels.dtype.kind == "f" else mean.round()).astype(pixels.dtype)
    kind = np.dtype(np.uint8) if pixels.dtype == bool else pixels.dtype.newbyteorder("=")
    return np.require(pixels.astype(kind, copy=False), requirements=["C", "W"])
