"""From a folder of tracks to velocity and pressure at the instant of each frame."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from hashlib import sha256
from itertools import groupby
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import numpy as np

from tomogui.batch.changes import changed_setting, file_stamp, keys_at_default
from tomogui.batch.driver import run_series
from tomogui.batch.numbering import parse_range, series_path
from tomogui.batch.recipes import Recipe, recipe_of, result_files
from tomogui.batch.series import Failure, Report, ResultStep, RunSettings, warn_of
from tomogui.core.errors import TomoguiError
from tomogui.core.findings import FindingKind
from tomogui.core.grid import Grid
from tomogui.core.jobs import Job, Step, finish, relayed
from tomogui.core.overlap import overlapped
from tomogui.core.precompile import expect_jobs
from tomogui.core.result import Result
from tomogui.formats.frame_file import load_result
from tomogui.formats.solid_mask import read_solid_mask
from tomogui.formats.solids_file import read_solids, write_solids
from tomogui.solids.base import Solids
from tomogui.solids.mask import CellMask
from tomogui.velocity.field import VelocityField
from tomogui.velocity.fluid import VISCOSITIES
from tomogui.velocity.incompressible.flow import FlowFit
from tomogui.velocity.incompressible.samples import Flow, ParticleSamples
from tomogui.velocity.incompressible.tiles import Neighbourhoods
from tomogui.velocity.incompressible.tuning import TUNING
from tomogui.velocity.measure import fine_nodes
from tomogui.velocity.nodes import VectorGrid
from tomogui.velocity.settings import AssimilationSettings
from tomogui.workflows.flow.field_series import FieldSeries

T = TypeVar("T")

BLOCK, LEAD_IN = 32, 8
"""Fields are fitted in blocks of so many frames, each begun so many frames early."""

_LOW_VALID_SHARE = 0.7
_HEIGHT_ERROR = 2.0  # stated uncertainties, since it lasts, and the wall has its own
_FEW_VALID = FindingKind(
    "few_valid_vectors",
    "Many vectors among the particles are not valid: the flow has finer detail than the "
    "particles resolve, or many tracks are wrong.",
)


@dataclass(frozen=True)
class _Instants(FieldSeries):
    folder: Path
    settings: AssimilationSettings
    """With the spacing settled."""
    grid: Grid
    dt: float | None
    solids_digest: str
    _digests: dict[int, str] = field(default_factory=dict)
    noun: ClassVar[str] = "frame"

    def recipe(self) -> Recipe:
        return recipe_of({"settings": self._asked()}, self.dt, from_tracks=True)

    def blocks(self, numbers: Sequence[int]) -> Sequence[Sequence[int]]:
        return [tuple(block) for _, block in groupby(sorted(numbers), lambda n: n // BLOCK)]

    def save_shared(self, folder: Path) -> None:
        write_solids(folder, _solids(self.folder, self.settings, self.grid))

    def computing(self, numbers: Sequence[int]) -> Job[None]:
        voxels = fine_nodes(self.grid, self.settings.spacing)
        first, spacing = self.grid.to_world(voxels.first), voxels.spacing * self.grid.voxel
        nodes = VectorGrid(first, spacing, voxels.shape)
        solids = _solids(self.folder, self.settings, self.grid)
        fit = FlowFit(nodes, solids, self.settings.viscosity, VISCOSITIES["air"])
        stamps, instant, flows = [], None, dict[int | None, Flow]()

        def advancing(number: int) -> Job[Result | None]:
            nonlocal instant
            stamps.append(self._stamp(number))
            try:
                frame = self._read(number)
            except TomoguiError as error:
                if number in numbers:
                    yield ResultStep(
                        f"Frame {number}", number=number, result=Failure(error.finding)
                    )
                return None
            self._digests[number] = _digest(frame)
            # The two frames of a pair hold the same tracks, and so the same field.
            own = number - number % 2 * bool(frame.settings.get("double_frame"))
            if own != instant:
                yield from _of_frame(fit.advance(_samples(frame, number, solids)), number)
                instant = own
            return frame

        def concluding(
            job: Job[Flow], own: int | None, frame: Result, number: int, origin: dict[str, Any]
        ) -> Job[None]:
            if own not in flows:
                flows.clear()
                flows[own] = yield from _of_frame(job, number)
            result = self._field(flows[own], nodes, frame, number), origin
            yield ResultStep(f"Frame {number}", number=number, result=result)

        # A field is evaluated while the next instant is fitted.
        due = _nothing()
        for number in _frames_behind(numbers[-1]):
            frame, due = (yield from overlapped([due, advancing(number)]))[1], _nothing()
            if frame is not None and number in numbers:
                origin: dict[str, Any] = {"settings": self._asked(), "stamps": _checksum(stamps)}
                origin["tracks"] = self._tracks(number)
                due = concluding(fit.flow(), instant, frame, number, origin)
        yield from due

    def _field(self, flow: Flow, nodes: VectorGrid, frame: Result, number: int) -> VelocityField:
        is_poor = flow.is_seeded.any() and flow.quality["valid_where_seeded"] < _LOW_VALID_SHARE
        inherited = (finding.taken_from("From its frame") for finding in frame.findings)
        # Single precision halves the files, and is far finer than any measurement.
        arrays: list[Any] = [
            None if each is None else np.ascontiguousarray(each, np.float32)
            for each in (
                *np.moveaxis(flow.vectors, -1, 0),
                flow.errors,
                flow.pressure,
                flow.pressure_errors,
            )
        ]
        u, v, w, uncertainty, pressure, pressure_uncertainty = arrays
        x, y, z = nodes.axes()
        used = self.settings.model_dump(mode="json") | {"dt": frame.settings.get("dt")}
        return VelocityField(
            *(x, y, z, u, v, w, flow.valid, uncertainty),
            quality=flow.quality,
            findings=(*flow.findings, *[_FEW_VALID()] * bool(is_poor), *inherited),
            settings=used | {"frame": number, "tracking": frame.settings},
            pressure=pressure,
            density=self.settings.density,
            frame=number,
            time=None if frame.time is None else frame.time + _to_middle(frame, number),
            pressure_uncertainty=pressure_uncertainty,
            surface=flow.surface,
        )

    def _change_since(self, origin: Mapping[str, Any], number: int) -> str:
        if not origin.keys() >= {"settings", "stamps", "tracks"}:
            return "it was fitted by another method"
        defaults = keys_at_default(self.settings)
        if change := changed_setting(origin["settings"], self._asked(), defaults):
            return change
        if origin["stamps"] == _checksum([self._stamp(n) for n in _frames_behind(number)]):
            return ""
        is_same = origin["tracks"] == self._tracks(number)
        return "" if is_same else "its tracks have changed, or those of the frames before it"

    def _asked(self) -> dict[str, Any]:
        settings = self.settings.model_dump(mode="json", exclude={"mask"})
        return settings | {"solids or mask": self.solids_digest or None}

    def _stamp(self, number: int) -> str:
        return file_stamp(series_path(self.folder, "frame", number))

    def _tracks(self, number: int) -> str:
        """Return a checksum of all that a field depends on."""
        for each in set(_frames_behind(number)) - self._digests.keys():
            self._digests[each] = ""
            with suppress(TomoguiError):
                self._digests[each] = _digest(self._read(each))
        return _checksum([self._digests[each] for each in _frames_behind(number)])

    def _read(self, number: int) -> Result:
        path = series_path(self.folder, "frame", number)
        if not path.exists():
            raise TomoguiError(f"{path}: is missing. Track that frame.")
        frame = load_result(path)
        if frame.velocity is None:
            raise TomoguiError(f"{path}: holds no tracks. Run `tomogui track` first.")
        return frame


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
        `spacing` in voxels, the kinematic `viscosity` in mm²/s and the `density` in kg/m³ (or
        "water", "air", or text with a unit), the path of a `mask` that is black in solids, and
        `no_slip=False` if the fluid slips along it.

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
    typical = _first_seeded(list(present.values()))
    grid, points = typical.grid, typical.particles[:, :3]
    distance = (
        Neighbourhoods.of(points).distance if len(points) >= TUNING.fewest_vectors else np.inf
    )
    spacing = fine_nodes(grid, settings.spacing, distance / grid.voxel).spacing
    mask = settings.mask and str(Path(settings.mask).absolute())
    settings = settings.replace(spacing=spacing, mask=mask)
    digest = _solids(folder, settings, grid).digest()
    series = _Instants(folder.absolute(), settings, grid, typical.settings.get("dt"), digest)
    return (yield from run_series(series, numbers, out, run))


def _nothing() -> Job[None]:
    yield from ()


def _of_frame(job: Job[T], number: int) -> Job[T]:
    return relayed(job, lambda step: Step(f"Frame {number}: {step.stage}", step.done, step.total))


def _first_seeded(paths: Sequence[Path]) -> Result:
    """Return the first frame that has enough tracks for a field, or else the last that opens."""
    frame, failure = None, None
    for path in paths:
        try:
            frame = load_result(path)
        except TomoguiError as error:  # That frame fails alone.
            failure = failure or error
            continue
        if frame.velocity is None:
            raise TomoguiError(
                f"{path}: holds no tracks. Run `tomogui track` first; for frames without tracks, "
                "`tomogui velocity --incompressible` gives the velocity."
            )
        if len(frame.particles) >= TUNING.fewest_vectors:
            break
    if frame is None:
        raise failure or AssertionError
    return frame


def _solids(folder: Path, settings: AssimilationSettings, grid: Grid) -> Solids:
    """Return those that travel with the frames, and the mask as one more."""
    solids = read_solids(folder)
    if not settings.mask:
        return solids
    cells = read_solid_mask(Path(settings.mask))
    return Solids(
        (*solids, CellMask.spanning(cells, grid.low, grid.high, slip=not settings.no_slip))
    )


def _frames_behind(number: int) -> range:
    """Return the frames from which a field is fitted, whichever others are asked for."""
    return range(max(number - number % BLOCK - LEAD_IN, 0), number + 1)


def _to_middle(frame: Result, number: int) -> float:
    """Return the seconds to when a frame's velocities hold: for a pair, between its exposures."""
    is_pair = frame.settings.get("double_frame")
    return float((0.5 - number % 2) * (frame.settings.get("dt") or 0)) if is_pair else 0.0


