"""A cache of kernels that no damaged file or full disk can turn into an error.

A kernel comes from the installer if that ships it, else from the user's cache. One that is in
neither is compiled by one process, while any other that needs it waits.

It builds on numba's internals. Where they have changed, `jit` falls back on `cache=True`.
"""

import json
import pickle
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

from llvmlite.binding import get_host_cpu_features
from numba import config
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from tomogui.core.precompile import describe_call, start_helpers

SHIPPED = Path(__file__).parents[1] / "_data" / "kernels"
PROCESSORS = {
    "x86-64-v3": ("avx2", "fma", "bmi", "bmi2", "f16c", "lzcnt", "movbe", "xsave"),
}
"""LLVM's names of the processors for which installers ship kernels, and what those may use."""

_PATIENCE_SECONDS = 120  # A process that holds a kernel for longer has failed to compile it.

calls: list[list[Any]] = []
"""Every kernel that this process has asked for, in order, as `describe_call` gives it."""


def with_robust_cache(dispatcher: Any, quick: bool) -> Any:
    """Give a kernel the cache, or raise if numba no longer has what that needs.

    A `quick` cache loads a kernel without first loading numba's compiler, which imports all of
    SciPy's BLAS. That halves the time to the first kernel. Only hashing needs more than the
    runtime, so a kernel may use no dict or set.
    """
    for name in ("load_overload", "save_overload", "flush"):
        getattr(dispatcher._cache, name)
        getattr(FunctionCache, name)
    dispatcher._cache = _RobustCache(dispatcher.py_func)
    dispatcher._cache.is_quick = quick
    return dispatcher


def ship(dispatcher: Any, arguments: tuple[Any, ...], folder: Path) -> None:
    """Compile a kernel, and write it into an installer's folder for the processor."""
    dispatcher.compile(arguments)
    stored = dumps(dispatcher._cache._impl.reduce(dispatcher.overloads[arguments]))
    (folder / _shipped_name(describe_call(dispatcher.py_func, arguments))).write_bytes(stored)


class _RobustCache(FunctionCache):  # type: ignore[misc]
    is_quick = False
    _lock: Any = None

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        # The folder is named after the source. numba's own stamp, the file's time, would throw
        # the kernels away whenever the same source is installed or checked out again.
        self._cache_file._source_stamp = None

    def load_overload(self, signature: Any, *arguments: Any, **options: Any) -> Any:
        """Return the compiled kernel, or None if this process has to compile it."""
        with suppress(Exception):
            calls.append(call := describe_call(self._py_func, signature))
            if folder := _shipped_folder():
                stored = (folder / _shipped_name(call)).read_bytes()
                rtsys.initialize(*arguments)
                return self._impl.rebuild(*arguments, pickle.loads(stored))
        if found := self._load(signature, *arguments, **options):
            return found
        with suppress(Exception):  # Without a lock, two processes merely do the same work.
            self._lock = self._lock or self._new_lock()
            start_helpers(config.NUMBA_NUM_THREADS)
            self._lock.acquire(timeout=_PATIENCE_SECONDS)
        if found := self._load(signature, *arguments, **options):
            self._release()
        return found

    def save_overload(self, *arguments: Any, **options: Any) -> None:
        """Store the kernel, under a new index if the old one cannot be read."""
        try:
            super().save_overload(*arguments, **options)
        except Exception:
            with suppress(Exception):  # On a full disk, the next run compiles again.
                self.flush()
                super().save_overload(*arguments, **options)
        self._release()

    def is_being_compiled(self) -> bool:
        """Tell whether another process is at work on the kernel."""
        with suppress(TimeoutError), self._new_lock().acquire(timeout=0):
            return False
        return True

    def _new_lock(self) -> Any:
        """Return the kernel's lock, which the system frees if its process dies."""
        from filelock import FileLock

        return FileLock(Path(self.cache_path, f"{self._py_func.__name__}.lock"), thread_local=False)

    def _release(self) -> None:
        with suppress(Exception):
            self._lock.release(force=True)

    def _load(self, signature: Any, *arguments: Any, **options: Any) -> Any:
        with suppress(Exception):
            if self.is_quick:
                rtsys.initialize(*arguments)
            load = self._load_overload if self.is_quick else super().load_overload
            found = load(signature, *arguments, **options)
            # Two processes that save at once, or one that is killed, can mix up the index.
            if tuple(found.signature.args) == tuple(getattr(signature, "args", signature)):
                return found
        return None


@cache
def _shipped_folder() -> Path | None:
    """Return the installer's kernels for this processor, if it has any."""
    for name, needed in PROCESSORS.items():
        if (SHIPPED / name).is_dir():
            features = get_host_cpu_features()
            if all(features.get(each) for each in needed):
                return SHIPPED / name
    return None


def _shipped_name(call: list[Any]) -> str:
    return sha256(json.dumps(call).encode()).hexdigest()[:24] + ".kernel"
