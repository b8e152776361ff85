"""A scene that can be turned. It is drawn in a worker: roughly while it moves, finely at rest."""

import time
from dataclasses import replace
from pathlib import Path

from PySide6.QtCore import QPointF, Qt, QTimer
from PySide6.QtGui import (
    QImage,
    QMouseEvent,
    QPainter,
    QPaintEvent,
    QResizeEvent,
    QShowEvent,
    QWheelEvent,
)
from PySide6.QtWidgets import QWidget

from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step
from tomogui.formats.movies import MOVIE_SUFFIXES
from tomogui.gui.kit.figure import Figure
from tomogui.gui.kit.task import Task
from tomogui.gui.kit.widgets import Choice, set_tip
from tomogui.rendering.render import MOVING, PLAYING, STILL, Quality, rendering
from tomogui.rendering.scene import Scene
from tomogui.rendering.viewpoint import Viewpoint
from tomogui.workflows.pictures.picture import STILL_KINDS, saving_still, saving_turn

_DEGREES_PER_PIXEL = 0.4
_MILLISECONDS_TO_REST = 180
_SECONDS_FOR_A_MOVING_PICTURE = 0.04
_EXPORT_PIXELS, _TURN_PIXELS = 3000, 1280
_ANGLES = {"Oblique": None, "Front": (0, 0), "Side": (90, 0), "Top": (0, 90)}


class FlowArea(QWidget):
    """Drag to turn, right-drag to shift, scroll to zoom, double-click to go back."""

    def __init__(self) -> None:
        super().__init__()
        self.scene: Scene | None = None
        self.viewpoint = Viewpoint()
        self.image = QImage()
        self.pictures_drawn = 0
        self._wanted: Quality | None = None
        self._drawing: Quality | None = None
        self._sharpness = 1.0
        """The pixels of a moving picture, per pixel of the screen; it falls on a slow computer."""
        self._pressed_at = QPointF()
        self._rest = QTimer(self, singleShot=True, interval=_MILLISECONDS_TO_REST)
        self._rest.timeout.connect(lambda: self._request(STILL))
        self.task = Task(self)
        self.task.finished.connect(self._take)
        self.task.idle.connect(self._catch_up)
        self.setCursor(Qt.CursorShape.OpenHandCursor)
        self.setAttribute(Qt.WidgetAttribute.WA_OpaquePaintEvent)

    @property
    def is_drawing(self) -> bool:
        """Whether a better or a newer picture is to come."""
        return self.task.running or self._rest.isActive()

    def set_scene(self, scene: Scene | None, is_playing: bool = False) -> None:
        """Show another scene from the same viewpoint."""
        self.scene = scene
        if scene is None:
            self.task.abandon()
            self.image = QImage()
        elif is_playing:
            self._request(PLAYING)
        else:
            self._moved()

    def look_from(self, viewpoint: Viewpoint) -> None:
        """Change the viewpoint."""
        self.viewpoint = viewpoint
        self._moved()

    def paintEvent(self, event: QPaintEvent) -> None:
        with QPainter(self) as painter:
            if self.image.isNull():
                painter.fillRect(self.rect(), self.palette().base())
            painter.drawImage(self.rect(), self.image)

    def resizeEvent(self, event: QResizeEvent) -> None:
        self._moved()

    def showEvent(self, event: QShowEvent) -> None:
        self._catch_up()

    def mousePressEvent(self, event: QMouseEvent) -> None:
        self._pressed_at = event.position()

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        moved, self._pressed_at = event.position() - self._pressed_at, event.position()
        view = self.viewpoint
        if event.buttons() & Qt.MouseButton.LeftButton:
            azimuth = (view.azimuth - moved.x() * _DEGREES_PER_PIXEL) % 360
            elevation = min(max(view.elevation + moved.y() * _DEGREES_PER_PIXEL, -90), 90)
            self.look_from(replace(view, azimuth=azimuth, elevation=elevation))
        else:
            by = moved / self.height()
            self.look_from(replace(view, shift=(view.shift[0] + by.x(), view.shift[1] + by.y())))

    def mouseDoubleClickEvent(self, event: QMouseEvent) -> None:
        self.look_from(Viewpoint(up=self.viewpoint.up))

    def wheelEvent(self, event: QWheelEvent) -> None:
        view = self.viewpoint
        zoom = min(max(view.zoom * 1.0012 ** event.angleDelta().y(), 0.3), 30)
        shift = (view.shift[0] * zoom / view.zoom, view.shift[1] * zoom / view.zoom)
        self.look_from(replace(view, zoom=zoom, shift=shift))

    def _moved(self) -> None:
        if self.scene:
            self._request(MOVING)

    def _request(self, quality: Quality) -> None:
        self._wanted = quality
        self._rest.stop()
        if self.task.running and self._drawing == STILL:
            self.task.cancel()
        self._catch_up()

    def _catch_up(self) -> None:
        if self._wanted and self.scene and self.isVisible() and not self.task.running:
            self._drawing, self._wanted = self._wanted, None
            ratio = {STILL: self.devicePixelRatioF(), MOVING: self._sharpness}.get(self._drawing, 1)
            size = max(round(self.width() * ratio), 1), max(round(self.height() * ratio), 1)
            self.task.start(_drawn(self.scene, self.viewpoint, size, self._drawing))

    def _take(self, outcome: tuple[QImage, float]) -> None:
        self.image, seconds = outcome
        self.pictures_drawn += 1
        self.update()
        if self._drawing == MOVING:
            slack = _SECONDS_FOR_A_MOVING_PICTURE / seconds
            change = -0.125 if slack < 1 else 0.125 if slack > 1.6 else 0
            self._sharpness = min(max(self._sharpness + change, 0.5), 1)
            if not self._wanted:
                self._rest.start()


