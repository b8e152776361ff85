"""The table `[process]`: the choices of a run from images to flow."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self

from tomogui.core.errors import TomoguiError
from tomogui.core.settings import setting
from tomogui.formats.paths import path_text, resolve
from tomogui.velocity.settings import AssimilationSettings, VelocitySettings

STEP_KEYS = frozenset({"method", "self_calibrate", "fit_box"})
"""What shapes the frames."""
FIELD_KEYS = frozenset({*AssimilationSettings.model_fields, "pairs"})
"""What shapes only the fields."""


class ProcessSettings(AssimilationSettings):
    """Which steps run, on which frames, and how the fields are made."""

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
    force: bool = setting(
        False,
        "Go on although the check finds a fault that would spoil the result.",
        title="Despite faults",
    )
    frames: str = setting("", "A:B means frames A to B−1, counted from 0. Empty, all.")
    out: str | None = setting(
        None,
        "The folder of the results; in a campaign, of a folder for each recording. What it holds "
        "of the same run is kept.",
        title="Output folder",
    )
    pairs: VelocitySettings = setting(
        VelocitySettings(), "For frames without tracks.", title="From pairs of frames"
    )

    @property
    def assimilation(self) -> AssimilationSettings:
        """The settings of a fit to tracks."""
        keys = set(AssimilationSettings.model_fields)
        return AssimilationSettings.parse(self.model_dump(include=keys, exclude_unset=True))

    def overridden(self, options: Mapping[str, Any]) -> Self:
        """Return a copy with a caller's options. Those that are None count as not given."""
        given = {key: value for key, value in options.items() if value is not None}
        if isinstance(given.get("mask"), str | PathLike):
            given["mask"] = path_text(Path(given["mask"]).absolute())
        return self.replace(**given)

    def output_folder(self, given: Path | None, home: Path) -> Path:
        """Return a caller's folder, or else that of these settings, which starts at `home`."""
        if not (given or self.out):
            raise TomoguiError("out: give a folder for the results (--out).", "out")
        return given or resolve(self.out or "", home)
