"""What an analysis is asked for."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, model_validator

from tomogui.core.settings import Settings, setting
from tomogui.velocity.fluid import Viscosity


def _has_direction(vector: tuple[float, float, float]) -> tuple[float, float, float]:
    if not max(map(abs, vector)) > 1e-12:
        raise ValueError("it has no direction. Give one such as 1, 0, 0.")
    return vector


def _is_rising(ends: tuple[float, float]) -> tuple[float, float]:
    if ends[0] >= ends[1]:
        raise ValueError("the range is empty; give the low end first.")
    return ends


Point = tuple[float, float, float]
Direction = Annotated[Point, AfterValidator(_has_direction)]
Span = Annotated[tuple[float, float], AfterValidator(_is_rising)]


class Region(Settings):
    """The part of the volume that counts."""

    x: Span | None = setting(None, "Use only this range of x.", unit="mm", advanced=True)
    y: Span | None = setting(None, "Use only this range of y.", unit="mm", advanced=True)
    z: Span | None = setting(None, "Use only this range of z.", unit="mm", advanced=True)


class ProfileSettings(Region):
    """A profile of the mean and the Reynolds stresses."""

    along: Literal["x", "y", "z", "wall", "radius"] | None = setting(
        None, "The coordinate. By default the distance from the wall if there is one, or else z."
    )
    step: float | None = setting(
        None,
        "A bin's thickness. By default the nodes' spacing, or for tracks a sixtieth of the range. "
        "From a wall, the tracks' bins begin at half a voxel and grow.",
        unit="mm",
        gt=0,
    )
    viscosity: Viscosity = setting(
        None,
        "The kinematic viscosity, for wall units: water, air, or a number. By default the one "
        "that was given for the fields.",
        unit="mm²/s",
        gt=0,
    )
    friction_velocity: float | None = setting(
        None, "For wall units, in place of the measured one.", unit="mm/s", gt=0, advanced=True
    )
    solid: int = setting(1, "Which of the solids is the wall, from 1.", ge=1, advanced=True)
    origin: Point | None = setting(
        None,
        "A point on the axis of `radius`, by default the box's middle; or on a wall that the "
        "results do not know of.",
        unit="mm",
        advanced=True,
    )
    direction: Direction | None = setting(
        None, "The direction of that axis, by default x; or that wall's normal.", advanced=True
    )
    source: Literal["tracks", "fields"] | None = setting(
        None, "Where the folder has both: by default the tracks.", advanced=True
    )


class ProbeSettings(Settings):
    """A time series of the fields."""

    at: Point | None = setting(
        None, "The place. By default the fields' middle; for a moment, the origin.", unit="mm"
    )
    of: Literal["point", "flux", "circulation", "force"] = setting(
        "point",
        "The values at the place, the flux through a plane there, or the circulation round it; or "
        "the force on a solid, with its moment about the place.",
        title="Measure",
    )
    normal: Direction = setting((1, 0, 0), "The normal of the plane, or of the loop.")
    radius: float | None = setting(
        None, "The loop's radius. For a flux, that of a disc in place of all.", unit="mm", gt=0
    )
    solid: int = setting(1, "Which solid bears the force, from 1.", ge=1, advanced=True)
    dt: float | None = setting(
        None,
        "The time from one field's number to the next, in place of what the files say.",
        unit="s",
        title="Time step",
        gt=0,
        advanced=True,
    )

    @model_validator(mode="after")
    def _check_loop(self) -> Self:
        if self.of == "circulation" and self.radius is None:
            raise ValueError("a circulation needs the `radius` of its loop. Give it in mm.")
        return self


class ModeSettings(Settings):
    """A proper orthogonal decomposition."""

    count: int = setting(10, "How many modes are kept.", title="Modes", ge=1, le=999)


class PhaseSettings(Settings):
    """Averages over equal parts of a cycle."""

    count: int = setting(8, "The parts of the cycle.", title="Phases", ge=2, le=360)
    frequency: float | None = setting(
        None,
        "The cycle's frequency, with phase 0 at frame 0. By default the phase is that of the two "
        "leading modes.",
        unit="Hz",
        gt=0,
    )


class LagrangianSettings(Region):
    """Statistics along tracks."""

    of: Literal["autocorrelation", "displacement", "acceleration"] = setting(
        "autocorrelation",
        "The autocorrelation of velocity and acceleration, the mean squared displacement, or the "
        "acceleration's distribution.",
        title="Measure",
    )
    longest: int = setting(
        50, "The longest lag.", unit="frames", title="Longest lag", ge=1, le=9999
    )
