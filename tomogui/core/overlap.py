"""Two jobs at once, so that each fills the gaps in which the other uses one core."""

from collections import deque
from collections.abc import Iterable
from time import monotonic
from typing import Any, TypeVar

from tomogui.core.blas import one_blas_thread
from tomogui.core.jit import in_threads, thread_count
from tomogui.core.jobs import Job, Step

T = TypeVar("T")

AT_ONCE = 2
"""More would wait for each other, since Python runs one thread at a time."""
_SECONDS = 0.25  # after which they stop at their next step, to report it


def overlapped(jobs: Iterable[Job[Any]]) -> Job[list[Any]]:
    """Return what the jobs do. Their steps and errors come as if they ran one after the other.

    None works during a pause, since the limit on BLAS's threads is global.
    """
    waiting, results = iter(jobs), []
    begun: deque[_Stepped] = deque()
    if thread_count() == 1:
        for job in waiting:
            results.append((yield from job))
        return results
    try:
        while True:
            working = [each for each in begun if not each.end]
            has_room = len(working) < AT_ONCE and len(begun) <= AT_ONCE
            if has_room and (following := next(waiting, None)):
                begun.append(_Stepped(following))
                continue
            if not begun:
                return results
            until = monotonic() + _SECONDS
            with one_blas_thread():
                in_threads(_Stepped.run, working, [working] * AT_ONCE, [until] * AT_ONCE)
            while begun:
                while begun[0].steps:
                    yield begun[0].steps.popleft()
                if not (end := begun[0].end):
                    break
                if not isinstance(end, StopIteration):
                    raise end
                results.append(end.value)
                begun.popleft()
    finally:
        for each in begun:
            each.job.close()


class _Stepped:
    def __init__(self, job: Job[Any]) -> None:
        self.job, self.is_due = job, True
        self.steps: deque[Step] = deque()
        self.end: BaseException | None = None

    def run(self, working: list["_Stepped"], until: float) -> None:
        """Work until the time is up or a job has ended, and on while another is in a long step."""
        self.is_due = False
        while not (self.end or all(each.is_due for each in working)):
            try:
                self.steps.append(next(self.job))
            except BaseException as end:
                self.end = end
            self.is_due = monotonic() > until or any(each.end for each in working)
        # Ctrl-C must not wait for the jobs before.
        if self.end and not isinstance(self.end, Exception):
            raise self.end
