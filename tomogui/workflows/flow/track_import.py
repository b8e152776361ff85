"""Another program's tracks as a folder of tracked frames."""

import math
from collections.abc import Mapping, Sequence
from hashlib import sha256
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tomogui.batch.driver import run_series
from tomogui.batch.recipes import Recipe, read_recipe, recipe_change, recipe_of
from tomogui.batch.series import Outcome, OutdatedError, Report, RunSettings, warn_of
from tomogui.core.arrays import Array, Doubles
from tomogui.core.durations import parse_duration
from tomogui.core.errors import TomoguiError
from tomogui.core.findings import Finding, FindingKind
from tomogui.core.grid import Grid
from tomogui.core.instant import Instant
from tomogui.core.jobs import Job, Step, finish
from tomogui.core.limits import MAX_VOXELS_PER_AXIS
from tomogui.core.numbers import split_quantity
from tomogui.core.result import Result
from tomogui.core.volume import SparseVolume
from tomogui.experiment.settings import FORMAT, SolidSettings
from tomogui.experiment.solids import load_solids
from tomogui.formats.frame_file import read_summary
from tomogui.formats.solids_file import write_solids
from tomogui.formats.tracks.columns import MILLIMETRES, SECONDS, TrackTable
from tomogui.formats.tracks.reading import read_track_table
from tomogui.formats.trees import read_toml
from tomogui.solids.base import Solids
from tomogui.velocity.incompressible.tiles import Neighbourhoods
from tomogui.workflows.flow.smoothed_series import SmoothedSeries
from tomogui.workflows.flow.track_settings import TrackImportSettings

_VOXELS_PER_DISTANCE = 13  # as between the particles of a usual recording
_LEAST_FILLED = 1e-3  # of the box: a slip of units leaves less
_SAME_DT = 0.01

OTHER_DT = FindingKind(
    "table_has_other_dt",
    "The table's own times are {own:g} s apart, and dt is {dt:g} s. dt was used; if the table is "
    "right, `tomogui smooth --dt` mends it.",
)


