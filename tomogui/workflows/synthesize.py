"""Writing a synthetic scene as an ordinary experiment with its truth."""

import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any
from uuid import uuid4

from tomogui.core.arrays import Array
from tomogui.core.errors import TomoguiError, TomoguiWarning
from tomogui.core.jobs import Job, Step, finish
from tomogui.experiment.loading import (
    Experiment,
    ExperimentSettings,
    load_experiment,
    save_experiment,
)
from tomogui.formats.atomic import PARTIAL_SUFFIX
from tomogui.formats.calibration import save_camera
from tomogui.formats.settings_file import (
    holds_settings,
    load_settings,
    refuse_replacing,
    save_settings,
)
from tomogui.formats.stl import write_stl
from tomogui.formats.tables import write_table
from tomogui.solids.mesh import Mesh
from tomogui.solids.plane import Plane
from tomogui.synthetic.scene import Frame, SyntheticScene
from tomogui.synthetic.settings import SceneSettings as SceneSettings
from tomogui.synthetic.settings import scene_preset

EXPERIMENT_FILE = "experiment.toml"
SCENE_FILE = "scene.toml"
_SHIFTS_FILE = "truth/shifts.csv"
_BODY_FILE = "truth/body.stl"

# All that a scene writes beside its settings, and so all that replacing one may remove.
_OWN_FILES = (
    EXPERIMENT_FILE,
    "cam[0-9].toml",
    "cam[0-9][0-9].toml",
    "cam[0-9]*/frame_[0-9][0-9][0-9][0-9][0-9][0-9].tif",
    "truth/[0-9]*.csv",
    _SHIFTS_FILE,
    _BODY_FILE,
)


def synthesize(
    folder: str | PathLike[str],
    scene: str | PathLike[str] | SceneSettings | None = None,
    *,
    preset: str | None = None,
    overwrite: bool = False,
    **settings: Any,
) -> Experiment:
    """Write a synthetic recording with its truth, as an ordinary experiment.

    Parameters
    ----------
    folder : path
        Receives the experiment, the calibrations, the images and the truth.
    scene : path, optional
        A scene.toml to start from.
    preset : {"example", "laboratory", "flawed", "wall", "cylinder", "published"}, optional
        A named scene to start from, in place of a file.
    overwrite : bool
        Replace the scene that the folder holds.
    **settings
        Single settings of the scene, such as `size` (voxels), `voxel` (mm), `ppp`, `frames`,
        `shift` (voxels per frame), `defocus` (px) or `seed`.

    Returns
    -------
    Experiment
        Its results are scored against the truth.

    Raises
    ------
    TomoguiError
        If a setting is unknown or out of range, or other files are in the way.

    Examples
    --------
    >>> made = tomogui.synthesize("made", size=(40, 30, 10), count=25, frames=3, defocus=0.5)
    >>> made.frame_count, len(made.cameras), made.grid.size
    (3, 4, (40, 30, 10))
    """
    chosen = choose_scene(folder, scene, preset, settings)
    return finish(synthesis(chosen, Path(folder), overwrite))


def choose_scene(
    folder: str | PathLike[str],
    source: str | PathLike[str] | SceneSettings | None,
    preset: str | None,
    changes: dict[str, Any],
) -> SceneSettings:
    """Return the settings of a scene file or of a preset, with some of them changed."""
    if source is None:
        return scene_preset(preset or "default").changed(changes)
    if preset is not None:
        raise TomoguiError("A scene file and a preset exclude each other. Give one of them.")
    if isinstance(source, SceneSettings):
        return source.changed(changes)
    settings = load_settings(Path(source), SceneSettings).changed(changes)
    refuse_replacing(Path(source), Path(folder, SCENE_FILE), settings)
    return settings


def synthesis(
    settings: SceneSettings, folder: Path, overwrite: bool = False, warn: bool = True
) -> Job[Experiment]:
    """Write the scene. The folder changes only once all of it is there."""
    scene = SyntheticScene(settings)
    keeps_file = holds_settings(folder / SCENE_FILE, settings)  # It may be this run's input.
    _check_folder(folder, overwrite, keeps_file)
    total = settings.motion.frames * len(scene.cameras)
    saturated = 0.0
    with _staged(folder) as stage:
        _check_space(scene, stage)
        yield Step("Making images", 0, total)
        for frame in scene.frames():
            for done, image in enumerate(_write_frame(scene, frame, stage), 1):
                saturated = max(saturated, scene.saturated_share(image))
                yield Step("Making images", frame.number * len(scene.cameras) + done, total)
        if settings.flaws.shake:
            _write_shifts(scene, stage / _SHIFTS_FILE)
        if isinstance(scene.solid, Mesh):
            write_stl(stage / _BODY_FILE, scene.solid)
        for number, camera in enumerate(scene.cameras, 1):
            save_camera(camera, stage / f"cam{number}.toml")
        save_experiment(_experiment_settings(scene), stage / EXPERIMENT_FILE, folder=stage)
        if not keeps_file:
            save_settings(settings, stage / SCENE_FILE)
    for message in scene.warnings(saturated) if warn else ():
        warnings.warn(message, TomoguiWarning, stacklevel=2)
    return load_experiment(folder / EXPERIMENT_FILE)


