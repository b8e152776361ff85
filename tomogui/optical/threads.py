"""Which threads work on a medium: one for a small one, and for a large one ours or those of BLAS.

NumPy and SciPy each bring a pool of BLAS threads that spin while they wait. Between many short
calls the two pools fight for the cores, and a solve takes up to four times as long as on one
thread. So only long calls use those pools.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401 - its BLAS must be loaded before the pools are listed

from tomogui.core.blas import one_blas_thread
from tomogui.core.jit import in_threads, thread_count
from tomogui.core.jobs import Job, relayed

T = TypeVar("T")

_SMALL_VOXELS = 1600


def threads_for(voxels: int) -> AbstractContextManager[Any]:
    """Return the context in which to work on a medium of this size."""
    return one_blas_thread() if voxels <= _SMALL_VOXELS else nullcontext()


def with_threads_for(voxels: int, job: Job[T]) -> Job[T]:
    """Run each step of a job in that context. The limit is global, so a pause must not hold it."""
    return relayed(job, within=lambda: threads_for(voxels))


def side_by_side(voxels: int, function: Callable[..., T], *columns: Iterable[Any]) -> list[T]:
    """`map`, on our own threads if the medium is large."""
    if voxels <= _SMALL_VOXELS:
        return list(map(function, *columns))
    with one_blas_thread():
        return in_threads(function, *columns)


def computed_ahead(items: Iterator[T]) -> Iterator[T]:
    """Yield the items, none of which is None, while another thread computes the next."""
    if thread_count() == 1:
        yield from items
        return
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item
