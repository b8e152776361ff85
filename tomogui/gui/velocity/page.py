"""Velocity: `tomogui velocity` and `tomogui assimilate`, and the views of their fields."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from PySide6.QtWidgets import QTabWidget

from tomogui.batch.numbering import is_series_name, series_files, series_path
from tomogui.batch.series import OutcomeStep, Report, RunSettings
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Step
from tomogui.formats.velocity_file import read_velocity_summary
from tomogui.gui.batch.bar import FRAMES_TIP, BatchBar
from tomogui.gui.batch.outcomes import OutcomeView
from tomogui.gui.kit.command import CopyCommand, option_words
from tomogui.gui.kit.fields import ChoiceField, PathField, TextField
from tomogui.gui.kit.form import SettingsForm, labelled
from tomogui.gui.kit.page import SplitPage
from tomogui.gui.kit.task import Task, Work
from tomogui.gui.kit.widgets import Fold, Notice, button, column, holder, row, section
from tomogui.gui.readiness import stale_remark
from tomogui.gui.time_step import TIME_STEP_TIP, TimeStepField
from tomogui.gui.velocity.sequence_view import SequenceView
from tomogui.gui.velocity.statistics_view import StatisticsView
from tomogui.velocity.field import VelocityField
from tomogui.velocity.settings import AssimilationSettings, VelocitySettings
from tomogui.workflows.flow.assimilation import assimilation_batch
from tomogui.workflows.flow.statistics import averaging
from tomogui.workflows.flow.velocity import FramePairs, first_velocity, measuring_batch
from tomogui.workflows.pictures.results import FlowResults

if TYPE_CHECKING:
    from tomogui.gui.document import Document

_SEQUENCES = {"as in the experiment": None, "time-resolved": False, "double-frame": True}
_PAIRS, _TRACKS = "pairs of frames", "tracks, with pressure"
_METHODS = (
    "Pairs are correlated, and their particles matched. Tracks are assimilated: an incompressible "
    "velocity and a pressure are fitted to their velocities and accelerations."
)
_STATISTICS = (
    "Compute gives the energy spectra of all fields, and with a viscosity the dissipation."
)
_VISCOSITY = ("Viscosity (mm²/s)", "Kinematic; water has 1.")


class VelocityPage(SplitPage):
    """Measures the velocity of a folder of frames, and shows a folder of fields."""

    def __init__(self, document: "Document") -> None:
        super().__init__(document)
        self._offered: tuple[Path | None, Path | None] = (None, None)
        self._writing: Path | None = None
        self._inputs = document.inputs
        self.source = PathField("Folder of frames", "folder", placeholder="from a batch")
        self.dt = TimeStepField(document)
        self.sequence = ChoiceField(list(_SEQUENCES))
        self.frames = TextField(placeholder="all")
        self.out = PathField("Folder for the fields", "folder", placeholder="frames/velocity")
        self.method = ChoiceField([_PAIRS, _TRACKS])
        self.form = SettingsForm(VelocitySettings)
        self.assimilation = SettingsForm(AssimilationSettings)
        self.bar = BatchBar("Measure", self._prepare)
        tip = "Try the settings on the first pair of the range, without writing anything."
        self.preview = button("Preview one pair", self._preview, tip=tip)
        self.flow = button("See in 3-D", self._show_in_3d, symbol="vortex")
        self.copy = CopyCommand(self._command)
        self.view = SequenceView()
        self.outcomes = OutcomeView(self.bar, "field", ["valid", "divergence"])
        self.tabs = QTabWidget(documentMode=True)
        self.tabs.addTab(holder(column(self.view, margin=4)), "Field")
        self.tabs.addTab(holder(column(self.outcomes, margin=4)), "Quality of each field")
        self.statistics = StatisticsView(_STATISTICS, _VISCOSITY, self._averaging)
        self.tabs.addTab(self.statistics, "Spectra and dissipation")
        sequences = "Time-resolved pairs frames 0–1, 1–2, …; double-frame pairs 0–1, 2–3, …"
        timing = (
            labelled("Time step (s)", self.dt, TIME_STEP_TIP),
            labelled("Sequence", self.sequence, sequences),
        )
        self._timing = holder(column(*timing))
        self.controls.addWidget(
            section(
                "Frames",
                labelled("Folder of frames", self.source, "The output folder of Batch or Tracks."),
                labelled("Fit to", self.method, _METHODS),
                self._timing,
                labelled("Range", self.frames, FRAMES_TIP),
                labelled("Output folder", self.out, "The fields that it holds are shown."),
            )
        )
        self.controls.addWidget(section("Vectors", self.form, self.assimilation))
        self.controls.addWidget(Fold("Where it runs", self.bar.form))
        self.footer.addWidget(self.bar)
        self.footer.addLayout(row(self.preview, self.flow))
        self.footer.addWidget(self.copy)
        self.stale = Notice()
        self.content.addWidget(self.stale)
        self.content.addWidget(self.tabs, 1)
        self.source.edited.connect(self._choose_source)
        self.method.edited.connect(self._show_method)
        self.out.edited.connect(self._open_results)
        self.bar.task.stepped.connect(self._note_field)
        self.bar.task.finished.connect(self._conclude)
        self.bar.task.state_changed.connect(self._follow_run)
        document.status_changed.connect(self._follow_batch)
        document.replaced.connect(self._forget)
        self._inspector = Task(self)
        self._inspector.finished.connect(self._suit_method)
        self._recaller = Task(self)
        self._recalled: object = None  # the record whose settings the forms have taken
        self._recaller.finished.connect(self._take_settings)
        self._show_method()
        self._follow_batch()

    def open_result(self, path: Path) -> None:
        if is_series_name(path.name):
            self.out.set_value(path.parent)
        self.tabs.setCurrentIndex(0)
        self.view.open_file(path)

    def _follow_batch(self) -> None:
        folders = self.document.results_folder, self.document.fields_folder
        if folders != self._offered and not self.bar.task.running:
            if folders[0] != self._offered[0]:
                self.source.set_value(folders[0])
                self.outcomes.clear()
                self._inspect_source()
            self._offered = folders
            self.out.set_value(folders[1])
            self._open_results()
        record = self.document.records.get("velocity")
        if record is not self._recalled and record and (folder := record.folder):
            self._recalled = record
            self._recaller.start(lambda: _settings_of(folder))
        is_own = self._out_folder() == self.document.folder_of("velocity")
        self.stale.say(stale_remark(self.document, "velocity") if is_own else "", "warning")

    def _take_settings(self, asked: dict[str, Any]) -> None:
        form = self.form if "double_frame" in asked else self.assimilation
        form.set_values({name: asked[name] for name in asked.keys() & form.rows.keys()})

    def _forget(self) -> None:
        self._recaller.abandon()
        self.form.set_values(None)
        self.assimilation.set_values(None)
        self.frames.set_value(None)
        self.sequence.set_value(next(iter(_SEQUENCES)))
        self.bar.clear()

    def _choose_source(self) -> None:
        """The fields of other frames do not belong in the project's folder."""
        if self.out.path() == self.document.fields_folder:
            self.out.set_value(None)
        self._inspect_source()
        self._open_results()

    def _inspect_source(self) -> None:
        source = self.source.path()
        self._inspector.start(lambda: FlowResults(source, None).has_tracks)

    def _suit_method(self, has_tracks: bool) -> None:
        self.method.set_value(_TRACKS if has_tracks else _PAIRS)
        self._show_method()

    def _show_method(self) -> None:
        is_pairs = self.method.value() == _PAIRS
        for each in (self._timing, self.form, self.preview):
            each.setVisible(is_pairs)
        self.assimilation.setVisible(not is_pairs)
        self.bar.run_button.setText("Measure" if is_pairs else "Assimilate")

    def _show_in_3d(self) -> None:
        self.results_asked.emit(self.source.path(), self._out_folder())

    def _out_folder(self) -> Path | None:
        source = self.source.path()
        return self.out.path() or (source and source / "velocity")

    def _open_results(self) -> None:
        source = self.source.path()
        self.dt.attach(source is None or bool(self.document.inputs_of(source)))
        self.view.open_folder(self._out_folder())
        self.statistics.clear()

    def _averaging(self, viscosity: float | None) -> tuple[Path, Work]:
        if not (folder := self._out_folder()):
            raise TomoguiError("Measure the velocity first, or choose the folder of the fields.")
        return folder, averaging(folder, "", viscosity)

    def _source(self) -> Path:
        folder = self.source.path()
        if folder is None:
            raise TomoguiError("Run a batch first, or choose the folder of frames.")
        return folder

    def _pairing(self) -> FramePairs:
        self.dt.commit()
        return FramePairs(self._source(), self.dt.value(), _SEQUENCES[self.sequence.value()])

    def _prepare(self, run: RunSettings) -> Work | None:
        source, frames = self._source(), self.frames.text()
        out, self._inputs = self._out_folder() or source, self.document.inputs_of(source)
        if self.method.value() == _TRACKS:
            job = assimilation_batch(source, out, frames, self.assimilation.settings(), run)
        else:
            job = measuring_batch(self._pairing(), out, frames, self.form.settings(), run)
            if self._inputs:  # Pairs take the time step that is set now.
                self.document.require()
                self._inputs = {**self._inputs, "dt": self.document.inputs["dt"]}
        self._writing = out
        return job

    def _preview(self) -> None:
        self.bar.run_with(
            lambda: first_velocity(self._pairing(), self.frames.text(), self.form.settings())
        )

    def _note_field(self, step: Step) -> None:
        outcome = step.outcome if isinstance(step, OutcomeStep) else None
        if outcome and not outcome.error and self._writing:
            self.view.add_file(
                outcome.number, series_path(self._writing, "velocity", outcome.number)
            )

    def _follow_run(self) -> None:
        self.preview.setEnabled(not self.bar.task.running)
        if self._writing and not self.bar.task.running:  # Finished, cancelled or failed.
            self._writing = None
            self._open_results()

    def _conclude(self, outcome: Report | VelocityField) -> None:
        if isinstance(outcome, VelocityField):
            self.view.show_preview(outcome)
            self.tabs.setCurrentIndex(0)
        else:
            count = len(outcome.outcomes) - len(outcome.failed)
            note = f"{count:,} of {len(outcome.outcomes):,} fields" * bool(count)
            self.document.set_note("velocity", note, self._inputs, outcome.folder)
            self.tabs.setCurrentIndex(1 if outcome.failed else self.tabs.currentIndex())

    def _command(self) -> list[object]:
        shared: list[object] = ["--out", self._out_folder(), *self.bar.options()]
        shared += ["--frames", self.frames.text()] if self.frames.value() else []
        if self.method.value() == _TRACKS:
            options = option_words(self.assimilation.settings())
            options = ["--moving-walls" if word == "--no-no-slip" else word for word in options]
            return ["assimilate", self._source(), *shared, *options]
        pairing = self._pairing()
        words: list[object] = ["velocity", pairing.folder, *shared]
        words += ["--dt", pairing.dt] if pairing.dt else []
        words += [] if pairing.double_frame is None else [f"--{self.sequence.value()}"]
        return [*words, *option_words(self.form.settings())]


def _settings_of(folder: Path) -> dict[str, Any]:
    """Return what a folder's fields were asked to be made with."""
    files = series_files(folder, "velocity")
    if not files:
        return {}
    summary = read_velocity_summary(files[min(files)])
    # The origin knows a mask by its content.
    return dict(summary.origin.get("settings", {})) | {"mask": summary.settings.get("mask")}
