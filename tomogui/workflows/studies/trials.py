"""Running a study's trials so that it can be resumed, and tabulating them.

Each finished trial is one file, named by a hash of all that decides its outcome. A study with
other settings asks for other names, so it can never pick up a result that is not its own.
"""

import json
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from tomogui.core.errors import TomoguiError, TomoguiWarning
from tomogui.core.jobs import Job, Step, relayed
from tomogui.core.version import __version__
from tomogui.formats.atomic import write_text
from tomogui.formats.tables import write_records

FORMAT = 1
_RECORDS = "trials"
_TABLES = ("trials.csv", "history.csv", "summary.csv")


@dataclass(frozen=True)
class TrialOutcome:
    """What one trial measured."""

    scores: Mapping[str, Any]
    history: Mapping[str, Sequence[float]] = field(default_factory=dict)
    """Columns with a row per iteration."""


@dataclass(frozen=True)
class Trial:
    """One run. Trials whose labels differ only in `trial` are repeats of each other."""

    labels: Mapping[str, Any]
    """Its first cells in the tables."""
    recipe: Mapping[str, Any]
    """Everything that decides its outcome, as JSON values."""
    run: Callable[[], Job[TrialOutcome]]


@dataclass(frozen=True)
class TrialRecord:
    """A trial and its outcome. One that failed has the single score `error`."""

    labels: Mapping[str, Any]
    scores: Mapping[str, Any]
    history: Mapping[str, Sequence[float]]


def run_trials(
    trials: Sequence[Trial], folder: Path, figures: Iterable[str] = ()
) -> Job[list[TrialRecord]]:
    """Run the trials that `folder` does not hold yet, and write the tables of all.

    `figures` names the files that the caller will draw from the records. Like the tables they are
    removed first, so that an interrupted study never shows those of other settings. The steps'
    snapshot is the list of records so far.
    """
    paths = [_record_path(folder, trial) for trial in trials]
    _prepare(folder, [*_TABLES, *figures], set(paths))
    records: list[TrialRecord] = []
    for done, (trial, path) in enumerate(zip(trials, paths, strict=True)):
        stage = ", ".join(f"{name} {value}" for name, value in trial.labels.items())
        step = Step(stage[:1].upper() + stage[1:], done, len(trials), {}, partial(list, records))
        yield step
        outcome = _read(path) or (yield from _run(trial, path, step))
        records.append(TrialRecord(trial.labels, outcome.scores, outcome.history))
    yield Step("Writing the tables", len(trials), len(trials), {}, partial(list, records))
    _report_failures(records)
    write_records(folder / "trials.csv", [{**each.labels, **each.scores} for each in records])
    write_records(folder / "history.csv", [row for each in records for row in _history_rows(each)])
    write_records(folder / "summary.csv", summarise(records))
    return records


def finished_trials(trials: Iterable[Trial], folder: Path) -> list[TrialRecord]:
    """Return the trials that `folder` holds, without running or writing anything."""
    outcomes = ((trial, _read(_record_path(folder, trial))) for trial in trials)
    return [TrialRecord(trial.labels, it.scores, it.history) for trial, it in outcomes if it]


def summarise(records: Iterable[TrialRecord]) -> list[dict[str, Any]]:
    """Return a row per set of repeats, with each score's mean and standard deviation (`_sd`)."""
    groups: dict[tuple[tuple[str, Any], ...], list[Mapping[str, Any]]] = {}
    for record in records:
        if "error" not in record.scores:
            shared = tuple(item for item in record.labels.items() if item[0] != "trial")
            groups.setdefault(shared, []).append(record.scores)
    rows = []
    for labels, repeats in groups.items():
        row = dict(labels) | {"trials": len(repeats)}
        for name in (name for name, value in repeats[0].items() if not isinstance(value, str)):
            values = np.array([scores.get(name) for scores in repeats], float)
            values = values[np.isfinite(values)]
            row[name] = float(values.mean()) if len(values) else math.nan
            row[f"{name}_sd"] = float(values.std(ddof=1)) if len(values) > 1 else math.nan
        rows.append(row)
    return rows


def _record_path(folder: Path, trial: Trial) -> Path:
    text = json.dumps([__version__, trial.recipe], sort_keys=True)
    return folder / _RECORDS / f"{sha256(text.encode()).hexdigest()[:24]}.json"


def _prepare(folder: Path, outputs: list[str], own: set[Path]) -> None:
    try:
        taken = [name for name in outputs if (folder / name).exists()]
        if taken and not (folder / _RECORDS).is_dir():
            raise TomoguiError(f"{folder / taken[0]} is not from a study. Choose another folder.")
        (folder / _RECORDS).mkdir(parents=True, exist_ok=True)
        for name in taken:
            (folder / name).unlink()
    except OSError as error:
        raise TomoguiError(
            f"{error.filename}: cannot be written: {error.strerror}. Close it if it is open, or "
            "choose another folder."
        ) from error
    others = set((folder / _RECORDS).glob("*.json")) - own
    if others:
        message = f"{folder} holds {len(others)} trials of other settings. They are kept, unused."
        warnings.warn(message, TomoguiWarning, stacklevel=2)


def _read(path: Path) -> TrialOutcome | None:
    try:
        saved = json.loads(path.read_bytes())
        is_newer = saved["format"] > FORMAT
        outcome = None if is_newer else TrialOutcome(dict(saved["scores"]), dict(saved["history"]))
    except (OSError, ValueError, KeyError, TypeError):
        return None  # Missing or damaged: the trial runs again.
    if is_newer:
        raise TomoguiError(f"{path}: has a newer format than this tomogui reads. Update tomogui.")
    return outcome


def _run(trial: Trial, path: Path, step: Step) -> Job[TrialOutcome]:
    try:
        outcome = yield from relayed(trial.run(), lambda _: step)
    except TomoguiError as error:  # Not saved, so that the next run tries it again.
        return TrialOutcome({"error": str(error)})
    saved = {"format": FORMAT, "version": __version__, "recipe": trial.recipe, **vars(outcome)}
    write_text(path, json.dumps(saved, default=lambda numbers: numbers.tolist()))
    return outcome


def _report_failures(records: list[TrialRecord]) -> None:
    errors = [record.scores["error"] for record in records if "error" in record.scores]
    if errors and len(errors) == len(records):
        raise TomoguiError(f"Every trial failed. {errors[0]}")
    if errors:
        message = f"{len(errors)} of {len(records)} trials failed; see trials.csv. {errors[0]}"
        warnings.warn(message, TomoguiWarning, stacklevel=2)


def _history_rows(record: TrialRecord) -> list[dict[str, Any]]:
    rows = zip(*record.history.values(), strict=True)
    return [{**record.labels, **dict(zip(record.history, row, strict=True))} for row in rows]
