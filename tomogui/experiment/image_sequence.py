"""One camera's images, as its table in the experiment file selects them."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, lru_cache
from itertools import accumulate
from pathlib import Path
from zlib import crc32

import numpy as np

from tomogui.core.arrays import Array, Flags
from tomogui.core.errors import TomoguiError
from tomogui.experiment.frames import Frames, count_pages, in_exposure_order
from tomogui.experiment.settings import Flip, Source
from tomogui.formats.images import (
    image_files,
    open_recording,
    read_image,
    read_pixels,
    read_time_stamp,
)
from tomogui.formats.images.base import Recording
from tomogui.formats.paths import camera_patterns, resolve, without_headers
from tomogui.images.masks import inside
from tomogui.images.orientation import Orientation

_SMALL_IMAGE = 300_000  # pixels
_CHECKSUMS_KEPT = 64
_FLIPPED_AXES = {"none": (), "vertical": (0,), "horizontal": (1,), "both": (0, 1)}


@contextmanager
def blaming(camera: int, key: str) -> Iterator[None]:
    """Make an error name the camera, counted from 0, and point to its setting."""
    try:
        yield
    except TomoguiError as error:
        if (error.field or "").startswith("cameras."):
            raise
        key = "parameters" if error.field == "parameters" else key
        raise TomoguiError(f"Camera {camera + 1}: {error}", f"cameras.{camera}.{key}") from None


class ImageSequence:
    """Lists the files and reads one header; pixels are read when they are asked for."""

    def __init__(
        self, source: Source, folder: Path, camera: int, double_frame: bool, invert: bool = False
    ) -> None:
        self.source, self.camera, self._folder = source, camera, folder
        self.invert, self._double_frame = invert, double_frame
        self._checksums: dict[object, int | None] = {}
        self.orientation = Orientation(source.mirror, source.turn)
        with blaming(camera, "images"):
            self.files = _find(source, folder)
            if double_frame:
                self.files = in_exposure_order(self.files)
            pages = count_pages(self.files)
            first = self._first_recording()
        width, height = self._stored_size = first.size_of(source.pages[0] if source.pages else 0)
        self._buffer = len(first.buffer_sizes)
        """The frames after which the pages repeat, or zero."""
        if source.pages:
            if max(source.pages) >= (held := self._buffer or max(pages)):
                raise self._error(
                    "pages",
                    f"{self.files[0]} has {held} frames{' at a time' * bool(self._buffer)}, and so "
                    f"no page {max(source.pages)}. Pages count from 0.",
                )
            pages = [len(source.pages) * (n // held if self._buffer else 1) for n in pages]
        if source.stacked and height % 2:
            raise self._error("stacked", f"{height} rows cannot be two exposures. Unset `stacked`.")
        self.counts = [count * (1 + source.stacked) for count in pages]
        self.frames = Frames(self.files, self.counts)
        """An experiment replaces them with frames that are paired with the other cameras'."""
        self.lone_exposures: list[tuple[Path | None, int]] = []
        """The files and pages that an experiment of double frames has left out."""
        self.whole_size = (width, height // (1 + source.stacked))

    @property
    def holds_pairs(self) -> bool:
        """Whether each file, or each of DaVis's buffers, has two frames of this camera."""
        return set(self.counts) == {2} or (self._buffer > 0 and len(self.source.pages or ()) == 2)

    @property
    def crop(self) -> tuple[int, int, int, int]:
        """Left, top, width and height of the part that is used."""
        whole_width, whole_height = self.whole_size
        left, top, width, height = crop = self.source.crop or (0, 0, *self.whole_size)
        if left + width > whole_width or top + height > whole_height:
            raise self._error(
                "crop",
                f"the crop {list(crop)} reaches outside {self.files[0]}, which is {whole_width} × "
                f"{whole_height} pixels. Give left, top, width and height within it.",
            )
        return crop

    @property
    def size(self) -> tuple[int, int]:
        """Width and height of the crop, as it is turned."""
        return self.orientation.of_size(self.crop[2:])

    @cached_property
    def mask(self) -> Flags | None:
        """The pixels of the crop that are ignored in every frame, if any."""
        source, origin, size = self.source, self.crop[:2], self.crop[2:]
        is_fixed = bool(source.mask) and not self._mask_series
        if not (is_fixed or source.include or source.exclude):
            return None
        masked = inside(source.exclude, size, origin)
        if source.include:
            masked |= ~inside(source.include, size, origin)
        masked = self.orientation.of_image(masked)
        if is_fixed:
            masked |= self.file_mask(source.mask_flip, source.mask_invert)
        if masked.all():
            raise self._error("mask", "the mask hides the whole image. Leave some of it open.")
        return masked

    def mask_of(self, frame: int) -> Flags | None:
        """Return the pixels of the crop that are ignored in a frame, if any."""
        if not self._mask_series:
            return self.mask
        own = self.file_mask(self.source.mask_flip, self.source.mask_invert, frame)
        return own if self.mask is None else own | self.mask

    def file_mask(self, flip: Flip, invert: bool, frame: int = 0) -> Flags:
        """Return the pixels of the crop that the mask's image hides, if it is read in this way."""
        file, page = self.locate_mask(frame)
        black = np.flip(self._black_of(file or self.mask_files[0], page), _FLIPPED_AXES[flip])
        black = self._cropped(black) if black.shape[::-1] == self.whole_size else black
        return self.orientation.of_image(black != invert)

    @cached_property
    def mask_files(self) -> list[Path]:
        """The files of the mask's image, or of its series."""
        if not self.source.mask:
            return []
        pattern = resolve(self.source.mask, self._folder)
        files = without_headers(image_files(pattern)) or [pattern]
        return in_exposure_order(files) if self._double_frame else files

    def locate_mask(self, frame: int) -> tuple[Path | None, int]:
        """Return the file and page of a frame's own mask, if the masks are a series."""
        file, page = self.frames.locate(frame)
        if not (self._mask_series and file):
            return None, 0
        masks, starts = self._mask_series
        return masks.locate(starts[file] + page)

    @cached_property
    def _mask_series(self) -> tuple[Frames, dict[Path, int]] | None:
        """A mask for each recorded image, and the number of each image file's first."""
        if not (files := self.mask_files):
            return None
        with blaming(self.camera, "mask"):
            masks = Frames(files, count_pages(files))
        if len(masks) == sum(self.counts) > 1:
            self._black_of(files[0], 0)  # refuses another size at once
            return masks, dict(zip(self.files, accumulate(self.counts, initial=0), strict=False))
        if len(files) > 1:
            raise self._error(
                "mask",
                f"{self.source.mask}: there are {len(masks)} masks for {sum(self.counts)} images. "
                "Give one mask for all, or one for each.",
            )
        return None

    def read(self, frame: int) -> Array:
        """Return the crop of a frame, mirrored and turned as the camera's table says."""
        return self.orientation.of_image(self._cropped(self.read_whole(frame)))

    def read_whole(self, frame: int) -> Array:
        """Return a frame before it is cropped, with bright particles."""
        image = self._read_stored(frame)
        if not self.invert:
            return image
        # Every frame needs the same white, or the background would differ from frame to frame.
        return self._white - image if image.dtype.kind == "f" else ~image

    def time_stamp(self, frame: int) -> float | None:
        """Return the seconds on the camera's clock at which a frame was taken, if known."""
        file, page, _ = self._locate(frame)
        return read_time_stamp(file, page) if file else None

    def is_repeat(self, frame: int) -> bool:
        """Tell whether a frame's image is a copy of the one before, and not a blank one."""
        with suppress(TomoguiError):
            before, own = self._content(frame - 1), self._content(frame)
            return own is not None and before == own
        return False

    def _content(self, frame: int) -> int | None:
        """Return a checksum of a frame's pixels, or None if they are all alike."""
        key = (self.frames.locate(frame), self.stamp(frame))
        if key not in self._checksums:
            if len(self._checksums) > _CHECKSUMS_KEPT:
                self._checksums.clear()
            image = self._read_stored(frame)[1:]  # The first row may hold a time stamp.
            is_blank = not image.size or image.min() == image.max()
            self._checksums[key] = None if is_blank else crc32(image.data)
        return self._checksums.get(key)

    @cached_property
    def _white(self) -> float:
        with blaming(self.camera, "images"):
            first = read_pixels(self.files[0], 0)
        return float(first.max(initial=0, where=np.isfinite(first)))

    def _locate(self, frame: int) -> tuple[Path | None, int, int]:
        """Return a frame's file, its page there, and which half of a stacked page it is."""
        file, page = self.frames.locate(frame)
        page, half = divmod(page, 1 + self.source.stacked)
        if file and self.source.pages:
            buffer, own = divmod(page, len(self.source.pages))
            page = buffer * self._buffer + self.source.pages[own]
        return file, page, half

    def _read_stored(self, frame: int) -> Array:
        file, page, half = self._locate(frame)
        if file is None:
            raise self._error("images", f"frame {frame} is missing. Restore its file.")
        with blaming(self.camera, "images"):
            image = _recent_pixels(file, page, self.stamp(frame), self._stored_size)
        if image.shape[::-1] != self._stored_size:
            raise self._error(
                "images",
                f"{file}: its size is {size_text(image.shape[::-1])}, and that of the first image "
                f"{size_text(self._stored_size)}. Replace it, or narrow the pattern.",
            )
        rows = self.whole_size[1]
        return image[half * rows : (half + 1) * rows]

    def stamp(self, frame: int) -> tuple[int, int] | None:
        """Return what changes when a frame's file is written again."""
        with suppress(OSError):
            if file := self.frames.locate(frame)[0]:
                return (status := file.stat()).st_size, status.st_mtime_ns
        return None

    def _cropped(self, image: Array) -> Array:
        left, top, width, height = self.crop
        return image[top : top + height, left : left + width].copy() if self.source.crop else image

    def _first_recording(self) -> Recording:
        for file in self.files[:-1]:
            with suppress(TomoguiError):
                return open_recording(file)
        return open_recording(self.files[-1])

    def _black_of(self, path: Path, page: int) -> Flags:
        with blaming(self.camera, "mask"):
            image = read_image(path, page)
        if image.shape[::-1] not in (self.whole_size, self.crop[2:]):
            raise self._error(
                "mask",
                f"{path}: the mask is {size_text(image.shape[::-1])}, and the images are "
                f"{size_text(self.crop[2:])}. Save it at their size.",
            )
        is_lossy = path.suffix.lower() in (".jpg", ".jpeg")  # whose black is not quite zero
        return np.asarray(image <= (16 if is_lossy else 0))

    def _error(self, key: str, text: str) -> TomoguiError:
        return TomoguiError(f"Camera {self.camera + 1}: {text}", f"cameras.{self.camera}.{key}")


def _recent_pixels(file: Path, page: int, stamp: object, size: tuple[int, int]) -> Array:
    """Read an image. A small one is kept, since checks, learning and solving all ask for it."""
    if stamp is None or size[0] * size[1] > _SMALL_IMAGE:
        return read_pixels(file, page)
    return _kept_pixels(file, page, stamp).copy()


@lru_cache(maxsize=96)
def _kept_pixels(file: Path, page: int, stamp: object) -> Array:
    return read_pixels(file, page)


def size_text(size: tuple[int, ...]) -> str:
    """Return a width and a height in words."""
    return f"{size[0]} × {size[1]} pixels"


def _find(source: Source, folder: Path) -> list[Path]:
    files: list[Path] = []
    for text in [source.images] if isinstance(source.images, str) else source.images:
        pattern = resolve(text, folder)
        found = image_files(pattern)
        if not found:
            raise TomoguiError(f"{pattern}: no such image file exists. Check the path in `images`.")
        if each := camera_patterns(found, named_only=True):
            raise TomoguiError(
                f"{pattern}: holds the files of {len(each)} cameras. Give each camera its own, "
                f"as in {each[0]}."
            )
        files += without_headers(found)
    return files
