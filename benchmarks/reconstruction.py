"""How the time and the memory of `auto` grow with the area, and what a second core gives."""

import time
from collections.abc import Iterator
from itertools import count
from pathlib import Path

import h5py
import numba
import numpy as np

import tomogui
from benchmarks.harness import ROOT, Run, make_scene, print_table, run_tomogui
from tomogui.core.jit import in_threads, using_threads

LARGE = "--size 1000 1000 200"
TENTH = "--size 316 316 200"
_NUMBERS = count()


def run(work: Path, quick: bool) -> None:
    """Print the ratios."""
    large, tenth = ("--size 200 200 40", "--size 63 63 40") if quick else (LARGE, TENTH)
    reconstruct(make_scene(work, tenth), work)  # fills the compile cache
    rows = _scaling(make_scene(work, large), make_scene(work, tenth), work)
    print_table("Scaling", ["Ratio", "Time", "Memory"], rows)


def reconstruct(scene: Path, work: Path, threads: int | None = None) -> tuple[Run, Path]:
    """Run the command on a scene's first frame, into a new folder."""
    out = work / f"result{next(_NUMBERS)}"
    env = {"NUMBA_NUM_THREADS": str(threads)} if threads else {}
    env["PYTHONPATH"] = str(ROOT)
    measured = run_tomogui("reconstruct", scene / "experiment.toml", "--out", out, env=env)
    return measured, out / "frame_000000.h5"


def _median(runs: list[tuple[Run, Path]]) -> tuple[Run, Path]:
    return sorted(runs, key=lambda each: each[0].seconds)[len(runs) // 2]


def _scaling(large: Path, tenth: Path, work: Path) -> Iterator[list[object]]:
    cases = ((large, 2), (large, 1), (tenth, 2))
    rounds = [[reconstruct(scene, work, threads) for scene, threads in cases] for _ in range(5)]
    two, one, small = (_median(list(runs))[0] for runs in zip(*rounds, strict=True))
    yield ["Ten times the area", two.seconds / small.seconds, two.gigabytes / small.gigabytes]
    yield ["One core over two", one.seconds / two.seconds, one.gigabytes / two.gigabytes]
    solving = [np.median([_solving_seconds(runs[case][1]) for runs in rounds]) for case in (1, 0)]
    yield ["The same, without starting Python", float(solving[0] / solving[1]), ""]
    yield ["The same, for a loop that shares nothing", _machine_speed_up(), ""]
    first, *others = (_particles(file) for runs in rounds for _, file in runs[:2])
    same = all(np.array_equal(first, other) for other in others)
    yield ["Same particles in all runs, on one core and two", "yes" if same else "NO", ""]


def _particles(file: Path) -> np.ndarray:
    with h5py.File(file) as opened:
        return opened["particles"][:]


def _solving_seconds(file: Path) -> float:
    return float(tomogui.load_result(file).history["seconds"][-1])


@numba.njit(nogil=True)
def _busy(row: np.ndarray) -> None:
    for _ in range(400_000):
        for n in range(len(row)):
            row[n] = 3 * row[n] + n + (row[n] >> 3)


def _machine_speed_up() -> float:
    """Return what a second core can give here. On a shared host, that is less than twice."""
    rows, seconds = np.ones((2, 2048), np.int32), {1: [], 2: []}
    for threads in (1, 2) * 9:
        start = time.perf_counter()
        with using_threads(threads):
            in_threads(_busy, rows)
        seconds[threads].append(time.perf_counter() - start)
    return float(np.median(seconds[1]) / np.median(seconds[2]))