def _drawn(
    scene: Scene, viewpoint: Viewpoint, size: tuple[int, int], quality: Quality
) -> Job[tuple[QImage, float]]:
    started = time.perf_counter()
    pixels = (yield from rendering(scene, viewpoint, size, quality)).tobytes()
    image = QImage(pixels, *size, 3 * size[0], QImage.Format.Format_RGB888)
    return image.convertToFormat(QImage.Format.Format_RGB32), time.perf_counter() - started


class FlowView(Figure):
    """The area on a card. It exports what is on show at print size, or a movie of one turn."""

    filters = (
        "PNG picture (*.png);;TIFF picture (*.tif);;JPEG picture (*.jpg);;"
        "Video of one turn (*.mp4);;Animated WebP of one turn (*.webp)"
    )

    def __init__(self, hint: str) -> None:
        self.area = FlowArea()
        super().__init__(self.area, "Flow", hint)
        self.angles, self.up = Choice(_ANGLES), Choice(["y up", "z up"])
        for choice, name in ((self.angles, "Direction of view"), (self.up, "Upright axis")):
            choice.setAccessibleName(name)
            set_tip(choice, name)
            choice.activated.connect(self._turn)
            self.tools.addWidget(choice)
        self.area.task.failed.connect(self.notice.say)
        self._export.stepped.connect(self._show_progress)
        self._export.finished.connect(lambda path: self.notice.say(f"Wrote {path}.", "success"))
        self._export.cancelled.connect(self.notice.clear)

    def set_scene(self, scene: Scene | None, is_playing: bool = False) -> None:
        """Show a scene, or the hint."""
        self.show_hint("" if scene else self.empty_hint)
        self.readout.setText("Drag to turn, scroll to zoom, right-drag to shift" * bool(scene))
        self.area.set_scene(scene, is_playing)

    def fit(self) -> None:
        self.angles.setCurrentIndex(0)
        self._turn()

    def picture(self, scale: int = 1) -> QImage:
        return self.area.image

    def export(self, path: Path) -> None:
        area, suffix = self.area, path.suffix.lower()
        if suffix not in (*STILL_KINDS, *MOVIE_SUFFIXES):
            raise TomoguiError(f"{path.name}: unknown type. End the name in .png, .tif or .mp4.")
        save, pixels = (
            (saving_still, _EXPORT_PIXELS) if suffix in STILL_KINDS else (saving_turn, _TURN_PIXELS)
        )
        size = area.size().scaled(pixels, pixels, Qt.AspectRatioMode.KeepAspectRatio)
        if area.scene:
            self._export.start(
                save(area.scene, area.viewpoint, (size.width(), size.height()), path)
            )

    def save(self, job: Job[Path]) -> None:
        """Run a job that writes a picture or a movie, and show its progress."""
        self._export.start(job)

    def _ask_export(self) -> None:
        if self._export.running:
            self._export.cancel()
        else:
            super()._ask_export()

    def _show_progress(self, step: Step) -> None:
        share = f": {step.done / step.total:.0%}" if step.total else ""
        self.notice.say(f"Exporting{share}. Press the export button again to stop.", "info")

    def _turn(self) -> None:
        usual = Viewpoint(up="z" if self.up.currentIndex() else "y")
        azimuth, elevation = _ANGLES[self.angles.currentText()] or (usual.azimuth, usual.elevation)
        self.area.look_from(replace(usual, azimuth=azimuth, elevation=elevation))
