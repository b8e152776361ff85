"""The view of each step. All read the project's results, and none keeps them."""

from functools import partial
from pathlib import Path

import numpy as np
from PySide6.QtWidgets import QMenu, QTabWidget, QWidget

from tomogui.cameras.disagreement import TOLERABLE
from tomogui.core.arrays import Array
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job
from tomogui.gui.cameras.overview import overview
from tomogui.gui.cameras.pictures import OutlineGrid
from tomogui.gui.document import Document
from tomogui.gui.flow.view import FlowView
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.arrows import magnification, segments
from tomogui.gui.kit.image_view import ImageView
from tomogui.gui.kit.task import Task, Work
from tomogui.gui.kit.widgets import Choice, PassingNotice, button, column, holder
from tomogui.gui.process.importer import TrackImporter
from tomogui.gui.process.outcomes import OutcomeView
from tomogui.gui.velocity.sequence_view import SequenceView
from tomogui.gui.velocity.statistics_view import StatisticsView
from tomogui.rendering.scene import Scene
from tomogui.workflows import export
from tomogui.workflows.flow.statistics import averaging
from tomogui.workflows.flow.tracks import binning_tracks
from tomogui.workflows.pictures.results import FlowResults
from tomogui.workflows.pictures.scenes import SceneMaker
from tomogui.workflows.pictures.settings import PictureSettings
from tomogui.workflows.process.places import with_places
from tomogui.workflows.process.state import RunState, read_state

_OF_TRACKS = "Compute gives the tracks' lengths, their distributions, and the mean flow."
_OF_FIELDS = "Compute gives the energy spectra, and with a viscosity the dissipation."


def run_state(document: Document) -> RunState | None:
    """Read the verdicts of the run on show."""
    folder = document.folder_of("process")
    return read_state(folder) if folder else None


class StageView(QWidget):
    """`follow` is called while it is in sight, whenever the project or its results change."""

    def __init__(self, document: Document) -> None:
        super().__init__()
        self.document, self.task = document, Task(self)
        self._followed: object = None

    def follow(self) -> None:
        """Show what the project holds now."""

    def _is_new(self, *state: object) -> bool:
        before, self._followed = self._followed, state
        return before != state


class OutlinesView(StageView):
    """The box on every camera's image."""

    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self.grid = OutlineGrid()
        self.setLayout(column(self.grid))
        self.task.finished.connect(lambda shown: self.grid.show_sightings(shown.sightings))

    def follow(self) -> None:
        document = self.document
        if self._is_new(document.experiment) and not document.is_loading:
            self.task.start(overview(document.draft, document.folder, document.experiment, 0))


class DisparityView(StageView):
    """Each cell's mean disparity, before and after self-calibration, over a camera's image."""

    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self.camera = Choice(name="Camera")
        self.image = ImageView("Disparity", hint="This step has not run.", color_bar=False)
        self.image.tools.insertWidget(0, self.camera)
        self.setLayout(column(self.image))
        self.camera.activated.connect(self.follow)
        self.task.finished.connect(lambda outcome: self._draw(*outcome))
        self.task.failed.connect(self.image.show_hint)

    def follow(self) -> None:
        state, experiment = run_state(self.document), self.document.experiment
        cells = state.cells if state and experiment else []
        self.camera.offer({n: f"Camera {n + 1}" for n in range(len(cells))})
        if self._is_new(cells, camera := self.camera.currentIndex()):
            self.task.abandon()
            self.image.set_image(None)
            if experiment and cells and cells[camera]:
                self.task.start(lambda: (experiment.read_frame(0)[camera], np.array(cells[camera])))

    def _draw(self, image: Array, cells: Array) -> None:
        parts = [cells[cells[:, 4] == at] for at in (0, 1)]
        before, after = (np.sqrt((each[:, 2:4] ** 2).sum(axis=1).mean()) for each in parts)
        # A disparity that does no harm must not look as long as one that does.
        factor = magnification(max(before, TOLERABLE), 0.08 * max(image.shape))
        dimmed = float(image.min()), 2.5 * float(np.percentile(image, 99.8))
        self.image.set_image(image, levels=dimmed)
        self.image.set_points("cells", parts[1][:, :2], "#38b6ff", "+")
        for each, color in zip(parts, ("#ffb020", "#38b6ff"), strict=True):
            self.image.set_lines(color, segments(each[:, :2], each[:, 2:4], factor), color)
        title = f"{before:.2f} px before (orange), {after:.2f} px after (blue); ×{factor:g}"
        self.image.set_title(title)


