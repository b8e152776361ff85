"""A study's records as charts: means, with one standard deviation as the spread."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.formats.figures import Chart, ChartCurve
from tomogui.workflows.studies.settings import StudySettings
from tomogui.workflows.studies.trials import TrialRecord

SCORE_NAMES = {
    "Q": "Q on the volume w",
    "Qx": "Q on the unknowns x",
    "seconds": "Time (s)",
    "found": "Share of the particles found",
    "ghosts": "Ghosts per true particle",
    "rms": "Position error (voxels)",
}


def quality_name(settings: StudySettings) -> str:
    """Return the score that the figures call Q."""
    return "Q" if settings.quality_on == "w" else "Qx"


def value_label(value: Any) -> Any:
    """Return a value of the varied setting as it stands in the tables."""
    return "x".join(map(str, value)) if isinstance(value, list) else value


def score_chart(settings: StudySettings, records: Sequence[TrialRecord], score: str) -> Chart:
    """Chart one score against the varied setting."""
    values = [value_label(value) for value in settings.values]
    is_number = all(type(value) in (int, float) for value in values)
    values = sorted(values) if is_number else values
    curves = []
    for label, runs in _grouped(records, "solver").items():
        scores = {
            value: [run.scores[score] for run in repeats if np.isfinite(run.scores[score])]
            for value, repeats in _grouped(runs, settings.column).items()
        }
        reached = [value for value in values if scores.get(value)]
        x = np.array([value if is_number else values.index(value) for value in reached], float)
        bands = np.array([_band(np.array(scores[value])) for value in reached]).reshape(-1, 2)
        curves.append(ChartCurve(label, x, bands[:, 0], bands[:, 1]))
    names = () if is_number else [str(value) for value in values]
    return Chart("", _axis_label(settings), SCORE_NAMES[score], curves, score == "seconds", names)


def convergence_chart(settings: StudySettings, records: Sequence[TrialRecord], value: Any) -> Chart:
    """Chart Q against the iteration at one value. A run that stopped early keeps its last Q."""
    score, curves = quality_name(settings), []
    at_value = _grouped(records, settings.column).get(value_label(value), [])
    for label, runs in _grouped(at_value, "solver").items():
        histories = [run.history[score] for run in runs if len(run.history.get(score, ()))]
        if histories:
            length = max(map(len, histories))
            rows = np.array([np.pad(each, (0, length - len(each)), "edge") for each in histories])
            curves.append(ChartCurve(label, np.arange(1.0, length + 1), *_band(rows)))
    return Chart(f"{settings.vary} = {value_label(value)}", "Iteration", SCORE_NAMES[score], curves)


def _grouped(records: Iterable[TrialRecord], label: str) -> dict[Any, list[TrialRecord]]:
    groups: dict[Any, list[TrialRecord]] = {}
    for record in records:
        if "error" not in record.scores:
            groups.setdefault(record.labels[label], []).append(record)
    return groups


def _band(rows: Doubles) -> tuple[Doubles, Doubles]:
    return rows.mean(axis=0), rows.std(axis=0, ddof=min(len(rows) - 1, 1))


def _axis_label(settings: StudySettings) -> str:
    field = settings.variables()[settings.vary]
    extra = field.json_schema_extra
    unit = extra.get("unit") if isinstance(extra, dict) else ""
    title = settings.vary.replace("_", " ").replace(".", " ").capitalize()
    title = title if "." in settings.vary else field.title or title
    return f"{title} ({unit})" if unit else title
