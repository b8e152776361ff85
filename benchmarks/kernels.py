"""How near the tracker's two hottest kernels are to the processor's limits."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numba
import numpy as np

import tomogui
from benchmarks._parts import QUICK_SCENE, Bench
from benchmarks.harness import print_table
from tomogui.core.jit import using_threads
from tomogui.core.jobs import finish
from tomogui.core.lanes import WIDTH, load, store
from tomogui.experiment.views import load_views
from tomogui.particles.recording import start_schedule


def run(work: Path, quick: bool) -> None:
    """Print the table, for a frame of the default recording."""
    recording = Bench(work, quick).campaign(QUICK_SCENE if quick else "--seed 1")
    with using_threads(1):
        header = ["Kernel", "GFLOP/s", "Of the limit", "GB/s", "Of the limit"]
        print_table("On one core", header, _limits(recording))


def _fastest(work: Callable[[], object]) -> float:
    times = []
    for _ in range(7):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


@numba.njit
def _multiply_and_add(numbers: np.ndarray, turns: int) -> None:
    """Twelve independent chains, which hide an operation's latency."""
    a, b, c, d = load(numbers, 0), load(numbers, 1), load(numbers, 2), load(numbers, 3)
    e, f, g, h = load(numbers, 4), load(numbers, 5), load(numbers, 6), load(numbers, 7)
    i, j, k, m = load(numbers, 8), load(numbers, 9), load(numbers, 10), load(numbers, 11)
    x, y = load(numbers, 12), load(numbers, 13)
    for _ in range(turns):
        a, b, c, d, e, f = a * x + y, b * x + y, c * x + y, d * x + y, e * x + y, f * x + y
        g, h, i, j, k, m = g * x + y, h * x + y, i * x + y, j * x + y, k * x + y, m * x + y
    store(numbers, 0, a + b + c + d + e + f + g + h + i + j + k + m)


def _limits(path: Path) -> Iterator[list[object]]:
    """Count the multiply-adds of the spots' pixels alone, and each array of a kernel once."""
    source, target = np.ones((2, 2**26), np.float32)
    traffic = 2 * source.nbytes / _fastest(lambda: np.copyto(target, source)) / 1e9
    numbers = np.full(24, 0.5, np.float32)
    peak = 24 * WIDTH * 1e6 / _fastest(lambda: _multiply_and_add(numbers, 10**6)) / 1e9
    yield ["Multiply-adds in eight lanes; a copy of 270 MB", round(peak), "", round(traffic), ""]
    experiment = tomogui.load_experiment(path)
    schedule = start_schedule(experiment.cameras, load_views(experiment, 0), experiment.grid, None)
    finish(step for step in schedule.search())
    fit, images, planes = schedule.fit, schedule.fit.images, schedule.fit.imaging.table.planes
    spots = fit.draw()[0]
    pixels = spots[..., 0].size * fit.imaging.table.rows * planes.shape[1] * WIDTH
    both = spots, planes, images.model, images.weighted_residual
    cases = {
        "Drawing": (lambda: images.draw(spots, planes), 9, (*both, images.light, images.variance)),
        "Reading the residuals": (lambda: fit.moments(with_blur=True), 10, (*both, fit.moments())),
    }
    for name, (call, terms, arrays) in cases.items():
        seconds = _fastest(call) * 1e9
        work, moved = 2 * terms * pixels / seconds, sum(own.nbytes for own in arrays) / seconds
        yield [name, round(work), f"{work / peak:.0%}", round(moved), f"{moved / traffic:.0%}"]
