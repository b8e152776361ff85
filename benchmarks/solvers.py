"""The solvers on the grid: SMART beside a SciPy CSR matrix, and time and memory at full size."""

import json
import math
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from benchmarks.harness import make_scene, print_table, run_python, run_tomogui, shared_tool
from tomogui.core.arrays import Array
from tomogui.core.jobs import finish
from tomogui.core.volume import SparseVolume
from tomogui.experiment.loading import Experiment, load_experiment
from tomogui.experiment.views import load_views
from tomogui.frame_solvers.base import FrameInput
from tomogui.frame_solvers.on_grid import GridSolver
from tomogui.images.view import View
from tomogui.projection.settings import ModelSettings
from tomogui.projection.support import lines_of_sight, pruned_operator
from tomogui.solvers.smart import Smart
from tomogui.synthetic.quality import TruthScorer

ITERATIONS = 30
# Memory peaks in the first iterations, so the slow solvers stop early.
FULL_SIZE = {
    "mlos": 1,
    "art": 2,
    "mart": 2,
    "sirt": 10,
    "a-sirt-l1": 40,
    "smart": 30,
    "a-smart": 40,
    "admm-cg": 10,
    "admm-cg-l1": 10,
}


def our_smart(experiment: Experiment, views: list[View]) -> tuple[SparseVolume, float]:
    """Return the volume, and the moment at which the first iteration was over."""
    solver = Smart(iterations=ITERATIONS, tolerance=0)
    solve = GridSolver(
        FrameInput(experiment.cameras, views, experiment.grid), ModelSettings(), solver
    )
    moments = [time.perf_counter() for step in solve.run() if step.metrics]
    return solve.volume(), moments[0]


def csr_smart(experiment: Experiment, views: list[View]) -> tuple[SparseVolume, float]:
    """The same job on a stored float32 matrix. It borrows our pruning and our first guess."""
    cameras, grid = experiment.cameras, experiment.grid
    pruned = finish(pruned_operator(cameras, views, grid, ModelSettings(), 0))
    x, voxels = lines_of_sight(pruned, views, 1.0), pruned.points(slice(None))
    points = grid.to_world(voxels)
    blocks = [
        spots(camera.project(points), view) for camera, view in zip(cameras, views, strict=True)
    ]
    matrix = sparse.vstack(blocks, format="csr")
    del blocks
    noise = np.float32(np.mean([view.noise for view in views]))
    y = np.concatenate([np.maximum(view.light, 0).ravel() for view in views])
    steps = 1 / (matrix.T @ np.ones_like(y))
    projected = matrix @ x
    x *= y[projected > 0].sum() / projected.sum()
    moments = []
    for _ in range(ITERATIONS):
        x *= np.exp(steps * (matrix.T @ np.log((y + noise) / (matrix @ x + noise))))
        moments.append(time.perf_counter())
    return SparseVolume(grid, voxels, x), moments[0]


def spots(pixels: Array, view: View) -> sparse.csr_array:
    """Return one camera's rows of the spot model."""
    reach = math.ceil(2.8 * max(view.sigma) - 0.2)
    places, shares = [], []
    for centres, sigma, side in zip(pixels.T, view.sigma, view.light.shape[::-1], strict=True):
        near = np.rint(centres).astype(np.int32)[:, None] + np.arange(-reach, reach + 2, dtype="i4")
        below = ndtr(((near - 0.5 - centres[:, None]) / sigma).astype(np.float32))
        near = near[:, :-1]
        shares.append(np.diff(below) * ((near >= 0) & (near < side)) * math.sqrt(view.gain))
        places.append(near.clip(0, side - 1))
    values = (shares[1][:, :, None] * shares[0][:, None]).ravel()
    rows = (places[1][:, :, None] * view.light.shape[1] + places[0][:, None]).ravel()
    starts = np.arange(0, len(rows) + 1, (2 * reach + 1) ** 2, dtype=np.int32)
    return sparse.csc_array((values, rows, starts), (view.light.size, len(pixels))).tocsr()


def time_smart(kind: str, warm_up: str, scene: str) -> None:
    """Print the time from prepared images to the volume, once a small scene has loaded the code."""
    for folder in (warm_up, scene):
        experiment = load_experiment(Path(folder, "experiment.toml"))
        views = load_views(experiment, 0)
        start = time.perf_counter()
        volume, first = (csr_smart if kind == "csr" else our_smart)(experiment, views)
        seconds = time.perf_counter() - start
    truth = np.loadtxt(Path(scene, "truth", "0.csv"), delimiter=",", skiprows=1)
    quality = TruthScorer(truth, experiment.grid).track(volume)["Q"]
    print(json.dumps([seconds, first - start, quality]))


def against_csr(warm_up: Path, scene: Path) -> Iterator[list[object]]:
    """Yield a row for each, from the fastest of three runs."""
    reference = None
    for kind, label in (("csr", "SciPy CSR"), ("ours", "tomogui")):
        call = ("-m", "benchmarks.solvers", kind, warm_up, scene)
        best = min((run_python(*call) for _ in range(3)), key=lambda r: json.loads(r.output))
        seconds, first, quality = json.loads(best.output)
        reference = reference or seconds
        yield [label, seconds, first, best.gigabytes, quality, seconds / reference]


def full_size(warm_up: Path, scene: Path, work: Path) -> Iterator[list[object]]:
    """Yield a row for each solver, run through the command."""
    for name, iterations in FULL_SIZE.items():
        for folder in (warm_up, scene):
            out = work / f"{name}-{folder.name}"
            options = ("--out", out, "--solver", name, "--iterations", iterations)
            done = run_tomogui("reconstruct", folder / "experiment.toml", *options)
        scores = shared_tool("scene.py", "score", scene, out / "frame_000000.h5")
        figures = (scores[key] for key in ("Q", "found", "ghosts"))
        yield [name, iterations, done.seconds, done.gigabytes, *figures]


def run(work: Path, quick: bool) -> None:
    """Print both tables."""
    medium, large = ("80 80 30",) * 2 if quick else ("400 400 150", "1000 1000 200")
    warm_up = make_scene(work, "--size 60 60 20")
    print_table(
        f"{ITERATIONS} SMART iterations with set-up, {medium.replace(' ', '×')} at 0.05 ppp",
        ["Matrix", "Seconds", "Until the first iterate", "GB", "Q", "Share of the time"],
        against_csr(warm_up, make_scene(work, f"--size {medium}")),
    )
    print_table(
        f"Matrix-free solvers, {large.replace(' ', '×')} at 0.05 ppp",
        ["Solver", "Iterations", "Seconds", "GB", "Q", "Found", "Ghosts"],
        full_size(warm_up, make_scene(work, f"--size {large}"), work),
    )


if __name__ == "__main__":  # `against_csr` gives each run a process of its own
    time_smart(*sys.argv[1:])
