"""What a field holds on its solids, in the units that users want."""

from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.velocity.field import VelocityField
from tomogui.velocity.surface import Surface


class Measured(NamedTuple):
    """Values with their unit."""

    unit: str
    values: Doubles


def surface_quantities(field: VelocityField) -> dict[str, Measured]:
    """Return the `shear_rate` and, where they are known, the `pressure` and the `shear_stress`.

    The last two are in Pa if the field has a density, and otherwise per unit density.
    """
    if not (surface := field.surface):
        return {}
    unit, factor = ("Pa", field.density * 1e-6) if field.density else ("mm²/s²", 1.0)
    quantities = {"shear_rate": Measured("1/s", surface.shear_rate)}
    if surface.pressure is not None:
        quantities["pressure"] = Measured(unit, factor * surface.pressure)
    if viscosity := field.settings.get("viscosity") or field.quality.get("fitted_viscosity"):
        across = np.vecdot(surface.shear_rate, surface.normals)[:, None] * surface.normals
        along = surface.shear_rate - across
        quantities["shear_stress"] = Measured(unit, factor * viscosity * along)
    return quantities


def loads_on(surface: Surface | None, density: float | None) -> dict[str, Measured]:
    """Return the `force` and the `moment` about the origin, `[solid, axis]`, if they are known."""
    if not surface or surface.force is None or surface.moment is None:
        return {}
    units, factor = (("N", "N mm"), density * 1e-12) if density else (("mm⁴/s²", "mm⁵/s²"), 1.0)
    return {
        "force": Measured(units[0], factor * surface.force),
        "moment": Measured(units[1], factor * surface.moment),
    }
