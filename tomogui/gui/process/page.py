"""Process: `tomogui run`, whole or a step at a time."""

import shutil
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from PySide6.QtCore import QUrl
from PySide6.QtWidgets import QStackedWidget, QWidget

from tomogui.batch.series import Report, RunSettings
from tomogui.core.errors import TomoguiError
from tomogui.core.findings import Finding, gravest_first
from tomogui.core.jobs import Step
from tomogui.experiment.loading import Experiment
from tomogui.experiment.memory import fingerprint
from tomogui.experiment.process_settings import STEP_KEYS, ProcessSettings
from tomogui.formats.paths import path_text, resolve
from tomogui.gui.cameras.light import LightView
from tomogui.gui.document import Document
from tomogui.gui.doubts import Doubts, Remedies
from tomogui.gui.files import saved_path
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.browser import open_in_browser
from tomogui.gui.kit.command import CopyCommand
from tomogui.gui.kit.fields import DurationField, PathField
from tomogui.gui.kit.form import SettingsForm, labelled
from tomogui.gui.kit.page import SplitPage
from tomogui.gui.kit.task import Work, hurried
from tomogui.gui.kit.widgets import Fold, Notice, Part, button, column, holder, row
from tomogui.gui.process import views
from tomogui.gui.process.bar import BatchBar
from tomogui.gui.process.campaign import RecordingPanel, RecordingTable, campaign_work
from tomogui.gui.process.stages import StageList, of_verdict, stage_readiness
from tomogui.gui.readiness import Readiness, of_recordings
from tomogui.velocity.settings import VelocitySettings
from tomogui.workflows.process.places import with_place
from tomogui.workflows.process.run import REPORT_FILE
from tomogui.workflows.process.unsaved import fitting_other_frames, processing_draft
from tomogui.workflows.process.verdicts import STAGES, ProcessStep, StageVerdict

_TIME_STEP = "The time between two frames, or between the two pulses: 0.002, 2 ms or 500 Hz."
_ONE_STEP = "Also runs what is due of the steps before it. In a campaign, for the one on show."
_VIEWS = {
    "recordings": RecordingTable,
    "check": views.OutlinesView,
    "calibration": views.DisparityView,
    "light": LightView,
    "particles": views.ParticlesView,
    "flow": views.FieldsView,
    "report": views.ReportView,
}


