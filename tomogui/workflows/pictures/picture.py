"""A 3-D picture or movie of a folder of results."""

from collections.abc import Iterator
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from PIL.Image import Image

from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, finish
from tomogui.core.settings import Settings, setting
from tomogui.formats.atomic import atomic_path
from tomogui.formats.movies import MOVIE_SUFFIXES, saving_movie
from tomogui.rendering.render import rendering
from tomogui.rendering.scene import Scene
from tomogui.rendering.viewpoint import Viewpoint
from tomogui.workflows.pictures.results import FlowResults
from tomogui.workflows.pictures.scenes import SceneMaker
from tomogui.workflows.pictures.settings import PictureSettings

STILL_KINDS = {".png": "PNG", ".jpg": "JPEG", ".tif": "TIFF"}

_TURN_PICTURES, _TURN_RATE, _TIME_RATE = 120, 20, 10
_DOTS_PER_INCH = 300


class Shot(Settings):
    """From where a picture is taken, and its size."""

    size: tuple[int, int] = setting((2400, 1600), "Width and height.", unit="px")
    azimuth: float = setting(Viewpoint.azimuth, "Around the upright axis.", unit="°")
    elevation: float = setting(Viewpoint.elevation, "Above the level.", unit="°", ge=-90, le=90)
    zoom: float = setting(1.0, "1 shows the whole box.", gt=0, le=100)
    shift: tuple[float, float] = setting((0.0, 0.0), "Right and down, in heights of the picture.")
    up: Literal["y", "z"] = setting("y", "The upright axis.")

    def viewpoint(self) -> Viewpoint:
        """Return all but the size."""
        return Viewpoint(self.azimuth, self.elevation, self.zoom, self.shift, self.up)


def saving_still(
    scene: Scene, viewpoint: Viewpoint, size: tuple[int, int], path: Path
) -> Job[Path]:
    """Write one picture, whose kind is that of the extension."""
    picture = yield from rendering(scene, viewpoint, size)
    with atomic_path(path) as temporary:
        options = {"quality": 95} if path.suffix.lower() == ".jpg" else {}
        picture.save(
            temporary, STILL_KINDS[path.suffix.lower()], dpi=(_DOTS_PER_INCH,) * 2, **options
        )
    return path


def saving_turn(scene: Scene, viewpoint: Viewpoint, size: tuple[int, int], path: Path) -> Job[Path]:
    """Write a movie that goes once around a scene."""
    angles = (viewpoint.azimuth + 360 * n / _TURN_PICTURES for n in range(_TURN_PICTURES))
    pictures = (finish(rendering(scene, replace(viewpoint, azimuth=at), size)) for at in angles)
    return saving_movie(pictures, _TURN_PICTURES, path, _TURN_RATE)


def picturing(
    results: FlowResults, out: Path, frame: int | None, options: dict[str, Any]
) -> Job[Path]:
    """The job of `save_picture`."""
    if out.suffix.lower() not in (*STILL_KINDS, *MOVIE_SUFFIXES):
        kinds = ", ".join((*STILL_KINDS, *MOVIE_SUFFIXES))
        raise TomoguiError(f"{out}: is no kind of picture. End the name in one of {kinds}.", "out")
    shot = Shot.parse({key: value for key, value in options.items() if key in Shot.model_fields})
    if not all(16 <= side <= 16_000 for side in shot.size):
        raise TomoguiError("size: each side should be 16 to 16,000 pixels.", "size")
    settings = PictureSettings.parse(
        {k: v for k, v in options.items() if k not in Shot.model_fields}
    )
    maker, viewpoint = SceneMaker(results), shot.viewpoint()
    scene = yield from maker.making(results.best_number if frame is None else frame, settings)
    if settings.color not in (maker.quantities or [settings.color]):
        raise TomoguiError(f"color: the field has no {settings.color}. Choose another.", "color")
    if out.suffix.lower() in STILL_KINDS:
        return (yield from saving_still(scene, viewpoint, shot.size, out))
    if frame is not None or len(results.numbers) == 1:
        return (yield from saving_turn(scene, viewpoint, shot.size, out))

    def through_time() -> Iterator[Image]:
        for number in results.numbers:
            yield finish(rendering(finish(maker.making(number, settings)), viewpoint, shot.size))

    return (yield from saving_movie(through_time(), len(results.numbers), out, _TIME_RATE))


def save_picture(
    folder: str | PathLike[str],
    out: str | PathLike[str],
    frame: int | None = None,
    *,
    fields: str | PathLike[str] | None = None,
    **settings: Any,
) -> Path:
    """Draw tracks, vortices, streamlines or vectors in 3-D, as `tomogui picture` does.

    Parameters
    ----------
    folder : path
        A folder of frames or of fields, one velocity file, or what `tomogui run` wrote.
    out : path
        A picture (`.png`, `.jpg`, `.tif`), or a movie (`.mp4`, `.avi`, `.gif`, `.webp`, `.apng`).
    frame : int, optional
        The instant. A movie plays through time without it, and goes around the box with it.
    fields : path, optional
        The velocity fields of the frames, if they are not in `folder`.
    **settings
        The keys of a picture, such as `surface="lambda2"`, `size=(1200, 800)` in pixels or
        `azimuth=60` in degrees.

    Returns
    -------
    Path
        The file that was written.

    Raises
    ------
    TomoguiError
        If the folder holds no results, or a setting is unknown or out of range.

    Examples
    --------
    >>> tomogui.save_picture("frames", "particles.png", size=(600, 400)).name
    'particles.png'
    """
    results = FlowResults.in_folder(Path(folder), Path(fields) if fields else None)
    return finish(picturing(results, Path(out), frame, settings))
