"""A draft: the tables of an experiment file as plain values, complete or not."""

import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tomogui.core.errors import TomoguiError
from tomogui.formats.paths import resolve
from tomogui.gui.kit.imports import IMPORT_LOCK

if TYPE_CHECKING:
    from tomogui.experiment.loading import Experiment

Draft = dict[str, Any]

_TABLES = ("volume", "images", "model", "solver", "process")


def get(draft: Draft, key: str, default: Any = None) -> Any:
    """Return the value at a dotted key."""
    value: Any = draft
    for part in key.split("."):
        if isinstance(value, list) and part.isdigit() and int(part) < len(value):
            value = value[int(part)]
        elif isinstance(value, dict) and part in value:
            value = value[part]
        else:
            return default
    return value


def put(draft: Draft, key: str, value: Any) -> None:
    """Set the value at a dotted key. None removes it; the index past a list's end appends."""
    *parents, last = parts = key.split(".")
    holder: Any = draft
    for part, inner in zip(parents, parts[1:], strict=True):
        blank: Any = [] if inner.isdigit() else {}
        holder = holder[int(part)] if isinstance(holder, list) else holder.setdefault(part, blank)
    if isinstance(holder, list):
        holder[int(last) : int(last) + 1] = [] if value is None else [_without_none(value)]
    elif value is None or value == {}:
        holder.pop(last, None)
    else:
        holder[last] = _without_none(value)


def _without_none(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_none(item) for key, item in value.items() if item is not None}
    return [_without_none(item) for item in value] if isinstance(value, list) else value


def first_gap(draft: Draft) -> str:
    """Say which step has not been filled in, if any."""
    cameras = draft.get("cameras", [])
    if len(cameras) < 2 or not all("calibration" in camera for camera in cameras):
        return "Add two or more calibrated cameras under Cameras, or try the example under Start."
    if not {"x", "y", "z", "voxel"} <= draft.get("volume", {}).keys():
        return "Set the box and the voxel under Cameras."
    if not all("images" in camera for camera in cameras):
        return "Choose each camera's images under Images, or add recordings under Process."
    return ""


def with_absolute_paths(draft: Draft, folder: Path) -> Draft:
    """Return a copy whose relative paths are taken from `folder`."""
    from tomogui.experiment.settings import change_paths

    def absolute(text: str) -> str:
        return text if Path(text).is_absolute() else str(resolve(text, folder))

    return change_paths(draft, absolute)


def draft_of(experiment: "Experiment") -> Draft:
    """Return the draft that loads as this experiment."""
    tables = experiment.settings.tables()
    del tables["format"]
    return with_absolute_paths(tables, experiment.folder)


def open_draft(draft: Draft, folder: Path) -> "Experiment":
    """Check a draft and load its cameras. This reads files, so call it in a worker."""
    with IMPORT_LOCK:
        from tomogui.experiment.loading import ExperimentSettings, open_experiment

        settings = ExperimentSettings.parse(draft)
    return open_experiment(settings, folder)


def is_project(path: Path) -> bool:
    """Tell whether a path is another tool's project."""
    with IMPORT_LOCK:
        from tomogui.experiment import projects

    return projects.is_project(path)


def experiment_in(folder: Path) -> Path:
    """Return a folder's experiment file, or the folder itself if it is another tool's project."""

    def is_experiment(path: Path) -> bool:
        with suppress(TomoguiError):
            return "cameras" in read_draft(path)
        return False

    if (folder / "experiment.toml").is_file():
        return folder / "experiment.toml"
    found = [path for path in sorted(folder.glob("*.toml")) if is_experiment(path)]
    if len(found) > 1:
        names = ", ".join(path.name for path in found)
        raise TomoguiError(f"{folder}: holds several experiments: {names}. Open one of them.")
    if not found and not is_project(folder):
        raise TomoguiError(
            f"{folder}: holds no experiment, project or results. To use the images or "
            "calibrations in it, drop it on the Images or the Cameras page."
        )
    return found[0] if found else folder


def read_project(path: Path) -> Draft | None:
    """Return the draft of an OpenPTV or OpenLPT project, or None if the file is none."""
    if path.suffix.lower() == ".toml":
        return None
    with IMPORT_LOCK:
        from tomogui.experiment.project_tables import project_tables

    return with_absolute_paths(project_tables(path), path.parent) if is_project(path) else None


def read_draft(path: Path) -> Draft:
    """Read an experiment file, also one that is incomplete or has values to mend.

    What no form could mend, such as an unknown key, is refused.
    """
    with IMPORT_LOCK:
        from tomogui.core.settings import UNKNOWN_KEY
        from tomogui.experiment.campaign import recording_names, recording_tables
        from tomogui.experiment.settings import FORMAT, ExperimentSettings
        from tomogui.formats.trees import read_toml

        draft = read_toml(path, FORMAT)
        if not path.stat().st_size:
            raise TomoguiError(f"{path}: the file is empty. Restore it, or start a new experiment.")
        cameras = draft.get("cameras", [])
        tables = [draft.get(key, {}) for key in _TABLES]
        tables += cameras if isinstance(cameras, list) else [None]
        recording_names(draft, str(path))
        try:
            ExperimentSettings.parse(recording_tables(draft, 0), str(path))
        except TomoguiError as error:
            are_tables = all(isinstance(each, dict) for each in tables)
            if error.finding.kind == UNKNOWN_KEY or not are_tables:
                raise
    return with_absolute_paths(draft, path.parent)


def settings_of_run(folder: Path) -> Draft:
    """Return the table `process` of a run by release 0.2, whose project did not hold it."""
    with IMPORT_LOCK:
        from tomogui.workflows.process.state import read_state

    asked = state.inputs[0] if (state := read_state(folder)) else {}
    keys = ("method", "self_calibrate", "fit_box", "density")
    return {"process": {key: asked[key] for key in keys if asked.get(key) is not None}}


def write_draft(draft: Draft, path: Path, scratch: Path, earlier: Sequence[Draft] = ()) -> Draft:
    """Write a draft, and return it as it then is.

    The scratch folders that it uses are copied beside it, and those of `earlier` calibrations.
    """
    with IMPORT_LOCK:
        from tomogui.experiment.loading import save_tables
        from tomogui.experiment.settings import change_paths

    copies: dict[Path, Path] = {}

    def rescued(text: str) -> str:
        if not Path(text).is_relative_to(scratch):
            return text
        source = scratch.joinpath(*Path(text).relative_to(scratch).parts[:2])
        if source not in copies:
            copies[source] = _free_name(path.parent / f"{path.stem}_files" / source.name)
            shutil.copytree(source, copies[source])
        return str(copies[source] / Path(text).relative_to(source))

    kept = change_paths(draft, rescued)
    for camera in (camera for each in earlier for camera in each.get("cameras", ())):
        rescued(str(camera.get("calibration", "")))
    save_tables(kept, path)
    return kept


def _free_name(wanted: Path) -> Path:
    path, number = wanted, 1
    while path.exists():
        number += 1
        path = wanted.with_name(f"{wanted.name}-{number}")
    return path
