"""The one driver of all batches: it computes a series here or on a cluster, and can resume it.

Only this process writes, and only whole files.
"""

import logging
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

from tomogui.batch.claims import claimed
from tomogui.batch.folder import CHECKING, ResultFolder
from tomogui.batch.series import (
    Failure,
    FindingStep,
    Outcome,
    OutcomeStep,
    Report,
    ResultStep,
    RunSettings,
    Series,
    check_run,
)
from tomogui.core.errors import TomoguiError
from tomogui.core.findings import Finding
from tomogui.core.jobs import Job, Step
from tomogui.core.overlap import overlapped

Blocks = Sequence[Sequence[int]]


def run_series(series: Series, numbers: Sequence[int], out: Path, run: RunSettings) -> Job[Report]:
    """Write those files of `numbers` that `out` does not hold yet."""
    check_run(run)
    with claimed(out, series.stem, numbers, series.recipe()):
        batch = _Batch(series, numbers, ResultFolder(out, series, numbers, run), run)
        yield from batch.running()
    return Report(out, tuple(batch.outcomes[number] for number in numbers), tuple(batch.findings))


class _Batch:
    def __init__(
        self, series: Series, numbers: Sequence[int], folder: ResultFolder, run: RunSettings
    ) -> None:
        self._series, self._numbers, self._folder, self._run = series, numbers, folder, run
        self.outcomes: dict[int, Outcome] = {}
        self.findings: list[Finding] = []
        self._has_written = False

    def running(self) -> Job[None]:
        series = self._series
        yield from self._telling((yield from series.examining()))
        finished = yield from self._folder.taking_stock()
        due = series.due(self._numbers, finished)
        redone = {number for block in due for number in block}
        yield from (self._concluded(finished[n]) for n in finished if n not in redone)
        yield from self._telling(self._folder.other_versions(self.outcomes, bool(due)))
        if due:
            yield from series.preparing()
        while due:
            yield from self._computing(due)
            due = series.due_after(due)

    def _computing(self, blocks: Blocks) -> Job[None]:
        waiting, total = {number for block in blocks for number in block}, len(self._numbers)
        self.outcomes = {n: each for n, each in self.outcomes.items() if n not in waiting}
        clock, is_one_block = _Clock(len(waiting)), len(self._series.blocks(self._numbers)) == 1
        with closing(_steps(self._series, blocks, self._run, is_one_block and total > 1)) as steps:
            for step in steps:
                if not isinstance(step, ResultStep):
                    share = f" {step.done / step.total:.0%}" if step.total else ""
                    stage = f"{step.stage}{share}{clock.time_left()}; finished"
                    yield (
                        Step(stage, len(self.outcomes), total, step.metrics) if total > 1 else step
                    )
                    continue
                is_first = not (self._has_written or isinstance(step.result, Failure))
                if is_first:  # Not sooner, so that a run which gives nothing destroys nothing.
                    self._has_written = True
                    yield from self._telling(self._folder.make_way())
                outcome = self._folder.store(step.number, step.result)
                del step
                waiting.remove(outcome.number)
                clock.done += 1
                yield self._concluded(outcome, clock.time_left())
                if is_first:
                    yield from self._telling(self._folder.lack_of_room(outcome.number, waiting))

    def _concluded(self, outcome: Outcome, time_left: str = "") -> OutcomeStep:
        self.outcomes[outcome.number], noun = outcome, self._series.noun
        stage = f"{noun.title()} {outcome.number} {outcome.state}{time_left}"
        metrics = {noun: outcome.number, **outcome.quality}
        return OutcomeStep(stage, len(self.outcomes), len(self._numbers), metrics, outcome=outcome)

    def _telling(self, findings: Sequence[Finding]) -> Iterator[FindingStep]:
        self.findings += findings
        return (FindingStep(CHECKING, finding=each) for each in findings)


def _steps(series: Series, blocks: Blocks, run: RunSettings, fails_whole: bool) -> Job[None]:
    """Yield the steps of all blocks, among them a `ResultStep` for each number."""
    if not (run.scheduler or run.workers > 1):
        jobs = (_attempt(series, block, fails_whole) for block in blocks)
        if len(blocks) > 1 and series.may_overlap():
            yield from overlapped(jobs)
        else:
            for job in jobs:
                yield from job
        return
    from tomogui.batch.cluster import compute_on_cluster

    task = partial(_results, series, fails_whole)
    unsaved = deque(tuple(block) for block in blocks)
    ready: dict[tuple[int, ...], list[ResultStep] | Failure] = {}
    events = compute_on_cluster(task, list(unsaved), run.workers, run.scheduler, Failure.saying)
    with closing(events):
        for event in events:
            if isinstance(event, Step):
                yield event
                continue
            ready[tuple(event[0])] = event[1]
            del event
            while ready:
                first = unsaved[0] if series.saves_in_order else min(ready)
                if first not in ready:
                    break
                unsaved.remove(first)
                results = ready.pop(first)
                yield from _failed(first, results) if isinstance(results, Failure) else results
                del results


def _attempt(series: Series, block: Sequence[int], fails_whole: bool) -> Job[None]:
    """Compute one block. Whatever goes wrong with it must not end the others."""
    missing = list(block)
    try:
        with closing(series.computing(block)) as steps:
            for step in steps:
                if isinstance(step, ResultStep):
                    missing.remove(step.number)
                yield step
                del step
        failure = Failure.saying("it was left out.")
    except TomoguiError as error:
        if fails_whole:
            raise
        failure = Failure(error.finding, error.field)
    except MemoryError:
        failure = Failure.saying(
            "out of memory. Shrink the box, raise the voxel or use fewer workers."
        )
    except Exception as error:
        logging.getLogger(__name__).exception("Number %d of the batch failed", block[0])
        failure = Failure.saying(f"unexpected {type(error).__name__}: {error}")
    yield from _failed(missing, failure)


def _results(series: Series, fails_whole: bool, block: Sequence[int]) -> Job[list[ResultStep]]:
    """The task of a worker."""
    yield from ()
    return [each for each in _attempt(series, block, fails_whole) if isinstance(each, ResultStep)]


def _failed(numbers: Sequence[int], failure: Failure) -> Iterator[ResultStep]:
    return (ResultStep("", number=number, result=failure) for number in numbers)


class _Clock:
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
