"""What a project remembers of its steps: where their results are, and what they were made from.

The records of `NAME.toml` are in `NAME.results.json` beside it. They only lead to results and say
which are stale; a batch still checks each file before it keeps it.
"""

import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tomogui.core.errors import TomoguiError
from tomogui.formats.atomic import write_text
from tomogui.formats.calibration import located
from tomogui.formats.images import davis_set
from tomogui.formats.paths import relative_text, resolve

if TYPE_CHECKING:
    from tomogui.experiment.loading import Experiment, ExperimentSettings

FORMAT = 1
UNFINISHED = "Unfinished"
"""The note of a step that is running, or was interrupted."""

EXPERIMENT_FILE = "processed.toml"
"""In the folder of a run: the experiment as it was processed, beside which are its records."""
FRAME_STEPS = ("batch", "tracks")
RUN_STEPS = (*FRAME_STEPS, "refine", "velocity", "process")
CHANGED = {
    "cameras": "cameras have changed",
    "images": "images or their preparation have changed",
    "box": "box has changed",
    "solver": "solver has changed",
    "dt": "time step has changed",
    "steps": "choice of steps has changed",
    "fields": "settings of the fields have changed",
}

Fingerprint = Mapping[str, str]
"""A digest of each part of an experiment, by the keys of `CHANGED`."""

_SAMPLE_BYTES = 2**18
_MOST_FILE_BYTES = 2**20
_FILE_KEYS = ("calibration", "parameters", "images", "mask")
_PARTS_OF_STEP = {
    "calibrate": ("cameras",),
    "refine": ("cameras", "images"),
    "preparation": ("cameras", "images", "box", "steps"),
    "reconstruct": ("cameras", "images", "box"),
    "batch": ("cameras", "images", "box", "solver", "steps"),
    "tracks": ("cameras", "images", "box", "dt", "steps"),
}


@dataclass(frozen=True)
class Record:
    """One finished step."""

    note: str
    """Its outcome in two or three words."""
    made_from: Fingerprint
    folder: Path | None = None
    source: Fingerprint = field(default_factory=dict)
    """The experiment before its run corrected the cameras and the box. It stands for it too."""
    warnings: int = 0

    def changed_part(self, step: str, now: Fingerprint) -> str:
        """Name a part of the experiment that has changed since, of those that `step` uses."""
        parts = [part for part in _PARTS_OF_STEP.get(step, CHANGED) if part in self.made_from]
        versions = (self.made_from, {**self.made_from, **self.source})
        changes = ([part for part in parts if each[part] != now.get(part)] for each in versions)
        fewest = min(changes, key=len)
        return fewest[0] if fewest else ""


def fingerprint(experiment: "Experiment") -> Fingerprint:
    """Return the digests of an experiment. Contents count, so its files may be moved."""
    tables, folder = _tables(experiment.settings), experiment.folder
    cameras = tables.pop("cameras")
    for key in ("truth", "solver", "model", "volume", "dt"):
        tables.pop(key, None)
    sources = [{k: v for k, v in table.items() if k not in _FILE_KEYS} for table in cameras]
    files = [each.files[at] for each in experiment.sequences for at in (0, -1)]
    if davis_set.manifest_of(files[0]):  # which holds no pixels
        files += sorted(files[0].parent.glob("*-1.ims"))
    if experiment.solids:
        tables["solids"] = experiment.solids.digest()
    files += [file for each in experiment.sequences for file in _ends(each.mask_files)]
    images = _digest([tables, sources, experiment.frame_count, *map(_sample, files)])
    return {**settings_digests(experiment.settings, folder), "images": images}


def _ends(files: list[Path]) -> list[Path]:
    return files[:1] + files[1:][-1:]


def settings_digests(settings: "ExperimentSettings", folder: Path) -> Fingerprint:
    """Return the parts of a fingerprint for which no image has to be listed."""
    from tomogui.experiment.process_settings import FIELD_KEYS, STEP_KEYS

    tables, solver, process = _tables(settings), settings.solver, settings.process
    fields = process.model_dump(mode="json", include=set(FIELD_KEYS), exclude_defaults=True)
    fields |= {"mask": _sample(resolve(process.mask, folder))} if process.mask else {}
    method = [solver.name, solver.model_dump(exclude_defaults=True), tables.get("model")]
    return {
        "cameras": cameras_digest(tables["cameras"], folder),
        "box": _digest(tables["volume"]),
        "solver": _digest(method),
        "dt": _digest(tables.get("dt")),
        "steps": _digest(process.model_dump(include=set(STEP_KEYS), exclude_defaults=True)),
        "fields": _digest(fields),
    }


def _tables(settings: "ExperimentSettings") -> dict[str, Any]:
    return settings.model_dump(mode="json", exclude_defaults=True, serialize_as_any=True)


def cameras_digest(tables: Iterable[Mapping[str, Any]], folder: Path) -> str:
    """Return a digest of the calibration files that camera tables name, complete or not."""
    names = (table.get(key) for table in tables for key in ("calibration", "parameters"))
    files = (located(resolve(name, folder)) for name in names if isinstance(name, str))
    return _digest([_sample(file) + f"#{camera}" * (camera is not None) for file, camera in files])


def memory_path(experiment: Path) -> Path:
    """Return the file that holds the records of an experiment file."""
    return experiment.with_suffix(".results.json")


def load_records(experiment: Path) -> dict[str, Record]:
    """Return the records by step, oldest first, less those whose folder is gone."""
    path = memory_path(experiment)
    if not path.is_file():
        return {}
    try:
        with path.open("rb") as file:
            stored = json.loads(file.read(_MOST_FILE_BYTES))
        if stored["format"] > FORMAT:
            raise ValueError("it is from a later release")
        records = {
            step: Record(
                str(each["note"]),
                dict(each["made_from"]),
                resolve(each["folder"], path.parent) if each.get("folder") else None,
                dict(each.get("source", {})),
                int(each.get("warnings", "warning" in str(each["note"]))),  # 0.2 only said so.
            )
            for step, each in stored["steps"].items()
        }
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise TomoguiError(
            f"{path}: cannot be read ({error}), so the project's results are not listed. "
            "Choose their folders again."
        ) from None
    return {step: each for step, each in records.items() if not each.folder or each.folder.is_dir()}


def run_records(folder: Path) -> dict[str, Record]:
    """Return the records that a run has left in its folder."""
    return load_records(folder / EXPERIMENT_FILE)


def save_records(records: Mapping[str, Record], experiment: Path) -> None:
    """Write the records of an experiment file."""
    home = resolve(".", experiment.parent)
    steps = {
        step: {
            "note": each.note,
            "made_from": dict(each.made_from),
            "folder": each.folder and relative_text(each.folder.absolute(), home),
            "source": dict(each.source),
            "warnings": each.warnings,
        }
        for step, each in records.items()
    }
    write_text(memory_path(experiment), json.dumps({"format": FORMAT, "steps": steps}, indent=1))


def _sample(path: Path) -> str:
    """Digest a small file whole, and a large one by its size and its middle."""
    with suppress(OSError):
        if path.is_file():
            size = path.stat().st_size
            with path.open("rb") as file:
                file.seek(max(size - _SAMPLE_BYTES, 0) // 2)
                return f"{size}:{sha256(file.read(_SAMPLE_BYTES)).hexdigest()}"
    return "missing"


def _digest(value: object) -> str:
    return sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]
