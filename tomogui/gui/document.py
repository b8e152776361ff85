"""The experiment that all pages edit."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import TYPE_CHECKING, Any, NamedTuple

from pydantic_core import to_jsonable_python
from PySide6.QtCore import QEventLoop, QObject, Signal
from PySide6.QtGui import QUndoStack

from tomogui.core.errors import TomoguiError
from tomogui.core.findings import Finding, Remedy
from tomogui.experiment import campaign, memory
from tomogui.experiment.memory import FRAME_STEPS, RUN_STEPS, Fingerprint, Record
from tomogui.formats.paths import resolve
from tomogui.gui import drafts
from tomogui.gui.campaign import CampaignOverview
from tomogui.gui.drafts import Draft
from tomogui.gui.kit.task import Task, hurried, wait_for
from tomogui.gui.kit.undo import Change

if TYPE_CHECKING:
    from tomogui.experiment.loading import Experiment

_UNSTORED_STEPS = ("reconstruct",)
"""Their results are in no file."""
_FILES_OF_THE_PROJECT = {"calibration": "cameras", "parameters": "cameras", "mesh": "solids"}
"""A remedy names them as its run did, which may have had copies, or another folder."""


class Doubt(NamedTuple):
    """A fault of the recording: a few words for the sidebar, and its cause and remedy."""

    words: str
    sentence: str
    findings: Sequence[Finding] = ()


class _DraftEdit(Change):
    is_saved = False


class Document(QObject):
    """A draft laid out as the experiment file, which may be incomplete, and what it loads as.

    Paths in the draft are absolute. Keys are dotted, as in `cameras.0.images`. Of a campaign, the
    draft, the experiment and the records are those of the recording on show.
    """

    changed = Signal()
    """The draft has changed. `experiment` is None until `loaded`."""
    loaded = Signal()
    """`experiment` or `error` now stands for the draft."""
    replaced = Signal()
    """Another experiment has taken this one's place, so results on show no longer belong to it."""
    frame_changed = Signal()
    frame_count_changed = Signal()
    status_changed = Signal()
    """The name, the dirty flag, `records` or `doubts` has changed."""
    failed = Signal(object)
    """A `TomoguiError`: the project's records could not be read or written."""

    def __init__(self, parent: QObject | None = None) -> None:
        super().__init__(parent)
        self.draft: Draft = {}
        """Read it, but change it only through `set` and `edit`."""
        self.tables: Draft = {}
        """The whole file, with all its recordings."""
        self.recording = 0
        self._run_on_show: Path | None = None
        self._earlier_out: Path | None = None
        self.inputs: Fingerprint = {}
        """The digests of the experiment. All but the cameras' lag behind until `loaded`."""
        self.path: Path | None = None
        self.origin: Path | None = None
        """The file that was opened, also if it is another program's project."""
        self.name = "Untitled"
        self.experiment: Experiment | None = None
        self.error: TomoguiError | None = None
        """Why there is no experiment; its `field` is the key at fault. None for a blank draft."""
        self.frame = 0
        self._draft_frame_count = 1
        self.records: dict[str, Record] = {}
        """The finished steps by their pages' keys, oldest first. See `set_note`."""
        self.doubts: dict[str, Doubt] = {}
        """What a look at the recording has found, by the page that mends it."""
        self.work_at_stake: Callable[[], list[str]] = list
        """Names the runs and unsaved results that replacing the experiment would lose."""
        self._is_resetting = False
        self.undo_stack = QUndoStack(self)
        self.undo_stack.cleanChanged.connect(self.status_changed)
        self._scratch: TemporaryDirectory[str] | None = None
        self._loader = Task(self)
        self._loader.finished.connect(self._take)
        self._loader.failed.connect(self._take)
        self.campaign = CampaignOverview(self)

    @property
    def is_dirty(self) -> bool:
        """Whether there are changes that no file holds."""
        return not self.undo_stack.isClean()

    @property
    def is_loading(self) -> bool:
        """Whether `loaded` is still to come."""
        return self._loader.running

    @property
    def folder(self) -> Path:
        """The folder of the file, or a scratch folder while there is none."""
        return self.path.parent if self.path else self.scratch

    @property
    def frame_count(self) -> int:
        """The frames to choose from: the experiment's, or else those of the draft's images."""
        return self.experiment.frame_count if self.experiment else self._draft_frame_count

    @property
    def recordings(self) -> list[str]:
        """The names of a campaign's recordings; none for a plain experiment."""
        return [each["name"] for each in self.tables.get("recordings", ())]

    @property
    def recording_name(self) -> str:
        """The name of the recording on show; empty for a plain experiment."""
        return self.recordings[self.recording] if self.recordings else ""

    @property
    def output_folder(self) -> Path | None:
        """Where Process writes: as set, or as before, or else beside the file."""
        if isinstance(out := self.get("process.out"), str):
            return resolve(out, self.folder)
        origin = self.origin or self.path
        return self._earlier_out or (origin and origin.with_name(f"{origin.stem}_processed"))

    @property
    def folder_beside_images(self) -> Path | None:
        """What an experiment without a file is offered for its results, if its images last."""
        named = [each.get("images") for each in self.draft.get("cameras", ())]
        paths = [each[0] if isinstance(each, list) else each for each in named if each]
        with suppress(ValueError):  # There are none, or they share no folder.
            home = Path(os.path.commonpath(paths))
            is_lasting = len(set(paths)) > 1 and not home.is_relative_to(self.scratch)
            if is_lasting and os.access(home.parent, os.W_OK):
                return home.with_name(f"{home.name}_processed")
        return None

    @property
    def run_folder(self) -> Path | None:
        """Where Process writes the recording on show."""
        return self.output_folder and self.output_folder / self.recording_name

    @property
    def frames_step(self) -> str:
        """The step that wrote the latest frames."""
        return next((step for step in reversed(self.records) if step in FRAME_STEPS), "tracks")

    @property
    def results_folder(self) -> Path | None:
        """Where the latest frames are."""
        return self.folder_of(self.frames_step)

    @property
    def fields_folder(self) -> Path | None:
        """Where the fields are, unless they are stale and newer frames exist."""
        steps = [step for step in self.records if step in (*FRAME_STEPS, "velocity")]
        is_latest = steps[-1:] == ["velocity"] or not self.changed_part("velocity")
        return self.folder_of("velocity") if is_latest else None

    def folder_of(self, step: str) -> Path | None:
        """Return where a step last wrote its results."""
        return self.records[step].folder if step in self.records else None

    def changed_part(self, step: str) -> str:
        """Name the part of the experiment that has changed since a step was done, if any."""
        record = self.records.get("process" if step == "preparation" else step)
        return record.changed_part(step, self.inputs) if record else ""

    def missing(self) -> str:
        """Say why nothing can run yet; empty if `experiment` is there."""
        if self.experiment:
            return ""
        if self.is_loading:
            return "Loading the experiment…"
        return drafts.first_gap(self.draft) or str(self.error)

    def require(self) -> "Experiment":
        """Return the experiment, after waiting for an edit to load; or raise what is missing.

        A click on Run commits the field that was being typed in, so it finds the draft loading.
        """
        loop = QEventLoop()
        self._loader.state_changed.connect(loop.quit)
        while self.is_loading:
            loop.exec(QEventLoop.ProcessEventsFlag.ExcludeUserInputEvents)
        if self.experiment is None:
            raise TomoguiError(self.missing(), self.error.field if self.error else None)
        return self.experiment

    def get(self, key: str, default: Any = None) -> Any:
        """Return a copy of a value or a table of the draft."""
        return deepcopy(drafts.get(self.draft, key, default))

    def set(self, key: str, value: Any, label: str = "") -> None:
        """Change one value or table, with undo. None removes it, also from a list."""
        self.edit(label or f"change {key.split('.')[0]}", {key: value})

    def edit(self, label: str, changes: Mapping[str, Any]) -> None:
        """Change several values as one step of undo, which `label` names."""
        draft = deepcopy(self.draft)
        for key, value in changes.items():
            drafts.put(draft, key, to_jsonable_python(value, exclude_none=True))
        if draft != self.draft:
            self.replace_tables(label, campaign.with_recording(self.tables, self.recording, draft))

    def mend(self, remedy: Remedy) -> None:
        """Make a remedy's changes, as one step of undo."""
        changes = deepcopy(dict(remedy.changes))
        for key, name in _FILES_OF_THE_PROJECT.items():
            for table, own in zip(changes.get(name, ()), self.get(name, ()), strict=False):
                table[key] = own.get(key)
        self.edit(remedy.label.lower(), changes)

    def replace_tables(self, label: str, tables: Draft) -> None:
        """Change the whole file as one step of undo."""
        if tables != self.tables:
            base = self.path.parent if self.path else Path.cwd()
            self._push(label, drafts.with_absolute_paths(tables, base))

    def show_recording(self, index: int) -> None:
        """Turn to another recording of the campaign. No job is stopped."""
        if index != self.recording:
            self.recording = index
            self._show(self.tables)

    def read_results(self) -> None:
        """Take the records from the run's folder, whose frames take the place of any others."""
        before, frames = self.records, self.results_folder
        self._read_run()
        if frames and frames.parent != self.run_folder and not self.results_folder:
            self.records = before | self.records
        self._store_records()
        self.campaign.read(self.tables, self.folder, self.output_folder)
        self.status_changed.emit()

    def take_frames(self, folder: Path, inputs: Fingerprint | None = None) -> None:
        """Go on with frames or fields that no run of this project wrote, as made from `inputs`."""
        for step in (*FRAME_STEPS, "velocity", "process"):
            self.records.pop(step, None)
        has_fields = any(folder.glob("velocity_*.h5"))
        if not has_fields or any(folder.glob("frame_*.h5")):
            self.set_note("tracks", f"Frames in {folder.name}", inputs or {}, folder)
        if (fields := folder if has_fields else folder / "velocity").is_dir():
            self.set_note("velocity", f"Fields in {fields.name}", inputs or {}, fields)

    def start(self, experiment: "Experiment | None" = None, name: str = "Untitled") -> None:
        """Begin anew, blank or as an unsaved copy. Ask `files.may_discard` first."""
        self._reset(drafts.draft_of(experiment) if experiment else {}, None, name)

    def open(self, path: Path) -> None:
        """Begin anew with a file. It may be incomplete, but must be an experiment or a project.

        Another program's project is never saved over: it becomes an unsaved experiment.
        """
        path = path.absolute()
        project = wait_for(lambda: drafts.read_project(path))
        if project:
            self._reset(project, None, f"Imported from {path.name}", path)
            self.undo_stack.resetClean()
        else:
            self._reset(wait_for(lambda: drafts.read_draft(path)), path, path.name, path)

    def save(self, path: Path) -> None:
        """Write the draft. Files from `new_folder` that it uses are copied beside it.

        So are the calibrations that its own were derived from, such as a plate's fit.
        """
        path, draft, scratch = path.absolute(), self.tables, self.scratch
        edits = (self.undo_stack.command(index) for index in range(self.undo_stack.index()))
        unsaved = [edit for edit in edits if isinstance(edit, _DraftEdit) and not edit.is_saved]
        earlier = [edit.after for edit in unsaved]
        saved = wait_for(lambda: drafts.write_draft(draft, path, scratch, earlier))
        for edit in unsaved:
            edit.is_saved = True
        if saved != draft:
            self._push("move files beside the experiment", saved)
        self.path, self.name = path, path.name
        self._run_on_show = self.run_folder
        self.changed.emit()
        self.undo_stack.setClean()
        self._store_records()
        self.status_changed.emit()

    def new_folder(self, name: str) -> Path:
        """Return an empty scratch folder for files that a page makes, such as calibrations."""
        folder = Path(mkdtemp(dir=self.scratch)) / name
        folder.mkdir()
        return folder

    def set_frame(self, frame: int) -> None:
        """Turn to a frame, counted from 0."""
        last = frame if self.is_loading else self.frame_count - 1
        before, self.frame = self.frame, max(0, min(frame, last))
        if self.frame != before:
            self.frame_changed.emit()

    def set_draft_frame_count(self, count: int) -> None:
        """Offer the frames of images that are no experiment yet, such as without calibrations."""
        self._draft_frame_count = count
        if not self.is_loading:
            self.set_frame(self.frame)
            self.frame_count_changed.emit()

    def set_note(
        self, page: str, text: str, inputs: Fingerprint | None = None, folder: Path | None = None
    ) -> None:
        """Mark a page as done in the sidebar, in two or three words; empty takes that back.

        The mark vouches for the `inputs` that its run began with, by default the present ones,
        and shows only while they are in use. `folder` is where the results are.
        """
        record = Record(text, self.inputs if inputs is None else inputs, folder) if text else None
        if self._is_resetting or record == self.records.get(page):
            return
        self.records.pop(page, None)
        if record:
            self.records[page] = record
        if page not in _UNSTORED_STEPS:
            self._store_records()
        self.status_changed.emit()

    def set_doubts(self, doubts: dict[str, Doubt]) -> None:
        """Say what is wrong with the recording, by the page on which it can be mended."""
        self.doubts = doubts
        self.status_changed.emit()

    def close(self) -> None:
        """Delete the scratch folder."""
        if self._scratch:
            self._scratch.cleanup()
            self._scratch = None

    @property
    def scratch(self) -> Path:
        """The folder of the files that last only until the window closes."""
        if self._scratch is None:
            self._scratch = TemporaryDirectory(prefix="tomogui-", ignore_cleanup_errors=True)
        return Path(self._scratch.name)

    def _push(self, label: str, tables: Draft) -> None:
        self.undo_stack.push(_DraftEdit(label, self._show, self.tables, tables))

    def _store_records(self) -> None:
        kept = {
            step: each
            for step, each in self.records.items()
            if step not in (*_UNSTORED_STEPS, *(RUN_STEPS if self.recordings else ()))
            and not (each.folder and each.folder.is_relative_to(self.scratch))
        }
        if self.path and (kept or memory.memory_path(self.path).exists()):
            try:
                memory.save_records(kept, self.path)
            except TomoguiError as error:
                self.failed.emit(TomoguiError(f"The project will not remember this. {error}"))

    def _reset(
        self, draft: Draft, path: Path | None, name: str, origin: Path | None = None
    ) -> None:
        self.path, self.name, self.frame = path, name, 0
        self.origin = origin / "project" if origin and origin.is_dir() else origin
        self.records, self.doubts, self.inputs, self._draft_frame_count = {}, {}, {}, 1
        self.tables, self.draft, self.recording = draft, draft, 0
        self.campaign.read({}, Path(), None)
        try:
            records = memory.load_records(path) if path else {}
        except TomoguiError as error:
            records = {}
            self.failed.emit(error)
        run = records.get("process")
        self._earlier_out = run.folder if run and not self.recordings else None
        if run and run.folder and "steps" not in run.made_from and "process" not in draft:
            draft = draft | wait_for(partial(drafts.settings_of_run, run.folder))
        self._is_resetting = True  # Pages still hold the old experiment's results.
        try:
            self.undo_stack.clear()
            self._show(draft)
            self.replaced.emit()
        finally:
            self._is_resetting = False
        # Results outside the run's folder were taken up after the run, or in its place.
        folders = (each.folder for each in records.values() if each.folder)
        if not all(self.run_folder in (each, each.parent) for each in folders):
            self.records = records
        else:
            self.records = records | self.records
        self.status_changed.emit()

    def _read_run(self) -> None:
        self._run_on_show = folder = self.run_folder
        self.records = {step: each for step, each in self.records.items() if step not in RUN_STEPS}
        try:
            self.records |= memory.run_records(folder) if folder else {}
        except TomoguiError as error:
            self.failed.emit(error)

    @hurried()
    def _show(self, tables: Draft) -> None:
        self.tables, self.experiment, self.error = tables, None, None
        self.recording = min(self.recording, max(len(self.recordings) - 1, 0))
        self.draft = draft = campaign.recording_tables(tables, self.recording)
        if self._is_resetting or self.run_folder != self._run_on_show:
            self._read_run()
        folder = self.folder
        cameras = memory.cameras_digest(draft.get("cameras", []), folder)
        self.inputs = {**self.inputs, "cameras": cameras}
        self.campaign.read(tables, folder, self.output_folder)
        self._loader.start(lambda: _load(draft, folder) if draft else None)
        self.changed.emit()
        self.status_changed.emit()

    def _take(self, outcome: "tuple[Experiment, Fingerprint] | TomoguiError | None") -> None:
        if isinstance(outcome, tuple):
            self.experiment, self.inputs = outcome
            self.frame = max(0, min(self.frame, self.experiment.frame_count - 1))
        else:
            self.error, self.inputs = outcome, {"cameras": self.inputs["cameras"]}
        self.loaded.emit()
        self.status_changed.emit()


def _load(draft: Draft, folder: Path) -> "tuple[Experiment, Fingerprint]":
    experiment = drafts.open_draft(draft, folder)
    return experiment, memory.fingerprint(experiment)
