"""Process: `tomogui run`."""

import shutil
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

from PySide6.QtCore import QUrl

from tomogui.batch.series import RunSettings
from tomogui.core.findings import Remedy
from tomogui.core.jobs import Job, Step
from tomogui.experiment.loading import Experiment
from tomogui.experiment.memory import Fingerprint, fingerprint
from tomogui.formats.atomic import atomic_path
from tomogui.formats.paths import path_text, resolve
from tomogui.gui.batch.bar import FRAMES_TIP, BatchBar
from tomogui.gui.document import Document
from tomogui.gui.doubts import Doubts
from tomogui.gui.files import saved_path
from tomogui.gui.flow.view import FlowView
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.browser import open_in_browser
from tomogui.gui.kit.command import CopyCommand, option_words
from tomogui.gui.kit.fields import PathField, TextField
from tomogui.gui.kit.form import SettingsForm, labelled
from tomogui.gui.kit.page import SplitPage
from tomogui.gui.kit.task import Task, Work
from tomogui.gui.kit.widgets import Fold, Label, Notice, button, row, section
from tomogui.gui.process.stages import StageList
from tomogui.gui.readiness import stale_remark
from tomogui.gui.time_step import TIME_STEP_TIP, TimeStepField
from tomogui.rendering.scene import Scene
from tomogui.workflows.pictures.results import FlowResults
from tomogui.workflows.pictures.scenes import SceneMaker
from tomogui.workflows.pictures.settings import PictureSettings
from tomogui.workflows.process.places import with_places
from tomogui.workflows.process.run import REPORT_FILE, processing
from tomogui.workflows.process.settings import ProcessSettings
from tomogui.workflows.process.state import RunState, read_state
from tomogui.workflows.process.verdicts import STAGES, Processed, ProcessStep, StageVerdict

_ABOUT = "Give the time step, and press Process. All else is measured from the images."
_CAMERA_FILES = ("calibration", "parameters")


