"""What a 3-D picture of the flow shows."""

from typing import Literal, Self

from pydantic import field_validator, model_validator

from tomogui.core.errors import suggestion
from tomogui.core.settings import Settings, setting
from tomogui.velocity.field import QUANTITIES, STATISTICS

ColorMap = Literal["viridis", "turbo", "plasma", "inferno", "cividis", "gray", "blue-red"]


class PictureSettings(Settings):
    """The layers of a picture and their colours. What the results do not hold is left out."""

    tracks: bool = setting(True, "Draw the tracks; without tracks, the pairs or the particles.")
    track_color: Literal["speed", "acceleration", "time", "u", "v", "w"] = setting(
        "speed", "What the tracks' colours stand for.", title="Colour by"
    )
    track_range: tuple[float, float] | None = setting(
        None, "The values at the two ends of the tracks' colours.", title="Range"
    )
    trail: int = setting(
        20, "How many frames of each track are drawn.", unit="frames", ge=1, le=1000
    )
    most_tracks: int = setting(
        2500, "Of more tracks, a random choice is drawn.", title="At most", ge=1, le=1_000_000
    )
    thickness: float = setting(
        1.0, "Of tracks and streamlines, relative to the usual.", gt=0, le=10
    )
    surface: Literal["none", "q_criterion", "lambda2", "vorticity", "pressure"] | None = setting(
        None,
        "The iso-surface encloses high Q or vorticity, or low λ₂ or pressure: the vortices. By "
        "default Q, if the field is fine enough to have their shape.",
        title="Quantity",
    )
    surface_share: float = setting(
        0.06, "The share of the first field's valid nodes that the surface encloses.", gt=0, lt=1
    )
    level: float | None = setting(None, "The surface's value, in place of a share of the nodes.")
    colored_surface: bool | None = setting(
        None,
        "Colour the surface as the field. By default, unless tracks are drawn.",
        title="Coloured",
    )
    streamlines: bool | None = setting(None, "By default, where there are no tracks.")
    streamline_count: int = setting(300, "Their number.", title="Seeds", ge=1, le=5000)
    vectors: bool = setting(False, "Arrows through the volume, or on the cutting plane.")
    vector_count: int = setting(600, "Their number.", title="Arrows", ge=1, le=20_000)
    vector_scale: float = setting(
        1.0, "Their length, relative to the usual.", title="Arrow scale", gt=0, le=100
    )
    less_mean: bool = setting(
        False,
        "Streamlines and arrows show the velocity less the field's mean, in which vortices that "
        "are carried along appear as such.",
        title="Less the mean",
    )
    plane: Literal["none", "x", "y", "z"] = setting(
        "none", "The axis across which a coloured plane cuts the field.", title="Cutting plane"
    )
    plane_position: float = setting(0.5, "Its place, as a share of the field's side.", ge=0, le=1)
    solids: Literal["none", "plain", "pressure", "shear"] | None = setting(
        None,
        "What colours the walls and bodies. By default the shear on walls, and else the pressure.",
    )
    color: str = setting(
        "speed", "The quantity that colours the field's layers.", title="Colour by"
    )
    color_range: tuple[float, float] | None = setting(
        None, "The values at the two ends of the field's colours.", title="Range"
    )
    color_map: ColorMap | None = setting(
        None, "By default turbo, and blue–red for a quantity with a sign.", title="Colour map"
    )
    background: Literal["dark", "white"] = setting("dark", "White suits print.")
    axes: bool = setting(True, "Draw the box and number its axes.", title="Box and axes")
    legend: bool = setting(True, "Write the title and the legend, and draw the colour bars.")

    @field_validator("color")
    @classmethod
    def _check_color(cls, name: str) -> str:
        if name not in QUANTITIES | STATISTICS:
            raise ValueError(f"there is no '{name}'. {suggestion(name, QUANTITIES | STATISTICS)}")
        return name

    @model_validator(mode="after")
    def _check_ranges(self) -> Self:
        if any(ends and ends[0] >= ends[1] for ends in (self.track_range, self.color_range)):
            raise ValueError("a range of colours is empty; give the low end first.")
        return self
