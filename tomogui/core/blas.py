"""Limiting the threads of BLAS, whose sums round differently on several."""

import sys
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import numpy  # noqa: F401 - its BLAS must be loaded before the pools are listed
from threadpoolctl import ThreadpoolController


def one_blas_thread() -> AbstractContextManager[Any]:
    """Return the context in which a fit gives the same bits on any number of cores."""
    return blas_threads(1)


def blas_threads(count: int) -> AbstractContextManager[Any]:
    """Return the context in which NumPy's and SciPy's BLAS use at most so many threads."""
    limit: AbstractContextManager[Any] = _pools("scipy.linalg" in sys.modules).limit(limits=count)
    return limit


@cache
def _pools(has_scipy: bool) -> Any:
    """Listing the pools takes milliseconds, so it is repeated only once SciPy has added its own."""
    return ThreadpoolController().select(user_api="blas")
