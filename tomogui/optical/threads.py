"""Keeping small problems to one thread of BLAS.

NumPy and SciPy each bring a pool of threads that spin while they wait. Between many short calls
the two pools fight for the cores, and a solve takes up to four times as long as on one thread.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401 - its BLAS must be loaded before the pools are listed

from tomogui.core.blas import one_blas_thread
from tomogui.core.jobs import Job, relayed

T = TypeVar("T")

_SMALL_VOXELS = 1600


def threads_for(voxels: int) -> AbstractContextManager[Any]:
    """Return the context in which to work on a medium of this size."""
    return one_blas_thread() if voxels <= _SMALL_VOXELS else nullcontext()


def with_threads_for(voxels: int, job: Job[T]) -> Job[T]:
    """Run each step of a job in that context. The limit is global, so a pause must not hold it."""
    return relayed(job, within=lambda: threads_for(voxels))
