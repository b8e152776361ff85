"""Comparing optical solvers on known media. The defaults are the published comparison."""

from collections.abc import Mapping, Sequence
from functools import partial
from hashlib import sha256
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job
from tomogui.formats.figures import Chart, ChartCurve, save_charts
from tomogui.optical.media import MEDIA
from tomogui.optical.model import OpticalModel
from tomogui.optical.settings import (
    PUBLISHED_BOX,
    OpticalSimulation,
    OpticalSolver,
    parse_optical_solver,
    solver_label,
)
from tomogui.optical.simulate import simulation
from tomogui.workflows.optical.solve import load_medium, solving
from tomogui.workflows.studies.trials import Trial, TrialOutcome, TrialRecord, run_trials, summarise

INTERIOR_METHODS = (
    "primal-dual-newton",
    "primal-dual-bfgs",
    "log-barrier-newton",
    "log-barrier-bfgs",
)
BASELINES = ("diffuse-tikhonov", "diffuse-noser", "diffuse-laplace", "diffuse-tv")
EVERY_METHOD: tuple[dict[str, Any], ...] = (
    {"name": "auto"},
    {"name": "primal-dual-newton", "cost": "log", **PUBLISHED_BOX},
    {"name": "primal-dual-tv"},
    *(
        {"name": name, "formulation": formulation, **PUBLISHED_BOX}
        for formulation in ("transfer", "new", "old")
        for name in INTERIOR_METHODS
    ),
    *({"name": name} for name in BASELINES),
)
_FIGURES = ("rmse.png", "rmse.svg", "seconds.png", "seconds.svg")
_FLOOR = 1e-5


def studying(
    folder: Path,
    trials: int | None = None,
    *,
    media: Sequence[str] = tuple(MEDIA),
    solvers: Sequence[Mapping[str, Any]] = EVERY_METHOD,
    noises: Sequence[float] = (0.0, 0.01),
    size: tuple[int, int] = (24, 24),
    model: OpticalModel | None = None,
) -> Job[list[TrialRecord]]:
    """Run every solver on every medium at every noise, and write tables and figures.

    `trials` is the number of draws of each noise. Run it again to resume.
    """
    model = model or OpticalModel()
    if not (media and solvers and noises) or not (trials is None or 1 <= trials <= 1000):
        raise TomoguiError("A study needs a medium, a solver, a noise, and 1 to 1000 trials.")
    truths = {name: load_medium(name, model, size) for name in media}
    chosen = [parse_optical_solver(table) for table in solvers]
    planned = []
    for noise, (name, truth), solver in product(noises, truths.items(), chosen):
        label = solver_label(solver)
        if all(getattr(solver, key, None) == value for key, value in PUBLISHED_BOX.items()):
            label = solver_label(solver.replace(lower=0.0, upper=None, start=None))
        for seed in range((trials or 1) if noise else 1):
            draw = OpticalSimulation.parse({"noise": noise, "seed": seed})
            recipe = {
                "medium": [truth.shape, sha256(truth.tobytes()).hexdigest()],
                "settings": [each.model_dump() for each in (model, draw, solver)],
            }
            labels = {"solver": label, "medium": name, "noise": noise, "trial": seed}
            planned.append(Trial(labels, recipe, partial(_trial, truth, model, draw, solver)))
    records = yield from run_trials(planned, folder, _FIGURES)
    rows = summarise(records)
    for score, y_label in (("rmse", "RMSE (1/mm)"), ("seconds", "time (s)")):
        charts = [_chart(rows, list(truths), noise, score, y_label) for noise in noises]
        is_cut = any(row[score] < _FLOOR for row in rows)
        note = f"Values below {_FLOOR:g} are drawn at that level." if is_cut else ""
        save_charts(charts, folder / f"{score}.png", folder / f"{score}.svg", note=note)
    return records


def _trial(
    truth: Doubles, model: OpticalModel, draw: OpticalSimulation, solver: OpticalSolver
) -> Job[TrialOutcome]:
    data = yield from simulation(truth, model, draw, diffuse=solver.name in BASELINES)
    result = yield from solving(data, solver, truth, warn=False)
    kept = ("seconds", "iterations", "converged", "light_kept")
    scores = {"rmse": result.rmse(truth)} | {name: result.summary[name] for name in kept}
    scores["warnings"] = " ".join(result.summary["warnings"])
    return TrialOutcome(scores, {name: values.tolist() for name, values in result.history.items()})


def _chart(
    rows: list[dict[str, Any]], media: list[str], noise: float, score: str, y_label: str
) -> Chart:
    curves = []
    for solver in dict.fromkeys(row["solver"] for row in rows):
        own = [row for row in rows if row["solver"] == solver and row["noise"] == noise]
        x = np.array([media.index(row["medium"]) for row in own], float)
        # An exact estimate would stretch the axis over ten empty decades.
        curves.append(ChartCurve(solver, x, np.array([max(row[score], _FLOOR) for row in own])))
    names = [Path(name).stem for name in media]
    return Chart(f"Noise {100 * noise:g}%", "medium", y_label, curves, True, names)
