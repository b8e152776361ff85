"""Aligning the axes to a wall or a body: the cameras and the stored results move together."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
from scipy.spatial.transform import Rotation

from tomogui.analysis.coordinates import FromWall, wall_axes
from tomogui.batch.numbering import series_files
from tomogui.cameras.photogrammetric import rotation_xyz
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step, finish
from tomogui.core.settings import Settings, setting
from tomogui.experiment.loading import Experiment, load_experiment, loaded, save_tables
from tomogui.experiment.settings import SolidSettings
from tomogui.formats.calibration.native import save_camera
from tomogui.formats.frame_file import load_result, read_summary, write_frame_file
from tomogui.formats.solids_file import read_solids, write_solids
from tomogui.formats.velocity_file import load_velocity, read_velocity_summary, write_velocity_file
from tomogui.solids.base import Solid, Solids
from tomogui.solids.plane import Plane
from tomogui.workflows.solids.motion import RigidMotion


class AlignmentSettings(Settings):
    """To what the axes are aligned."""

    solid: int = setting(1, "Which of the solids, from 1.", ge=1)
    normal: Literal["x", "y", "z"] | None = setting(
        None, "The axis that a wall's normal becomes. By default the nearest.", title="Normal along"
    )


@dataclass(frozen=True)
class Aligned:
    """The new experiment, and where each folder of results now is."""

    experiment: Experiment
    folders: dict[Path, Path]


def aligning(
    experiment: Experiment, out: Path, results: Sequence[Path], settings: AlignmentSettings
) -> Job[Aligned]:
    """The job of `align`. The experiment file is written last."""
    if settings.solid > len(experiment.solids):
        raise TomoguiError(
            f"solid: the experiment has {len(experiment.solids) or 'no'} [[solids]], so there is "
            f"no solid {settings.solid} to align the axes to. Add a wall or a body.",
            "solid",
        )
    out = out.absolute()
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise TomoguiError(f"{out}: is not empty. Choose a new folder.", "out")
    folders = _targets(results, out)
    solids, index = _as_measured(experiment.solids, list(folders)), settings.solid - 1
    motion = _motion_to(solids[index], experiment.settings.solids[index], settings.normal)
    for source, target in folders.items():
        yield from _moving(source, target, motion)

    tables, grid = experiment.settings.tables(), motion.grid(experiment.grid)
    for number, (table, camera) in enumerate(
        zip(tables["cameras"], experiment.cameras, strict=True)
    ):
        table["calibration"] = str(out / "cameras" / f"cam{number + 1}.toml")
        table.pop("parameters", None)
        save_camera(motion.camera(camera, grid), table["calibration"])
    for table, own, solid in zip(tables["solids"], experiment.settings.solids, solids, strict=True):
        table |= _placement(solid, own, motion)
    tables["volume"] = grid.model_dump(mode="json")
    tables.pop("truth", None)  # It is in the old axes.
    save_tables(tables, out / "experiment.toml", experiment.folder)
    return Aligned(load_experiment(out / "experiment.toml"), folders)


def align(
    experiment: Experiment | str | PathLike[str],
    out: str | PathLike[str],
    results: Sequence[str | PathLike[str]] | str | PathLike[str] = (),
    *,
    solid: int = 1,
    normal: str | None = None,
) -> Experiment:
    """Align the axes to a wall or a body, as `tomogui align` does. No image is read.

    Parameters
    ----------
    experiment : Experiment or path
        It has `[[solids]]`.
    out : path
        A new folder, for `experiment.toml`, its cameras, and the moved results.
    results : path or list of paths
        Folders of frames or of fields, or what `tomogui run` wrote. They are not changed.
    solid : int
        Which solid, from 1. A wall becomes the plane through the origin, and a body gives the
        axes of its own file.
    normal : {"x", "y", "z"}, optional
        The axis that a wall's normal becomes. By default the nearest.

    Returns
    -------
    Experiment
        The one in `out`.

    Examples
    --------
    >>> wall = {"point": [0, 0, -0.7], "normal": [0.02, 0, 1]}
    >>> tilted = tomogui.load_experiment("scene/experiment.toml").with_settings(solids=[wall])
    >>> tomogui.align(tilted, "aligned", ["tracks", "fields"]).settings.solids[0].normal
    (0.0, 0.0, 1.0)
    """
    settings = AlignmentSettings.parse({"solid": solid, "normal": normal})
    folders = [results] if isinstance(results, str | PathLike) else results
    job = aligning(loaded(experiment), Path(out), list(map(Path, folders)), settings)
    return finish(job).experiment


def _targets(results: Sequence[Path], out: Path) -> dict[Path, Path]:
    folders: dict[Path, Path] = {}
    for given in results:
        inner = (given / name for name in ("frames", "fields", "velocity"))
        found = [
            folder
            for folder in (given, *filter(Path.is_dir, inner))
            if series_files(folder, "frame") or series_files(folder, "velocity")
        ]
        if not found:
            raise TomoguiError(f"{given}: holds no frames and no fields. Give a folder of either.")
        for folder in (each for each in found if each not in folders):
            name = folder.resolve().name
            is_taken = out / name in (*folders.values(), out / "cameras")
            folders[folder] = out / (f"{name}_{len(folders) + 1}" if is_taken else name)
    return folders


def _as_measured(declared: Solids, folders: Sequence[Path]) -> Solids:
    """Prefer the walls that the results were measured with, which tracking may have refined."""
    stored = read_solids(folders[0]) if folders else Solids()
    if [type(each) for each in stored] != [type(each) for each in declared]:
        return declared
    pairs = zip(stored, declared, strict=True)
    return Solids(tuple(own if isinstance(own, Plane) else other for own, other in pairs))


def _motion_to(solid: Solid, table: SolidSettings, axis: str | None) -> RigidMotion:
    if not isinstance(solid, Plane):
        back = rotation_xyz(np.radians(table.turn)).T
        return RigidMotion(back, -back @ table.move)
    nearest = FromWall(solid).component
    rotation = wall_axes(solid.normal, nearest)
    if axis and (wanted := "xyz".index(axis)) != nearest:  # A quarter turn about the third axis.
        rotation[[wanted, nearest]] = rotation[nearest].copy(), -rotation[wanted]
    return RigidMotion(rotation, -(solid.point @ solid.normal) * rotation @ solid.normal)


def _placement(solid: Solid, table: SolidSettings, motion: RigidMotion) -> dict[str, Any]:
    if isinstance(solid, Plane):
        values = {"point": motion.points(solid.point), "normal": motion.vectors(solid.normal)}
    else:
        turned = Rotation.from_matrix(motion.rotation @ rotation_xyz(np.radians(table.turn)))
        with warnings.catch_warnings(action="ignore"):  # At a right angle, many angles serve.
            angles = turned.as_euler("XYZ", degrees=True)
        values = {"turn": angles, "move": motion.points(np.array(table.move))}
    return {key: (value.round(9) + 0).tolist() for key, value in values.items()}


def _moving(source: Path, target: Path, motion: RigidMotion) -> Job[None]:
    """Each file keeps its origin, so that no batch takes it for a result of the new cameras."""
    frames, fields = series_files(source, "frame"), series_files(source, "velocity")
    for done, path in enumerate(frames.values()):
        yield Step("Moving the frames", done, len(frames))
        origin = read_summary(path).origin
        write_frame_file(motion.frame(load_result(path)), target / path.name, origin)
    for done, path in enumerate(fields.values()):
        yield Step("Moving the fields", done, len(fields))
        if (field := load_velocity(path)).statistics:
            raise TomoguiError(f"{path}: is an average. Align what it was made from instead.")
        origin = read_velocity_summary(path).origin
        write_velocity_file(motion.field(field), target / path.name, origin)
    write_solids(target, read_solids(source).moved(motion.rotation, motion.translation))
