"""Optical tomography: the formulations' derivatives, every method on five media, and 64 × 64."""

import csv
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, zip_longest
from pathlib import Path

import numpy as np

from benchmarks.harness import print_table, run_tomogui
from tomogui.core.jobs import finish
from tomogui.formats.optical_files import load_optical_result
from tomogui.optical.media import MEDIA, optical_medium
from tomogui.optical.model import OpticalModel
from tomogui.optical.observations import observe
from tomogui.optical.paths import list_paths
from tomogui.optical.problems import CostForm, transmission_cost
from tomogui.optical.settings import Formulation
from tomogui.optical.threads import threads_for
from tomogui.workflows.optical.solve import optical_reconstruct, optical_simulate
from tomogui.workflows.optical.study import EVERY_METHOD
from tomogui.workflows.option_words import table_word

_FORMS = (("transfer", 0.0), ("old", 1e-3), *(("new", each) for each in (1e-3, 1e-4, 1e-5, 3e-6)))


def run(work: Path, quick: bool) -> None:
    """Print the four tables."""
    side, large = (4, (8,)) if quick else (24, (64, 128))
    tiny = optical_simulate(optical_medium("disc", 4, 4), noise=0.01)
    optical_reconstruct(tiny)  # These compile the kernels.
    for formulation in ("transfer", "new", "old"):
        optical_reconstruct(tiny, "primal-dual-newton", formulation=formulation)
    # First, since a new process reports its parent's peak memory if that is higher.
    print_table(
        "tomogui optical reconstruct, blocks, 1% noise, one thread",
        ["Side", "Seconds", "GB", "RMSE", "Misfit"],
        _large(work, large),
    )
    print_table(
        f"Cost, gradient and exact Hessian, {side} × {side}",
        ["Formulation", "Threshold", "Light kept", "Seconds", "Against transfer"],
        _derivatives(side),
    )
    print_table(
        f"Cost, gradient and exact Hessian from listed paths, {side} × {side}",
        ["Threshold", "Paths", "Partners of a path", "old (s)", "new (s)", "old / new"],
        _old_against_new(side),
    )
    media = list(MEDIA)[: 1 if quick else None]
    print_table(
        f"RMSE and time of every method, {side} × {side}, no noise, one thread",
        ["Method", *media],
        _methods(work, side, media),
    )


def _derivative_time(side: int, formulation: Formulation, threshold: float) -> tuple[float, float]:
    """Return the CPU seconds of a cost with its derivatives, and the share of the light kept."""
    seen = observe(optical_simulate(optical_medium("shepp-logan", side, side)))
    medium, form = np.full((side, side), 1.1), CostForm(False, True, formulation, threshold)
    cost, share = finish(transmission_cost(seen, medium, OpticalModel(), form))
    times: list[float] = []
    while len(times) < 2 or (len(times) < 7 and sum(times) < 2):
        start = time.process_time()
        with threads_for(medium.size):  # as in a solve
            value = cost(medium)
            value.gradient()
            finish(value.hessian())
        times.append(time.process_time() - start)
    return max(min(times), 1e-6), share


def _derivatives(side: int) -> Iterator[list[object]]:
    ours = 0.0
    for formulation, threshold in _FORMS:
        seconds, share = _derivative_time(side, formulation, threshold)
        ours = ours or seconds
        yield [formulation, threshold, f"{share:.1%}", seconds, f"{seconds / ours:.2f} ×"]


def _old_against_new(side: int) -> Iterator[list[object]]:
    for threshold in (1e-2, 1e-3, 1e-4, 3e-5):
        counts = np.diff(finish(list_paths(side, side, OpticalModel(), threshold)).bounds)
        partners = float((counts**2).sum() / counts.sum())
        old, new = (_derivative_time(side, each, threshold)[0] for each in ("old", "new"))
        yield [threshold, int(counts.sum()), partners, old, new, old / new]


def _methods(work: Path, side: int, media: list[str]) -> Iterator[list[object]]:
    """Run half of the methods in each of two processes, on one thread each."""
    common = ("--media", ",".join(media), "--noise", 0, "--size", side, side)

    def run_half(half: int) -> list[dict[str, str]]:
        solvers, out = ",".join(map(table_word, EVERY_METHOD[half::2])), work / f"optical-{half}"
        env = {"OPENBLAS_NUM_THREADS": "1"}
        run_tomogui("optical", "study", "--out", out, "--solvers", solvers, *common, env=env)
        with (out / "summary.csv").open(encoding="utf-8") as file:
            return list(csv.DictReader(file))

    with ThreadPoolExecutor(2) as pool:
        halves = list(pool.map(run_half, (0, 1)))
    rows: dict[str, list[object]] = {}
    for row in filter(None, chain(*zip_longest(*halves))):
        cell = f"{float(row['rmse']):.2g} ({float(row['seconds']):.1f} s)"
        rows.setdefault(row["solver"], [f"`{row['solver']}`"]).append(cell)
    yield from rows.values()


def _large(work: Path, sides: tuple[int, ...]) -> Iterator[list[object]]:
    data, out = work / "data.h5", work / "result.h5"
    for side in sides:
        truth = optical_medium("blocks", side, side)
        optical_simulate(truth, noise=0.01, out=data)
        env = {"NUMBA_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        measured = run_tomogui("optical", "reconstruct", data, "--out", out, env=env)
        result = load_optical_result(out)
        misfit = (result.history["cost"][-1] / side**2) ** 0.5
        yield [side, measured.seconds, measured.gigabytes, result.rmse(truth), misfit]
