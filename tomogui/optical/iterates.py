"""What every optical solver yields."""

from dataclasses import dataclass

from tomogui.core.arrays import Doubles
from tomogui.core.jobs import Step


def iterate(stage: str, extinction: Doubles, cost: float) -> Step:
    """Return the step that ends an iteration. Its snapshot is the estimate."""
    return Step(stage, metrics={"cost": cost}, snapshot=extinction.copy)


@dataclass(frozen=True)
class MediumEstimate:
    """Where a solver ended."""

    extinction: Doubles
    converged: bool
    noise: float | None = None
    """The relative noise of a measurement, as far as the data show it."""
    gain_spread: float = 0.0
    """How far the gains of sources and detectors were taken to be off, and were fitted."""
    prior: str = ""
    """The prior that the solver chose, if it chooses."""
    light_kept: float = 1.0
    """The share of the light that the listed paths carry."""
    warnings: tuple[str, ...] = ()
