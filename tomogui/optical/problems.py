"""The costs that measurements give rise to, in each model and formulation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step
from tomogui.optical.costs import (
    BothWays,
    Cost,
    ExpandedSquare,
    LogMeasurements,
    Residuals,
    Transmission,
    Value,
)
from tomogui.optical.data import OpticalData, positive_log
from tomogui.optical.gauss_newton import LeastSquares
from tomogui.optical.model import MAX_VOXEL_DEPTH, OpticalModel
from tomogui.optical.observations import Observations
from tomogui.optical.paths import LightPaths, ListedLight, list_paths
from tomogui.optical.settings import Formulation
from tomogui.optical.transfer import TransferLight


@dataclass(frozen=True)
class CostForm:
    """How a cost on transmitted light is formed."""

    logarithmic: bool = True
    exact: bool = False
    """Whether the Hessian is exact, or Gauss and Newton's."""
    formulation: Formulation = "transfer"
    threshold: float = 0.0
    unit: float = 1.0
    """The size of residual that costs ½."""


def transmission_cost(
    seen: Observations, uniform: Doubles, model: OpticalModel, form: CostForm
) -> Job[tuple[Cost, float]]:
    """Return the cost, and the share of the light of a `uniform` medium that its paths carry.

    Listed paths carry only part of the light, so each measurement is scaled to the part that they
    carry in the uniform medium. Otherwise the dropped paths would be taken for less extinction.
    """
    costs: list[Cost] = []
    shares, paths = [], None
    for medium, logs, weights, gains in zip(
        (uniform, uniform.T), seen.logs, seen.weights, seen.gains, strict=True
    ):
        weights = weights / form.unit**2
        if form.formulation != "transfer":
            if paths is None or paths.columns != medium.shape[1]:
                paths = yield from list_paths(len(medium), medium.shape[1], model, form.threshold)
            whole = TransferLight(medium, model).log_intensity
            listed = ListedLight(medium, paths).log_intensity
            lit = np.isfinite(listed) & np.isfinite(whole)
            logs, weights = (
                logs + np.subtract(listed, whole, where=lit, out=0 * logs),
                weights * lit,
            )
            shares.append(np.exp(listed - whole.max()).sum() / np.exp(whole - whole.max()).sum())
            if not weights.any():
                raise TomoguiError(
                    "threshold: no listed path reaches a measured detector. Lower it.", "threshold"
                )
            if form.formulation == "old":
                ExpandedSquare.check(paths)
        costs.append(partial(_one_way, model, form, paths, LogMeasurements(logs, weights, gains)))
    return partial(BothWays, costs=costs), float(np.mean(shares or [1.0]))


def _one_way(
    model: OpticalModel,
    form: CostForm,
    paths: LightPaths | None,
    target: LogMeasurements,
    medium: Doubles,
) -> Value:
    if paths and form.formulation == "old":
        return ExpandedSquare(medium, paths, target)
    light: Transmission = ListedLight(medium, paths) if paths else TransferLight(medium, model)
    return Residuals(light, target, form.logarithmic, form.exact)


def best_uniform(seen: Observations, shape: tuple[int, int], model: OpticalModel) -> Job[Doubles]:
    """Return the uniform medium that best fits the log intensities."""
    level, weights = 0.0, _joined(seen.weights)
    for _ in range(4):
        logs, lengths = _uniform_light(np.full(shape, level), model)
        residuals = np.nan_to_num(logs - _joined(seen.logs))
        level += float((weights * lengths) @ residuals / (weights @ lengths**2))
        if not -0.02 < level * model.voxel <= MAX_VOXEL_DEPTH:
            cause = "brighter than a clear" if level < 0 else "fainter than any supported"
            raise TomoguiError(
                f"The measurements are {cause} medium allows. Give the intensities as shares of "
                "the source's: divide them by its power."
            )
        yield Step("Fitting a uniform medium")
    return np.full(shape, max(level, 1e-4 / model.voxel))


def transmission_problem(
    seen: Observations, uniform: Doubles, model: OpticalModel
) -> Job[LeastSquares]:
    """Return the fit of all paths to the log intensities."""
    cost, _ = yield from transmission_cost(seen, uniform, model, CostForm())
    # Noise may take a clear voxel below zero on the way, and stopping it there would bias others.
    limits = (-1 / model.voxel, MAX_VOXEL_DEPTH / model.voxel)
    return LeastSquares(cost, int(np.count_nonzero(_joined(seen.weights))), uniform, limits)


def diffusion_problem(data: OpticalData, seen: Observations, uniform: Doubles) -> LeastSquares:
    """Return the fit of the diffusion equation: to its own data, or else to transmitted light.

    Transmitted light is calibrated on the uniform medium, so that both models agree on it and on
    a small change of its extinction.
    """
    from tomogui.optical.diffusion import DiffuseLight, DiffuseResiduals, DiffusionMesh

    mesh = DiffusionMesh(data.shape, data.model)
    if data.diffuse is not None:
        optodes = mesh.ring()
        count = optodes.shape[1]
        if data.diffuse.shape != (count, count):
            raise TomoguiError(f"diffuse should be a table of {count} × {count} values.")
        sources, detectors = np.triu_indices(count, 1)
        pairs = (sources, detectors)
        logs = positive_log((data.diffuse + data.diffuse.T)[pairs] / 2)
        weights = np.full(len(logs), 2.0)
    else:
        optodes, pairs = mesh.faces()
        reference = DiffuseLight(uniform, mesh, optodes, pairs)
        transmitted, lengths = _uniform_light(uniform, data.model)
        gains = reference.sensitivity.sum(axis=0) / np.where(lengths > 0, lengths, np.nan)
        logs = reference.log_intensity + gains * (_joined(seen.logs) - transmitted)
        weights = _joined(seen.weights)
    target = LogMeasurements(np.nan_to_num(logs), weights * np.isfinite(logs))
    if not target.weights.any():
        raise TomoguiError("No diffuse light crosses this medium. Use the solver 'auto'.", "name")
    return LeastSquares(
        lambda medium: DiffuseResiduals(DiffuseLight(medium, mesh, optodes, pairs), target),
        int(np.count_nonzero(target.weights)),
        uniform,
        (0.0, MAX_VOXEL_DEPTH / data.model.voxel),
    )


def _uniform_light(medium: Doubles, model: OpticalModel) -> tuple[Doubles, Doubles]:
    """Return each pair's log intensity (NaN where dark) and the mean length of its paths."""
    change = 1e-5 / model.voxel
    logs, darker = (
        _joined([TransferLight(seen + more, model).log_intensity for seen in (medium, medium.T)])
        for more in (0.0, change)
    )
    logs[~np.isfinite(darker)] = np.nan
    return logs, np.nan_to_num((logs - darker) / change)


def _joined(tables: Sequence[Doubles]) -> Doubles:
    return np.concatenate([table.ravel() for table in tables])
