"""The options and the output that the batch commands share."""

import sys
from collections.abc import Hashable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tomogui.cli.progress import run_with_progress
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step

if TYPE_CHECKING:
    from tomogui.batch.series import Outcome, Report

Frames = Annotated[str, typer.Option(metavar="A:B", help="Frames A to B-1. Default: all.")]
Dt = Annotated[
    str | None,
    typer.Option(
        metavar="SECONDS",
        help="Time between frames or pulses: 0.002, 2ms, '500 us'. Default: the experiment's.",
    ),
]
Workers = Annotated[
    int, typer.Option(metavar="N", help="Processes on this computer, which share its cores.")
]
Scheduler = Annotated[
    str, typer.Option(metavar="ADDRESS", help="Compute on the workers of this Dask scheduler.")
]
Overwrite = Annotated[
    bool,
    typer.Option("--overwrite", help="Replace results of other input, settings or versions."),
]
Quality = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Plot (.png, .svg) or list (.csv) each result's quality."),
]

_FAILURES_NAMED = 20


def run_batch(job: "Job[Report]", noun: str, quality: Path | None) -> "Report":
    """Run a batch, and tell of each result as it comes."""
    from tomogui.batch.quality_plot import check_quality_path, save_quality

    if quality:
        check_quality_path(quality)
    report = run_with_progress(_telling(job, noun))
    if quality:
        save_quality(report, noun, quality)
    return report


def conclude(report: "Report", noun: str) -> None:
    """Sum a batch up. Failed results are bad input, with its exit code."""
    if not report.failed:
        print(f"{report.folder}: {report.summary()}.", file=sys.stderr)
        return
    numbers = [str(outcome.number) for outcome in report.failed]
    named = ", ".join(numbers[:_FAILURES_NAMED]) + ", ..." * (len(numbers) > _FAILURES_NAMED)
    raise TomoguiError(
        f"{report.summary()} ({noun} {named}). Mend the cause above, and run the same command "
        "again: it keeps what is finished."
    )


def _telling(job: "Job[Report]", noun: str) -> "Job[Report]":
    from tomogui.batch.series import FindingStep, OutcomeStep
    from tomogui.core.jobs import relayed

    told: set[Hashable] = set()

    def tell(step: "Step") -> "Step":
        if isinstance(step, OutcomeStep) and step.outcome:
            _tell(step.outcome, noun, told)
        elif isinstance(step, FindingStep) and step.finding:
            print(f"Warning: {step.finding.message}", file=sys.stderr)
            told.add(step.finding.subject)
        return step

    return relayed(job, tell)


def _tell(outcome: "Outcome", noun: str, told: set[Hashable]) -> None:
    from tomogui.batch.quality_plot import describe_quality

    name = f"{noun} {outcome.number}"
    if outcome.state == "failed":
        print(f"Error: {name}: {outcome.error}", file=sys.stderr)
    elif outcome.state == "done":
        print(f"{name.capitalize()}: {describe_quality(outcome.quality)}", file=sys.stderr)
    for finding in outcome.findings:
        if finding.subject not in told:  # One that holds for every frame would bury the others.
            print(f"Warning: {name}: {finding.message}", file=sys.stderr)
        told.add(finding.subject)
