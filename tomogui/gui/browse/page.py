"""Browse: the images of any frame, with the results over them."""

from functools import lru_cache

from PySide6.QtGui import QImage, QPainter

from tomogui.core.jobs import Job
from tomogui.experiment.loading import Experiment
from tomogui.gui.browse.view import PARTICLE_COLOR, TRACK_COLOR, OverlayView
from tomogui.gui.document import Document
from tomogui.gui.kit.fields import ChoiceField, FlagField
from tomogui.gui.kit.folder_watch import Poll
from tomogui.gui.kit.page import Page
from tomogui.gui.kit.player import Player
from tomogui.gui.kit.task import Task
from tomogui.gui.kit.widgets import Choice, Hinted, Label, Notice, Tiles, column, holder, row
from tomogui.gui.readiness import stale_remark
from tomogui.workflows.pictures.overlays import ImageKind, Overlay, overlaying
from tomogui.workflows.pictures.results import FlowResults
from tomogui.workflows.process.preparation import as_processed

_as_processed = lru_cache(maxsize=1)(as_processed)
_KINDS: dict[str, ImageKind] = {
    "Raw": "raw",
    "Without background": "processed",
    "Residual": "residual",
}
_ALL = "All cameras"


class BrowsePage(Page):
    """Shows a frame's result as soon as a running batch has written it."""

    def __init__(self, document: Document) -> None:
        super().__init__(document)
        self.views: list[OverlayView] = []
        self._results: tuple[object, FlowResults] | None = None
        self._is_behind = False
        self.camera, self.kind = Choice(name="Camera"), Choice(_KINDS, "Image")
        self.particles, self.tracks = FlagField("Particles"), FlagField("Tracks over")
        self.trail = ChoiceField([2, 5, 10, 20, 50])
        self.trail.set_value(10)
        self.trail.setFixedWidth(70)
        self.trail.setAccessibleName("Frames of each track")
        for tick, color in ((self.particles, PARTICLE_COLOR), (self.tracks, TRACK_COLOR)):
            tick.setChecked(True)
            tick.setStyleSheet(
                f"::indicator:checked {{ background: {color}; border-color: {color}; }}"
            )
            tick.edited.connect(self._show_marks)
        self.count, self.remarks = Label(role="muted"), Notice()
        self.player = Player("frame", lambda: self._task.running, self._picture)
        self.player.tools.addWidget(self.count)
        self._grid = Tiles()
        self._body = Hinted(holder(self._grid))
        marks = row(self.tracks, self.trail, "frames", spacing=4)
        tools = row(self.camera, self.kind, self.particles, marks, None, spacing=12)
        layout = column(tools, self.remarks, self._body, self.player, spacing=6, margin=10)
        layout.setStretch(2, 1)
        self.setLayout(layout)
        self._task = Task(self)
        self._task.finished.connect(self._take)
        self._task.failed.connect(self._body.show_hint)
        self._task.idle.connect(self._catch_up)
        Poll(self, self._look_for_results)
        self.player.moved.connect(lambda: document.set_frame(self.player.number or 0))
        for signal in (self.camera.activated, self.kind.activated, self.trail.edited):
            signal.connect(self._load)
        document.status_changed.connect(self._follow_project)
        document.replaced.connect(self._forget)
        self._follow_project()

    def refresh(self) -> None:
        experiment = self.document.experiment
        if experiment:
            names = [*(f"Camera {n + 1}" for n in range(len(experiment.cameras))), _ALL]
            self.camera.offer({name: name for name in names})
        self.player.set_numbers(
            range(experiment.frame_count if experiment else 0), self.document.frame
        )
        self._load()

    def _forget(self) -> None:
        self._task.abandon()
        for view in self.views:
            view.overlay = None

    def _follow_project(self) -> None:
        self.remarks.say(stale_remark(self.document, self.document.frames_step), "warning")
        self._look_for_results()

    def _state(self) -> object:
        folder = self.document.results_folder
        return folder, folder.stat().st_mtime_ns if folder and folder.is_dir() else None

    def _look_for_results(self) -> None:
        if self._results and self._results[0] != self._state() and not self._task.running:
            self._load()

    def _load(self) -> None:
        experiment = self.document.experiment
        if experiment is None:
            self._body.show_hint(self.document.missing())
            return
        self._is_behind = self._task.running
        if self.isVisible() and not self._is_behind:
            self._task.start(self._work(experiment))

    def _work(self, experiment: Experiment) -> Job[tuple[list[Overlay], str, int]]:
        index, count = self.camera.currentIndex(), len(experiment.cameras)
        cameras = [index] if 0 <= index < count else range(count)
        frame, kind, trail = (
            self.document.frame,
            _KINDS[self.kind.currentText()],
            self.trail.value(),
        )
        state, folder = self._state(), self.document.results_folder
        run = self.document.records.get("process")
        # A campaign's recordings are each self-calibrated, and the project keeps its own cameras.
        is_own = run and folder and run.folder == folder.parent and run.source
        processed = (
            run.folder if run and is_own and not self.document.changed_part("process") else None
        )

        def job() -> Job[tuple[list[Overlay], str, int]]:
            if not self._results or self._results[0] != state:
                self._results = state, FlowResults(folder, None)
            overlays = yield from overlaying(
                _as_processed(experiment, processed) if processed else experiment,
                self._results[1],
                frame,
                cameras,
                kind,
                trail,
            )
            return overlays, kind, frame

        return job()

    def _take(self, outcome: tuple[list[Overlay], str, int]) -> None:
        overlays, kind, frame = outcome
        self._body.show_hint("")
        self._arrange(len(overlays))
        for view, overlay in zip(self.views, overlays, strict=False):
            view.show_overlay(overlay, kind, frame)
        results = self._results[1] if self._results else FlowResults(None, None)
        self.particles.setEnabled(bool(results.frames))
        for widget in (self.tracks, self.trail):
            widget.setEnabled(results.has_tracks)
        found = f"{len(overlays[0].particles):,} particles"
        self.count.setText(found if frame in results.frames else "no result yet")

    def _catch_up(self) -> None:
        if self._is_behind:
            self._load()

    def _arrange(self, count: int) -> None:
        if count != self._grid.count():
            self.views += [OverlayView() for _ in range(count - len(self.views))]
            self._grid.arrange(self.views, count)
            self._show_marks()

    def _show_marks(self) -> None:
        for view in self.views:
            view.show_marks(self.particles.isChecked(), self.tracks.isChecked())

    def _picture(self) -> QImage:
        picture = QImage(self._body.size(), QImage.Format.Format_RGB32)
        picture.fill(self.palette().base().color())
        with QPainter(picture) as painter:
            for view in filter(OverlayView.isVisible, self.views):
                painter.drawImage(view.pos(), view.picture())
        return picture
