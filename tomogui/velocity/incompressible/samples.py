"""What the field fit takes, and what it gives."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tomogui.core.arrays import Array, Doubles, Flags
from tomogui.core.findings import Finding, HasFindings
from tomogui.velocity.surface import Surface


@dataclass(frozen=True, eq=False)
class ParticleSamples:
    """The particles of one instant. Of the standard deviations, only the ratios count."""

    positions: Doubles
    velocities: Doubles
    velocity_errors: Doubles
    accelerations: Doubles | None = None
    """NaN where unknown."""
    acceleration_errors: Doubles | None = None
    tracks: Array | None = None
    """Their numbers. With these and a `time`, instants are coupled."""
    time: float | None = None

    @property
    def has_accelerations(self) -> Flags:
        """Which particles have one."""
        if self.accelerations is None:
            return np.zeros(len(self.positions), bool)
        return np.asarray(np.isfinite(self.accelerations).all(axis=1))

    @property
    def acceleration_noise(self) -> Doubles:
        """The accelerations' standard deviations, or else those of the velocities."""
        known = self.acceleration_errors
        return self.velocity_errors if known is None else known

    def part(self, rows: Any) -> "ParticleSamples":
        """Return some of the particles."""
        arrays: dict[str, Any] = {
            name: own for name, own in vars(self).items() if isinstance(own, np.ndarray)
        }
        return replace(self, **{name: own[rows] for name, own in arrays.items()})


@dataclass(frozen=True, eq=False)
class Flow(HasFindings):
    """Arrays on the nodes, `[z, y, x]`, which are NaN far from the particles and in solids."""

    vectors: Doubles
    errors: Doubles
    """The RMS of the components' standard deviations."""
    valid: Flags
    is_seeded: Flags
    pressure: Doubles | None = None
    """Per unit density, with a mean of zero over the valid nodes."""
    pressure_errors: Doubles | None = None
    surface: Surface | None = None
    quality: dict[str, float] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
