"""A numbered series of result files, computed here or on a cluster, that can be resumed.

Frames and velocity fields are both such series. Only this process writes, and only whole files.
"""

import logging
import os
import tempfile
import time
from collections.abc import Callable, Collection, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any, ClassVar, Literal, Protocol, TypeVar

from tomogui.batch.numbering import series_files, series_path
from tomogui.core.errors import TomoguiError, warn_about
from tomogui.core.findings import (
    UNCLASSIFIED,
    Finding,
    FindingKind,
    FindingTally,
    HasFindings,
)
from tomogui.core.jobs import Job, Step, relayed
from tomogui.core.settings import Settings, setting
from tomogui.core.version import __version__
from tomogui.formats.atomic import PARTIAL_SUFFIX
from tomogui.formats.hdf5 import DamagedFileError, file_version

T = TypeVar("T")

MAX_WORKERS = 256
_SAMPLED_FILES = 16

OUTDATED = FindingKind(
    "outdated", "{cause} Choose another output folder, or allow overwriting (--overwrite).", "error"
)
OTHER_VERSIONS = FindingKind(
    "other_versions",
    "{folder} holds results of tomogui {others}, and this is {own}. They are kept{mixed}, and the "
    "algorithms may differ. To compute them again, allow overwriting (--overwrite).",
)
SET_ASIDE = FindingKind("set_aside", "{name} was {flaw}; the old file is now {aside}.", "note")


class RunSettings(Settings):
    """Where a batch runs, and what it may replace. None of this changes a result."""

    workers: int = setting(
        1,
        "Processes on this computer, each with its own frame and a share of the cores. "
        "More than one pays with many cores and many frames.",
        ge=1,
        le=MAX_WORKERS,
    )
    scheduler: str = setting(
        "",
        "Address of a running Dask scheduler, such as tcp://node1:8786, whose workers see the "
        "input under the same paths. Leave it empty to compute here.",
    )
    overwrite: bool = setting(
        False, "Replace results that were made with other input or settings, or by another version."
    )


@dataclass(frozen=True)
class Outcome(HasFindings):
    """What became of one frame or pair: `done`, `kept` from an earlier run, or `failed`."""

    number: int
    state: Literal["done", "kept", "failed"]
    quality: Mapping[str, float] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    failure: Finding | None = None

    @property
    def error(self) -> str:
        """Why it failed, in words."""
        return self.failure.message if self.failure else ""


@dataclass(frozen=True)
class Report(HasFindings):
    """The outcomes of a batch, in order of their numbers."""

    folder: Path
    outcomes: tuple[Outcome, ...]
    findings: tuple[Finding, ...] = ()
    """What concerns the whole batch."""

    @property
    def failed(self) -> tuple[Outcome, ...]:
        """The outcomes for which no file was written."""
        return tuple(outcome for outcome in self.outcomes if outcome.state == "failed")

    def mean(self, name: str) -> float | None:
        """Return the mean of a measure of quality, if any result has it."""
        values = [each.quality[name] for each in self.outcomes if name in each.quality]
        return fmean(values) if values else None

    def merged_findings(self, noun: str) -> tuple[Finding, ...]:
        """Return the batch's findings, then each failure and each finding of its results once."""
        tally, said = FindingTally(noun), {finding.subject for finding in self.findings}
        for outcome in self.failed:
            tally.add(outcome.number, filter(None, [outcome.failure]))
        for outcome in self.outcomes:
            tally.add(outcome.number, (f for f in outcome.findings if f.subject not in said))
        return (*self.findings, *tally.merged())

    def summary(self) -> str:
        """Return the counts in words."""
        words = {"done": "written", "kept": "already finished", "failed": "failed"}
        states = [outcome.state for outcome in self.outcomes]
        return ", ".join(f"{states.count(s):,} {word}" for s, word in words.items() if s in states)


@dataclass(frozen=True)
class OutcomeStep(Step):
    """The step with which a batch tells of one outcome."""

    outcome: Outcome | None = None


@dataclass(frozen=True)
class FindingStep(Step):
    """The step with which a batch warns of what concerns all of it."""

    finding: Finding | None = None


@dataclass(frozen=True)
class Failure:
    """Stands for a result that could not be computed."""

    finding: Finding
    field: str | None = None

    @staticmethod
    def saying(message: str) -> "Failure":
        """Return a failure that has no kind."""
        return Failure(UNCLASSIFIED(text=message, severity="error"))


class OutdatedError(TomoguiError):
    """A result file was made from other input or settings. The message says how they differ."""


