"""Writing pictures as a movie: MP4 or AVI, or an animated GIF, WebP or PNG."""

import shutil
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, TYPE_CHECKING

import numpy as np

from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step
from tomogui.core.limits import require_memory
from tomogui.core.opencv import load_opencv
from tomogui.formats.atomic import atomic_path

if TYPE_CHECKING:
    from PIL.Image import Image

MOVIE_SUFFIXES = (".mp4", ".avi", ".gif", ".webp", ".apng")

# H.264 needs the system's own coder, since x264 is under the GPL. Browsers play VP9 as well.
_CODECS = {".mp4": ("avc1", "vp09"), ".avi": ("MJPG",)}


def check_movie_path(path: Path) -> None:
    """Refuse a name that says no kind of movie."""
    if path.suffix.lower() not in MOVIE_SUFFIXES:
        kinds = ", ".join(MOVIE_SUFFIXES)
        raise TomoguiError(f"{path.name}: is no kind of movie. End the name in one of {kinds}.")


def saving_movie(pictures: Iterable["Image"], count: int, path: Path, rate: float) -> Job[Path]:
    """Write `count` RGB pictures, at the size of the first, to play at `rate` a second."""
    check_movie_path(path)
    rest = iter(pictures)
    first = next(rest)
    size = (first.width - first.width % 2, first.height - first.height % 2)  # as encoders want
    frames = (
        (each if each.size == first.size else each.resize(first.size)).crop((0, 0, *size))
        for each in chain([first], rest)
    )
    if path.suffix.lower() in _CODECS:
        yield from _write_video(frames, count, path, size, rate)
    else:
        require_memory(8.0 * count * size[0] * size[1], "This movie", "Save it as .mp4.")
        with atomic_path(path) as temporary, temporary.open("wb") as file:
            yield from _write_animation(frames, count, file, path.suffix.lower(), rate)
    return path


def _write_animation(
    frames: Iterator["Image"], count: int, file: IO[bytes], suffix: str, rate: float
) -> Job[None]:
    kept = []
    for frame in frames:
        kept.append(frame.quantize() if suffix == ".gif" else frame)
        yield Step("Saving the movie", len(kept), count)
    kind = {".gif": "GIF", ".webp": "WEBP", ".apng": "PNG"}[suffix]
    options = {"duration": round(1000 / rate), "loop": 0, "quality": 92}
    kept[0].save(file, kind, save_all=True, append_images=kept[1:], **options)


def _write_video(
    frames: Iterator["Image"], count: int, path: Path, size: tuple[int, int], rate: float
) -> Job[None]:
    """Write frame by frame, so that memory does not grow."""
    cv2, suffix = load_opencv("Saving a video"), path.suffix.lower()
    # OpenCV takes the container from the name.
    with atomic_path(path) as temporary, TemporaryDirectory(prefix="tomogui-") as folder:
        named = str(Path(folder, f"video{suffix}"))
        for codec in _CODECS[suffix]:
            writer = cv2.VideoWriter(named, cv2.VideoWriter.fourcc(*codec), rate, size)
            if writer.isOpened():
                break
        else:
            raise TomoguiError(
                f"{path}: no coder takes a video of this size. Choose a smaller one."
            )
        try:
            for done, frame in enumerate(frames, 1):
                writer.write(np.ascontiguousarray(np.asarray(frame)[..., ::-1]))
                yield Step("Saving the movie", done, count)
        finally:
            writer.release()
        # It reports no failure, such as a full disk.
        if cv2.VideoCapture(named).get(cv2.CAP_PROP_FRAME_COUNT) != count:
            raise TomoguiError(f"{folder}: the video was cut short. Free some space there.")
        shutil.copyfile(named, temporary)
