"""Two jobs at once, so that each fills the gaps in which the other uses one core."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from time import monotonic
from typing import TypeVar

import numba

from tomogui.core.blas import one_blas_thread
from tomogui.core.jit import thread_count
from tomogui.core.jobs import Job, Step

T = TypeVar("T")

_SECONDS = 0.4  # after which both stop at their next step, to report it


def overlapped(earlier: Job[None], later: Job[T]) -> Job[T]:
    """Yield the steps of both jobs, and return what the later one does.

    Neither works during a pause, since the limit on BLAS's threads is global. An error of the
    later job is raised only once the earlier has ended.
    """
    with closing(earlier), closing(later):
        if thread_count() == 1:
            yield from earlier
            return (yield from later)
        first, second = _Stepped(earlier), _Stepped(later)
        with ThreadPoolExecutor(1, "", numba.set_num_threads, (thread_count(),)) as pool:
            while not (first.end and second.end):
                with one_blas_thread():
                    coming = pool.submit(first.run)
                    steps = second.run()
                    steps = coming.result() + steps
                yield from steps
    for end in (first.end, second.end):
        if not isinstance(end, StopIteration):
            raise end
    assert isinstance(second.end, StopIteration)
    result: T = second.end.value
    return result


class _Stepped:
    def __init__(self, job: Job[object]) -> None:
        self._job = job
        self.end: Exception | None = None

    def run(self) -> list[Step]:
        """Work for a while, and return the steps."""
        steps, until = [], monotonic() + _SECONDS
        while not self.end and monotonic() < until:
            try:
                steps.append(next(self._job))
            except Exception as end:
                self.end = end
        return steps
