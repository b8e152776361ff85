"""The few choices of a run from images to flow."""

from typing import Literal, Self

from pydantic import model_validator

from tomogui.core.settings import Settings, setting
from tomogui.velocity.fluid import (
    Density,
    Viscosity,
    check_fluid,
    density_setting,
    viscosity_setting,
)


class ProcessSettings(Settings):
    """Which steps run. Each step has its own defaults, or the experiment's settings."""

    method: Literal["auto", "tracks", "pairs"] = setting(
        "auto",
        "Track the particles through time, or reconstruct each frame and correlate pairs. By "
        "default tracks, unless the frames are too few or too far apart.",
    )
    self_calibrate: bool = setting(
        True, "Correct the cameras on the particles first.", title="Self-calibrate"
    )
    fit_box: bool = setting(
        True, "Shrink the box to where the particles are lit.", title="Fit box to light"
    )
    viscosity: Viscosity = viscosity_setting()
    density: Density = density_setting()
    force: bool = setting(
        False,
        "Go on although the check finds a fault that would spoil the result.",
        title="Despite faults",
        advanced=True,
    )

    @model_validator(mode="after")
    def _check_fluid(self) -> Self:
        check_fluid(self.viscosity, self.density)
        return self
