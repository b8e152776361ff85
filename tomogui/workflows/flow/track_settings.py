"""The settings of `import-tracks` and `smooth`."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator

from tomogui.core.durations import parse_duration
from tomogui.core.settings import Settings, setting


def _seconds(given: Any) -> Any:
    return None if given is None else parse_duration(given)


_Seconds = Annotated[float | None, BeforeValidator(_seconds)]


class TrackImportSettings(Settings):
    """What a table of tracks may not say of itself."""

    dt: _Seconds = setting(
        None,
        "The time between frames. By default, the experiment's or the table's.",
        unit="s",
        title="dt",
    )
    unit: str | None = setting(
        None,
        "Of x, y and z: m, cm, mm, um, in, or a length such as 0.05 mm. By default, the one in "
        "their titles, or else mm.",
    )
    experiment: Path | None = setting(
        None,
        "Gives the box, the voxel and the solids. Without it, the first two come from the tracks.",
    )


class SmoothingSettings(Settings):
    """What is to change in some tracks. What is left open stays."""

    dt: _Seconds = setting(None, "The true time between frames.", unit="s", title="dt")
    strength: float | None = setting(
        None, "Above 1 smooths more than the tracks ask for, and below 1 less.", ge=1e-3, le=1e3
    )
