"""The quality of each result of a batch, in words, as a table and as a plot."""

from collections.abc import Mapping
from pathlib import Path

from tomogui.batch.series import Report
from tomogui.core.errors import TomoguiError
from tomogui.formats.atomic import atomic_path

QUALITY_LABELS = {
    "fields": "Fields",
    "particles": "Particles",
    "kept": "Tracks kept",
    "begun": "Tracks begun",
    "lost": "Tracks lost",
    "ghost_share": "Estimated share of ghosts",
    "missed_share": "Estimated share missed",
    "correlation": "Re-projection correlation",
    "residual": "Relative residual",
    "Q": "Quality Q",
    "valid": "Share of valid vectors",
    "paired": "Share of paired particles",
    "outliers": "Share of particles left out as wrong",
    "divergence": "Relative divergence",
    "agreement": "Agreement of consecutive fields",
    "change": "Relative change between fields",
}
"""The measures that are shown, where a result has them."""

_GRADES = {"good": (0.02, 0.05), "fair": (0.1, 0.2)}  # the most ghosts, and the most missed
_COUNTS = ("particles", "fields", "kept", "begun", "lost")


def describe_quality(quality: Mapping[str, float]) -> str:
    """Return one result's measures as a line of text."""
    ghosts = quality.get("ghost_share")
    # Correlation can rise as a result gets worse, so it is left out where there is a verdict.
    hidden = () if ghosts is None else ("ghost_share", "missed_share", "correlation", "residual")
    text = ", ".join(
        f"{name} {quality[name]:{',.0f' if name in _COUNTS else '.3f'}}"
        for name in QUALITY_LABELS
        if name in quality and name not in hidden
    )
    if ghosts is None or not quality.get("particles"):
        return text
    return f"{text}; {verdict_on(ghosts, quality.get('missed_share'))}"


def grade_of(ghost_share: float, missed_share: float | None = None) -> str:
    """Return `good`, `fair` or `poor`, by the worse of what is wrongly found and what is missed."""
    missed = missed_share or 0.0
    grades = (
        word for word, most in _GRADES.items() if ghost_share <= most[0] and missed <= most[1]
    )
    return next(grades, "poor")


def verdict_on(ghost_share: float, missed_share: float | None = None) -> str:
    """Return the estimated shares of ghosts and of missed particles in plain words."""
    missed = "" if missed_share is None else f", {_roughly(missed_share)} missed"
    return f"{grade_of(ghost_share, missed_share)}: {_roughly(ghost_share)} ghosts{missed}"


def verdict_on_batch(report: Report) -> str:
    """Return the verdict on a batch's mean shares as a sentence, or "" if it has none."""
    ghosts = report.mean("ghost_share")
    if ghosts is None:
        return ""
    return f"{verdict_on(ghosts, report.mean('missed_share')).capitalize()}."


def _roughly(share: float) -> str:
    return "under 0.1%" if share < 0.001 else f"about {share:.{int(share < 0.1)}%}"


def check_quality_path(path: Path) -> None:
    """Refuse a file that `save_quality` cannot write."""
    if path.suffix.lower() not in (".csv", ".png", ".svg"):
        raise TomoguiError(f"{path}: cannot hold the quality. End its name in .png, .svg or .csv.")


def save_quality(report: Report, noun: str, path: Path) -> None:
    """Write each result's measures, as a table or a plot by the file's extension."""
    check_quality_path(path)
    if path.suffix.lower() == ".csv":
        from tomogui.formats.tables import write_records

        rows = [
            {
                noun: o.number,
                "state": o.state,
                **o.quality,
                "notes": o.error or " ".join(o.warnings),
            }
            for o in report.outcomes
        ]
        write_records(path, rows)
    else:
        _plot(report, noun, path)


def _plot(report: Report, noun: str, path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    names = [name for name in QUALITY_LABELS if any(name in o.quality for o in report.outcomes)]
    rows = max(len(names), 1)
    figure = Figure(figsize=(7, 0.6 + 2.1 * rows), layout="constrained")
    panels = figure.subplots(rows, sharex=True, squeeze=False)[:, 0]
    numbers = [outcome.number for outcome in report.outcomes]
    for panel, name in zip(panels, names, strict=False):
        panel.plot(numbers, [o.quality.get(name, float("nan")) for o in report.outcomes], ".-")
        panel.axhline(0, color="0.7", linewidth=0.8)  # From zero, a steady figure looks steady.
        panel.set_ylabel(QUALITY_LABELS[name])
        for outcome in report.failed:
            panel.axvline(outcome.number, color="tab:red", linestyle=":")
    panels[-1].set_xlabel(noun.title() + " (dotted: failed)" * bool(report.failed))
    panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=150)
