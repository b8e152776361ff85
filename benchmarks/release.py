"""A new user's first start, from the source and from the installer.

One part alone: `python -m benchmarks.release first_start`.
"""

import shutil
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks._parts import Bench, Parts, main
from benchmarks.harness import ROOT, Run, UnavailableError, print_table, run_tomogui


def first_start(bench: Bench) -> None:
    """Print the time of a small reconstruction with no compiled kernel, and of the next."""
    runs = starts(bench)
    rows = ([name, next(runs).seconds] for name in ("first", "second"))
    print_table("From the source", ["Start", "Seconds"], rows)


def starts(bench: Bench, tree: Path = ROOT) -> Iterator[Run]:
    """Reconstruct a small scene again and again, beginning with no compiled kernel."""
    scene = bench.empty("small")
    env = {"NUMBA_CACHE_DIR": str(bench.empty("kernels")), "PYTHONPATH": str(tree)}
    run_tomogui("synthesize", "--out", scene, "--size", 80, 80, 30, "--ppp", 0.02, env=env)
    while True:
        words = "reconstruct", scene / "experiment.toml", "--out", bench.empty("frames")
        yield run_tomogui(*words, env=env)


def installer(bench: Bench) -> None:
    """Print a new user's time to the example's first volume, from the archive in `dist`."""

    def rows() -> Iterator[list[object]]:
        archives = list(ROOT.glob("dist/*.tar.gz"))
        if not archives:
            raise UnavailableError("it needs the archive of `python packaging/build.py`")
        shutil.unpack_archive(archives[0], folder := bench.empty("installed"), filter="data")
        program, home = next(folder.glob("*/tomogui")), bench.empty("home")
        home.mkdir()
        for name in ("first", "second", "third"):
            started = time.perf_counter()
            for words in (
                f"synthesize --preset example --frames 6 --out {name}",
                f"reconstruct {name}/experiment.toml --frames 0:1 --out {name}/frames",
            ):
                call, env = [program, *words.split()], {"HOME": str(home)}
                subprocess.run(call, cwd=home, env=env, check=True, capture_output=True)
            yield [name, time.perf_counter() - started, len(list(home.rglob("*.nbc")))]

    print_table("The installer", ["Start", "Seconds", "Kernels compiled"], rows())


PARTS: Parts = {part.__name__: part for part in (first_start, installer)}


def run(work: Path, quick: bool) -> None:
    """Run every part."""
    for part in PARTS.values():
        part(Bench(work, quick))


if __name__ == "__main__":
    main(PARTS, __doc__)
