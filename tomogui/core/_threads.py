"""The threads that share a computation. They sleep while there is nothing to do."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numba

R = TypeVar("R")

_own = threading.local()


def thread_count() -> int:
    """Return the number of threads that work begun on this thread may use."""
    return int(getattr(_own, "count", numba.config.NUMBA_NUM_THREADS))


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Let work that this thread begins use so many threads, or as many as there are cores."""
    before, _own.count = thread_count(), max(1, min(count, numba.config.NUMBA_NUM_THREADS))
    try:
        yield
    finally:
        _own.count = before


def in_threads(function: Callable[..., R], *columns: Iterable[Any]) -> list[R]:
    """`map` on all threads, for work in numpy or in kernels.

    The caller works too, and so never waits for a thread that a busy machine has not yet woken.
    """
    tasks, allowed = list(zip(*columns, strict=False)), thread_count()
    if (threads := min(allowed, len(tasks))) < 2:
        return [function(*task) for task in tasks]
    waiting = iter(list(enumerate(tasks)))
    results: dict[int, R] = {}
    errors: dict[int, BaseException] = {}

    def work() -> None:
        with using_threads(allowed // threads):
            while not errors and (taken := next(waiting, None)):
                try:
                    results[taken[0]] = function(*taken[1])
                except BaseException as error:
                    errors[taken[0]] = error

    helpers = [_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    if errors:
        raise errors[min(errors)]
    return [results[index] for index in range(len(tasks))]


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads."""
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, "tomogui")
