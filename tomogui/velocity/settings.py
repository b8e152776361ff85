"""How a velocity field is computed."""

from typing import Self

from pydantic import model_validator

from tomogui.core.settings import Settings, setting
from tomogui.velocity.fluid import (
    Density,
    Viscosity,
    check_fluid,
    density_setting,
    viscosity_setting,
)


class VelocitySettings(Settings):
    """The settings of a velocity field. Those left open are chosen from the particles."""

    spacing: float | None = setting(
        None,
        "Distance between vectors: 16, or a third of a box that is thinner than 48.",
        unit="voxels",
        ge=2,
        le=1024,
    )
    max_displacement: float | None = setting(
        None,
        "The furthest that a particle moves along an axis. Give it if the fastest parts of a "
        "flow come out flagged.",
        unit="voxels",
        gt=0,
        le=1024,
    )
    window: float | None = setting(
        None,
        "Edge of the last interrogation window. By default it holds about 16 particles.",
        unit="voxels",
        advanced=True,
        ge=8,
        le=1024,
    )
    outlier_threshold: float = setting(
        2.0,
        "Limit of the normalised median test. Lower it to flag more vectors.",
        advanced=True,
        ge=1,
        le=100,
    )
    pairing: bool = setting(
        True,
        "After correlating, pair individual particles and fit the field to the pairs. "
        "This resolves finer detail.",
        advanced=True,
    )
    neighbours: int | None = setting(
        None,
        "Pairs to which each vector is fitted; more are smoother. By default, the number that "
        "best predicts pairs that are left out.",
        advanced=True,
        ge=20,
        le=1000,
    )
    incompressible: bool = setting(
        False,
        "Fit a divergence-free field to the pairs, which resolves finer detail. Its vectors are 4 "
        "voxels apart by default, or more in a large box.",
    )

    @model_validator(mode="after")
    def _check_fit(self) -> Self:
        if self.incompressible and (self.neighbours or not self.pairing):
            raise ValueError("incompressible needs pairing, and takes no `neighbours`. Unset them.")
        return self


class AssimilationSettings(Settings):
    """How velocity and pressure are fitted to tracks. Smoothness and noise come from the tracks."""

    spacing: float | None = setting(
        None,
        "Distance between nodes: 0.4 of that between the particles, or as much more as keeps them "
        "under a million.",
        unit="voxels",
        ge=1,
        le=1024,
    )
    viscosity: Viscosity = viscosity_setting()
    density: Density = density_setting()
    mask: str | None = setting(
        None,
        "A stack of images, or a .npy array [z, y, x], that spans the box and is zero in solids.",
        advanced=True,
    )
    no_slip: bool = setting(
        True,
        "The fluid is at rest on the mask's walls. Unset, it may move along them.",
        advanced=True,
    )

    @model_validator(mode="after")
    def _check_fluid(self) -> Self:
        check_fluid(self.viscosity, self.density)
        return self
