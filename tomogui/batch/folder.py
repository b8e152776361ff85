"""A batch's output folder: what it holds already, and how new files take the place of old ones."""

import shutil
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from tomogui.batch.claims import others_are_writing
from tomogui.batch.numbering import series_files, series_path
from tomogui.batch.recipes import read_recipe, recipe_change, sample_of
from tomogui.batch.series import (
    OUTDATED,
    Failure,
    Outcome,
    OutdatedError,
    RunSettings,
    Series,
    SupersededError,
)
from tomogui.core.errors import TomoguiError
from tomogui.core.findings import Finding, FindingKind
from tomogui.core.jobs import Job, Step
from tomogui.core.version import __version__
from tomogui.formats import optics_file, solids_file
from tomogui.formats.atomic import remove_partial_files
from tomogui.formats.hdf5 import DamagedFileError, file_version

OUTDATED_SUFFIX = ".outdated"
CHECKING = "Checking the finished files"
_SHARED_FILES = {optics_file.NAME, solids_file.SOLIDS_FILE}

OTHER_VERSIONS = FindingKind(
    "other_versions",
    "{folder} holds results of tomogui {others}, and this is {own}. They are kept{mixed}, and the "
    "algorithms may differ. To compute them again, allow overwriting (--overwrite).",
)
SET_ASIDE = FindingKind("set_aside", "{name} was {flaw}; the old file is now {aside}.", "note")
OTHERS_SET_ASIDE = FindingKind(
    "others_set_aside",
    "The results {frames} lie outside the range and have the earlier settings, so their files now "
    "end in .outdated.",
    "note",
)
DISK_TOO_SMALL = FindingKind(
    "disk_too_small",
    "The other {count:,} results will take about {needed:.3g} GB, and the disk of {folder} has "
    "{free:.3g} GB free. Make room, or the batch will stop when it is full; it can be resumed.",
)


class ResultFolder:
    """The files of one series, of which a run has claimed some `numbers`."""

    def __init__(
        self, path: Path, series: Series, numbers: Sequence[int], run: RunSettings
    ) -> None:
        self._path, self._series, self._numbers, self._run = path, series, numbers, run
        self._recipe = series.recipe()
        self._present = series_files(path, series.stem)
        self._beyond = sorted(self._present.keys() - set(numbers))
        self._damaged: set[int] = set()
        self._retired: dict[int, Finding] = {}
        self._has_other_recipe = False

    def taking_stock(self) -> Job[dict[int, Outcome]]:
        """Return the outcomes of the finished files, and refuse those that may not be replaced."""
        kept: dict[int, Outcome] = {}
        # Many jobs may each fill a range of one folder, so the other ranges are only sampled.
        for number in sample_of(self._beyond):
            self._check_recipe(number)
        for number in (number for number in self._numbers if number in self._present):
            yield Step(CHECKING, len(kept), len(self._numbers))
            path = self._present[number]
            try:
                outcome = self._series.inspect(number, path)
                if not self._run.overwrite or file_version(path) == __version__:
                    kept[number] = outcome
            except DamagedFileError:
                self._damaged.add(number)
            except SupersededError:
                self._check_recipe(number)
            except TomoguiError as error:
                may_refresh = self._run.refresh and bool(read_recipe(path))
                if not (self._run.overwrite or may_refresh):
                    raise OutdatedError(OUTDATED(cause=str(error)), "overwrite") from None
                self._check_recipe(number)
        return kept

    def other_versions(self, kept: Collection[int], is_adding: bool) -> list[Finding]:
        """Return a finding if files of another version of the program stay in the folder."""
        versions = set()
        for number in (*kept, *sample_of([] if self._has_other_recipe else self._beyond)):
            with suppress(TomoguiError):
                versions.add(file_version(self._present[number]))
        if not (others := ", ".join(sorted(versions - {__version__, ""}))):
            return []
        mixed = ", so the folder mixes versions" * (is_adding or len(versions) > 1)
        return [OTHER_VERSIONS(folder=str(self._path), others=others, own=__version__, mixed=mixed)]

    def make_way(self) -> list[Finding]:
        """Set all files of other settings aside, so that no interruption can leave a mixture."""
        names = {self._file(number).name for number in self._numbers}
        remove_partial_files(
            self._path, names | (set() if others_are_writing(self._path) else _SHARED_FILES)
        )
        for number, path in self._present.items() if self._has_other_recipe else ():
            if self._change(number) and (note := _set_aside(path, "outdated")):
                self._retired[number] = note
        self._series.save_shared(self._path)
        outside = self._retired.keys() & set(self._beyond)
        return [OTHERS_SET_ASIDE(frames=sorted(outside))] if outside else []

    def store(self, number: int, result: Any) -> Outcome:
        """Write one result, or note its `Failure`."""
        path = self._file(number)
        note = _set_aside(path, "damaged") if number in self._damaged else None
        self._damaged.discard(number)
        if isinstance(result, Failure):
            # What an earlier run left under this name must not pass for this run's result.
            note = note or _set_aside(path, "outdated") or self._retired.get(number)
            outcome = Outcome(number, "failed", failure=result.finding)
        else:
            outcome = self._series.save(number, result, path)
            with suppress(OSError):
                path.with_name(path.name + OUTDATED_SUFFIX).unlink()
        return replace(outcome, findings=(note, *outcome.findings)) if note else outcome

    def lack_of_room(self, written: int, waiting: Collection[int]) -> list[Finding]:
        """Return a finding if the waiting results will not fit, judged by one that is written."""
        with suppress(OSError):
            count = sum(number not in self._present for number in waiting)
            needed, free = (
                count * self._file(written).stat().st_size,
                shutil.disk_usage(self._path).free,
            )
            if needed > free:
                folder = str(self._path)
                return [
                    DISK_TOO_SMALL(count=count, folder=folder, needed=needed / 1e9, free=free / 1e9)
                ]
        return []

    def _file(self, number: int) -> Path:
        return series_path(self._path, self._series.stem, number)

    def _change(self, number: int) -> str:
        return recipe_change(read_recipe(self._present[number]), self._recipe)

    def _check_recipe(self, number: int) -> None:
        if change := self._change(number):
            if not self._run.overwrite:
                cause = f"{self._present[number]} was made with other settings: {change}."
                raise OutdatedError(OUTDATED(cause=cause), "overwrite")
            self._has_other_recipe = True


def _set_aside(path: Path, flaw: str) -> Finding | None:
    """Rename a flawed file, if there is one, and return a note that says so."""
    try:
        aside = path.replace(path.with_name(f"{path.name}.{flaw}"))
    except FileNotFoundError:
        return None
    except OSError as error:
        raise TomoguiError(f"{path}: is {flaw} and cannot be moved. Remove it.") from error
    return SET_ASIDE(name=path.name, flaw=flaw, aside=aside.name)
