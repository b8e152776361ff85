"""Tracks: `tomogui track`, with the tracks' statistics and export."""

from functools import partial
from pathlib import Path

from PySide6.QtWidgets import QMenu, QTabWidget

from tomogui.batch.series import RunSettings
from tomogui.core.errors import TomoguiError
from tomogui.experiment.loading import Experiment
from tomogui.gui.batch.frames_page import FramesPage
from tomogui.gui.document import Document
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.form import labelled
from tomogui.gui.kit.task import Work
from tomogui.gui.kit.widgets import Label, button, column, holder
from tomogui.gui.time_step import TIME_STEP_TIP, TimeStepField
from tomogui.gui.tracks.counts import TrackCounts
from tomogui.gui.velocity.statistics_view import StatisticsView
from tomogui.workflows.export import TRACK_FILE_FILTERS, TRACK_LAYOUTS, exporting_tracks
from tomogui.workflows.flow.tracking import tracking_batch
from tomogui.workflows.flow.tracks import binning_tracks

_STATISTICS = (
    "Compute gives the tracks' lengths, the distributions of velocity and acceleration, and the "
    "mean flow with its Reynolds stresses."
)
_BINS = ("Bins (voxels)", "The edge of the bins of the mean flow.")
_KINDS = {
    False: "Time-resolved: each particle is predicted from its track and corrected on the images.",
    True: "Double-frame: each track has two frames, and particles without a partner are dropped.",
}


class TracksPage(FramesPage):
    """Lagrangian particle tracking of the whole recording, or of a range."""

    step, command = "tracks", "track"

    def __init__(self, document: Document) -> None:
        export, dt = button("Export tracks", symbol="export"), TimeStepField(document)
        kind = Label(role="muted", wrap=True)
        super().__init__(
            document, "Track", export, labelled("Time step (s)", dt, TIME_STEP_TIP), kind
        )
        self.dt, self.kind = dt, kind
        self.menu = QMenu(export)
        self.menu.addAction("For ParaView, Tecplot, MATLAB or as CSV…", partial(self._export, ""))
        for layout, name in TRACK_LAYOUTS.items():
            self.menu.addAction(f"In the layout of {name}…", partial(self._export, layout))
        export.setMenu(self.menu)
        self.counts = TrackCounts(self.bar)
        self.statistics = StatisticsView(_STATISTICS, _BINS, self._binning)
        self.tabs = QTabWidget(documentMode=True)
        self.tabs.addTab(self.counts, "Kept, begun and lost")
        self.tabs.addTab(holder(column(self.outcomes, margin=4)), "Quality of each frame")
        self.tabs.addTab(self.statistics, "Lagrangian statistics")
        self.content.addWidget(self.tabs)
        document.replaced.connect(self.counts.clear)
        self._reader.finished.connect(self.counts.show_outcomes)
        for signal in (document.replaced, self.bar.batch_started, self.folder.edited):
            signal.connect(self.statistics.clear)

    def refresh(self) -> None:
        super().refresh()
        self.kind.setText(_KINDS[self.document.get("double_frame") is True])

    def _check_settings(self) -> None:
        self.dt.required()

    def _job(self, experiment: Experiment, folder: Path, run: RunSettings) -> Work:
        return tracking_batch(experiment, folder, None, self.frames.text(), run)

    def _binning(self, spacing: float | None) -> tuple[Path, Work]:
        if not (folder := self.document.anchored(self.folder.path())):
            raise TomoguiError("Track the particles first, or choose their folder.")
        return folder, binning_tracks(folder, self.frames.text(), spacing)

    def _export(self, layout: str) -> None:
        folder = self.document.folder_of(self.step)
        if layout == "openptv":
            out = dialogs.choose_folder(self, "Folder for OpenPTV's files")
        else:
            filters = {"": TRACK_FILE_FILTERS, "trackpy": "Table (*.csv)"}.get(
                layout, "Text (*.txt)"
            )
            out = dialogs.save_file(self, "Export the tracks", filters, "tracks")
        if folder and out:
            self.bar.run_with(lambda: exporting_tracks(folder, out, layout))
