"""A numbered series of result files: how it is made, and what became of each file."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from typing import Any, ClassVar, Literal, TypeVar

from tomogui.batch.recipes import Recipe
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

T = TypeVar("T")

MAX_WORKERS = 256

OUTDATED = FindingKind(
    "outdated", "{cause} Choose another output folder, or allow overwriting (--overwrite).", "error"
)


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
    refresh: ClassVar[bool] = False


class FollowingRun(RunSettings):
    """A later step of a chain. Unasked, it replaces results of which only the input changed."""

    refresh: ClassVar[bool] = True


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


class SupersededError(OutdatedError):
    """A result file is one that this run merely completes, so it is replaced unasked."""


@dataclass(frozen=True)
class ResultStep(Step):
    """The step with which a block hands over one result, or its `Failure`, to be saved."""

    number: int = 0
    result: Any = None


class Series(ABC):
    """How the files of one series are made. It is pickled for the workers of a cluster.

    Results are computed in blocks. By default a block is one result, and `compute` gives it. A
    series whose results depend on each other overrides `blocks` and `computing` instead.
    """

    noun: ClassVar[str]
    stem: ClassVar[str]
    saves_in_order: ClassVar[bool] = False
    """Whether a block can only be saved after those before it."""

    @abstractmethod
    def recipe(self) -> Recipe:
        """Return what all of a folder's files must share, as `read_recipe` finds it in one."""

    @abstractmethod
    def inspect(self, number: int, path: Path) -> Outcome:
        """Return the outcome of a file that exists, or raise `OutdatedError`."""

    @abstractmethod
    def save(self, number: int, computed: Any, path: Path) -> Outcome:
        """Write one file."""

    def compute(self, number: int) -> Job[Any]:
        """Compute what `save` takes."""
        raise NotImplementedError

    def blocks(self, numbers: Sequence[int]) -> Sequence[Sequence[int]]:
        """Group the numbers that are computed together, in rising order."""
        return [(number,) for number in numbers]

    def computing(self, numbers: Sequence[int]) -> Job[None]:
        """Yield a `ResultStep` for each of a block's numbers that are due, among other steps."""
        (number,) = numbers
        name = f"{self.noun.title()} {number}"
        job = relayed(self.compute(number), lambda s: Step(f"{name}: {s.stage}", s.done, s.total))
        yield ResultStep(name, number=number, result=(yield from job))

    def may_overlap(self) -> bool:
        """Tell whether two blocks may be computed at once, on two threads."""
        return False

    def due(self, numbers: Sequence[int], finished: Collection[int]) -> list[Sequence[int]]:
        """Return what is to be computed of each block, given the files that are up to date."""
        missing = ([n for n in block if n not in finished] for block in self.blocks(numbers))
        return [block for block in missing if block]

    def due_after(self, computed: Sequence[Sequence[int]]) -> list[Sequence[int]]:
        """Return the blocks that were up to date until these were computed."""
        return []

    def examining(self) -> Job[Sequence[Finding]]:
        """Look at the input, once the folder is this run's, and return what concerns all of it."""
        yield from ()
        return ()

    def preparing(self) -> Job[None]:
        """Compute what the blocks share. This is skipped if none is due."""
        yield from ()

    def save_shared(self, folder: Path) -> None:  # noqa: B027
        """Write what the files share, before the first of them."""


def warn_of(report: Report, noun: str) -> Report:
    """Turn a report's warnings and failures into Python warnings, and return it."""
    warn_about(report.merged_findings(noun), depth=2)
    return report


def check_run(run: RunSettings) -> None:
    """Refuse settings that contradict each other."""
    if run.scheduler and run.workers > 1:
        raise TomoguiError(
            "workers and scheduler exclude each other: a scheduler has its own workers. Give one.",
            "workers",
        )
