"""Starting numba's threads."""

from functools import cache

import numba

from tomogui.core.environment import default_variables


def thread_count() -> int:
    """Return the number of threads that parallel kernels use from this thread."""
    start_threads()
    return int(numba.get_num_threads())


@cache
def start_threads() -> None:
    """OpenMP's idle threads would spin, on the cores that other work is waiting for."""
    with default_variables({"OMP_WAIT_POLICY": "passive"}):
        numba.get_num_threads()
