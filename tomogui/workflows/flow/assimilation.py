"""From a folder of tracks to velocity and pressure at the instant of each frame."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from tomogui.batch.changes import changed_setting, file_stamp, keys_at_default
from tomogui.batch.driver import run_series
from tomogui.batch.numbering import parse_range, series_files, series_path
from tomogui.batch.recipes import Recipe, read_recipe, recipe_of, result_files
from tomogui.batch.series import Report, RunSettings, warn_of
from tomogui.core.arrays import Flags
from tomogui.core.errors import TomoguiError
from tomogui.core.findings import FindingKind
from tomogui.core.jobs import Job, finish
from tomogui.core.precompile import expect_jobs
from tomogui.core.result import Result
from tomogui.formats.frame_file import load_result, read_summary
from tomogui.formats.solid_mask import read_solid_mask
from tomogui.formats.tracked_frames import holds_tracks
from tomogui.velocity.field import VelocityField
from tomogui.velocity.incompressible.flow import Samples, fit_flow
from tomogui.velocity.incompressible.solids import Solids
from tomogui.velocity.measure import fine_nodes
from tomogui.velocity.settings import AssimilationSettings
from tomogui.workflows.flow.field_series import FieldSeries

_LOW_VALID_SHARE = 0.7
_WATER, _NOTABLE_FORCE = 1.0, 0.3  # mm²/s, and of the pressure gradient

_NO_PRESSURE = FindingKind(
    "no_pressure",
    "Too few tracks have accelerations, as with double frames, so there is no pressure.",
)
_VISCOSITY_UNKNOWN = FindingKind(
    "viscosity_unknown",
    "The tracks do not show the viscosity, so the pressure leaves out viscous forces. "
    "In this flow they may matter, as they do along a channel: give the viscosity.",
)
_FEW_VALID = FindingKind(
    "few_valid_vectors",
    "Many vectors among the particles are not valid: the flow has finer detail than the "
    "particles resolve, or many tracks are wrong.",
)


@dataclass(frozen=True)
class _Instants(FieldSeries):
    folder: Path
    settings: AssimilationSettings
    packed_mask: tuple[bytes, tuple[int, ...]] | None
    """One bit for each cell, since it travels to the workers with every task."""
    noun: ClassVar[str] = "frame"

    def recipe(self) -> Recipe:
        recipes = map(read_recipe, series_files(self.folder, "frame").values())
        dt = next((each["dt"] for each in recipes if each), None)
        return recipe_of({"settings": self._asked()}, dt, from_tracks=True)

    def compute(self, number: int) -> Job[tuple[VelocityField, dict[str, Any]]]:
        stamp, frame = file_stamp(self._path(number)), self._read(number)
        is_solid = None
        if self.packed_mask:
            bits, shape = self.packed_mask
            flat = np.unpackbits(np.frombuffer(bits, np.uint8), count=int(np.prod(shape)))
            is_solid = flat.view(bool).reshape(shape)
        field = yield from assimilated(frame, number, self.settings, is_solid)
        return field, {"settings": self._asked(), "stamp": stamp, "tracks": _digest(frame)}

    def _change_since(self, origin: Mapping[str, Any], number: int) -> str:
        if not origin.keys() >= {"settings", "stamp", "tracks"}:
            return "it was not fitted to tracks"
        if change := changed_setting(
            origin["settings"], self._asked(), keys_at_default(self.settings)
        ):
            return change
        if origin["stamp"] == file_stamp(self._path(number)):
            return ""
        with suppress(TomoguiError):
            return (
                "" if origin["tracks"] == _digest(self._read(number)) else "its tracks have changed"
            )
        return "its frame is now missing or unreadable"

    def _asked(self) -> dict[str, Any]:
        mask = (
            self.packed_mask
            and f"of checksum {sha256(repr(self.packed_mask).encode()).hexdigest()[:12]}"
        )
        return self.settings.model_dump(mode="json") | {"mask": mask}

    def _path(self, number: int) -> Path:
        return series_path(self.folder, "frame", number)

    def _read(self, number: int) -> Result:
        if not self._path(number).exists():
            raise TomoguiError(f"{self._path(number)}: is missing. Track that frame.")
        return load_result(self._path(number))


def assimilate(
    folder: str | PathLike[str],
    out: str | PathLike[str],
    frames: str | Sequence[int] = "",
    *,
    workers: int = 1,
    scheduler: str = "",
    overwrite: bool = False,
    **settings: Any,
) -> Report:
    """Fit incompressible velocity and pressure to tracks, as `tomogui assimilate` does.

    Parameters
    ----------
    folder, out : path
        The folder that `track` wrote, and the one for `velocity_000000.h5`, ….
    frames : str or list of int
        "A:B" for frames A to B − 1, or their numbers. By default, all that the folder holds.
    workers, scheduler, overwrite
        As in `reconstruct_batch`.
    **settings
        `spacing` in voxels, the kinematic `viscosity` in mm²/s, the `density` in kg/m³, the path of
        a `mask` that is black in solids, and `no_slip=False` if their walls move.

    Returns
    -------
    Report
        A frame that fails gives a warning, and is in the report's `failed`.

    Examples
    --------
    >>> tomogui.assimilate("tracks", "flow", "1:2", spacing=8, density=998).summary()
    '1 written'
    >>> tomogui.load_velocity("flow/velocity_000001.h5").describe("pressure")
    ('Pressure', 'Pa')
    """
    run = RunSettings.parse({"workers": workers, "scheduler": scheduler, "overwrite": overwrite})
    if isinstance(settings.get("mask"), PathLike):
        settings["mask"] = str(settings["mask"])
    job = assimilation_batch(
        Path(folder), Path(out), frames, AssimilationSettings.parse(settings), run
    )
    return warn_of(finish(job), "frame")


def assimilation_batch(
    folder: Path,
    out: Path,
    frames: str | Sequence[int],
    settings: AssimilationSettings,
    run: RunSettings,
) -> Job[Report]:
    """Write a velocity file for each of `frames` that `out` does not hold yet."""
    expect_jobs("pressure")
    present = result_files(folder, "frame")
    if not present:
        raise TomoguiError(
            f"{folder}: holds no frame_000000.h5, ... Give the folder that `tomogui track` wrote."
        )
    is_all = isinstance(frames, str) and not frames.strip()
    numbers = list(present) if is_all else parse_range(frames, max(present) + 1)
    for path in present.values():
        try:
            grid, has_tracks = read_summary(path).grid, holds_tracks(path)
        except TomoguiError:  # That frame fails alone.
            continue
        if not has_tracks:
            raise TomoguiError(
                f"{path}: holds no tracks. Run `tomogui track` first; for frames without tracks, "
                "`tomogui velocity --incompressible` gives the velocity."
            )
        fine_nodes(grid, settings.spacing)
        break
    packed = None
    if settings.mask:
        is_solid = read_solid_mask(Path(settings.mask))
        packed = np.packbits(is_solid).tobytes(), is_solid.shape
    return (
        yield from run_series(_Instants(folder.absolute(), settings, packed), numbers, out, run)
    )


def assimilated(
    frame: Result, number: int, settings: AssimilationSettings, is_solid: Flags | None = None
) -> Job[VelocityField]:
    """Return the flow at the instant of a tracked frame."""
    if frame.velocity is None:
        raise TomoguiError(f"frame {number} holds no tracks. Run `tomogui track` first.")
    grid, nodes = frame.grid, fine_nodes(frame.grid, settings.spacing)
    points, time, notes = frame.particles[:, :3], frame.time, []
    if frame.settings.get("double_frame") and (dt := frame.settings.get("dt")):
        # A pair's velocity holds midway between its two exposures.
        half = (0.5 - number % 2) * dt
        points, time = points + half * frame.velocity, None if time is None else time + half
    errors = next(
        (e for e in (frame.velocity_uncertainty, frame.uncertainty) if e is not None),
        np.ones_like(points),
    )
    accelerations = None if frame.acceleration is None else frame.acceleration / grid.voxel
    samples = Samples(
        grid.to_voxels(points),
        frame.velocity / grid.voxel,
        errors,
        accelerations,
        frame.acceleration_uncertainty,
    )
    size = np.array(grid.size, float)
    solids = None if is_solid is None else Solids(is_solid, size, settings.no_slip)
    given = None if settings.viscosity is None else settings.viscosity / grid.voxel**2
    flow = yield from fit_flow(samples, nodes, size, solids, given)
    quality = dict(flow.quality)
    if flow.pressure is None and flow.valid.any():
        notes.append(_NO_PRESSURE())
    elif given is None and flow.viscosity is not None:
        quality["fitted_viscosity"] = flow.viscosity * grid.voxel**2
        if not flow.viscosity and flow.viscous_share * _WATER / grid.voxel**2 > _NOTABLE_FORCE:
            notes.append(_VISCOSITY_UNKNOWN())
    if flow.is_seeded.any() and quality["valid_where_seeded"] < _LOW_VALID_SHARE:
        notes.append(_FEW_VALID())
    x, y, z = (grid.low[axis] + (at + 0.5) * grid.voxel for axis, at in enumerate(nodes.axes()))
    u, v, w = np.ascontiguousarray(np.moveaxis(flow.vectors, -1, 0)) * grid.voxel
    used = settings.model_dump(mode="json") | {
        "spacing": nodes.spacing,
        "dt": frame.settings.get("dt"),
    }
    return VelocityField(
        x,
        y,
        z,
        u,
        v,
        w,
        flow.valid,
        flow.errors * grid.voxel,
        quality=quality,
        findings=(
            *flow.findings,
            *notes,
            *(f.taken_from("From its frame") for f in frame.findings),
        ),
        settings=used | {"frame": number, "tracking": frame.settings},
        pressure=None if flow.pressure is None else flow.pressure * grid.voxel**2,
        density=settings.density,
        frame=number,
        time=time,
    )


def _digest(frame: Result) -> str:
    digest = sha256(repr(frame.grid.model_dump()).encode())
    errors = frame.uncertainty, frame.velocity_uncertainty, frame.acceleration_uncertainty
    for array in (frame.particles, frame.velocity, frame.acceleration, *errors):
        digest.update(b"" if array is None else array.tobytes())
    return digest.hexdigest()
