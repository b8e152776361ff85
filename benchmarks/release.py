"""This tree beside release 0.1, in one run: a first start, the cavity, and a large optical medium.

One part alone: `python -m benchmarks.release first_start`.
"""

import shutil
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import tomogui
from benchmarks._parts import Bench, Parts, main
from benchmarks.harness import (
    ROOT,
    FailedRunError,
    Run,
    UnavailableError,
    print_table,
    released_tree,
    run_tomogui,
)
from tomogui.formats.optical_files import load_optical_result

_HEADER = ["Program", "Seconds", "GB"]


def _trees(bench: Bench) -> Iterator[tuple[str, dict[str, str]]]:
    yield "0.1", {"PYTHONPATH": str(released_tree(bench.work))}
    yield tomogui.__version__, {"PYTHONPATH": str(ROOT)}


def _reconstruct(bench: Bench, experiment: Path, env: dict[str, str], *options: object) -> Run:
    return run_tomogui("reconstruct", experiment, "--out", bench.empty("frames"), *options, env=env)


def _small_scene(bench: Bench) -> Path:
    scene = bench.empty("small")
    released = {"PYTHONPATH": str(released_tree(bench.work))}  # Both can read what 0.1 writes.
    run_tomogui("synthesize", "--out", scene, "--size", 80, 80, 30, "--ppp", 0.02, env=released)
    return scene / "experiment.toml"


def first_start(bench: Bench) -> None:
    """Print the time of a small reconstruction with no compiled kernel, and of the next."""

    def rows() -> Iterator[list[object]]:
        scene = _small_scene(bench)
        for name, env in _trees(bench):
            env["NUMBA_CACHE_DIR"] = str(bench.empty("kernels"))
            yield [name, *(_reconstruct(bench, scene, env).seconds for _ in range(2))]

    print_table("A first start", ["Program", "First (s)", "Second (s)"], rows())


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


def cavity(bench: Bench) -> None:
    """Print the time of the cavity's frames."""

    def rows() -> Iterator[list[object]]:
        experiment, frames = bench.real("cavity"), "0:1" if bench.quick else "0:5"
        for name, env in _trees(bench):
            _reconstruct(bench, _small_scene(bench), env)
            try:
                done = _reconstruct(bench, experiment, env, "--frames", frames)
            except FailedRunError as error:  # It goes on after a frame that fails.
                done, name = error.run, f"{name}, with a failed frame"
            yield [name, done.seconds, done.gigabytes]

    print_table("The cavity", _HEADER, rows())


def optical(bench: Bench) -> None:
    """Print the time and the error of optical `auto` on `blocks`, with 1% noise."""

    def rows() -> Iterator[list[object]]:
        out, data = bench.work / "medium.h5", bench.work / "light.h5"
        for name, env in _trees(bench):
            for side in (8, 16 if bench.quick else 64):  # The first compiles.
                medium = tomogui.optical_medium("blocks", side, side)
                tomogui.optical_simulate(medium, noise=0.01, out=data)
                out.unlink(missing_ok=True)
                done = run_tomogui("optical", "reconstruct", data, "--out", out, env=env)
            yield [name, done.seconds, done.gigabytes, load_optical_result(out).rmse(medium)]

    print_table("Optical `auto`", [*_HEADER, "RMSE"], rows())


PARTS: Parts = {part.__name__: part for part in (first_start, installer, cavity, optical)}


def run(work: Path, quick: bool) -> None:
    """Run every part."""
    for part in PARTS.values():
        part(Bench(work, quick))


if __name__ == "__main__":
    main(PARTS, __doc__)
