"""How every numba kernel is compiled, cached and run."""

import os
import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial, wraps
from hashlib import sha256
from pathlib import Path
from time import perf_counter
from types import FunctionType
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar, cast

import numba
from numba.extending import register_jitable
from platformdirs import user_cache_path

from tomogui.core._threads import in_threads as in_threads
from tomogui.core._threads import thread_count as thread_count
from tomogui.core._threads import using_threads as using_threads
from tomogui.core.version import __version__

if TYPE_CHECKING:

    def f32(number: Any) -> float: ...
    def i64(number: Any) -> int: ...
else:
    # Casts inside kernels, whose results the type checker may take for plain numbers.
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

_CACHE_SETTING = threading.RLock()
_WAKING_SECONDS = 4e-5
_INLINED: set[object] = set()

Share = tuple[int, int]
"""Which part of a kernel's work a thread does, and of how many."""


def inline(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a small function into the kernels that call it. For Python it stays as it is."""
    _INLINED.add(function)
    return cast("Callable[P, R]", register_jitable(forceinline=True, **_OPTIONS)(function))


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a serial kernel that releases the GIL.

    Other kernels call only `inline` functions. A called kernel is optimised again in the cached
    copy of its caller, so a first run would round differently from all later ones.
    """
    jit = partial(numba.njit, function, **_OPTIONS)
    folder = cache_folder() / _source_digest(function.__module__)
    with _CACHE_SETTING:
        before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            return cast("Callable[P, R]", _cached(jit, folder))
        finally:
            numba.config.CACHE_DIR = before


def parallel_kernel(function: Callable[Concatenate[Share, P], None]) -> Callable[P, None]:
    """Compile a kernel that every thread calls with its `Share`, which callers leave out.

    numba's own parallel loops take up to three times as long to compile. No result may depend
    on the number of parts, which follows the work of the call before.
    """
    compiled, work = kernel(function), 1.0

    @wraps(function)
    def on_all_threads(*args: P.args, **kwargs: P.kwargs) -> None:
        # Python wakes the threads one by one, so a short call is quicker on few of many.
        parts = min(thread_count(), max(int((work / _WAKING_SECONDS) ** 0.5), 4))

        def run(part: int) -> None:
            nonlocal work
            started = perf_counter()
            compiled((part, parts), *args, **kwargs)
            work = (perf_counter() - started) * parts

        in_threads(run, range(parts))

    on_all_threads.compiled = compiled  # type: ignore[attr-defined]
    return on_all_threads


@inline
def own_range(share: Share, count: int) -> range:
    """Return a thread's part of `range(count)`. Indices known not to be negative are quicker."""
    return range(max(count * share[0] // share[1], 0), count * (share[0] + 1) // share[1])


@contextmanager
def limited_threads(count: int) -> Iterator[None]:
    """Keep this thread's kernels, and BLAS, to `count` threads."""
    from tomogui.core.blas import blas_threads

    with using_threads(count), blas_threads(max(1, count)):
        yield


def cache_folder() -> Path:
    """Return the per-user folder of compiled kernels."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    return Path(chosen or user_cache_path("tomogui", appauthor=False)) / f"kernels-{__version__}"


def is_tested_numba() -> bool:
    """Tell whether this numba is one whose internals the tests have met."""
    return tuple(map(int, re.findall(r"\d+", numba.__version__)[:2])) <= NEWEST_TESTED_NUMBA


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
    named = (value for value in vars(module).values() if isinstance(value, FunctionType))
    homes = {value.__module__ for value in named if value in _INLINED}
    callees = sorted(home for home in homes - {module_name} if home.startswith("tomogui."))
    source = Path(module.__file__ or "").read_bytes() + repr(sorted(_OPTIONS)).encode()
    return sha256(source + "".join(map(_source_digest, callees)).encode()).hexdigest()[:12]
