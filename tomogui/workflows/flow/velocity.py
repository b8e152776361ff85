"""Velocity fields from reconstructed frames: one pair, or a whole folder."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from hashlib import sha256
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from tomogui.batch.changes import changed_setting, file_stamp, keys_at_default
from tomogui.batch.driver import run_series
from tomogui.batch.numbering import parse_range, series_files, series_path
from tomogui.batch.recipes import Recipe, recipe_of, result_files
from tomogui.batch.series import (
    Report,
    RunSettings,
    warn_of,
)
from tomogui.core.arrays import Doubles
from tomogui.core.durations import parse_duration, time_step
from tomogui.core.errors import TomoguiError, warn_about
from tomogui.core.findings import Finding, FindingKind
from tomogui.core.grid import Grid
from tomogui.core.instant import Instant
from tomogui.core.jobs import Job, finish
from tomogui.core.precompile import expect_jobs
from tomogui.core.result import Result
from tomogui.formats.frame_file import FrameSummary, read_particles, read_summary
from tomogui.formats.hdf5 import file_version
from tomogui.formats.solids_file import read_solids, write_solids
from tomogui.velocity.field import VelocityField
from tomogui.velocity.measure import velocity_between, velocity_nodes
from tomogui.velocity.settings import VelocitySettings
from tomogui.workflows.flow.field_series import FieldSeries
from tomogui.workflows.flow.pair_timing import PairTiming, pair_timing

_UNLIKE_VERSIONS = FindingKind("unlike_versions", "Its frames come from tomogui {versions}.")


@dataclass(frozen=True)
class FramePairs:
    """Which frames of a folder belong together, and the time between them."""

    folder: Path
    dt: float | str | None = None
    """Seconds in one frame interval, or a text such as "2 ms"."""
    double_frame: bool | None = None
    """Here and in `dt`, None stands for what the experiment said when it was reconstructed."""

    def first_summary(self) -> FrameSummary | None:
        """Return what the first readable frame says of itself. Its pair reports any other."""
        for path in series_files(self.folder, "frame").values():
            with suppress(TomoguiError):
                return read_summary(path)
        return None

    def settled(self) -> "FramePairs":
        """Return the pairing with the time step and the kind of sequence decided, and checked."""
        summary = self.first_summary()
        if summary is None:
            self.pairs()  # A folder without frames is the first thing to mend.
        recorded = summary.settings if summary else {}
        is_double = recorded.get("double_frame") if self.double_frame is None else self.double_frame
        return FramePairs(self.folder, time_step(self.dt, recorded.get("dt")), bool(is_double))

    def frames_of(self, pair: int) -> tuple[int, int]:
        """Return a pair's two frames."""
        first = 2 * pair if self.double_frame else pair
        return first, first + 1

    def paths_of(self, pair: int) -> list[Path]:
        """Return the files of a pair's two frames."""
        return [series_path(self.folder, "frame", frame) for frame in self.frames_of(pair)]

    def pairs(self, frames: str | Sequence[int] = "") -> list[int]:
        """Return the pairs within `frames`. One that lacks a frame is among them, and fails."""
        present = result_files(self.folder, "frame")
        if not present:
            raise TomoguiError(
                f"{self.folder}: holds no frame_000000.h5, ... Give the folder into which the "
                "frames were reconstructed."
            )
        chosen = parse_range(frames, max(present) + 1)
        wanted = chosen if isinstance(chosen, range) else set(chosen)
        touched = {
            pair
            for frame in present
            for pair in ((frame // 2,) if self.double_frame else (frame - 1, frame))
        }
        pairs = [
            pair
            for pair in sorted(touched)
            if all(frame in wanted and frame >= min(present) for frame in self.frames_of(pair))
        ]
        if not any(present.keys() >= set(self.frames_of(pair)) for pair in pairs):
            kind = "an even frame and the next" if self.double_frame else "two consecutive frames"
            raise TomoguiError(
                f"{self.folder}: a velocity needs {kind}, and there is no such pair"
                f"{' in the range' if frames else ''}. Reconstruct more frames."
            )
        return pairs


@dataclass(frozen=True)
class _Fields(FieldSeries):
    pairing: FramePairs
    settings: VelocitySettings
    noun: ClassVar[str] = "pair"

    def recipe(self) -> Recipe:
        return recipe_of({"settings": self._asked()}, time_step(self.pairing.dt, None), False)

    def save_shared(self, folder: Path) -> None:
        write_solids(folder, read_solids(self.pairing.folder))

    def compute(self, number: int) -> Job[tuple[VelocityField, dict[str, Any]]]:
        signatures = self._file_signatures(number)
        (first, earlier), (second, later) = frames = self._read(number)
        grid = _common_grid(earlier.grid, later.grid)
        pairing, dt = self.pairing, time_step(self.pairing.dt, None)
        instants = earlier.instant, later.instant
        timing = pair_timing(pairing.frames_of(number), instants, dt, bool(pairing.double_frame))
        field = yield from velocity_between(first, second, grid, timing.seconds, self.settings)
        field = _with_doubts(field, timing, earlier.findings + later.findings)
        notes = field.findings
        if len(versions := {file_version(path) for path in pairing.paths_of(number)} - {""}) > 1:
            notes += (_UNLIKE_VERSIONS(versions=" and ".join(sorted(versions))),)
        used = {
            **field.settings,
            "dt": dt,
            "double_frame": self.pairing.double_frame,
            "frames": self.pairing.frames_of(number),
            "reconstruction": earlier.settings,
        }
        origin = {"settings": self._asked(), "stamp": signatures, "particles": _digest(frames)}
        return replace(field, settings=used, findings=notes), origin

    def _change_since(self, origin: Mapping[str, Any], number: int) -> str:
        if not origin.keys() >= {"settings", "stamp", "particles"}:
            return "it does not say which"
        at_default = keys_at_default(self.settings)
        if change := changed_setting(origin["settings"], self._asked(), at_default):
            return change
        if origin["stamp"] == self._file_signatures(number):
            return ""
        try:
            same = origin["particles"] == _digest(self._read(number))
        except TomoguiError:
            return "one of its frames is now missing or unreadable"
        return "" if same else "its frames have changed"

    def _asked(self) -> dict[str, Any]:
        timing = {"dt": self.pairing.dt, "double_frame": self.pairing.double_frame}
        return timing | self.settings.model_dump(mode="json")

    def _file_signatures(self, number: int) -> str:
        return " ".join(map(file_stamp, self.pairing.paths_of(number)))

    def _read(self, number: int) -> list[tuple[Doubles, FrameSummary]]:
        for path in self.pairing.paths_of(number):
            if not path.exists():
                raise TomoguiError(f"{path}: is missing. Reconstruct that frame.")
        return [read_particles(path) for path in self.pairing.paths_of(number)]


def warm_up() -> Job[None]:
    """Compile, or load, the kernels of velocity, by measuring a small cloud's drift."""
    grid = Grid(x=(0, 40), y=(0, 40), z=(0, 20), voxel=1)
    random = np.random.default_rng(0)
    first = random.uniform((*grid.low, 1), (*grid.high, 2), (300, 4))
    second = first + random.normal((0.5, 0, 0, 0), 0.02, first.shape)
    yield from velocity_between(first, second, grid, 1.0, VelocitySettings())


def measuring_batch(
    pairing: FramePairs,
    out: Path,
    frames: str | Sequence[int],
    settings: VelocitySettings,
    run: RunSettings,
) -> Job[Report]:
    """Write a velocity file for each pair within `frames` that `out` does not hold yet."""
    expect_jobs("velocity")
    pairing = pairing.settled()
    pairs = pairing.pairs(frames)
    if summary := pairing.first_summary():
        velocity_nodes(summary.grid, settings)
    # A scheduler's workers have working folders of their own.
    anywhere = replace(pairing, folder=pairing.folder.absolute())
    return (yield from run_series(_Fields(anywhere, settings), pairs, out, run))


def measure_velocity(
    first: Result, second: Result, dt: float | str, **settings: Any
) -> VelocityField:
    """Return the velocity midway between two reconstructed frames.

    Parameters
    ----------
    first, second : Result
        Frames of one box.
    dt : float or str
        Seconds between the two, or a text such as "2 ms". Consecutive frames with a gap between
        them are taken as that many times `dt` apart, with a warning.
    **settings
        The options of `tomogui velocity`, such as `spacing=8`.

    Returns
    -------
    VelocityField
        In mm and mm/s. It inherits the warnings of its frames.

    Examples
    --------
    >>> first, second = (tomogui.load_result(f"frames/frame_00000{n}.h5") for n in (0, 1))
    >>> tomogui.measure_velocity(first, second, "2 ms").settings["dt"]
    0.002
    """
    grid, chosen = _common_grid(first.grid, second.grid), VelocitySettings.parse(settings)
    seconds, frames = parse_duration(dt), (first.frame, second.frame)
    # Between frames that the caller picked from further apart, dt is the whole time.
    is_next = second.frame == first.frame + 1
    instants = (first.instant, second.instant) if is_next else (None, None)
    timing = pair_timing(frames, instants, seconds, False)
    job = velocity_between(first.particles, second.particles, grid, timing.seconds, chosen)
    field = _with_doubts(finish(job), timing, first.findings + second.findings)
    warn_about(field.findings)
    return field


def velocity_batch(
    folder: str | PathLike[str],
    out: str | PathLike[str],
    dt: float | str | None,
    frames: str | Sequence[int] = "",
    *,
    double_frame: bool | None = None,
    workers: int = 1,
    scheduler: str = "",
    overwrite: bool = False,
    **settings: Any,
) -> Report:
    """Write a velocity file for each pair of frames, as `tomogui velocity` does.

    Parameters
    ----------
    folder, out : path
        The folder of the frame files, and the one for the velocity files.
    dt : float, str or None
        Seconds between frames or pulses, or a text such as "2 ms". None takes the experiment's.
    frames : str or list of int
        "A:B" for the pairs within frames A to B − 1. By default, all.
    double_frame : bool, optional
        Pair frames 0–1, 2–3, … and not 0–1, 1–2, …. By default, as the experiment said.
    workers, scheduler, overwrite
        As in `reconstruct_batch`.
    **settings
        The options of `tomogui velocity`, such as `spacing=8`.

    Returns
    -------
    Report
        A pair that fails gives a warning, and is in the report's `failed`.

    Examples
    --------
    >>> tomogui.velocity_batch("frames", "coarse_fields", "2 ms", spacing=16).summary()
    '2 written'
    """
    run = RunSettings.parse({"workers": workers, "scheduler": scheduler, "overwrite": overwrite})
    pairing, chosen = FramePairs(Path(folder), dt, double_frame), VelocitySettings.parse(settings)
    return warn_of(finish(measuring_batch(pairing, Path(out), frames, chosen, run)), "pair")


def _with_doubts(
    field: VelocityField, timing: PairTiming, inherited: Sequence[Finding]
) -> VelocityField:
    """Return the field with the warnings of its timing and its frames, and invalid if need be."""
    once = {each.subject: each.taken_from("From its frames") for each in inherited}
    doubts = (*timing.findings, *once.values())
    if timing.is_valid:
        return replace(field, findings=(*field.findings, *doubts))
    unknown = np.full_like(field.u, np.nan)
    return replace(
        field,
        u=unknown,
        v=unknown,
        w=unknown,
        valid=np.zeros_like(field.valid),
        uncertainty=None if field.uncertainty is None else unknown,
        pairs=field.pairs[:0],
        quality={"valid": 0.0, "valid_where_seeded": 0.0},
        findings=doubts,
    )


def _common_grid(first: Grid, second: Grid) -> Grid:
    if first.model_dump() != second.model_dump():
        raise TomoguiError(
            "the two frames have different boxes or voxels. Reconstruct both with one experiment."
        )
    return first


def _digest(frames: list[tuple[Doubles, FrameSummary]]) -> str:
    digest = sha256()
    for particles, summary in frames:
        digest.update(f"{summary.grid.model_dump()} {len(particles)}".encode())
        digest.update(particles.tobytes())
        instant = summary.instant
        if instant and instant != Instant(summary.frame, clock_interval=instant.clock_interval):
            digest.update(repr(instant).encode())
    return digest.hexdigest()
