"""The tables of an experiment, built from another tool's project or from calibration files."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from tomogui.cameras.base import Camera
from tomogui.cameras.field_of_view import rounded_grid, seen_part, suggest_grid, suggest_voxel
from tomogui.core.errors import TomoguiError
from tomogui.core.grid import Grid
from tomogui.core.limits import MAX_CAMERAS
from tomogui.experiment.framing import framed_camera
from tomogui.experiment.image_sequence import ImageSequence, blaming
from tomogui.experiment.projects import Project, read_project
from tomogui.experiment.rig_files import camera_pages
from tomogui.experiment.settings import Framing, Source
from tomogui.formats.calibration import dlt, proptv
from tomogui.formats.images import davis_set
from tomogui.formats.paths import (
    camera_folders,
    camera_patterns,
    find_files,
    in_natural_order,
    is_stray,
    pattern_for,
    patterns_like,
    resolve,
)
from tomogui.formats.text import read_text

Tables = dict[str, Any]


def project_tables(path: Path) -> Tables:
    """Return the experiment of another tool's project; its images need not be there."""
    project = read_project(path)
    tables: Tables = {"cameras": project.cameras}
    # DLT coefficients state no image size, so their box has to wait for the images.
    if not (path.is_file() and dlt.recognises(read_text(path))):
        cameras = [draft_camera(table, index, path) for index, table in enumerate(project.cameras)]
        tables = {"volume": _grid(project, cameras, path).model_dump(mode="json")} | tables
    if project.invert:
        tables["images"] = {"invert": True}
    if len(project.cameras[0].get("pages", ())) == 2:
        tables["double_frame"] = True
    return tables


def _grid(project: Project, cameras: Sequence[Camera], path: Path) -> Grid:
    if project.voxel is not None:
        faces = dict(zip("xyz", project.box.tolist(), strict=True))
        return Grid.parse(faces | {"voxel": project.voxel}, str(path))
    # OpenPTV bounds only x and z, and generously, so the cameras' common view does the rest.
    inner = suggest_grid(cameras)
    width = inner.high - inner.low
    around = np.stack([inner.low - 2 * width, inner.high + 2 * width], axis=1)
    is_given = np.isfinite(project.box).all(axis=1) & (project.box[:, 0] < project.box[:, 1])
    if not is_given.any():
        return inner
    low, high = seen_part(cameras, *np.where(is_given[:, None], project.box, around).T)
    return rounded_grid(low, high, suggest_voxel(cameras, (low + high) / 2))


def camera_files(paths: Sequence[Path]) -> list[Path]:
    """Return one file for each camera, from a choice that may include their companion files."""
    files: list[Path] = []
    for path in paths:
        if path.suffix.lower() == ".addpar":
            path = resolve(f"{path.stem}.ori", path.parent)
        elif path.name.lower().startswith("soloff"):
            path = (proptv.pair_of(path) or [path])[0]
        files.append(path.absolute())
    return in_natural_order(files)


def draft_sequence(
    table: Mapping[str, Any],
    index: int,
    folder: Path,
    double_frame: bool = False,
    invert: bool = False,
) -> ImageSequence:
    """Return the images of a camera's table, whether or not it has a calibration."""
    keys = {key: value for key, value in table.items() if key in Source.model_fields}
    try:
        source = Source.parse(keys, f"Camera {index + 1}")
    except TomoguiError as error:
        raise TomoguiError(str(error), f"cameras.{index}.{error.field}") from None
    return ImageSequence(source, folder, index, double_frame, invert)


def draft_camera(table: Mapping[str, Any], index: int, folder: Path) -> Camera:
    """Return the camera of a table, whether or not it has images."""
    size = None
    with suppress(TomoguiError):
        size = draft_sequence(table, index, folder).size
    with blaming(index, "calibration"):
        if not isinstance(table.get("calibration"), str):
            raise TomoguiError("it has no calibration. Choose a file, or make one under Calibrate.")
        parameters = resolve(str(table["parameters"]), folder) if table.get("parameters") else None
        framing = Framing.parse({key: table.get(key) for key in Framing.model_fields})
        return framed_camera(resolve(table["calibration"], folder), parameters, framing, size)


def assign_images(tables: Sequence[Tables], index: int, paths: Sequence[Path]) -> list[Tables]:
    """Return the cameras' tables with files for camera `index`, or with those of every camera.

    Cameras that have no images get those whose path differs by just the camera's number.
    """
    paths = in_natural_order(
        [path.absolute() for path in paths if not is_stray(path.name)] or list(paths)
    )
    if len(paths) == 1 and davis_set.manifest_of(paths[0]):
        pages = camera_pages(paths[0], len(tables)) if len(tables) > 1 else []
        own = {at: {"pages": each} for at, each in enumerate(pages)} or {index: {}}
        tables = [*tables, *[{}] * (index + 1 - len(tables))]
        return [
            each | {"images": str(paths[0])} | own[at] if at in own else each
            for at, each in enumerate(tables)
        ]
    if len(paths) == 1 and paths[0].is_dir():
        paths = camera_folders(paths[0])
        if len(paths) > 1 and len(tables) > 1 and len(paths) != len(tables):
            raise TomoguiError(
                f"{paths[0].parent}: holds {len(paths)} folders of images, for {len(tables)} "
                "cameras. Choose the folder of one camera."
            )
    files = find_files(paths[0]) if len(paths) == 1 else paths
    if len(paths) > 1 and all(path.is_dir() for path in paths):
        if len(paths) > MAX_CAMERAS:
            raise TomoguiError(f"An experiment has at most {MAX_CAMERAS} cameras. Drop fewer.")
        chosen: dict[int, Any] = dict(enumerate(map(str, paths)))
    elif patterns := camera_patterns(files, len(tables)):
        if len(tables) > 1 and len(patterns) != len(tables):
            raise TomoguiError(
                f"{files[0].parent}: holds the images of {len(patterns)} cameras, and the "
                f"experiment has {len(tables)}. Choose the files of one camera."
            )
        chosen = dict(enumerate(patterns))
    else:
        pattern = pattern_for(paths)
        alike = patterns_like(pattern, index, len(tables)) if isinstance(pattern, str) else []
        chosen = {at: each for at, each in enumerate(alike) if "images" not in tables[at]}
        chosen[index] = pattern
    tables = [*tables, *[{}] * (max(chosen) + 1 - len(tables))]
    return [
        each | ({"images": chosen[at]} if at in chosen else {}) for at, each in enumerate(tables)
    ]
