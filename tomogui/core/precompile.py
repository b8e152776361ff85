"""Compiling a job's kernels before it asks for them: on the other cores, or for an installer.

`kernels.json` lists, for each kind of job, the kernels that it calls and their argument types.
`packaging/kernel_list.py` writes it. A list that is out of date costs time, and nothing else.
"""

import atexit
import gc
import json
import os
import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

LIST = Path(__file__).with_name("kernels.json")
HELPER_VARIABLE = "TOMOGUI_COMPILE_JOBS"
"""Names the jobs of a helper process, which a frozen program cannot start as a module."""

_MOST_HELPERS = 7

_expected: list[str] = []
_begun: set[str] = set()


def expect_jobs(*jobs: str) -> None:
    """Say what this process will compute. That costs nothing unless a kernel has to compile."""
    _expected.extend(job for job in jobs if job not in (*_expected, *_begun))


def start_helpers(cores: int) -> None:
    """Have other processes compile for the expected jobs. They end with this one."""
    jobs, _expected[:] = ",".join(_expected), []
    _begun.update(jobs.split(","))
    call = [sys.executable, *([] if getattr(sys, "frozen", False) else ["-P", "-m", __name__])]
    home = [str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])]
    settings = os.environ | {HELPER_VARIABLE: jobs, "PYTHONPATH": os.pathsep.join(home)}
    quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    for _ in range(min(cores - 1, _MOST_HELPERS) if jobs else 0):
        with suppress(OSError):
            atexit.register(_end, subprocess.Popen(call, env=settings, **quiet))


def listed_kernels(jobs: Iterable[str] | None = None) -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """Yield numba's dispatcher and argument types for each kernel of some jobs, or of all."""
    listed = json.loads(LIST.read_text(encoding="utf-8"))
    for job in listed if jobs is None else jobs:
        # The job itself begins with the first, so helpers begin with the last.
        for name, *arguments in reversed(listed.get(job, ())):
            with suppress(ImportError, AttributeError):
                kernel = _named(name)
                yield getattr(kernel, "compiled", kernel), tuple(map(_type_of, arguments))


def describe_call(function: Any, arguments: Iterable[Any]) -> list[Any]:
    """Return a kernel's entry in the list, for numba's types of its arguments."""
    return [f"{function.__module__}:{function.__name__}", *map(_described, arguments)]


def run_helper() -> None:
    """Compile those kernels of the jobs that no other process is compiling."""
    gc.set_threshold(50_000)  # The collector would take a tenth of the compiler's time.
    for kernel, arguments in listed_kernels(os.environ[HELPER_VARIABLE].split(",")):
        with suppress(Exception):  # The job will meet the same error, and report it.
            if not kernel._cache.is_being_compiled():
                kernel.compile(arguments)


def _end(helper: subprocess.Popen[bytes]) -> None:
    helper.kill()
    helper.wait()


def _named(name: str) -> Any:
    module, _, attribute = name.partition(":")
    return getattr(import_module(module), attribute)


def _described(kind: Any) -> Any:
    from numba import types

    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}" + " readonly" * (not kind.mutable)
    if isinstance(kind, types.BaseTuple):
        own = getattr(kind, "instance_class", None)
        return [f"{own.__module__}:{own.__name__}" if own else "", *map(_described, kind)]
    return str(kind)


def _type_of(described: Any) -> Any:
    from numba import types

    if isinstance(described, list):
        own = _named(described[0]) if described[0] else None
        return types.BaseTuple.from_types(list(map(_type_of, described[1:])), own)
    name, *shape = described.split()
    kind = types.boolean if name == "bool" else getattr(types, name)
    return types.Array(kind, int(shape[0]), shape[1], readonly=len(shape) > 2) if shape else kind


if __name__ == "__main__":
    run_helper()