def _samples(frame: Result, number: int, solids: Solids) -> ParticleSamples:
    assert frame.velocity is not None
    points = frame.particles[:, :3] + _to_middle(frame, number) * frame.velocity
    stated = frame.velocity_uncertainty, frame.uncertainty, np.ones_like(points)
    errors = next(each for each in stated if each is not None)
    if not all(solid.slip for solid in solids) and stated[0] is not None and stated[1] is not None:
        # Beside a wall the speed grows with the height, whose error is then one of the speed.
        nearest, spread = solids.nearest(points), _HEIGHT_ERROR * stated[1].max(axis=1)
        is_at_rest = ~np.array([solid.slip for solid in solids])[nearest.solid]
        shares = is_at_rest * spread / np.maximum(nearest.distance, spread + 1e-30)
        errors = np.hypot(errors, frame.velocity * shares[:, None])
    return ParticleSamples(
        points,
        frame.velocity,
        errors,
        frame.acceleration,
        frame.acceleration_uncertainty,
        frame.track,
        None if frame.settings.get("double_frame") else frame.time,
    )


def _digest(frame: Result) -> str:
    digest = sha256(repr((frame.grid.model_dump(), frame.time)).encode())
    errors = frame.uncertainty, frame.velocity_uncertainty, frame.acceleration_uncertainty
    for array in (frame.particles, frame.track, frame.velocity, frame.acceleration, *errors):
        digest.update(b"" if array is None else array.tobytes())
    return digest.hexdigest()


def _checksum(parts: Sequence[str]) -> str:
    return sha256(repr(parts).encode()).hexdigest()[:24]
