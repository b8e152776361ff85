"""The tables of the experiment file."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import Field, SerializeAsAny, field_validator, model_validator

from tomogui.core.durations import parse_duration
from tomogui.core.errors import TomoguiError
from tomogui.core.grid import Grid
from tomogui.core.limits import MAX_CAMERAS
from tomogui.core.settings import REQUIRED, Settings, setting
from tomogui.experiment.process_settings import ProcessSettings
from tomogui.images.settings import ImageSettings, Overrides
from tomogui.projection.settings import ModelSettings
from tomogui.solvers.base import SolverSettings

FORMAT = 1
MOST_BINNING = 16
MILLIMETRES = {"mm": 1.0, "cm": 10.0, "m": 1000.0, "in": 25.4, "um": 0.001}

Coordinate = Annotated[float, Field(ge=-1e6, le=1e6)]
Polygon = Annotated[tuple[tuple[Coordinate, Coordinate], ...], Field(min_length=3)]
Place = tuple[Coordinate, Coordinate, Coordinate]
Count = Annotated[int, Field(ge=0)]
Length = Annotated[int, Field(ge=1)]
Binning = Annotated[int, Field(ge=1, le=MOST_BINNING)]
Flip = Literal["none", "vertical", "horizontal", "both"]


class Source(Overrides):
    """Where a camera's images are, and which of their pixels count."""

    images: str | tuple[str, ...] = setting(
        REQUIRED, "A pattern such as cam1/*.tif, a folder, one file, or a list of these."
    )
    crop: tuple[Count, Count, Length, Length] | None = setting(
        None, "Left, top, width and height. The calibration refers to the crop.", unit="px"
    )
    pages: tuple[Count, ...] | None = setting(
        None,
        "This camera's frames within each file, from 0, where a file holds several cameras.",
        advanced=True,
        min_length=1,
    )
    stacked: bool = setting(
        False, "Each image holds two exposures, the first above the second.", advanced=True
    )
    mirror: bool = setting(False, "Exchange left and right, after cropping.", advanced=True)
    turn: int = setting(
        0,
        "Turn the image clockwise, after cropping and mirroring: 0, 90, 180 or 270.",
        unit="°",
        advanced=True,
    )
    frame_offset: int = setting(
        0,
        "This camera's image N + offset shows the instant of the other cameras' image N. Frames "
        "that not all cameras then have are dropped from both ends.",
        unit="frames",
        advanced=True,
        ge=-1_000_000,
        le=1_000_000,
    )
    mask: str | None = setting(
        None,
        "An image, of the size of the crop or of the whole, that is black where to ignore. For a "
        "body that moves, a pattern or a film with one for each image.",
    )
    mask_flip: Flip = setting(
        "none", "Flip the mask's image. 'vertical' exchanges top and bottom.", advanced=True
    )
    mask_invert: bool = setting(False, "Ignore where the mask's image is not black.", advanced=True)
    exclude: tuple[Polygon, ...] = setting(
        (), "Polygons to ignore, as columns and rows of the whole image.", unit="px"
    )
    include: tuple[Polygon, ...] = setting(
        (), "Polygons outside which all is ignored, in the same terms.", unit="px"
    )

    @field_validator("turn")
    @classmethod
    def _check_turn(cls, degrees: int) -> int:
        if degrees % 90:
            raise ValueError(f"should be 0, 90, 180 or 270, not {degrees}.")
        return degrees % 360

    @field_validator("images", mode="before")
    @classmethod
    def _check_images(cls, value: Any) -> Any:
        texts = value if isinstance(value, list | tuple) else [value]
        if not texts or not all(isinstance(text, str) and text.strip() for text in texts):
            raise ValueError('should be a path in quotes, such as "cam1/*.tif", or a list of them.')
        return value


