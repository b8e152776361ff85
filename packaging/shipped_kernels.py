"""Compile every listed kernel for the common processors of this system, into a folder.

`build.py` runs this in the environment that it freezes, since the code suits one numba alone.
"""

import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

from tomogui.core._kernel_cache import PROCESSORS, ship
from tomogui.core.precompile import listed_kernels


def compile_share(folder: Path, share: int, shares: int) -> None:
    """Write every `shares`-th kernel, for the processor that numba was started with."""
    for kernel, arguments in list(listed_kernels())[share::shares]:
        ship(kernel, arguments, folder)


def compile_all(folder: Path) -> None:
    """Write a folder for each processor, with a process on each core."""
    (folder / "README.txt").write_text("Compiled kernels, by processor.\n", encoding="utf-8")
    shares = min(os.cpu_count() or 1, 8)
    for name in PROCESSORS if platform.machine().lower() in ("x86_64", "amd64") else ():
        (folder / name).mkdir()
        with tempfile.TemporaryDirectory() as cache:
            target = os.environ | {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": ""}
            call = [sys.executable, __file__, str(folder / name), str(shares)]
            # Each has its own cache, since numba cannot write a kernel that it has only loaded.
            running = [
                subprocess.Popen([*call, own], env=target | {"NUMBA_CACHE_DIR": f"{cache}/{own}"})
                for own in map(str, range(shares))
            ]
            if [process for process in running if process.wait()]:
                sys.exit("A kernel did not compile. Run packaging/kernel_list.py, and try again.")


if __name__ == "__main__":
    if len(sys.argv) > 2:
        compile_share(Path(sys.argv[1]), int(sys.argv[3]), int(sys.argv[2]))
    else:
        compile_all(Path(sys.argv[1]))