class ProcessPage(SplitPage):
    """The corrected cameras and the fitted box replace the experiment's as one step of undo."""

    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self._shown: object = None
        self._inputs: Fingerprint = {}
        self._has_begun = False
        self.dt = TimeStepField(document)
        self.frames = TextField(placeholder="all")
        self.folder = PathField("Folder for the results", "folder", placeholder="choose a folder")
        self.form = SettingsForm(ProcessSettings)
        self.bar = BatchBar("Process", self._prepare)
        self.stages, self.stale = StageList(), Notice()
        self.view = FlowView("The flow will appear here.")
        self.explore = button("Explore in 3-D", lambda: self.navigate.emit("flow"), symbol="vortex")
        self.report = button("Open the report", self._open_report, symbol="chart")
        self.mend = button("", self._mend, symbol="warning")
        self._remedy: Remedy | None = None
        self.copy = CopyCommand(self._command)
        self.controls.addWidget(Label(_ABOUT, "muted", wrap=True))
        self.controls.addWidget(Doubts(self, ("cameras", "images")))
        resuming = "What it holds of the same run is kept, so a run can be resumed."
        recording = (
            labelled("Time step (s)", self.dt, TIME_STEP_TIP),
            labelled("Frames", self.frames, FRAMES_TIP),
            labelled("Output folder", self.folder, resuming),
        )
        self.controls.addWidget(section("Recording", *recording))
        self.controls.addWidget(section("Steps", self.form))
        self.controls.addWidget(Fold("Where it runs", self.bar.form))
        self.footer.addWidget(self.bar)
        self.footer.addLayout(row(self.explore, self.report))
        self.footer.addWidget(self.copy)
        self.content.addWidget(self.stale)
        self.content.addWidget(self.stages)
        self.content.addLayout(row(self.mend, None))
        self.content.addWidget(self.view, 1)
        self._reader = Task(self)
        self._reader.finished.connect(self._show_results)
        self._reader.failed.connect(self.view.show_hint)
        self.bar.task.stepped.connect(self._take_step)
        self.bar.task.failed.connect(lambda error: self.stages.stop(str(error)))
        self.bar.task.cancelled.connect(lambda: self.stages.stop("Cancelled. Process resumes it."))
        document.status_changed.connect(self._follow_project)
        document.replaced.connect(self._forget)
        self._forget()
        self._follow_project()

    def refresh(self) -> None:
        self.bar.set_missing(self.document.missing())
        self.copy.setEnabled(self.document.experiment is not None)
        if not self.dt.text():
            self.dt.setFocus()

    def run_example(self) -> None:
        """Process the built-in example, whose cameras and box are exact, in a temporary folder."""
        self.folder.set_value(self.document.new_folder("processed"))
        self.form.set_values({"self_calibrate": False, "fit_box": False, "density": 998.0})
        self.bar.run_button.click()

    def _prepare(self, run: RunSettings) -> Work | None:
        self.dt.required()
        experiment, settings = self.document.require(), self.form.settings()
        if not self.folder.path():
            self.folder.set_value(dialogs.choose_folder(self, "Folder for the results"))
        if not (folder := self.document.anchored(self.folder.path())):
            return None
        self.folder.set_value(folder)
        self._inputs, self._has_begun = self.document.inputs, False
        experiment = replace(experiment, path=self.document.path)
        return _processing(
            experiment, self.document.scratch, folder, self.frames.text(), settings, run
        )

    def _take_step(self, step: Step) -> None:
        if not isinstance(step, ProcessStep):
            return
        if not self._has_begun:  # Only now is it sure that the run is not refused.
            self._has_begun = True
            self._clear_results()
        count = f": {step.done:,} of {step.total:,}" if step.total else "…"
        self.stages.show_progress(step.key, step.stage + count)
        if step.finding:
            self.bar.warn(step.finding.message)
        if step.verdict:
            self._show_verdict(step.verdict)
        if step.experiment:
            self._adopt(step.experiment)
        for key, record in (step.records or {}).items():
            self.document.set_note(key, record.note, record.made_from, record.folder)

    def _adopt(self, processed: Experiment) -> None:
        if any(self._inputs[part] != self.document.inputs.get(part) for part in ("cameras", "box")):
            self.bar.warn("The cameras or the box were edited meanwhile, so they were left alone.")
            return
        changes: dict[str, object] = {"volume": processed.grid}
        if fingerprint(processed)["cameras"] != self._inputs["cameras"]:
            # The project gets a copy, since results may be moved or deleted.
            home = self.document.new_folder("cameras")
            for number, table in enumerate(processed.settings.cameras):
                copy = shutil.copy(resolve(table.calibration, processed.folder), home)
                changes[f"cameras.{number}.calibration"] = path_text(Path(copy))
                changes[f"cameras.{number}.parameters"] = None
        self.document.edit("self-calibrate and fit the box", changes)

    def _show_verdict(self, verdict: StageVerdict) -> None:
        self.stages.show_verdict(verdict)
        self._offer(self._remedy or next((f.remedy for f in verdict.findings if f.remedy), None))

    def _offer(self, remedy: Remedy | None) -> None:
        self._remedy = remedy
        self.mend.setText(remedy.label if remedy else "")
        self.mend.setVisible(remedy is not None)

    def _mend(self) -> None:
        if remedy := self._remedy:
            changes = deepcopy(dict(remedy.changes))
            # The run had its own copies of the calibrations, and the project keeps its.
            for number, table in enumerate(changes.get("cameras", ())):
                table |= {
                    key: self.document.get(f"cameras.{number}.{key}") for key in _CAMERA_FILES
                }
            self.document.edit(remedy.label.lower(), changes)
            self._offer(None)

    def _follow_project(self) -> None:
        document = self.document
        record, folder = document.records.get("process"), document.folder_of("process")
        self.stale.say(
            "" if self.bar.task.running else stale_remark(document, "process"), "warning"
        )
        self.explore.setEnabled(document.results_folder is not None)
        self.report.setEnabled(folder is not None)
        if record != self._shown:
            self._shown = record
            if folder:
                self.folder.set_value(folder)
                self._reader.start(_reading(folder))

    def _show_results(self, outcome: tuple[RunState | None, Scene]) -> None:
        state, scene = outcome
        self.view.set_scene(scene)
        if state:
            asked = state.inputs[0]
            self.form.set_values({key: asked[key] for key in asked.keys() & self.form.rows.keys()})
            for verdict in (each for each in state.verdicts if each.stage in STAGES):
                self._show_verdict(verdict)

    def _clear_results(self) -> None:
        self._reader.abandon()
        self.document.set_note("process", "")
        self.stages.clear()
        self._offer(None)
        self.view.set_scene(None)

    def _forget(self) -> None:
        self._reader.abandon()
        self._shown, origin = None, self.document.origin
        self.stages.clear()
        self._offer(None)
        self.view.set_scene(None)
        self.frames.set_value(None)
        self.form.set_values(None)
        self.folder.set_value(origin and origin.with_name(f"{origin.stem}_processed"))

    def _open_report(self) -> None:
        path = (self.document.folder_of("process") or Path()) / REPORT_FILE
        failure = f"No browser could be started. The report is {path}."
        open_in_browser(
            QUrl.fromLocalFile(path), self, lambda: self.bar.notice.say(failure, "warning")
        )

    def _command(self) -> list[object] | None:
        self.dt.required()
        options = option_words(self.form.settings())
        if not (path := saved_path(self, self.document)):
            return None
        frames = ["--frames", self.frames.text()] if self.frames.value() else []
        out = self.document.anchored(self.folder.path()) or "processed"
        return ["run", path, "--out", out, *frames, *options, *self.bar.options()]


def _processing(
    experiment: Experiment,
    scratch: Path,
    out: Path,
    frames: str,
    settings: ProcessSettings,
    run: RunSettings,
) -> Job[Processed]:
    """Process with lasting copies of the calibrations that are in no saved project yet."""
    home = out / f"calibration-{fingerprint(experiment)['cameras'][:6]}"
    tables = []
    for number, table in enumerate(experiment.settings.cameras, 1):
        file = resolve(table.calibration, experiment.folder)
        if file.is_relative_to(scratch) and not resolve(".", out).is_relative_to(scratch):
            copy = home / f"cam{number}{file.suffix}"
            with atomic_path(copy) as temporary:
                shutil.copy(file, temporary)
            table = table.replace(calibration=path_text(copy))
        tables.append(table)
    return (
        yield from processing(experiment.with_settings(cameras=tables), out, frames, settings, run)
    )


def _reading(folder: Path) -> Job[tuple[RunState | None, Scene]]:
    results = FlowResults.in_folder(folder)
    scene = yield from SceneMaker(results).making(results.best_number, PictureSettings())
    state = read_state(folder)
    return state, with_places(scene, state.verdicts if state else ())