class Framing(Settings):
    """How a camera's images and the world's millimetres differ from its calibration's."""

    sensor_offset: tuple[Coordinate, Coordinate] | None = setting(
        None,
        "The calibration's column and row at which the images begin, if the sensor's window has "
        "changed since.",
        unit="px",
    )
    binning: tuple[Binning, Binning] | None = setting(
        None, "The calibration's columns and rows in each pixel of the images."
    )
    calibration_unit: Literal["mm", "cm", "m", "in", "um"] | None = setting(
        None, "The calibration's unit of length, if it is not the millimetre."
    )

    @field_validator("binning", mode="before")
    @classmethod
    def _bin_both_ways(cls, value: Any) -> Any:
        return (value, value) if isinstance(value, int) else value


class CameraSettings(Framing, Source):
    """One `[[cameras]]` table."""

    calibration: str = setting(REQUIRED, "The calibration file, in any known format.", min_length=1)
    parameters: str | None = setting(None, "Only for OpenPTV: ptv.par or pyptv's YAML.")


class SolidSettings(Settings):
    """One `[[solids]]` table: a flat wall by `point` and `normal`, or a body by `mesh`."""

    point: Place | None = setting(None, "A point on a flat wall.", unit="mm")
    normal: Place | None = setting(None, "The wall's normal, which points into the fluid.")
    mesh: str | None = setting(None, "A body's closed surface, as an STL file.", min_length=1)
    unit: Literal["mm", "cm", "m", "in"] | None = setting(
        None, "The mesh's unit. Unset, it is mm, and a mesh that seems to be in metres is refused."
    )
    turn: Place = setting(
        (0, 0, 0), "Turn the mesh about its origin, by Rx · Ry · Rz of these angles.", unit="°"
    )
    move: Place = setting((0, 0, 0), "Then move the mesh along x, y and z.", unit="mm")
    slip: bool = setting(
        False, "Only the normal velocity vanishes on it, as under an unresolved boundary layer."
    )
    fluid: Literal["outside", "inside"] | None = setting(
        None,
        "On which side of the mesh the fluid is. Unset, it is outside, and a mesh that is inside "
        "out is refused.",
        advanced=True,
    )
    transparent: bool | None = setting(
        None, "The cameras see through the mesh. Unset, only if the fluid is inside.", advanced=True
    )

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if (self.point is None, self.normal is None) != (self.mesh is not None,) * 2:
            raise ValueError("give either `point` and `normal` for a wall, or `mesh` for a body.")
        if self.normal is not None and not any(abs(each) > 1e-12 for each in self.normal):
            raise ValueError("the normal has no direction. Give one such as [0, 0, 1].")
        if self.mesh is None and (self.unit or self.fluid or any(self.turn + self.move)):
            raise ValueError("`unit`, `turn`, `move` and `fluid` are for a mesh. Remove them.")
        return self


def new_calibration(path: object) -> dict[str, Any]:
    """Return the keys of a camera's table for a calibration made anew. None unsets one."""
    return {"calibration": str(path), "parameters": None} | dict.fromkeys(Framing.model_fields)


def _parse_solver(table: Any) -> SolverSettings:
    from tomogui.solvers.table import parse_solver

    return parse_solver(table)


class Pairing(Settings):
    """Which frames belong together, across cameras and in time."""

    dt: float | None = setting(
        None,
        'The time between frames, or between the two pulses of a pair. A text such as "2 ms" '
        "works too.",
        unit="s",
        title="Time step",
    )
    double_frame: bool = setting(
        False, "Frames 0 and 1 are the two exposures of a pair, as are 2 and 3, and so on."
    )
    pairing: Literal["name", "name-with-gaps", "order"] = setting(
        "name",
        "'name' pairs the cameras' files by the numbers in their names, and refuses a recording "
        "in which one lacks a frame. With 'name-with-gaps' only such frames fail. 'order' pairs "
        "the first with the first, and is for cameras that count from different numbers.",
        title="Pair files by",
    )
    timing: Literal["auto", "even"] = setting(
        "auto",
        "'auto' takes each frame's instant from the camera's time stamps or the files' names, and "
        "so notices gaps. 'even' takes the frames as evenly spaced, whatever those say.",
        advanced=True,
    )

    @field_validator("dt", mode="before")
    @classmethod
    def _parse_dt(cls, given: Any) -> float | None:
        try:
            return None if given is None else parse_duration(given)
        except TomoguiError as error:
            raise ValueError(str(error).removeprefix("dt: ")) from None


