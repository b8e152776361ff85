"""The verdicts on a run's batches, and its settings, in words."""

from collections.abc import Sequence
from dataclasses import replace

from tomogui.batch.quality_plot import grade_of, verdict_on_batch
from tomogui.batch.series import Report
from tomogui.core.durations import format_duration
from tomogui.experiment.loading import Experiment
from tomogui.workflows.process.verdicts import StageVerdict

_FIELD_FIGURES = {
    "valid": "{:.0%} of the box's vectors are valid",
    "outliers": "{:.1%} of the particles are left out as wrong",
    "paired": "{:.0%} of the particles are paired",
}


def of_particles(report: Report, method: str) -> StageVerdict:
    """Judge the frames. `method` says in a sentence how they were found."""
    count = report.mean("particles") or 0
    text = f"{method} {count:,.0f} particles a frame, in {_count(report, 'frames')}."
    text = f"{text} {verdict_on_batch(report)}".strip()
    verdict = StageVerdict.of("particles", text, report.merged_findings("Frame"))
    grade = grade_of(report.mean("ghost_share") or 0.0, report.mean("missed_share"))
    return verdict if grade == "good" else replace(verdict, level="warning")


def of_fields(report: Report, earlier: Sequence[StageVerdict]) -> StageVerdict:
    """Judge the fields. What they only inherit from their frames is not said again."""
    means = {name: report.mean(name) for name in _FIELD_FIGURES}
    figures = [
        _FIELD_FIGURES[name].format(mean) for name, mean in means.items() if mean is not None
    ]
    said = {finding.subject for each in earlier for finding in each.findings}
    own = [each for each in report.merged_findings("Field") if each.subject not in said]
    return StageVerdict.of("flow", f"{_count(report, 'fields')}: {', and '.join(figures)}.", own)


def of_settings(experiment: Experiment, frames: Sequence[int]) -> dict[str, str]:
    """Return the main settings by their labels, and every other that is not at its default."""
    settings, grid = experiment.settings, experiment.grid
    sizes = dict.fromkeys("{} × {}".format(*size) for size in experiment.sizes)
    kind = "double-frame" if settings.double_frame else "time-resolved"
    table = {
        "Cameras": f"{len(experiment.cameras)}, of {' and '.join(sizes)} px",
        "Frames": f"{frames[0]} to {frames[-1]}, {kind}",
        "Time step": format_duration(settings.dt or 0),
        **{axis: "{:g} to {:g} mm".format(*getattr(grid, axis)) for axis in "xyz"},
        "Voxel": "{:g} mm; {} × {} × {}".format(grid.voxel, *grid.size),
        "Solver": settings.solver.name,
    }
    for name in ("solver", "images", "model"):
        chosen = getattr(settings, name).model_dump(mode="json", exclude_defaults=True)
        table |= {f"{name}.{key}": str(value) for key, value in chosen.items() if key != "name"}
    return table


def _count(report: Report, nouns: str) -> str:
    total, failed = len(report.outcomes), len(report.failed)
    return (
        f"{total - failed:,} of {total:,} {nouns}"
        if failed
        else f"{total:,} {nouns[: -1 if total == 1 else None]}"
    )
