"""The flow on the surfaces of solids, and the loads that it puts on them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from tomogui.core.arrays import Array, Doubles, Flags


@dataclass(frozen=True, eq=False)
class Surface:
    """Points about a node apart, where the fluid beside them was measured. Lengths are in mm."""

    points: Doubles
    normals: Doubles
    """Into the fluid."""
    areas: Doubles
    solid: Array
    """Which of the solids each point lies on."""
    shear_rate: Doubles
    """(M, 3) in 1/s: the velocity's derivative along the normal."""
    pressure: Doubles | None = None
    """Per unit density in mm²/s², on the scale of the field's."""
    force: Doubles | None = None
    """`[solid, axis]`, per unit density in mm⁴/s², on the measured part. It needs a pressure."""
    moment: Doubles | None = None
    """The same about the world's origin, in mm⁵/s²."""
    measured_share: Doubles = field(default_factory=lambda: np.zeros(0))
    """For each solid, of its area within the box."""

    def measured(self, is_measured: Flags, viscosities: Sequence[float]) -> "Surface":
        """Return some of the points, with the loads on them. Each solid has its own viscosity.

        The pressure's level is unknown, so that it counts from its mean on each solid. That
        changes nothing on a closed surface.
        """
        columns = self.points, self.normals, self.areas, self.shear_rate
        points, normals, areas, shear = (each[is_measured] for each in columns)
        solid = self.solid[is_measured]
        sums = areas * (solid == np.arange(len(viscosities))[:, None])
        share = sums.sum(axis=1) / (np.bincount(self.solid, self.areas, len(sums)) + 1e-300)
        if self.pressure is None:
            return Surface(points, normals, areas, solid, shear, measured_share=share)
        pressure = self.pressure[is_measured]
        excess = pressure - (sums @ pressure / (sums.sum(axis=1) + 1e-300))[solid]
        along = shear - normals * (shear * normals).sum(axis=1, keepdims=True)
        traction = np.array(viscosities)[solid, None] * along - excess[:, None] * normals
        loads = sums @ traction, sums @ np.cross(points, traction)
        return Surface(points, normals, areas, solid, shear, pressure, *loads, share)