class _Imported(SmoothedSeries):
    def __init__(self, path: Path, table: TrackTable, settings: TrackImportSettings) -> None:
        self._table, self._order = table, np.argsort(table.frame, kind="stable").astype(np.uint32)
        counts = np.bincount(table.frame)
        self._starts, frames = np.r_[0, np.cumsum(counts)], np.flatnonzero(counts)
        self._scale = _millimetres(settings.unit, table.unit, path)
        pairs_from = self._check_links(path, frames)
        self._shift = pairs_from or 0  # Pairs begin at even numbers.
        experiment = settings.experiment and _read_experiment(settings.experiment)
        self._intervals, own_dt = _intervals(table, frames)
        dt = settings.dt or (experiment and experiment.dt) or own_dt
        if not dt:
            raise TomoguiError(
                f"dt: {path} has no times in seconds. Give it, as in --dt 2ms.", "dt"
            )
        is_other = own_dt and abs(own_dt / dt - 1) > _SAME_DT and pairs_from is None
        self._findings = [OTHER_DT(own=own_dt, dt=dt)] if is_other else []
        sample = table.position[:: len(table.track) // 100_000 + 1] * self._scale
        if experiment:
            self._grid, self._solids = experiment.volume, experiment.solids
            _check_box(self._grid, sample, path)
        else:
            fullest = table.position[self._rows(int(counts.argmax()))] * self._scale
            self._grid, self._solids = _box_around(sample, fullest), Solids()
        self._settings = {"dt": dt, "double_frame": pairs_from is not None, "imported": path.name}
        if pairs_from is not None:
            self._intervals = {frame: frame - self._shift for frame in self._intervals}
        numbers = [frame - self._shift for frame in frames.tolist() if frame >= self._shift]
        super().__init__(numbers, int(counts.max()), dt, 1.0)
        checksum = sha256(repr((self._intervals, self._solids.digest())).encode())
        for column in (table.track, table.frame, table.position, table.intensity):
            checksum.update(b"" if column is None else column.data)
        made = {"table": checksum.hexdigest()[:12], "unit in mm": self._scale}
        self._origin = {"settings": made | {"volume": self._grid.model_dump(mode="json")}}

    def recipe(self) -> Recipe:
        return recipe_of(self._origin, self.dt, from_tracks=True)

    def examining(self) -> Job[Sequence[Finding]]:
        yield Step("Checking the tracks")
        return self._findings

    def inspect(self, number: int, path: Path) -> Outcome:
        summary, stored = read_summary(path), read_recipe(path)
        change = (
            recipe_change(stored, self.recipe()) if "table" in stored else "it was not imported"
        )
        if change or "strength" in summary.settings:
            cause = change or "it was smoothed again"
            raise OutdatedError(f"{path} was made with other input or settings: {cause}.")
        return Outcome(number, "kept", summary.quality, summary.findings)

    def save_shared(self, folder: Path) -> None:
        write_solids(folder, self._solids)

    def measured(self, number: int) -> tuple[Result, Mapping[str, Any]]:
        table, rows = self._table, self._rows(number + self._shift)
        rows = rows[np.argsort(table.track[rows])]
        light = np.ones(len(rows)) if table.intensity is None else table.intensity[rows]
        particles = np.column_stack([table.position[rows] * self._scale, light])
        intervals = self._intervals[number + self._shift]
        frame = Result(
            particles,
            SparseVolume.of_particles(self._grid, particles[:0]),
            number,
            settings=self._settings,
            track=table.track[rows],
            measured_position=particles[:, :3],
            time=intervals * self.dt,
            instant=Instant(intervals),
        )
        return frame, self._origin

    def _rows(self, frame: int) -> Array:
        return self._order[self._starts[frame] : self._starts[frame + 1]]

    def _check_links(self, path: Path, frames: Array) -> int | None:
        """Refuse what are no tracks. For double frames, return 0 or 1: where their pairs begin."""
        before, linked = np.zeros(0, np.int64), []
        for frame in frames.tolist():
            tracks = np.sort(self._table.track[self._rows(frame)])
            if (is_twice := np.diff(tracks) == 0).any():
                raise TomoguiError(
                    f"{path}: track {tracks[1:][is_twice][0]} stands twice in frame {frame}. "
                    "Check the columns, and that the table is of one recording."
                )
            linked.append(np.isin(tracks, before, assume_unique=True).any())
            before = tracks
        ends = frames[linked]
        if not len(ends):
            raise TomoguiError(
                f"{path}: no track goes on from one frame to the next. Check that its column "
                "numbers the tracks, and not the rows."
            )
        is_paired = len(set(ends % 2)) == 1 and np.isin(ends - 1, frames).all()
        return int(ends[0] - 1) % 2 if is_paired else None


class _Setup(NamedTuple):
    volume: Grid
    solids: Solids
    dt: float | None


def _read_experiment(path: Path) -> _Setup:
    """Read what tracks need of an experiment file, which then needs no cameras and no images."""
    tables = read_toml(path, FORMAT)
    grid, listed = Grid.parse(tables.get("volume", {}), f"{path}: volume"), tables.get("solids", [])
    solids = [SolidSettings.parse(each, f"{path}: solids") for each in listed]
    dt = parse_duration(tables["dt"]) if "dt" in tables else None
    return _Setup(grid, load_solids(solids, path.parent, grid), dt)


def _millimetres(given: str | None, stated: str, path: Path) -> float:
    """Return the length of the table's unit."""
    if given is None:
        if stated and stated not in MILLIMETRES:
            raise TomoguiError(
                f"{path}: its positions are in '{stated[:20]}'. Give that unit's length, as in "
                "--unit 0.05mm.",
                "unit",
            )
        return MILLIMETRES.get(stated, 1.0)
    number, name = split_quantity(given)
    length = float(1 if number is None else number) * MILLIMETRES.get(name, 0)
    if not 1e-9 < length < 1e9:
        known = ", ".join(MILLIMETRES)
        raise TomoguiError(
            f"unit: '{given[:30]}' is no length. Give {known}, or as 0.05mm.", "unit"
        )
    if stated in MILLIMETRES and length != MILLIMETRES[stated]:
        raise TomoguiError(
            f"unit: the titles of {path} say {stated}, and not {given}. Leave the unit out, or "
            "correct the titles.",
            "unit",
        )
    return length


def _intervals(table: TrackTable, frames: Array) -> tuple[dict[int, float], float | None]:
    """Return each frame's time in intervals, and the seconds in one if the table says."""
    times, intervals = np.array([table.times.get(f, np.nan) for f in frames]), frames.astype(float)
    steps, dt = np.diff(times) / np.diff(frames), None
    if (steps > 0).all():
        step = float(np.median(steps))
        own = frames[0] + (times - times[0]) / step
        # Times are written with few digits. They count only where exposures were lost or late.
        if np.abs(np.diff(own - frames)).max() > 0.2:
            intervals = np.round(own, 3)
        else:
            step = float((times[-1] - times[0]) / (frames[-1] - frames[0]))
        dt = float(f"{step * SECONDS[table.time_unit]:.9g}") if table.time_unit in SECONDS else None
    return dict(zip(frames.tolist(), intervals.tolist(), strict=True)), dt


def _box_around(points: Doubles, one_frame: Doubles) -> Grid:
    """Return a box that holds all but stray points, with a round voxel."""
    low, high = np.quantile(points, [2e-4, 1 - 2e-4], axis=0)
    extent = float((high - low).max()) or 1.0
    distance = Neighbourhoods.of(one_frame).distance if len(one_frame) > 1 else extent
    voxel = float(f"{max(distance / _VOXELS_PER_DISTANCE, 10 * extent / MAX_VOXELS_PER_AXIS):.1g}")
    x, y, z = (
        (
            round((math.floor(a / voxel) - 1) * voxel, 12),
            round((math.ceil(b / voxel) + 1) * voxel, 12),
        )
        for a, b in zip(low, high, strict=True)
    )
    return Grid.parse({"x": x, "y": y, "z": z, "voxel": voxel})


def _check_box(grid: Grid, points: Doubles, path: Path) -> None:
    low, high = np.quantile(points, [0.01, 0.99], axis=0)
    filled = np.linalg.norm(high - low) / np.linalg.norm(grid.high - grid.low)
    if grid.contains(points).mean() < 0.01 or filled**3 < _LEAST_FILLED / 10:
        spans = ", ".join(
            f"{n} = {a:.3g} to {b:.3g}" for n, a, b in zip("xyz", low, high, strict=True)
        )
        raise TomoguiError(
            f"{path}: the tracks span {spans} mm, which does not fit the experiment's box. Check "
            "the unit, or leave the experiment out.",
            "unit",
        )


def importing_tracks(
    path: Path, out: Path, settings: TrackImportSettings, run: RunSettings
) -> Job[Report]:
    """Write a frame file for each of the table's frames that `out` does not hold yet."""
    series = _Imported(path, (yield from read_track_table(path)), settings)
    return (yield from run_series(series, series.numbers, out, run))


def import_tracks(
    table: str | PathLike[str],
    out: str | PathLike[str],
    dt: float | str | None = None,
    *,
    experiment: str | PathLike[str] | None = None,
    unit: str | None = None,
    overwrite: bool = False,
) -> Report:
    """Smooth another program's tracks into tracked frames, as `tomogui import-tracks` does.

    Parameters
    ----------
    table, out : path
        A table of tracks or OpenPTV's folder, and the folder for `frame_000000.h5`, ….
    dt : float or str, optional
        The time between frames, in seconds or with a unit. By default, the experiment's or the
        table's.
    experiment : path, optional
        Gives the box, the voxel and the solids. Without it, the first two come from the tracks.
    unit : str, optional
        Of the positions, such as "m" or "0.05 mm". By default, the one in their titles, or mm.
    overwrite : bool
        Replace frames in `out` that were made otherwise.

    Returns
    -------
    Report

    Raises
    ------
    TomoguiError
        If a column is missing or unreadable, or a track stands twice in a frame.

    Examples
    --------
    >>> _ = tomogui.export(tomogui.load_tracks("tracks"), "table.csv")
    >>> tomogui.import_tracks("table.csv", "imported").failed
    ()
    """
    settings = TrackImportSettings.parse({"dt": dt, "unit": unit, "experiment": experiment})
    job = importing_tracks(Path(table), Path(out), settings, RunSettings(overwrite=overwrite))
    return warn_of(finish(job), "frame")
