"""Estimating a medium with the solver that the settings name."""

from dataclasses import replace

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job
from tomogui.core.limits import require_memory
from tomogui.optical import coarse, priors, problems
from tomogui.optical.data import OpticalData
from tomogui.optical.gauss_newton import (
    LEAST_NOISE,
    MOST_DENSE_VOXELS,
    NEAR_THE_NOISE,
    LeastSquares,
    QuadraticFit,
    fit_quadratic,
    fit_total_variation,
)
from tomogui.optical.interior import InteriorPoint
from tomogui.optical.iterates import MediumEstimate
from tomogui.optical.learned_prior import posterior_mean
from tomogui.optical.model import MAX_VOXEL_DEPTH
from tomogui.optical.observations import Observations, observe
from tomogui.optical.settings import (
    Boxed,
    Diffuse,
    OpticalAuto,
    OpticalSolver,
    PrimalDualTv,
    Published,
)
from tomogui.optical.threads import with_threads_for

MAX_UNKNOWNS = 128 * 128
_FIT_ITERATIONS = 40
_PRIOR_ITERATIONS = 25
# From coarse to fine: the beams on each side, and the most iterations.
_LEVELS = ((8, 6), (20, _FIT_ITERATIONS))
_MOST_COMPRESSED_VOXELS = 80 * 80
_CLEAN = 1e-3  # With less noise, binning would lose much of what the data tell.
_REMEDY = "Use fewer, larger voxels."
# Total variation as a prior: neighbours differ by a twentieth of the mean extinction on average.
_VARIATION_RATE = 20.0
_QUADRATIC_PRIORS: dict[str, priors.QuadraticPrior] = {
    "diffuse-tikhonov": priors.tikhonov,
    "diffuse-noser": priors.noser,
    "diffuse-laplace": priors.laplace,
}


def solving_memory(shape: tuple[int, int], solver: OpticalSolver) -> float:
    """Return the bytes that solving takes at its peak, apart from any list of paths."""
    voxels, side = shape[0] * shape[1], max(shape)
    if solver.name == "auto" and voxels > _MOST_COMPRESSED_VOXELS:
        return 8 * voxels * (6 * _LEVELS[-1][0] ** 2 + 35 * side)
    if solver.name == "auto" and voxels > MOST_DENSE_VOXELS:
        return _compressed_memory(shape)
    return 8 * voxels * (6 * voxels + 2 * side**2 + 100 * side)


def _compressed_memory(shape: tuple[int, int]) -> float:
    voxels = shape[0] * shape[1]
    return 8 * voxels * (1.3 * voxels + 70 * max(shape))


def check_solvable(shape: tuple[int, int], solver: OpticalSolver) -> None:
    """Refuse a medium whose Hessian would not fit."""
    what = f"A medium of {shape[0]} × {shape[1]} voxels"
    if shape[0] * shape[1] > MAX_UNKNOWNS:
        raise TomoguiError(f"{what} is past the solvers' limit of {MAX_UNKNOWNS:,}. {_REMEDY}")
    require_memory(solving_memory(shape, solver), what, _REMEDY)


def estimate_medium(data: OpticalData, solver: OpticalSolver) -> Job[MediumEstimate]:
    """Estimate the extinction from the measurements alone."""
    check_solvable(data.shape, solver)
    return (yield from with_threads_for(data.shape[0] * data.shape[1], _estimate(data, solver)))


def _estimate(data: OpticalData, solver: OpticalSolver) -> Job[MediumEstimate]:
    seen = observe(data)
    uniform = yield from problems.best_uniform(seen, data.shape, data.model)
    known = replace(seen, gain_spread=0.0)
    if isinstance(solver, Diffuse):
        estimate = yield from _diffuse(data, known, uniform, solver)
    elif isinstance(solver, Boxed):
        estimate = yield from _boxed(data, known, uniform, solver)
    else:
        assert isinstance(solver, OpticalAuto)
        if solver.gain_spread is not None:
            seen = replace(seen, gain_spread=solver.gain_spread)
        estimate = yield from _auto(data, seen, uniform, solver)
    warnings = [*seen.warnings, *estimate.warnings]
    if seen.gain_spread and not estimate.gain_spread:
        warnings.append(
            f"Opposite directions show gains that are {seen.gain_spread:.1%} off. Only the solver "
            "'auto' fits them."
        )
    if not estimate.converged:
        warnings.append("The solver reached its limit of iterations before it converged.")
    return replace(estimate, warnings=tuple(warnings))


