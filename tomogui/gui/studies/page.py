"""Studies: set up, run and plot `tomogui study`."""

from contextlib import suppress
from pathlib import Path

from tomogui.core.errors import TomoguiError
from tomogui.formats.settings_file import load_settings
from tomogui.gui.document import Document
from tomogui.gui.kit.command import CopyCommand
from tomogui.gui.kit.fields import PathField
from tomogui.gui.kit.form import labelled
from tomogui.gui.kit.page import SplitPage
from tomogui.gui.kit.run_bar import RunBar
from tomogui.gui.kit.task import Work, wait_for
from tomogui.gui.kit.widgets import Label, row
from tomogui.gui.studies.editor import StudyEditor
from tomogui.gui.studies.results import StudyResults
from tomogui.gui.synthetic.presets import PresetBar
from tomogui.workflows.option_words import study_words
from tomogui.workflows.studies.presets import STUDY_TITLES, study_preset
from tomogui.workflows.studies.settings import StudySettings
from tomogui.workflows.studies.study import STUDY_FILE, studying
from tomogui.workflows.studies.trials import TrialRecord


class StudiesPage(SplitPage):
    """Runs a study into a folder, from which a later run resumes."""

    slow_parts = (StudyEditor, StudyResults)

    def __init__(self, document: Document, editor: StudyEditor, results: StudyResults) -> None:
        super().__init__(document)
        self.presets = PresetBar(
            STUDY_TITLES,
            study_preset,
            lambda path: wait_for(lambda: load_settings(path, StudySettings)),
            "Open a study",
        )
        self.undo_stack = self.presets.undo_stack
        self.editor = editor
        self.folder = PathField("Folder for the study", "folder", placeholder="asked for at Run")
        self.runs = Label(role="muted")
        self.bar = RunBar("Run study", self._prepare, snapshots=True)
        self.copy = CopyCommand(self._command)
        self.results = results
        self._running = StudySettings()
        self._plotted = -1
        self.controls.addWidget(self.presets)
        self.controls.addWidget(self.editor)
        tip = "The tables and figures go here. Trials that it already holds are not run again."
        self.footer.addWidget(labelled("Folder", self.folder, tip))
        self.footer.addWidget(self.bar)
        self.footer.addLayout(row(self.runs, None, self.copy))
        self.content.addWidget(self.results)
        self.presets.chosen.connect(self._show_settings)
        self.presets.opened.connect(self._take_folder)
        self.editor.edited.connect(self._follow)
        self.bar.task.snapshot.connect(self._plot)
        self.bar.task.finished.connect(self._plot)
        self.results.task.failed.connect(self.bar.notice.say)
        self._follow()

    def _show_settings(self, settings: StudySettings) -> None:
        self.editor.set_settings(settings)
        self._follow()

    def _take_folder(self, path: Path) -> None:
        if path.name == STUDY_FILE:
            self.folder.set_value(path.parent)
            with suppress(TomoguiError):  # The editor shows it.
                if not self.bar.task.running:
                    self.results.show_folder(self.editor.settings(), path.parent)

    def _follow(self) -> None:
        self.runs.clear()
        with suppress(TomoguiError):  # The editor shows it.
            settings = self.editor.settings()
            self.presets.follow(settings)
            self.runs.setText(f"{settings.runs:,} run{'s' * (settings.runs > 1)}")

    def _prepare(self) -> Work | None:
        settings = self.editor.settings()
        if not self.folder.path():
            self.folder.browse.click()
        folder = self.folder.path()
        if folder is None:
            return None
        self._running, self._plotted = settings, -1
        return studying(settings, folder)

    def _plot(self, records: list[TrialRecord]) -> None:
        if len(records) != self._plotted:
            self._plotted = len(records)
            self.results.show_records(self._running, records)

    def _command(self) -> list[object]:
        settings = self.editor.settings()
        preset = self.presets.name_of(settings)
        words = ["--preset", preset] if preset else study_words(settings)
        return ["study", "--out", self.folder.path() or "study", *words]