class Series(Protocol):
    """How the files of one series are made. It is pickled for the workers of a cluster."""

    noun: ClassVar[str]
    stem: ClassVar[str]

    def compute(self, number: int) -> Job[Any]:
        """Compute what `save` takes."""

    def save(self, number: int, computed: Any, path: Path) -> Outcome:
        """Write one file."""

    def inspect(self, number: int, path: Path) -> Outcome:
        """Return the outcome of a file that exists, or raise `OutdatedError`."""


def warn_of(report: Report, noun: str) -> Report:
    """Turn a report's warnings and failures into Python warnings, and return it."""
    warn_about(report.merged_findings(noun), depth=2)
    return report


def attempt(compute: Callable[[int], Job[T]], number: int) -> Job[T | Failure]:
    """Compute one result. Whatever goes wrong with it must not end the batch."""
    try:
        return (yield from compute(number))
    except TomoguiError as error:
        return Failure(error.finding, error.field)
    except MemoryError:
        return Failure.saying(
            "out of memory. Shrink the box, raise the voxel or use fewer workers."
        )
    except Exception as error:
        logging.getLogger(__name__).exception("Number %d of the batch failed", number)
        return Failure.saying(f"unexpected {type(error).__name__}: {error}")


def check_run(run: RunSettings) -> None:
    """Refuse settings that contradict each other."""
    if run.scheduler and run.workers > 1:
        raise TomoguiError(
            "workers and scheduler exclude each other: a scheduler has its own workers. Give one.",
            "workers",
        )


def run_series(
    series: Series,
    numbers: Sequence[int],
    folder: Path,
    run: RunSettings,
    prepare: Callable[[], Job[Series]] | None = None,
) -> Job[Report]:
    """Write those files of `numbers` that `folder` does not hold yet.

    If there are any, `prepare` first does what they share, and gives the series to compute them.
    """
    check_run(run)
    outcomes, damaged = yield from _take_stock(series, numbers, folder, run.overwrite)
    for done, outcome in enumerate(outcomes.values(), 1):
        yield outcome_step(series.noun, outcome, done, len(numbers))
    wanted = [number for number in numbers if number not in outcomes]
    remarks = other_versions(folder, series.stem, outcomes, wanted)
    yield from (FindingStep("Checking the finished files", finding=each) for each in remarks)
    if not wanted:
        return Report(folder, tuple(outcomes.values()), remarks)

    with output_folder(folder), ExitStack() as stack:
        series = (yield from prepare()) if prepare else series
        events = stack.enter_context(closing(computed(series.compute, wanted, run, series.noun)))
        clock = Clock(len(wanted))
        remove_partial_files(folder, {series_path(folder, series.stem, n).name for n in numbers})
        for event in events:
            if isinstance(event, Step):
                count = f" {event.done / event.total:.0%}" if event.total else ""
                stage = f"{event.stage}{count}{clock.time_left()}; finished"
                yield event if len(numbers) == 1 else Step(stage, len(outcomes), len(numbers))
                continue
            number, result = event
            path = series_path(folder, series.stem, number)
            if isinstance(result, Failure):
                # What an earlier run left under this name must not pass for this run's result.
                notes = set_aside(path, "damaged" if number in damaged else "outdated")
                outcome = Outcome(number, "failed", findings=notes, failure=result.finding)
            else:
                notes = set_aside(path, "damaged") if number in damaged else ()
                outcome = series.save(number, result, path)
                outcome = replace(outcome, findings=(*notes, *outcome.findings))
            del event, result
            outcomes[number] = outcome
            clock.done += 1
            yield outcome_step(series.noun, outcome, len(outcomes), len(numbers), clock.time_left())
    return Report(folder, tuple(outcomes[number] for number in numbers), remarks)


def _take_stock(
    series: Series, numbers: Sequence[int], folder: Path, overwrite: bool
) -> Job[tuple[dict[int, Outcome], set[int]]]:
    """Return the outcomes of the finished files, and the numbers of the damaged ones."""
    kept: dict[int, Outcome] = {}
    damaged = set()
    present = series_files(folder, series.stem) if os.path.isdir(folder) else {}  # noqa: PTH112
    for number in (number for number in numbers if number in present):
        yield Step("Checking the finished files", len(kept), len(numbers))
        try:
            outcome = series.inspect(number, present[number])
            if not overwrite or file_version(present[number]) == __version__:
                kept[number] = outcome
        except DamagedFileError:
            damaged.add(number)
        except TomoguiError as error:
            if not overwrite:
                raise OutdatedError(OUTDATED(cause=str(error)), "overwrite") from None
    return kept, damaged