class ExperimentSettings(Pairing):
    """An experiment file. Its paths are relative to its folder, or absolute."""

    format: Literal[1] = setting(FORMAT, "The version of the file's layout.")
    volume: Grid = setting(REQUIRED, "The box and its voxels.")
    cameras: tuple[CameraSettings, ...] = setting(REQUIRED, "Two or more.")
    solids: tuple[SolidSettings, ...] = setting((), "Walls and bodies.", max_length=64)
    truth: str | None = setting(
        None, "A folder with the true particles of frame N in N.csv, only to score results."
    )
    images: ImageSettings = setting(ImageSettings(), "Preparation of the images.")
    model: ModelSettings = setting(ModelSettings(), "How the volume forms the images.")
    solver: SerializeAsAny[SolverSettings] = Field(
        default_factory=lambda: _parse_solver({}), description="The solver and its options."
    )
    # No frame depends on it, so it stays out of the settings that results carry and compare.
    process: ProcessSettings = setting(ProcessSettings(), "For `tomogui run`.", exclude=True)

    @field_validator("solver", mode="before")
    @classmethod
    def _choose_solver(cls, table: Any) -> SolverSettings:
        return _parse_solver(table)

    @field_validator("cameras", mode="before")
    @classmethod
    def _count_cameras(cls, tables: Any) -> Any:
        if not isinstance(tables, list | tuple):
            raise ValueError("give each camera a table headed [[cameras]], in double brackets.")
        if len(tables) < 2:
            raise ValueError(f"two or more cameras are needed, not {len(tables)}. Add a camera.")
        if len(tables) > MAX_CAMERAS:
            raise ValueError(f"{len(tables)} cameras are too many: the limit is {MAX_CAMERAS}.")
        return tables

    @field_validator("solids", mode="before")
    @classmethod
    def _list_solids(cls, tables: Any) -> Any:
        if not isinstance(tables, list | tuple):
            raise ValueError("give each solid a table headed [[solids]], in double brackets.")
        return tables

    def tables(self) -> dict[str, Any]:
        """Return what was set, as the plain values of the file."""
        tables = self.model_dump(mode="json", exclude_unset=True, exclude_none=True)
        if "solver" in tables:
            tables["solver"] = {"name": self.solver.name} | tables["solver"]
        if "cameras" in tables:
            first = ("calibration", "parameters", "images")
            tables["cameras"] = [
                {key: table[key] for key in first if key in table} | table
                for table in tables["cameras"]
            ]
        if process := self.process.model_dump(mode="json", exclude_defaults=True):
            tables["process"] = process
        return {"format": FORMAT} | tables


def change_paths(tables: dict[str, Any], change: Callable[[str], str]) -> dict[str, Any]:
    """Return the tables of an experiment, complete or not, with each path changed."""

    def changed(value: Any) -> Any:
        if isinstance(value, list):
            return [changed(each) for each in value]
        return change(value) if value and isinstance(value, str) else value

    def within(table: Any, keys: tuple[str, ...]) -> Any:
        if not isinstance(table, dict):
            return table
        return table | {key: changed(table[key]) for key in keys if key in table}

    result: dict[str, Any] = within(tables, ("truth",))
    if isinstance(tables.get("cameras"), list):
        keys = ("calibration", "parameters", "images", "mask")
        result["cameras"] = [within(camera, keys) for camera in tables["cameras"]]
    if isinstance(tables.get("solids"), list):
        result["solids"] = [within(solid, ("mesh",)) for solid in tables["solids"]]
    if isinstance(tables.get("recordings"), list):
        result["recordings"] = [within(each, ("images",)) for each in tables["recordings"]]
    if "process" in tables:
        result["process"] = within(tables["process"], ("out", "mask"))
    return result
