"""A long job is a generator of steps that returns its result.

The window's worker, the progress bar and a cluster task each just iterate it. Pausing and
cancelling happen between steps, so a step should take well under a second.
"""

from collections.abc import Callable, Generator, Mapping
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass, field
from typing import Any, TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Step:
    """Progress of a job: `done` of `total` units of `stage`, where the total is known."""

    stage: str
    done: int = 0
    total: int | None = None
    metrics: Mapping[str, float] = field(default_factory=dict)
    """One row of the job's history, such as the iteration and its residual."""
    snapshot: Callable[[], Any] | None = None
    """Builds the result so far, which is safe to hand to another thread.

    It costs time, so call it only when there is someone to show, and before the next step.
    """


Job = Generator[Step, None, T]


def finish(job: Job[T], on_step: Callable[[Step], object] | None = None) -> T:
    """Run a job to its end and return its result."""
    try:
        while True:
            step = next(job)
            if on_step:
                on_step(step)
    except StopIteration as end:
        result: T = end.value
        return result
    finally:
        job.close()


def relayed(
    job: Job[T],
    change: Callable[[Step], Step] = lambda step: step,
    within: Callable[[], AbstractContextManager[Any]] = nullcontext,
) -> Job[T]:
    """Pass on a job's steps, each changed, and return its result. Cancelling closes the job.

    Each step is worked out `within` a context of its own, which a pause does not hold.
    """
    with closing(job):
        while True:
            try:
                with within():
                    step = next(job)
            except StopIteration as end:
                result: T = end.value
                return result
            yield change(step)


def shown_as(job: Job[T], step: Step) -> Job[T]:
    """Run a job as one unit of a larger one, whose `step` stands for each of its own."""
    return relayed(job, lambda _: step)
