"""Calibration files: our own, and those of other tools, told apart by content."""

import re
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import Any, cast

from tomogui.cameras.base import Camera
from tomogui.core.errors import TomoguiError
from tomogui.formats.calibration import (
    anipose,
    davis,
    dlt,
    myptv,
    native,
    opencv,
    openlpt,
    openptv,
    proptv,
)
from tomogui.formats.calibration.native import save_camera as save_camera
from tomogui.formats.paths import resolve
from tomogui.formats.text import naming, read_text, split_rows, without_titles
from tomogui.formats.trees import MAX_SETTINGS_BYTES

_REMEDY = "Check that the file is whole, or export it again."
_RIG_FORMATS = (davis, anipose, dlt)
"""Their files hold several cameras. Each has `recognises`, `cameras` and `parse`."""


def load_camera(
    path: str | PathLike[str],
    parameters: str | PathLike[str] | None = None,
    size: tuple[int, int] | None = None,
) -> Camera:
    """Read a calibration of tomogui or of another tool: DaVis, OpenPTV, OpenCV, DLTdv and more.

    Parameters
    ----------
    path
        The file, whose kind is told by its content. Where it holds several cameras, as those of
        DaVis, DLTdv and anipose do, ``Calibration.xml#2`` is camera 2.
    parameters
        OpenPTV's ``ptv.par``, or pyptv's YAML.
    size
        The image's width and height in pixels, for files that do not state them.

    Returns
    -------
    Camera
        Its ``project`` maps (N, 3) points in mm to (N, 2) pixels: column, row.

    Raises
    ------
    TomoguiError
        If the file is missing, damaged or of no known kind.

    Examples
    --------
    >>> camera = tomogui.load_camera("scene/cam1.toml")
    >>> camera.project([[0, 0, 0], [1, 0, 0]]).shape
    (2, 2)
    """
    path, number = located(Path(path))
    with naming(path, _REMEDY):
        camera: Camera | None = opencv.read_packed(path)
        if camera is None:
            text = read_text(path, MAX_SETTINGS_BYTES)
            if rig := _rig_format(text):
                camera = rig.parse(text, path, _chosen(list(rig.cameras(text)), path, number), size)
            elif number is not None:
                raise TomoguiError(f"{path}: holds one camera. Leave out #{number}.")
            else:
                camera = _parse(text, path, Path(parameters) if parameters else None, size)
        return replace(cast(Any, camera), size=size) if size and not camera.size else camera


def located(path: Path) -> tuple[Path, int | None]:
    """Return the file that a path means, which may be a project's folder, and any `#camera`."""
    number = None
    if not path.exists() and (match := re.fullmatch(r"(.+)#(\d{1,6})", path.name)):
        path, number = resolve(match[1], path.parent), int(match[2])
    return davis.calibration_of(path), number


def camera_paths(path: Path) -> list[Path]:
    """Return a path for each camera of a file or a project of a kind that holds several."""
    file, number = located(path)
    with suppress(TomoguiError):
        if number is None and (rig := _rig_format(text := read_text(file, MAX_SETTINGS_BYTES))):
            return [file.with_name(f"{file.name}#{each}") for each in sorted(rig.cameras(text))]
    return []


def _rig_format(text: str) -> ModuleType | None:
    return next((each for each in _RIG_FORMATS if each.recognises(text)), None)


def _chosen(numbers: list[int], path: Path, number: int | None) -> int:
    if not numbers:
        raise TomoguiError("holds no camera.")
    if number is None and len(numbers) == 1:
        return numbers[0]
    if number is None or number not in numbers:
        raise TomoguiError(
            f"{path}: holds the cameras {', '.join(map(str, sorted(numbers)))}. Name one, as in "
            f"{path.name}#{min(numbers)}, or import the file as a project."
        )
    return number


def _parse(text: str, path: Path, parameters: Path | None, size: tuple[int, int] | None) -> Camera:
    if native.recognises(text):
        return native.parse(text, path)
    if opencv.recognises(text):
        return opencv.parse(text, path)
    if "<MarkTable" in text or "<RawPos" in text:
        raise TomoguiError(
            f"{path}: holds the marks of DaVis, and no camera. Fit cameras to them under "
            "Calibrate, or with `tomogui calibrate`."
        )
    rows = split_rows(text)
    if openlpt.recognises(rows):
        return openlpt.parse(rows, path)
    if myptv.recognises(rows):
        return myptv.parse(rows, path, size)
    numbers = without_titles(rows)
    count = sum(len(row.fields) for row in numbers)
    if count in openptv.ORI_NUMBERS or path.suffix.lower() == ".ori":
        return openptv.parse(numbers, path, parameters)
    if count == len(proptv.POWERS) or path.name.lower().startswith("soloff"):
        return proptv.read(path)
    cause = "is no calibration that tomogui knows" if rows else "is empty"
    raise TomoguiError(
        f"{path}: {cause}. Choose a camera file of tomogui, DaVis, OpenPTV (.ori), OpenLPT, "
        "MyPTV, proPTV, OpenCV, DLTdv or anipose."
    )
