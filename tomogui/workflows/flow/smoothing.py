"""The same tracks with another dt, or smoothed more or less, without reading an image."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from hashlib import sha256
from os import PathLike
from pathlib import Path
from typing import Any

from tomogui.batch.changes import file_stamp
from tomogui.batch.driver import run_series
from tomogui.batch.recipes import Recipe, recipe_of, result_files
from tomogui.batch.series import Outcome, OutdatedError, Report, RunSettings, Series, warn_of
from tomogui.core.durations import time_step
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step, finish
from tomogui.core.result import Result
from tomogui.formats import optics_file
from tomogui.formats.atomic import atomic_path
from tomogui.formats.frame_file import load_result, read_summary
from tomogui.formats.solids_file import read_solids, write_solids
from tomogui.workflows.flow.retiming import retimed
from tomogui.workflows.flow.smoothed_series import SmoothedSeries
from tomogui.workflows.flow.track_settings import SmoothingSettings


class _Resmoothed(SmoothedSeries):
    """With the strength that the frames have already, only their unit of time changes."""

    def __init__(
        self, files: Mapping[int, Path], first: Result, dt: float, strength: float | None
    ) -> None:
        had = first.settings.get("strength", 1.0)
        super().__init__(list(files), len(first.particles), dt, strength or had)
        self._files, self._is_rescaled = files, self.strength == had
        self._first = next(iter(files.values()))
        tracked = read_summary(self._first).origin.get("settings", {})
        self._origin = {"settings": {**tracked, "strength": self.strength}}

    def recipe(self) -> Recipe:
        return recipe_of(self._origin, self.dt, from_tracks=True)

    def blocks(self, numbers: Sequence[int]) -> Sequence[Sequence[int]]:
        return Series.blocks(self, numbers) if self._is_rescaled else super().blocks(numbers)

    def computing(self, numbers: Sequence[int]) -> Job[None]:
        return Series.computing(self, numbers) if self._is_rescaled else super().computing(numbers)

    def compute(self, number: int) -> Job[tuple[Result, Mapping[str, Any]]]:
        yield Step("Changing dt")
        return self.measured(number)

    def measured(self, number: int) -> tuple[Result, Mapping[str, Any]]:
        frame = _tracked(self._files[number], needs_measured=not self._is_rescaled)
        settings = {**frame.settings, "strength": self.strength}
        frame = retimed(replace(frame, settings=settings), self.dt)
        measured = {**frame.measured, "smoothed_from": self._source(number)}
        return replace(frame, measured=measured), self._origin

    def inspect(self, number: int, path: Path) -> Outcome:
        stored = load_result(path)
        if stored.measured.get("smoothed_from") != self._source(number):
            raise OutdatedError(f"{path} was made from other tracks, or with other settings.")
        return Outcome(number, "kept", {"particles": len(stored.particles)}, stored.findings)

    def save_shared(self, folder: Path) -> None:
        write_solids(folder, read_solids(self._first.parent))
        if (optics := self._first.with_name(optics_file.NAME)).exists():
            with atomic_path(folder / optics.name) as temporary:
                shutil.copyfile(optics, temporary)

    def _source(self, number: int) -> str:
        numbers = [number] if self._is_rescaled else self.around(number)
        stamps = [file_stamp(self._files[each]) for each in numbers]
        return sha256(repr((stamps, self.dt, self.strength)).encode()).hexdigest()[:24]


def _tracked(path: Path, needs_measured: bool) -> Result:
    frame = load_result(path)
    if frame.track is None or frame.time is None or not frame.settings.get("dt"):
        raise TomoguiError(f"{path}: holds no tracks. Give a folder that `tomogui track` wrote.")
    if needs_measured and frame.measured_position is None:
        raise TomoguiError(
            f"{path}: lacks the positions before smoothing, as all tracks of release 0.2 do. Only "
            "its dt can be changed; track the recording again for another strength."
        )
    return frame


def smoothing_batch(
    folder: Path, out: Path, settings: SmoothingSettings, run: RunSettings
) -> Job[Report]:
    """Write those of the frames that `out` does not hold yet."""
    if not (files := result_files(folder, "frame")):
        raise TomoguiError(
            f"{folder}: holds no frame_000000.h5, ... Give the folder that `tomogui track` wrote."
        )
    if out.exists() and out.samefile(folder):
        raise TomoguiError(f"{out}: holds the tracks that are read. Choose another folder.", "out")
    first = _tracked(path := next(iter(files.values())), needs_measured=False)
    if settings.strength not in (None, first.settings.get("strength", 1.0)):
        _tracked(path, needs_measured=True)
    series = _Resmoothed(
        files, first, time_step(settings.dt, first.settings["dt"]), settings.strength
    )
    return (yield from run_series(series, series.numbers, out, run))


def smooth(
    folder: str | PathLike[str],
    out: str | PathLike[str],
    dt: float | str | None = None,
    strength: float | None = None,
    *,
    overwrite: bool = False,
) -> Report:
    """Give tracks another dt, or smooth them more or less, as `tomogui smooth` does.

    Parameters
    ----------
    folder, out : path
        A folder of tracked frames, and another for the new ones.
    dt : float or str, optional
        The true time between frames, in seconds or with a unit. By default it stays.
    strength : float, optional
        Above 1 smooths more than the tracks ask for, and below 1 less. By default it stays.
    overwrite : bool
        Replace frames in `out` that were made otherwise.

    Returns
    -------
    Report

    Examples
    --------
    >>> report = tomogui.smooth("tracks", "slower", dt="4 ms")
    >>> tomogui.load_result("slower/frame_000001.h5").time
    0.004
    """
    settings = SmoothingSettings.parse({"dt": dt, "strength": strength})
    job = smoothing_batch(Path(folder), Path(out), settings, RunSettings(overwrite=overwrite))
    return warn_of(finish(job), "frame")
