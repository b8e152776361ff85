"""Where the time of `auto` goes, and how fast its kernels move memory."""

import cProfile
import pstats
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numba
import numpy as np

import tomogui
from benchmarks.harness import make_scene, print_table
from benchmarks.reconstruction import LARGE, reconstruct
from tomogui.core.jobs import finish
from tomogui.experiment.views import load_views
from tomogui.particles import motion
from tomogui.particles.recording import start_schedule

STAGES = {
    "Reading and measuring the images": ["load_views"],
    "Checking the cameras": ["remarks_on"],
    "Seeding": ["find_seeds"],
    "Projecting the particles": ["project_particles"],
    "Drawing the images": ["draw_and_compare"],
    "Reading the residuals": ["read_moments"],
    "Sharpening them": ["sharpen_residual"],
    "Moving the particles": ["move_particles"],
    "Learning the spots": ["with_spots"],
}


def run(work: Path, quick: bool) -> None:
    """Print both tables."""
    scene = make_scene(work, "--size 100 100 40" if quick else LARGE)
    print_table("Stages", ["Stage", "Seconds", "Share"], _stages(scene, work))
    print_table("Memory traffic", ["Kernel", "GB/s", "Share of a copy"], _traffic(scene))


def _stages(scene: Path, work: Path) -> Iterator[list[object]]:
    experiment = tomogui.load_experiment(scene / "experiment.toml")
    tomogui.reconstruct(experiment)
    whole = min(reconstruct(scene, work)[0].seconds for _ in range(3))
    with cProfile.Profile() as profile:
        tomogui.reconstruct(experiment)
    functions = pstats.Stats(profile).get_stats_profile().func_profiles
    seconds = {
        stage: sum(functions[name].cumtime for name in names) for stage, names in STAGES.items()
    }
    inside = functions["reconstruct"].cumtime
    seconds["Culling, merging, noise, gains and the verdict"] = inside - sum(seconds.values())
    seconds["Starting Python, loading kernels, writing"] = whole - inside
    for stage, spent in seconds.items():
        yield [stage, round(spent, 2), f"{spent / whole:.0%}"]


def _fastest(work: Callable[[], object]) -> float:
    times = []
    for _ in range(7):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


@numba.njit(parallel=True)
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for n in numba.prange(len(source)):
        target[n] = source[n]


def _traffic(scene: Path) -> Iterator[list[object]]:
    """Count each array that a kernel reads or writes once: the least that it could move."""
    source, target = np.ones((2, 2**26), np.float32)
    limit = 2 * source.nbytes / _fastest(lambda: _copy(source, target)) / 1e9
    yield ["A parallel copy of 270 MB", round(limit, 1), "100%"]
    experiment = tomogui.load_experiment(scene / "experiment.toml")
    schedule = start_schedule(experiment.cameras, load_views(experiment, 0), experiment.grid, None)
    finish(step for step in schedule.search())
    fit, images, table = schedule.fit, schedule.fit.images, schedule.fit.imaging.table
    (spots, seen), projection = fit.draw(), fit._projection()
    state = (
        fit.rows.values,
        fit.rows.priors,
        projection,
        table,
        images.usable,
        fit.shadows,
        spots,
        seen,
    )
    cases = {
        "Drawing the images": (
            lambda: images.draw(spots, table.planes),
            (spots, images.light, images.variance, images.model, images.weighted_residual),
        ),
        "Reading the residuals": (
            fit.moments,
            (spots, fit.moments(), images.weighted_residual, images.model),
        ),
        "Projecting the particles": (
            lambda: motion.project_particles(*state),
            (fit.rows.values, projection.nodes, spots, seen),
        ),
    }
    for name, (call, arrays) in cases.items():
        rate = sum(array.nbytes for array in arrays) / _fastest(call) / 1e9
        yield [name, round(rate, 1), f"{rate / limit:.0%}"]