def _auto(
    data: OpticalData, seen: Observations, uniform: Doubles, solver: OpticalSolver
) -> Job[MediumEstimate]:
    """Fit a smooth medium and sharpen it; a large one first on binned measurements."""
    model, smooth = data.model, None
    problem = yield from problems.transmission_problem(seen, uniform, model)
    if uniform.size > MOST_DENSE_VOXELS:
        for beams, steps in _LEVELS:
            medium = smooth.extinction if smooth else uniform
            binned = coarse.binned_problem(problem, seen, medium, model, beams)
            smooth = yield from _smooth(binned, seen, solver.iterations or steps, smooth)
        assert smooth
        is_too_large = uniform.size > _MOST_COMPRESSED_VOXELS
        # The compressed Hessian has no place for gains.
        if seen.gain_spread or (is_too_large and (seen.noise or smooth.noise) > _CLEAN):
            return (yield from _sharpened(binned, seen, solver, smooth, problem))
        require_memory(_compressed_memory(data.shape), "With so little noise, this medium", _REMEDY)
    smooth = yield from _smooth(problem, seen, solver.iterations or _FIT_ITERATIONS, smooth)
    return (yield from _sharpened(problem, seen, solver, smooth))


def _smooth(
    problem: LeastSquares, seen: Observations, iterations: int, earlier: QuadraticFit | None
) -> Job[QuadraticFit]:
    return fit_quadratic(problem, priors.laplace, iterations, None, seen.noise, earlier)


def _sharpened(
    problem: LeastSquares,
    seen: Observations,
    solver: OpticalSolver,
    smooth: QuadraticFit,
    whole: LeastSquares | None = None,
) -> Job[MediumEstimate]:
    noise, warnings = _noise_level(seen.noise, smooth.noise)
    iterations = solver.iterations or _PRIOR_ITERATIONS
    estimate = yield from posterior_mean(problem, smooth, noise, iterations, whole)
    if whole:
        misfit = np.sqrt(2 * whole.cost(estimate.extinction).cost / whole.measurements)
        noise, warnings = _noise_level(seen.noise, float(misfit))
    warnings = warnings if smooth.converged else ()
    return replace(estimate, noise=noise, gain_spread=seen.gain_spread, warnings=warnings)


def _noise_level(reciprocal: float | None, residual: float) -> tuple[float, tuple[str, ...]]:
    """Trust reciprocal values, unless the residuals show errors that both directions share."""
    if reciprocal is None:
        return residual, ()
    if residual < NEAR_THE_NOISE * reciprocal:
        return max(reciprocal, LEAST_NOISE), ()
    if residual < max(3 * reciprocal, 1e-3):
        return residual, ()
    return residual, (
        f"The fit differs from the measurements by {residual:.1%}, though opposite directions "
        f"agree to {reciprocal:.1%}. Check the phase variance, the reach, the source's power and "
        "the order of sources and detectors. If both directions share their gains, set "
        "gain_spread.",
    )