class ProcessPage(SplitPage):
    """A list of steps, beside the view of one. Each view is built when it is first chosen."""

    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self.key, self.views = "recordings", dict[str, Any]()
        self._until, self._follows_run, self._inputs = "", False, document.inputs
        self._step = ProcessStep("")
        """The running job's latest."""
        self._unstored: dict[str, StageVerdict] = {}
        self._refusal: list[Finding] = []
        """Why the latest run failed, until the next edit."""
        self.dt = DurationField(None, "such as 2 ms")
        self.folder = PathField("Folder for the results", "folder", placeholder="choose a folder")
        self.recordings = RecordingPanel(document)
        self.bar = BatchBar("Process", self._prepare)
        self.forms: dict[str, SettingsForm[ProcessSettings]] = {}
        self.run_buttons = {
            key: button("Run this step", partial(self._run_until, key), tip=_ONE_STEP)
            for key in STAGES
        }
        self.report = button("Open the report", self._open_report, symbol="chart")
        tip = "Go on with a folder of frames, or of fields, that a command has written."
        self.other_frames = button("Use other results…", self._take_frames, tip=tip)
        self.stages = StageList(self._panels())
        self.forms["frames"].editor("frames").setPlaceholderText("all")
        self.explore = button("Explore in 3-D", lambda: self.navigate.emit("flow"), symbol="vortex")
        self.analyse = button("Analyse", lambda: self.navigate.emit("analyse"), symbol="profile")
        self.copy = CopyCommand(self._command)
        self.verdict, self.remedies = Notice(), Remedies(document)
        self._stack = QStackedWidget()
        self.doubts = Doubts(self, ("cameras", "images"))
        self.controls.addWidget(self.doubts)
        self.controls.addWidget(self.stages)
        self.controls.addWidget(Fold("Where it runs", holder(column(self.bar.form, self.copy))))
        self.footer.addWidget(self.bar)
        self.footer.addLayout(row(self.explore, self.analyse))
        self.content.addWidget(self.verdict)
        self.content.addLayout(row(self.remedies, None))
        self.content.addWidget(self._stack, 1)
        self.dt.edited.connect(self._set_dt)
        self.folder.edited.connect(lambda: document.set("process.out", self.folder.value()))
        self.stages.chosen.connect(self.choose)
        self.bar.run_button.pressed.connect(self.dt.commit)
        self.bar.task.stepped.connect(self._take_step)
        self.bar.task.finished.connect(self._conclude)
        self.bar.task.failed.connect(lambda error: self._refusal.append(error.finding))
        document.changed.connect(lambda: self._refusal.clear())
        self.bar.task.idle.connect(self._end)
        for signal in (document.status_changed, document.campaign.changed):
            signal.connect(self._follow_project)
        document.changed.connect(self._show_settings)
        document.replaced.connect(lambda: self.choose("recordings"))
        self._show_settings()
        self.choose("recordings")

    def refresh(self) -> None:
        self.bar.set_missing(self.document.missing() if not self.document.recordings else "")
        self._follow_project()

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        self._follow_project()

    def is_busy(self) -> bool:
        exports = "particles" in self.views and self.views["particles"].task.running
        return super().is_busy() or exports

    def open_result(self, path: Path) -> None:
        is_field = path.suffix.lower() == ".h5"
        self.choose("flow" if is_field else "particles")
        view = self.views[self.key]
        view.tabs.setCurrentIndex(0 if is_field else 2)
        (view.sequence.open_file if is_field else view.importer.table.set_value)(path)

    @hurried()
    def choose(self, key: str, by_user: bool = True) -> None:
        """Show a step's settings and its view. Until the user does, the page follows the run."""
        self.key, self._follows_run = key, self._follows_run and not by_user
        if key not in self.views:
            self.views[key] = _VIEWS[key](self.document)
            self._stack.addWidget(self.views[key])
        self._stack.setCurrentWidget(self.views[key])
        self.stages.unfold(key)
        self._follow_project()

    def _panels(self) -> dict[str, QWidget]:
        def form(name: str, **which: Any) -> QWidget:
            self.forms[name] = SettingsForm(ProcessSettings, **which or {"only": [name]})
            self.forms[name].bind(self.document, "process")
            return self.forms[name]

        pairs = SettingsForm(VelocitySettings)
        pairs.bind(self.document, "process.pairs")
        fluid = form("fields", exclude=[*STEP_KEYS, "force", "frames", "out", "pairs"])
        run = self.run_buttons
        parts: dict[str, tuple[Part, ...]] = {
            "recordings": (
                labelled("Time step (s)", self.dt, _TIME_STEP),
                form("frames"),
                labelled("Output folder", self.folder, "What it holds of the same run is kept."),
                self.recordings,
            ),
            "check": (form("force"), run["check"]),
            "calibration": (form("self_calibrate"), run["calibration"]),
            "light": (form("fit_box"), run["light"]),
            "particles": (form("method"), row(run["particles"], self.other_frames)),
            "flow": (fluid, Fold("Without tracks, from pairs", pairs), run["flow"]),
            "report": (row(run["report"], self.report),),
        }
        return {key: holder(column(*each, spacing=5, margin=8)) for key, each in parts.items()}

    def _show_settings(self) -> None:
        self.dt.set_value(self.document.tables.get("dt"))
        self.folder.set_value(self.document.output_folder or self.document.folder_beside_images)

    def _set_dt(self) -> None:
        with suppress(TomoguiError):  # The field shows it.
            tables = {key: each for key, each in self.document.tables.items() if key != "dt"}
            dt = {"dt": self.dt.value()} if self.dt.value() else {}
            self.document.replace_tables("change the time step", dt | tables)

    def _follow_project(self) -> None:
        if not self.isVisible():
            return
        document, step, state = self.document, self._step, views.run_state(self.document)
        is_on_show = step.recording == document.recording_name
        verdicts = {each.stage: each for each in state.verdicts} if state else {}
        shown = {key: stage_readiness(document, key, verdicts.get(key)) for key in STAGES}
        for key, verdict in self._unstored.items() if is_on_show else ():
            verdicts[key], shown[key] = verdict, of_verdict(verdict)
        if is_on_show and step.key and not step.verdict:
            shown[step.key] = Readiness("running", step.stage)
        shown["recordings"] = of_recordings(document)
        for key, readiness in shown.items():
            self.stages.buttons[key].set_readiness(readiness)
        current = {key: each for key, each in verdicts.items() if shown[key].state != "stale"}
        self._show_findings(shown[self.key], current)
        is_idle = not self.bar.task.running
        for each in self.run_buttons.values():
            each.setEnabled(is_idle)
        for each in (self.explore, self.analyse):
            each.setEnabled(bool(document.results_folder or document.campaign.named("good")))
        self.report.setEnabled("report" in verdicts)
        is_begun = is_idle and document.campaign.named("queued")
        self.bar.run_button.setText("Resume the queue" if is_begun else "Process")
        self.views["recordings"].show_running(step.recording)
        if isinstance(view := self.views[self.key], views.StageView):
            view.follow()

    def _show_findings(self, readiness: Readiness, current: dict[str, StageVerdict]) -> None:
        """Show the chosen step's findings, or under Report all; and any that a button can mend."""
        found = [(key, each) for key, verdict in current.items() for each in verdict.findings]
        own = gravest_first(each for key, each in found if self.key in (key, "report"))
        mendable = [each for _, each in found if each.remedy]
        said = [*own[:3], *(each for each in mendable if each not in own[:3])]
        lines = [readiness.detail, *map(with_place, said)]
        if more := sum(each not in said for each in own):
            lines.append(f"And {more} more, in the report.")
        is_calm = readiness.state not in ("doubt", "stale", "error")
        is_calm &= all(each.severity == "note" for each in said)
        self.verdict.say("\n".join(lines).strip(), "info" if is_calm else "warning")
        self.remedies.offer([*self._refusal, *mendable])

    def _run_until(self, key: str) -> None:
        self.bar.start(partial(self._prepare, until=key))

    def _prepare(self, run: RunSettings, until: str = "") -> Work | None:
        document, frames = self.document, self.document.results_folder
        self._until, self._follows_run = until, not (until or document.recordings)
        if until == "flow" and frames and frames.parent != document.run_folder:
            self._inputs = dict(document.records[document.frames_step].made_from)
            if self._inputs:  # The project's own frames take its time step as it is now.
                document.require()
                self._inputs |= {part: document.inputs[part] for part in ("dt", "fields")}
            settings, dt = self.forms["fields"].settings(), document.get("dt")
            return fitting_other_frames(frames, settings, dt, bool(self._inputs), run)
        if document.get("dt") is None or self.dt.property("invalid"):
            self.choose("recordings")
            self.dt.setFocus()
            raise TomoguiError(f"Give the time step. {_TIME_STEP}")
        experiment = None if document.recordings else document.require()
        if not document.output_folder:
            out = self.folder.path() or dialogs.choose_folder(self, "Folder for the results")
            document.set("process.out", out)
        if not (folder := document.run_folder):
            return None
        self._inputs = document.inputs
        if experiment is None:
            names = [document.recording_name] if until else document.recordings
            return campaign_work(self, document, run, names, until or "report")
        experiment = replace(experiment, path=document.path)
        return processing_draft(experiment, document.scratch, folder, run, until or "report")

    def _take_step(self, step: Step) -> None:
        if not isinstance(step, ProcessStep):
            return
        before, self._step = self._step, step
        if step.recording != before.recording or step.experiment:
            self._unstored = {}
        elif step.verdict and step.key in ("check", "calibration", "light"):
            self._unstored[step.key] = step.verdict
        if step.finding and step.key:  # A recording's failure stands in the table.
            self.bar.warn(step.finding.message)
        if step.experiment and (not step.recording or self._until in ("calibration", "light")):
            self._adopt(step.experiment)
        if step.is_news:
            self.document.read_results()
        if self._follows_run and step.key != self.key and step.key in ("particles", "flow"):
            self.choose(step.key, by_user=False)
        if step.key != before.key:
            self._follow_project()
        if step.recording == self.document.recording_name and step.key and not step.verdict:
            count = f": {step.done:,} of {step.total:,}" if step.total else "…"
            self.stages.buttons[step.key].set_readiness(Readiness("running", step.stage + count))
            if isinstance(view := self.views.get(step.key), views.SeriesView):
                view.outcomes.take(step)

    def _conclude(self, outcome: object) -> None:
        if isinstance(outcome, Report):
            self.document.set_note("velocity", "")  # So that its views read the folder again.
            note = f"{len(outcome.outcomes) - len(outcome.failed):,} fields"
            self.document.set_note("velocity", note, self._inputs, outcome.folder)
        elif self._follows_run:
            self.choose("report")

    def _end(self) -> None:
        had_begun, self._step, self._unstored = self._step.stage, ProcessStep(""), {}
        for view in self.findChildren(views.SeriesView):
            view.outcomes.end()
        if had_begun:
            self.document.read_results()
        self._follow_project()

    def _adopt(self, processed: Experiment) -> None:
        """The corrected cameras and the fitted box replace the project's, as one step of undo."""
        now, made = self.document.inputs, fingerprint(processed)
        if any(self._inputs.get(part) != now.get(part) for part in ("cameras", "box")):
            self.bar.warn("The cameras or the box were edited meanwhile, so they were left alone.")
            return
        changes: dict[str, object] = {"volume": processed.grid} if made["box"] != now["box"] else {}
        if made["cameras"] != now["cameras"]:
            home = self.document.new_folder("cameras")  # Results may be moved or deleted.
            for number, table in enumerate(processed.settings.cameras):
                copy = shutil.copy(resolve(table.calibration, processed.folder), home)
                changes[f"cameras.{number}.calibration"] = path_text(Path(copy))
                changes[f"cameras.{number}.parameters"] = None
        self.document.edit("self-calibrate and fit the box", changes)

    def _take_frames(self) -> None:
        if folder := dialogs.choose_folder(self, "A folder of frames or of fields"):
            self.document.take_frames(folder.absolute())

    def _open_report(self) -> None:
        path = (self.document.folder_of("process") or Path()) / REPORT_FILE
        failure = f"No browser could be started. The report is {path}."
        open_in_browser(
            QUrl.fromLocalFile(path), self, lambda: self.bar.notice.say(failure, "warning")
        )

    def _command(self) -> list[object] | None:
        path, out = saved_path(self, self.document), self.document.output_folder
        return ["run", path, "--out", out or "processed", *self.bar.options()] if path else None