def other_versions(
    folder: Path, stem: str, kept: Collection[int], wanted: Collection[int]
) -> tuple[Finding, ...]:
    """Return a warning if files of another version of the program stay in the folder."""
    present = series_files(folder, stem) if os.path.isdir(folder) else {}  # noqa: PTH112
    # Many jobs may each fill a range of one folder, so the other ranges are only sampled.
    beyond = sorted(present.keys() - {*kept, *wanted})
    versions = set()
    for number in (*kept, *beyond[:: len(beyond) // _SAMPLED_FILES + 1]):
        with suppress(TomoguiError, KeyError):
            versions.add(file_version(present[number]))
    others = sorted(versions - {__version__, ""})
    if not others:
        return ()
    is_mixed = wanted or len(versions) > 1
    mixed = ", so the folder mixes versions" * bool(is_mixed)
    return (
        OTHER_VERSIONS(folder=str(folder), others=", ".join(others), own=__version__, mixed=mixed),
    )


def computed(
    compute: Callable[[int], Job[Any]], numbers: Sequence[int], run: RunSettings, noun: str = ""
) -> Generator[Step | tuple[int, Any], None, None]:
    """Yield steps and, as each is ready, a number with its result or its Failure.

    With a `noun`, steps are named after their number and lose their metrics.
    """
    task = partial(attempt, compute)
    if run.scheduler or run.workers > 1:
        from tomogui.batch.cluster import compute_on_cluster

        yield from compute_on_cluster(task, numbers, run.workers, run.scheduler, Failure.saying)
        return
    for number in numbers:
        job = _named(task(number), f"{noun.title()} {number}") if noun else task(number)
        yield number, (yield from job)


def _named(job: Job[T], name: str) -> Job[T]:
    return relayed(job, lambda step: Step(f"{name}: {step.stage}", step.done, step.total))


def outcome_step(
    noun: str, outcome: Outcome, done: int, total: int, time_left: str = ""
) -> OutcomeStep:
    """Return the step that tells of an outcome."""
    stage = f"{noun.title()} {outcome.number} {outcome.state}{time_left}"
    metrics = {noun: outcome.number, **outcome.quality}
    return OutcomeStep(stage, done, total, metrics, outcome=outcome)


class Clock:
    """Tells how long a batch will still take."""

    def __init__(self, total: int) -> None:
        self.total = total
        self.done = 0
        self._start = time.monotonic()
        self._pace = (0, 0.0)

    def time_left(self) -> str:
        """Return the time as words to append to a stage, or "" while it is unknown."""
        if not 0 < self.done < self.total:
            return ""
        if self._pace[0] != self.done:
            self._pace = (self.done, (time.monotonic() - self._start) / self.done)
        seconds = self._pace[1] * (self.total - self.done)
        if seconds < 90:
            return f" (about {max(seconds, 1):.0f} s left)"
        if seconds < 5400:
            return f" (about {seconds / 60:.0f} min left)"
        return f" (about {seconds / 3600:.1f} h left)"


@contextmanager
def output_folder(folder: Path) -> Iterator[None]:
    """Make sure that `folder` takes files, and take it away again if it was made for nothing."""
    made: list[Path] = []
    try:
        made = [path for path in (folder, *folder.parents) if not path.exists()]
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise TomoguiError(
            f"{folder}: cannot be the output folder: {cause}. Choose another.", "out"
        ) from None
    try:
        yield
    finally:
        with suppress(OSError):
            for path in made:
                path.rmdir()


def remove_partial_files(folder: Path, names: set[str]) -> None:
    """Remove what a killed run left of these files. Other runs may be writing other ones."""
    for path in folder.glob(f".*{PARTIAL_SUFFIX}"):
        if path.name[1:].rsplit(".", 2)[0] in names:
            with suppress(OSError):
                path.unlink()


def set_aside(path: Path, flaw: str) -> tuple[Finding, ...]:
    """Rename a flawed file, if there is one, and return a note that says so."""
    try:
        aside = path.replace(path.with_name(f"{path.name}.{flaw}"))
    except FileNotFoundError:
        return ()
    except OSError as error:
        raise TomoguiError(f"{path}: is {flaw} and cannot be moved. Remove it.") from error
    return (SET_ASIDE(name=path.name, flaw=flaw, aside=aside.name),)
