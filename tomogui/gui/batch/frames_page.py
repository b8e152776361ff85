"""What the pages that write a folder of frames share."""

from pathlib import Path
from typing import ClassVar

from PySide6.QtGui import QShowEvent
from PySide6.QtWidgets import QWidget

from tomogui.batch.series import OutcomeStep, Report, RunSettings
from tomogui.core.jobs import Step
from tomogui.experiment.loading import Experiment
from tomogui.experiment.memory import UNFINISHED
from tomogui.gui.batch.bar import FRAMES_TIP, BatchBar
from tomogui.gui.batch.outcomes import OutcomeView
from tomogui.gui.document import Document
from tomogui.gui.doubts import Doubts
from tomogui.gui.files import saved_path
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.command import CopyCommand
from tomogui.gui.kit.fields import PathField, TextField
from tomogui.gui.kit.form import labelled
from tomogui.gui.kit.page import SplitPage
from tomogui.gui.kit.task import Task, Work
from tomogui.gui.kit.widgets import Notice, button, row, section
from tomogui.gui.readiness import stale_remark
from tomogui.workflows.reconstruction.stored_outcomes import reading_outcomes


class FramesPage(SplitPage):
    """A range, a folder and a run bar. The project remembers the folder under `step`."""

    step: ClassVar[str]
    command: ClassVar[str]

    def __init__(
        self, document: Document, run_text: str, export: QWidget, *settings: QWidget
    ) -> None:
        super().__init__(document)
        self._written: Path | None = None
        self._inputs = document.inputs
        self._is_noted = False
        self.frames = TextField(placeholder="all")
        self.folder = PathField("Folder for the frames", "folder", placeholder="choose a folder")
        self.bar = BatchBar(run_text, self._prepare)
        self.outcomes = OutcomeView(self.bar, "frame", ["particles", "ghost_share"])
        self.stale = Notice()
        self.browse = button("Browse", lambda: self.navigate.emit("browse"), symbol="film")
        self.flow = button("See in 3-D", lambda: self.navigate.emit("flow"), symbol="vortex")
        self.velocity = button("Go on to velocity", lambda: self.navigate.emit("velocity"))
        self.export = export
        self.copy = CopyCommand(self._command)
        resuming = "Frames that the folder already holds are kept, so a run can be resumed."
        rows = (
            labelled("Range", self.frames, FRAMES_TIP),
            labelled("Output folder", self.folder, resuming),
        )
        results = self.stale, row(self.browse, self.flow), row(self.velocity, self.export)
        self.controls.addWidget(Doubts(self))
        self.controls.addWidget(section("Frames", *rows, *settings))
        self.controls.addWidget(section("Where it runs", self.bar.form))
        self.controls.addWidget(section("Results", *results))
        self.footer.addWidget(self.bar)
        self.footer.addWidget(self.copy)
        self._reader = Task(self)
        self._read: object = None  # the record whose figures are on show
        self._reader.finished.connect(self.outcomes.show_outcomes)
        self.bar.batch_started.connect(self._reader.abandon)
        self.bar.task.stepped.connect(self._note_frame)
        self.bar.task.finished.connect(self._conclude)
        self.bar.task.state_changed.connect(self._show_actions)
        document.replaced.connect(self._forget)
        document.status_changed.connect(self._show_actions)
        self._show_actions()

    def refresh(self) -> None:
        self.bar.set_missing(self.document.missing())
        if experiment := self.document.experiment:
            self.frames.setPlaceholderText(f"all, 0:{experiment.frame_count}")

    def showEvent(self, event: QShowEvent) -> None:
        super().showEvent(event)
        self._read_figures()

    def _read_figures(self) -> None:
        """Show the figures of frames that another page, or an earlier session, has written."""
        record = self.document.records.get(self.step)
        if self.bar.task.running:
            self._read = record
        elif record is not self._read and record and record.folder and self.isVisible():
            self._read = record
            self._reader.start(reading_outcomes(record.folder))

    def _job(self, experiment: Experiment, folder: Path, run: RunSettings) -> Work:
        raise NotImplementedError

    def _check_settings(self) -> None:
        """Raise what is wrong with the page's own settings."""

    def _prepare(self, run: RunSettings) -> Work | None:
        self._check_settings()
        experiment = self.document.require()
        if not self.folder.path():
            self.folder.set_value(dialogs.choose_folder(self, "Folder for the frames"))
        if not (folder := self.document.anchored(self.folder.path())):
            return None
        self._written, self._inputs, self._is_noted = folder, self.document.inputs, False
        self.folder.set_value(folder)  # A bare name would not say where the frames are.
        return self._job(experiment, folder, run)

    def _note_frame(self, step: Step) -> None:
        """Offer the folder to the other pages as soon as it holds a frame."""
        is_whole = isinstance(step, OutcomeStep) and step.outcome and not step.outcome.error
        if is_whole and self._written and not self._is_noted:
            self._is_noted = True
            self.document.set_note(self.step, UNFINISHED, self._inputs, self._written)

    def _conclude(self, outcome: Report | list[Path]) -> None:
        if isinstance(outcome, list):
            self.bar.notice.say(f"Exported {len(outcome):,} to {outcome[0].parent}.", "success")
        elif self._is_noted:
            total = len(outcome.outcomes)
            note = f"{total - len(outcome.failed):,} of {total:,} frames"
            self.document.set_note(self.step, note, self._inputs, self._written)
            self._reader.abandon()  # The batch's own figures also name its failures.

    def _show_actions(self) -> None:
        folder, is_running = self.document.folder_of(self.step), self.bar.task.running
        if not self.folder.path() and not self.folder.text.hasFocus():
            self.folder.set_value(folder)
        self.stale.say("" if is_running else stale_remark(self.document, self.step), "warning")
        for each in (self.browse, self.flow, self.velocity):
            each.setEnabled(folder is not None)
        self.export.setEnabled(folder is not None and not is_running)
        self._read_figures()

    def _forget(self) -> None:
        self._written = None
        self._reader.abandon()
        self.folder.set_value(None)
        self.frames.set_value(None)
        self.outcomes.clear()

    def _command(self) -> list[object] | None:
        self._check_settings()
        self.bar.form.settings()
        if not (path := saved_path(self, self.document)):
            return None
        frames = ["--frames", self.frames.text()] if self.frames.value() else []
        out = self.document.anchored(self.folder.path()) or "frames"
        return [self.command, path, "--out", out, *frames, *self.bar.options()]