def holds_scene(folder: Path) -> bool:
    """Tell whether a synthetic scene was written into this folder."""
    return (folder / SCENE_FILE).is_file() and (folder / "truth").is_dir()


def example_experiment(folder: Path) -> Job[Experiment]:
    """Write the built-in example. It is computed, so the program ships no images."""
    return synthesis(scene_preset("example").changed({"frames": 6}), folder, overwrite=True)


def _write_frame(scene: SyntheticScene, frame: Frame, folder: Path) -> Iterator[Array]:
    """Write the truth, then each image, which it yields."""
    import tifffile

    header, rows = ["x", "y", "z", "intensity"], frame.particles.round(9).tolist()
    if scene.settings.motion.frames > 1:
        header += ["track", "u", "v", "w", "ax", "ay", "az"]
        parts = zip(
            rows, frame.tracks.tolist(), scene.motion_of(frame).round(9).tolist(), strict=True
        )
        rows = [[*row, track, *motion] for row, track, motion in parts]
    write_table(folder / "truth" / f"{frame.number}.csv", header, rows)
    for number, image in enumerate(scene.images(frame), 1):
        (folder / f"cam{number}").mkdir(exist_ok=True)
        tifffile.imwrite(folder / f"cam{number}" / f"frame_{frame.number:06d}.tif", image)
        yield image


def _write_shifts(scene: SyntheticScene, path: Path) -> None:
    rows = (
        [frame, camera + 1, *scene.laboratory.shift(frame, camera)]
        for frame in range(scene.settings.motion.frames)
        for camera in range(len(scene.cameras))
    )
    write_table(path, ["frame", "camera", "column", "row"], rows)


def _experiment_settings(scene: SyntheticScene) -> ExperimentSettings:
    settings, recording = scene.settings, scene.settings.recording
    tables: dict[str, Any] = {"volume": scene.grid, "truth": "truth"}
    known: dict[str, Any] = {}
    if recording.disclose:
        known = {
            "background": recording.background,
            "noise": scene.dark_noise,
            "spot_sigma": (scene.spot_sigma, scene.spot_sigma),
            "gain": 1.0,
        }
    if recording.formation == "hybrid":
        is_exact = recording.disclose and not scene.dark_noise
        tables["model"] = {"name": "hybrid", "pruning": "exact" if is_exact else "threshold"}
    if settings.motion.double_frame:
        tables["double_frame"] = True
    if isinstance(wall := scene.solid, Plane) and settings.motion.declare_solid:
        tables["solids"] = [{"point": wall.point.tolist(), "normal": wall.normal.tolist()}]
    elif scene.solid and settings.motion.declare_solid:
        tables["solids"] = [{"mesh": _BODY_FILE, "unit": "mm", "slip": True}]
    tables["cameras"] = [
        {"calibration": f"cam{number}.toml", "images": f"cam{number}/frame_*.tif", **known}
        for number in range(1, len(scene.cameras) + 1)
    ]
    return ExperimentSettings.parse(tables)


def _own_files(folder: Path) -> list[Path]:
    return [path for pattern in _OWN_FILES for path in sorted(folder.glob(pattern))]


def _check_folder(folder: Path, overwrite: bool, keeps_file: bool) -> None:
    taken = [*_own_files(folder), *sorted(folder.glob("cam[0-9]*/frame_*.tif"))]
    if not keeps_file:
        taken += folder.glob(SCENE_FILE)
    if taken and not holds_scene(folder):
        raise TomoguiError(f"{taken[0]} is in the way of the scene. Choose an empty folder.", "out")
    if taken and not overwrite:
        message = f"{folder} already holds a scene. Choose another folder, or add --overwrite."
        raise TomoguiError(message, "out")


def _check_space(scene: SyntheticScene, folder: Path) -> None:
    needed = scene.file_bytes
    if needed > shutil.disk_usage(folder).free:
        raise TomoguiError(
            f"motion.frames: the scene needs {needed / 1e9:,.1f} GB, more than is free on the "
            "disk. Lower the number of frames, or choose another disk.",
            "motion.frames",
        )


@contextmanager
def _staged(folder: Path) -> Iterator[Path]:
    """Yield a hidden folder whose files replace the scene in `folder` if all goes well."""
    stage = folder / f".{uuid4().hex[:8]}{PARTIAL_SUFFIX}"
    try:
        stage.mkdir(parents=True)
        yield stage
        for old in _own_files(folder):
            old.unlink()
            if old.parent != folder and not any(old.parent.iterdir()):
                old.parent.rmdir()
        for new in [*stage.glob(SCENE_FILE), *reversed(_own_files(stage))]:  # The experiment last.
            target = folder / new.relative_to(stage)
            target.parent.mkdir(exist_ok=True)
            new.replace(target)
    except OSError as error:
        raise TomoguiError(
            f"{folder}: cannot be written: {error.strerror or error}. Check the folder, its rights "
            "and its free space.",
            "out",
        ) from error
    finally:
        shutil.rmtree(stage, ignore_errors=True)