def _boxed(
    data: OpticalData, seen: Observations, uniform: Doubles, solver: Boxed
) -> Job[MediumEstimate]:
    level = float(uniform.mean())
    lower, upper, start = _box(solver, level, MAX_VOXEL_DEPTH / data.model.voxel)
    logarithmic = not isinstance(solver, Published) or solver.cost == "log"
    if logarithmic and solver.formulation == "old":
        raise TomoguiError(
            "formulation: 'old' expands the square of intensities, and has no form for their "
            "logarithms. Use 'new' or 'transfer'.",
            "formulation",
        )
    noise, penalty = seen.noise, None
    if isinstance(solver, PrimalDualTv):
        if not noise:  # One direction is missing, or a copy of its opposite.
            problem = yield from problems.transmission_problem(seen, uniform, data.model)
            noise = (yield from fit_quadratic(problem, priors.laplace, _FIT_ITERATIONS)).noise
        weight = solver.smoothing * _VARIATION_RATE / level
        penalty = priors.TotalVariation(data.shape, weight, 1e-4 * level)
    # Residuals of intensities count in hundredths of the brightest, and of logarithms in the noise.
    unit = max(noise or 0.0, 1e-4) if logarithmic else 0.01
    form = problems.CostForm(
        logarithmic, not logarithmic, solver.formulation, solver.threshold, unit
    )
    cost, share = yield from problems.transmission_cost(seen, uniform, data.model, form)

    bfgs = solver.name.endswith("bfgs")
    primal_dual = solver.name.startswith("primal-dual")
    method = InteriorPoint(cost, lower, upper, primal_dual, bfgs, penalty, sharp=logarithmic)
    if isinstance(solver, Published):
        plain = solver.bfgs_update == "plain"
        method = replace(method, first_multipliers=solver.first_multipliers, plain_bfgs=plain)
    iterations = solver.iterations or (5000 if bfgs else 300)
    estimate = yield from method.minimise(np.full(data.shape, start), iterations, solver.tolerance)
    margin = 1e-3 * (upper - lower)
    held = (estimate.extinction > upper - margin) | (estimate.extinction < lower + margin)
    warning = (
        f"{held.sum():,} voxels ended at the bounds, {lower:.4g} and {upper:.4g} mm⁻¹. Widen them "
        "if the medium may lie outside, or use the solver 'auto'."
    )
    warnings = (warning,) if held.mean() > 0.02 or not lower < level < upper else ()
    return replace(estimate, noise=noise, light_kept=share, warnings=warnings)


def _box(solver: Boxed, level: float, most: float) -> tuple[float, float, float]:
    """Return the bounds and the start, choosing those that are not set from the mean extinction."""
    lower, upper, start = solver.lower, solver.upper, solver.start
    if upper is None:
        room = 10 if isinstance(solver, PrimalDualTv) else 2
        upper = min(lower + room * max(level - lower, 0.1 * level), most)
    if not lower < upper <= most:
        raise TomoguiError(
            f"upper: {upper:g} should be above the lower bound, {lower:g}, and at most {most:g}.",
            "upper",
        )
    if start is None:
        start = float(np.clip(level, *np.interp([0.01, 0.99], [0, 1], [lower, upper])))
    if not lower < start < upper:
        raise TomoguiError(
            f"start: {start:g} is not inside the bounds. Choose a value strictly between "
            f"{lower:g} and {upper:g}, or widen them.",
            "start",
        )
    return lower, upper, start


def _diffuse(
    data: OpticalData, seen: Observations, uniform: Doubles, solver: Diffuse
) -> Job[MediumEstimate]:
    problem = problems.diffusion_problem(data, seen, uniform)
    iterations = solver.iterations or _FIT_ITERATIONS
    prior = _QUADRATIC_PRIORS.get(solver.name)
    is_own = data.diffuse is not None
    # The evidence takes the errors of a wrong model for detail, so the prior is made stronger.
    strength = solver.smoothing * (1.0 if is_own else 100.0 if prior else 5.0)
    fit = yield from fit_quadratic(problem, prior or priors.laplace, iterations)
    if prior and strength != 1:
        fit = yield from fit_quadratic(problem, prior, iterations, strength * fit.weight)
    estimate = MediumEstimate(fit.extinction, fit.converged)
    if prior is None:
        level = float(uniform.mean())
        weight = strength * _VARIATION_RATE * fit.noise**2 / level
        penalty = priors.TotalVariation(data.shape, weight, 1e-4 * level)
        iterations = solver.iterations or 100
        estimate = yield from fit_total_variation(problem, penalty, fit.extinction, iterations)
    warning = (
        "The diffusion equation does not describe this transmitted light, so the estimate is "
        "rough. The solver 'auto' fits it."
    )
    return replace(
        estimate, noise=fit.noise if is_own else seen.noise, warnings=() if is_own else (warning,)
    )
