"""The settings of a simulation and of every optical solver."""

from collections.abc import Mapping
from typing import Any, Literal, get_args

from tomogui.core.errors import TomoguiError, suggestion
from tomogui.core.settings import Settings, setting

Formulation = Literal["transfer", "new", "old"]
PUBLISHED_BOX = {"lower": 1.0, "upper": 2.0, "start": 1.001}


class OpticalSimulation(Settings):
    """The noise of simulated measurements."""

    noise: float = setting(
        0.0, "Standard deviation of each value, as a share of it: 0.01 is 1%.", ge=0, le=1
    )
    gain_spread: float = setting(
        0.0,
        "Standard deviation of each source's and detector's gain: 0.05 is 5%.",
        ge=0,
        le=1,
        advanced=True,
    )
    seed: int = setting(0, "The same seed gives the same noise.", ge=0, advanced=True)


class OpticalSolver(Settings):
    """What all optical solvers share."""

    name: str
    iterations: int | None = setting(
        None, "The most iterations in each stage of the method.", ge=1, le=100_000
    )


class OpticalAuto(OpticalSolver):
    """The most accurate: learns the noise and the kind of medium from the data, and assumes no
    bounds."""

    name: Literal["auto"] = "auto"
    gain_spread: float | None = setting(
        None,
        "How far the gains of sources and detectors may be off: 0.05 is 5%. By default opposite "
        "directions show it. Give it if there is one direction, or if both share their gains.",
        ge=0,
        le=10,
        advanced=True,
    )


class Boxed(OpticalSolver):
    """A search between two bounds."""

    formulation: Formulation = setting(
        "transfer", "'transfer' sums over all paths. 'new' and 'old' list the heavier ones."
    )
    threshold: float = setting(
        1e-3,
        "'new' and 'old' drop the paths below this share of the straight path's weight.",
        ge=0,
        le=1,
    )
    lower: float = setting(0.0, "The least extinction.", unit="mm⁻¹", ge=0, title="Lower bound")
    upper: float | None = setting(
        None,
        "The most extinction. By default the mean that the data show lies midway between the "
        "bounds, or at a tenth under total variation.",
        unit="mm⁻¹",
        gt=0,
        title="Upper bound",
    )
    start: float | None = setting(
        None, "The uniform medium to start from; by default the one that fits best.", unit="mm⁻¹"
    )
    tolerance: float = setting(
        0.02, "Stop when the barrier and the KKT error are this small.", ge=1e-12, advanced=True
    )


class Published(Boxed):
    """The published interior-point methods, with no prior but the bounds."""

    name: Literal[
        "primal-dual-newton", "primal-dual-bfgs", "log-barrier-newton", "log-barrier-bfgs"
    ] = "primal-dual-newton"
    cost: Literal["intensity", "log"] = setting(
        "intensity", "Fit the intensities, as published, or their logarithms: far more accurate."
    )
    first_multipliers: float | None = setting(
        None,
        "Where all multipliers of the primal-dual method start. By default each is the barrier "
        "over its slack, which is on the central path.",
        advanced=True,
        gt=0,
        le=1e12,
    )
    bfgs_update: Literal["damped", "plain"] = setting(
        "damped",
        "'plain' is the textbook BFGS from the identity, without our scaling and damping.",
        advanced=True,
        title="BFGS update",
    )


class PrimalDualTv(Boxed):
    """The primal-dual method on log intensities, with total variation weighted from the noise."""

    name: Literal["primal-dual-tv"] = "primal-dual-tv"
    smoothing: float = setting(
        1.0, "Multiplies the weight of the total variation.", ge=1e-6, le=1e6
    )


class Diffuse(OpticalSolver):
    """Diffuse optical tomography, as a baseline: fits the diffusion equation."""

    name: Literal["diffuse-tikhonov", "diffuse-noser", "diffuse-laplace", "diffuse-tv"] = (
        "diffuse-tv"
    )
    smoothing: float = setting(
        1.0, "Multiplies the weight of the prior, which is chosen from the data.", ge=1e-6, le=1e6
    )


OPTICAL_SOLVERS: dict[str, type[OpticalSolver]] = {
    name: kind
    for kind in (OpticalAuto, PrimalDualTv, Published, Diffuse)
    for name in get_args(kind.model_fields["name"].annotation)
}


def solver_label(solver: OpticalSolver) -> str:
    """Name a solver with the options that set it apart, as `--solver` reads them."""
    options = solver.model_dump(exclude_defaults=True, exclude={"name"})
    return ":".join([solver.name, *(f"{key}={value}" for key, value in options.items())])


def parse_optical_solver(table: Mapping[str, Any]) -> OpticalSolver:
    """Check settings against the solver that they name, which is `auto` by default."""
    name = str(table.get("name", "auto"))
    if name not in OPTICAL_SOLVERS:
        hint = suggestion(name, OPTICAL_SOLVERS)
        raise TomoguiError(f"There is no optical solver '{name[:60]}'. {hint}", "name")
    for key in set(table) - set(OPTICAL_SOLVERS[name].model_fields):
        if owners := [each for each, kind in OPTICAL_SOLVERS.items() if key in kind.model_fields]:
            raise TomoguiError(
                f"The solver '{name}' has no setting '{key}'. Leave it out, or choose one of: "
                f"{', '.join(owners)}.",
                key,
            )
    return OPTICAL_SOLVERS[name].parse(table, f"solver '{name}'")
