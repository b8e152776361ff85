"""Giving tracked frames another time step. The tracker counts in frames, so only units change."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from tomogui.batch.driver import run_series
from tomogui.batch.folder import OUTDATED_SUFFIX
from tomogui.batch.numbering import series_files, series_path
from tomogui.batch.recipes import Recipe, read_recipe, recipe_change
from tomogui.batch.series import Outcome, RunSettings, Series, SupersededError
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step, relayed
from tomogui.core.result import Result
from tomogui.core.version import __version__
from tomogui.experiment.findings import OTHER_DT
from tomogui.formats.frame_file import load_result, read_summary, write_frame_file
from tomogui.formats.hdf5 import file_version
from tomogui.workflows.flow.pair_timing import DT_AGAINST_CLOCK

_STAGE = "Changing the time step"
_TIME_POWERS = {
    "time": 1,
    "velocity": -1,
    "velocity_uncertainty": -1,
    "acceleration": -2,
    "acceleration_uncertainty": -2,
    "acceleration_rms": -2,
    "acceleration_time_scale": 1,
    "diffusivity": -1,
}
"""The power of seconds in the unit of a result's members, and of its `measured` figures."""


def retimed(result: Result, dt: float) -> Result:
    """Return a tracked frame as it would be had it been tracked with `dt` seconds."""
    ratio = dt / result.settings["dt"]

    def scaled(values: Mapping[str, Any]) -> dict[str, Any]:
        known = (name for name in _TIME_POWERS if values.get(name) is not None)
        return {name: values[name] * ratio ** _TIME_POWERS[name] for name in known}

    return replace(
        result,
        measured={**result.measured, **scaled(result.measured)},
        settings={**result.settings, "dt": dt},
        findings=tuple(f for f in result.findings if f.kind not in (OTHER_DT, DT_AGAINST_CLOCK)),
        **scaled(vars(result)),
    )


def retiming(folder: Path, recipe: Recipe, stated_dt: float | None, overwrite: bool) -> Job[None]:
    """Give the recipe's dt to those frames of a folder that differ from it in nothing else.

    `stated_dt` is the experiment's own. Without `overwrite`, this only completes an earlier call.
    """
    if not folder.is_dir():
        return
    present, series = series_files(folder, "frame"), _Retiming(folder, recipe, stated_dt)
    aside = series_files(folder, "frame", OUTDATED_SUFFIX)
    first = next(iter(present.values()), None)
    if first and recipe_change(read_recipe(first), recipe):
        sources = aside | present if overwrite and series.suits(first) else {}
    else:
        sources = {number: path for number, path in aside.items() if number not in present}
    numbers = []
    for number in sorted(sources):
        yield Step(_STAGE)
        numbers += [number] * series.suits(sources[number])
    if numbers:
        job = run_series(series, numbers, folder, RunSettings(overwrite=overwrite))
        yield from relayed(job, lambda step: Step(_STAGE, step.done, step.total))


class _Retiming(Series):
    """The driver sets all old files aside first, and removes each when its successor is there."""

    noun: ClassVar[str] = "frame"
    stem: ClassVar[str] = "frame"

    def __init__(self, folder: Path, recipe: Recipe, stated_dt: float | None) -> None:
        self._folder, self._recipe, self._stated_dt = folder, recipe, stated_dt

    def suits(self, path: Path) -> bool:
        old, dt = read_recipe(path), self._recipe["dt"]
        if old.get("dt") in (None, dt) or recipe_change({**old, "dt": dt}, self._recipe):
            return False
        with suppress(TomoguiError):
            return file_version(path) == __version__ and "track" in read_summary(path).origin
        return False

    def recipe(self) -> Recipe:
        return self._recipe

    def inspect(self, number: int, path: Path) -> Outcome:
        raise SupersededError(f"{path} has another dt.")

    def compute(self, number: int) -> Job[tuple[Result, dict[str, Any]]]:
        yield from ()
        path, dt = series_path(self._folder, "frame", number), self._recipe["dt"]
        path = path if path.exists() else path.with_name(path.name + OUTDATED_SUFFIX)
        origin = dict(read_summary(path).origin)
        origin["settings"]["dt"], origin["track"]["dt"] = self._stated_dt, dt
        return retimed(load_result(path), dt), origin

    def save(self, number: int, computed: tuple[Result, dict[str, Any]], path: Path) -> Outcome:
        write_frame_file(computed[0], path, computed[1])
        return Outcome(number, "done")
