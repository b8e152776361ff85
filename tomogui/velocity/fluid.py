"""The fluid's viscosity and density, as people type them."""

import re
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator

from tomogui.core.numbers import split_quantity
from tomogui.core.settings import setting

# At 20 °C and one atmosphere.
VISCOSITIES = {"water": 1.004, "air": 15.1}
_DENSITIES = {"water": 998.2, "air": 1.204}
_VISCOSITY_UNITS = {"": 1, "mm2/s": 1, "cst": 1, "cm2/s": 100, "st": 100, "m2/s": 1e6}
_DENSITY_UNITS = {"": 1, "kg/m3": 1, "g/l": 1} | dict.fromkeys(("g/cm3", "g/ml", "kg/l"), 1000)
# A tenth of liquid helium's, and above glycerol's in m²/s and water's in Pa s.
_LEAST_VISCOSITY = 0.002
_LEAST_DYNAMIC_VISCOSITY = 4.0  # µPa s: half of hydrogen's


def _in_base_unit(given: Any, names: Mapping[str, float], units: Mapping[str, float]) -> Any:
    if not isinstance(given, str):
        return given
    number, unit = split_quantity(given)
    unit = re.sub(r"[\s^]", "", unit)
    if number is None and unit in names:
        return names[unit]
    if number is None or unit not in units:
        known = ", ".join(filter(None, units)).replace("cst", "cSt").replace(" st", " St")
        raise ValueError(
            f"'{given[:40]}' is not understood. Give water, air, or a number with one of the "
            f"units {known}; the first is the default."
        )
    return float(f"{float(number) * units[unit]:.12g}")


def _viscosity(given: Any) -> Any:
    value = _in_base_unit(given, VISCOSITIES, _VISCOSITY_UNITS)
    if isinstance(value, float) and 0 < value < _LEAST_VISCOSITY:
        raise ValueError(
            f"no fluid has a kinematic viscosity of {value:g} mm²/s; water has 1. If it is in "
            f"m²/s, write '{value:g} m2/s'. If it is in Pa s, divide it by the density first."
        )
    return value


def _density(given: Any) -> Any:
    return _in_base_unit(given, _DENSITIES, _DENSITY_UNITS)


Viscosity = Annotated[float | None, BeforeValidator(_viscosity)]
"""Kinematic, in mm²/s. It may be given as `water`, `air`, or with a unit."""
Density = Annotated[float | None, BeforeValidator(_density)]
"""In kg/m³. It may be given as `water`, `air`, or with a unit."""


def viscosity_setting() -> Any:
    """Declare a setting of the type `Viscosity`."""
    description = (
        "The fluid's kinematic viscosity: water, air, or a number, which may have a unit such as "
        "m2/s or cSt. By default it is fitted."
    )
    return setting(None, description, unit="mm²/s", ge=0, le=1e9)


def density_setting() -> Any:
    """Declare a setting of the type `Density`."""
    description = (
        "The fluid's density, which gives the pressure in Pa: water, air, or a number, which may "
        "have a unit such as g/cm3."
    )
    return setting(None, description, unit="kg/m³", gt=0, le=1e6)


def check_fluid(viscosity: float | None, density: float | None) -> None:
    """Raise `ValueError` for a liquid's viscosity beside a gas's density, which is in g/cm³."""
    is_liquid = viscosity is not None and viscosity > VISCOSITIES["water"] / 10
    if is_liquid and viscosity and density and viscosity * density < _LEAST_DYNAMIC_VISCOSITY:
        raise ValueError(
            f"density: no fluid of {viscosity:g} mm²/s has {density:g} kg/m³; water has 998. If "
            f"it is in g/cm³, write '{density:g} g/cm3'."
        )
