"""Where the frozen program starts."""

import multiprocessing
import os
import sys

os.environ["NUMBA_CACHE_LOCATOR_CLASSES"] = "kernel_cache.ReleaseLocator"

for stream in ("stdout", "stderr"):  # A program without a console has neither, on Windows.
    if getattr(sys, stream) is None:
        setattr(sys, stream, open(os.devnull, "w", encoding="utf-8"))  # noqa: SIM115, PTH123

if __name__ == "__main__":
    multiprocessing.freeze_support()  # A worker process never returns from here.

    from tomogui.cli.entry import main
    from tomogui.core.precompile import HELPER_VARIABLE, run_helper

    (run_helper if HELPER_VARIABLE in os.environ else main)()
