"""Writing the experiment file for a project of another tool, or for a set of calibrations."""

import warnings
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from tomogui.cameras.field_of_view import suggest_grid
from tomogui.core.errors import TomoguiError, TomoguiWarning
from tomogui.experiment.loading import load_experiment, save_tables
from tomogui.experiment.project_tables import Tables, camera_files, draft_camera, project_tables
from tomogui.experiment.rig_files import camera_pages
from tomogui.formats.paths import (
    camera_folders,
    camera_patterns,
    find_files,
    patterns_like,
    resolve,
)


def import_experiment(
    source: str | PathLike[str] | Sequence[str | PathLike[str]],
    out: str | PathLike[str],
    *,
    images: Sequence[str] = (),
    parameters: str | PathLike[str] | None = None,
    overwrite: bool = False,
) -> Path:
    """Write an experiment file for another tool's project, or for calibration files.

    Parameters
    ----------
    source : path or list of paths
        The project's main file or folder, or a calibration file for each camera.
    out : path
        The experiment file to write; it ends in `.toml`.
    images : list of str
        A pattern for each camera; or only the first's, if the others differ by a number; or one
        folder with the images of all.
    parameters : path, optional
        For `.ori` files: `ptv.par` or pyptv's YAML.
    overwrite : bool
        Replace `out` if it exists.

    Returns
    -------
    Path
        `out`. An experiment that does not load yet is written too, with a warning that says what
        it lacks.

    Examples
    --------
    >>> cameras = [f"scene/cam{number}.toml" for number in (1, 2, 3)]
    >>> tomogui.import_experiment(cameras, "three.toml", images=["scene/cam1/*.tif"]).name
    'three.toml'
    """
    paths = [Path(each) for each in ([source] if isinstance(source, str | PathLike) else source)]
    out, here = Path(out), Path.cwd()
    if out.suffix.lower() != ".toml":
        raise TomoguiError(f"{out}: an experiment file ends in .toml. Choose such a name.", "out")
    if any(resolve(str(path), here) == resolve(str(out), here) for path in paths):
        raise TomoguiError(f"{out}: is one of the files to import. Choose another name.", "out")
    if out.exists() and not overwrite:
        raise TomoguiError(f"{out}: exists. Choose another name, or add --overwrite.", "out")
    tables = project_tables(paths[0]) if len(paths) == 1 else _camera_tables(paths, parameters)
    cameras = tables["cameras"]
    for table, pattern in zip(cameras, _patterns(images, len(cameras)), strict=False):
        table["images"] = pattern
    if "volume" not in tables:
        grid = suggest_grid([draft_camera(each, at, here) for at, each in enumerate(cameras)])
        tables["volume"] = grid.model_dump(mode="json")
    save_tables({"volume": tables["volume"]} | tables, out, here)
    try:
        load_experiment(out)
    except TomoguiError as error:
        warnings.warn(f"{out} is written, but not complete. {error}", TomoguiWarning, stacklevel=2)
    return out


def _camera_tables(paths: list[Path], parameters: str | PathLike[str] | None) -> Tables:
    files = dict.fromkeys(camera_files([path])[0] for path in paths)  # in the order given
    shared = {"parameters": str(Path(parameters).absolute())} if parameters else {}
    return {"cameras": [{"calibration": str(file)} | shared for file in files]}


def _patterns(images: Sequence[str], count: int) -> Sequence[str | list[str]]:
    given = [images] if isinstance(images, str) else images
    paths = [resolve(str(each), Path.cwd()) for each in given]
    patterns: Sequence[str | list[str]] = [str(path) for path in paths]
    if len(paths) == 1 and camera_pages(paths[0], count):
        return [str(paths[0])] * count  # Loading shares DaVis's frames out.
    if len(paths) == 1:
        folders = camera_folders(paths[0]) if paths[0].is_dir() else []
        patterns = (
            camera_patterns(find_files(paths[0]), count)
            or [str(each) for each in folders if len(folders) > 1]
            or patterns_like(str(paths[0]), 0, count)
            or patterns
        )
    if len(patterns) not in (0, count):
        raise TomoguiError(
            f"images: there are {count} cameras and {len(patterns)} patterns. Give one for each "
            "camera, in quotes.",
            "images",
        )
    return patterns