class SeriesView(StageView):
    """The quality of each file of a folder, and the statistics of all."""

    outcomes: OutcomeView
    statistics: StatisticsView

    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self.tabs, self.notice = QTabWidget(documentMode=True), PassingNotice()
        self.setLayout(column(self.notice, self.tabs))

    @property
    def folder(self) -> Path | None:
        """Where the project has this step's files."""
        return self.document.results_folder

    def follow(self) -> None:
        self.outcomes.follow(self.folder, self.document.run_folder)
        if self._is_new(self.folder):
            self.statistics.clear()

    def _required_folder(self) -> Path:
        if self.folder is None:
            raise TomoguiError("Run this step first.")
        return self.folder


class ParticlesView(SeriesView):
    """The frames and their tracks."""

    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self.outcomes = OutcomeView("frame", ["particles", "kept"])
        bins = "Bins (voxels)", "The edge of the bins of the mean flow."
        self.statistics = StatisticsView(_OF_TRACKS, bins, self._binning)
        self.export = button("Export", symbol="export")
        self.menu = QMenu(self.export)
        self.menu.addAction("Tracks for ParaView, Tecplot, MATLAB or as CSV…", self._export_tracks)
        for layout, name in export.TRACK_LAYOUTS.items():
            act = partial(self._export_tracks, layout)
            self.menu.addAction(f"Tracks in the layout of {name}…", act)
        self.menu.addAction("Each frame in a file…", self._export_frames)
        self.export.setMenu(self.menu)
        self.tabs.setCornerWidget(self.export)
        self.tabs.addTab(holder(column(self.outcomes, margin=4)), "Quality of each frame")
        self.tabs.addTab(self.statistics, "Lagrangian statistics")
        self.importer = TrackImporter(document)
        self.tabs.addTab(self.importer, "Import or smooth")
        self.task.stepped.connect(lambda s: self.notice.say(f"{s.stage}: {s.done:,}", "info"))
        self.task.finished.connect(lambda paths: self.notice.say(f"Wrote {paths[-1]}.", "success"))
        self.task.failed.connect(self.notice.say)

    def follow(self) -> None:
        super().follow()
        self.export.setEnabled(self.folder is not None)

    def _binning(self, spacing: float | None) -> tuple[Path, Work]:
        return (folder := self._required_folder()), binning_tracks(folder, "", spacing)

    def _export_tracks(self, layout: str = "") -> None:
        filters = {"": export.TRACK_FILE_FILTERS, "trackpy": "Table (*.csv)"}
        if layout == "openptv":
            out = dialogs.choose_folder(self, "Folder for OpenPTV's files")
        else:
            out = dialogs.save_file(self, "Export", filters.get(layout, "Text (*.txt)"), "tracks")
        if self.folder and out:
            self.task.start(export.exporting_tracks(self.folder, out, layout))

    def _export_frames(self) -> None:
        title = "Export the frames, numbered after this name"
        if self.folder and (out := dialogs.save_file(self, title, export.FILE_FILTERS, "frame")):
            self.task.start(export.exporting(self.folder, out))


class FieldsView(SeriesView):
    """The velocity fields."""

    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self.sequence, self.outcomes = SequenceView(), OutcomeView("field", ["valid", "divergence"])
        viscosity = "Viscosity (mm²/s)", "Kinematic; water has 1."
        self.statistics = StatisticsView(_OF_FIELDS, viscosity, self._averaging)
        self.tabs.addTab(holder(column(self.sequence, margin=4)), "Field")
        self.tabs.addTab(holder(column(self.outcomes, margin=4)), "Quality of each field")
        self.tabs.addTab(self.statistics, "Spectra and dissipation")

    @property
    def folder(self) -> Path | None:
        return self.document.folder_of("velocity")

    def follow(self) -> None:
        if (self.folder,) != self._followed:
            self.sequence.open_folder(self.folder)
        super().follow()

    def _averaging(self, viscosity: float | None) -> tuple[Path, Work]:
        folder = self.sequence.folder or self._required_folder()
        return folder, averaging(folder, "", viscosity)


class ReportView(StageView):
    """The flow in 3-D, with the places of the warnings."""

    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self.view = FlowView("The flow will appear here.")
        self.setLayout(column(self.view))
        self.task.finished.connect(self.view.set_scene)
        self.task.failed.connect(self.view.show_hint)

    def follow(self) -> None:
        document = self.document
        if self._is_new(document.records.get("velocity"), document.records.get("process")):
            self.task.abandon()
            self.view.set_scene(None)
            if fields := document.folder_of("velocity"):
                self.task.start(_scene(document.results_folder, fields, run_state(document)))


def _scene(frames: Path | None, fields: Path, state: RunState | None) -> Job[Scene]:
    results = FlowResults.in_folder(frames or fields, fields)
    scene = yield from SceneMaker(results).making(results.best_number, PictureSettings())
    return with_places(scene, state.verdicts if state else ())
