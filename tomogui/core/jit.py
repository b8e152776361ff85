"""How every numba kernel is compiled, cached and run."""

import os
import re
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, partial, wraps
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar, cast

import numba
from platformdirs import user_cache_path

from tomogui.core._threads import start_threads
from tomogui.core._threads import thread_count as thread_count
from tomogui.core.version import __version__

if TYPE_CHECKING:

    def prange(*bounds: int) -> Iterable[int]: ...
    def f32(number: Any) -> float: ...
    def i64(number: Any) -> int: ...
else:
    # Casts inside kernels, whose results the type checker may take for plain numbers.
    from numba import prange as prange
    from numpy import float32 as f32  # noqa: F401
    from numpy import int64 as i64  # noqa: F401

P = ParamSpec("P")
R = TypeVar("R")

NEWEST_TESTED_NUMBA = (0, 68)
"""A later numba gets no shortcut through its internals that is not first seen to work."""

# Reordering sums lets loops vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}

# numba's `workqueue` threading layer aborts if two threads enter parallel kernels at once.
_PARALLEL = threading.RLock()


def inline(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a small function into the kernels that call it."""
    return cast("Callable[P, R]", numba.njit(forceinline=True, **_OPTIONS)(function))


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a serial kernel that releases the GIL.

    Other kernels call only `inline` functions. A called kernel is optimised again in the cached
    copy of its caller, so a first run would round differently from all later ones.
    """
    return _compile(function, parallel=False)


def parallel_kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a kernel whose `prange` loops run on all threads. Only Python may call it."""
    compiled = _compile(function, parallel=True)

    @wraps(function)
    def locked(*args: P.args, **kwargs: P.kwargs) -> R:
        start_threads()
        with _PARALLEL:
            return compiled(*args, **kwargs)

    locked.compiled = compiled  # type: ignore[attr-defined]
    return locked


def in_threads(function: Callable[..., R], *columns: Iterable[Any]) -> list[R]:
    """`map` on as many threads as kernels get, for work in numpy or in serial kernels."""
    if thread_count() == 1:
        return list(map(function, *columns))
    with ThreadPoolExecutor(thread_count()) as pool:
        return list(pool.map(function, *columns))


@contextmanager
def limited_threads(count: int) -> Iterator[None]:
    """Keep this thread's kernels, and BLAS, to `count` threads."""
    from tomogui.core.blas import blas_threads

    before = thread_count()
    numba.set_num_threads(max(1, min(count, numba.config.NUMBA_NUM_THREADS)))
    try:
        with blas_threads(max(1, count)):
            yield
    finally:
        numba.set_num_threads(before)


def cache_folder() -> Path:
    """Return the per-user folder of compiled kernels."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    return Path(chosen or user_cache_path("tomogui", appauthor=False)) / f"kernels-{__version__}"


def is_tested_numba() -> bool:
    """Tell whether this numba is one whose internals the tests have met."""
    return tuple(map(int, re.findall(r"\d+", numba.__version__)[:2])) <= NEWEST_TESTED_NUMBA


def _compile(function: Callable[P, R], parallel: bool) -> Callable[P, R]:
    # Only explicit loops run in parallel: numba's fusion of array expressions is slow to compile.
    passes = (
        "comprehension",
        "reduction",
        "inplace_binop",
        "setitem",
        "numpy",
        "stencil",
        "fusion",
    )
    threads = dict.fromkeys(passes, False) if parallel else False
    jit = partial(numba.njit, function, parallel=threads, **_OPTIONS)
    folder = cache_folder() / _source_digest(function.__module__)
    with _PARALLEL:
        before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            return cast("Callable[P, R]", _cached(jit, folder))
        finally:
            numba.config.CACHE_DIR = before


def _cached(jit: Callable[..., Any], folder: Path) -> Any:
    """Return the kernel with our cache, or else with numba's own, or else with none."""
    with suppress(Exception):  # Internals can change in any way.
        from tomogui.core._kernel_cache import with_robust_cache

        return with_robust_cache(jit(), quick=is_tested_numba())
    with suppress(RuntimeError):  # No folder is writable.
        _remove_empty_files(folder)
        return jit(cache=True)
    return jit()


@cache
def _remove_empty_files(folder: Path) -> None:
    """Remove what a power cut leaves, and numba's own cache would fail on in every run."""
    for path in folder.rglob("*.nb[ic]"):
        with suppress(OSError):
            if not path.stat().st_size:
                path.unlink()


@cache
def _source_digest(module_name: str) -> str:
    """Hash a module and those whose compiled functions it calls.

    numba notices changes in a kernel's own file alone, and would keep stale inlined code.
    """
    module = sys.modules[module_name]
    homes = {
        value.__module__ for value in vars(module).values() if type(value).__module__[:5] == "numba"
    }
    callees = sorted(home for home in homes - {module_name} if home.startswith("tomogui."))
    source = Path(module.__file__ or "").read_bytes() + repr(sorted(_OPTIONS)).encode()
    return sha256(source + "".join(map(_source_digest, callees)).encode()).hexdigest()[:12]
