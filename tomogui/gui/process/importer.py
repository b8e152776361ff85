"""`tomogui import-tracks` and `tomogui smooth`. The project goes on with their tracks."""

from PySide6.QtWidgets import QWidget

from tomogui.batch.series import Report, RunSettings
from tomogui.core.errors import TomoguiError
from tomogui.gui.document import Document
from tomogui.gui.kit.fields import PathField
from tomogui.gui.kit.form import SettingsForm, labelled
from tomogui.gui.kit.task import Work
from tomogui.gui.kit.widgets import column, section
from tomogui.gui.process.bar import BatchBar
from tomogui.workflows.flow.smoothing import smoothing_batch
from tomogui.workflows.flow.track_import import importing_tracks
from tomogui.workflows.flow.track_settings import SmoothingSettings, TrackImportSettings


class TrackImporter(QWidget):
    """Each action writes a new folder beside its input."""

    def __init__(self, document: Document) -> None:
        super().__init__()
        self._document, self._inputs = document, dict[str, str]()
        self.table = PathField("Table of tracks", placeholder="CSV, Tecplot, MATLAB or ptv_is")
        self.importing = SettingsForm(TrackImportSettings)
        self.smoothing = SettingsForm(SmoothingSettings, only=["strength"])
        self.bars = BatchBar("Import", self._import), BatchBar("Smooth", self._smooth)
        table = labelled("Table", self.table)
        importing = section("Another program's tracks", table, self.importing, self.bars[0])
        smoothing = section("Smooth the project's tracks again", self.smoothing, self.bars[1])
        self.setLayout(column(importing, smoothing, None, spacing=20, margin=10))
        for bar in self.bars:
            bar.task.finished.connect(self._take)

    def _import(self, run: RunSettings) -> Work:
        if not (table := self.table.path()):
            raise TomoguiError("Choose the table of tracks.")
        out, self._inputs = table.absolute().with_name(f"{table.stem}_frames"), {}
        return importing_tracks(table, out, self.importing.settings(), run)

    def _smooth(self, run: RunSettings) -> Work:
        record = self._document.records.get(self._document.frames_step)
        if not (record and record.folder):
            raise TomoguiError("Track the particles, or import tracks, first.")
        now = record.made_from if self._document.changed_part("tracks") else self._document.inputs
        self._inputs = {part: now[part] for part in record.made_from}
        # Not in the run's own folder, where it would pass for that run's frames.
        run_folder = self._document.folder_of("process") or record.folder
        out = run_folder.with_name(f"{run_folder.name}_smoothed")
        return smoothing_batch(record.folder, out, self.smoothing.settings(), run)

    def _take(self, report: Report) -> None:
        self._document.take_frames(report.folder, self._inputs)
