"""Pairing a target's known points with clicks."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from PySide6.QtCore import Signal
from PySide6.QtWidgets import QWidget

from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError
from tomogui.formats.marks import read_anchors, read_points
from tomogui.gui.calibrate.session import Session
from tomogui.gui.kit import dialogs
from tomogui.gui.kit.task import wait_for
from tomogui.gui.kit.widgets import Choice, button, row


def point_text(point: Doubles) -> str:
    """Write a point as the list shows it."""
    return ", ".join(f"{value:g}" for value in point)


class AnchorBar(QWidget):
    """Chooses the point that the next click anchors, or takes the anchors from a file."""

    changed = Signal(object)
    """The image on show, with other anchors."""
    failed = Signal(object)

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self._file: Path | None = None
        self._points = np.empty((0, 3))
        self.point = Choice(name="Point")
        self.point.setMinimumContentsLength(16)
        self.load = button("Anchors…", self._load, tip="A file of rough marks: x y X Y Z.")
        self.setLayout(row("Point to click (X, Y, Z)", self.point, self.load, None))

    def follow(self) -> None:
        """List the points of the session's target."""
        pattern = self._session.pattern
        file = pattern.points if pattern else None
        self.setVisible(bool(file and self._session.image))
        if file == self._file:
            return
        self._file, self._points = file, np.empty((0, 3))
        self.point.clear()
        try:
            self._points = wait_for(lambda: read_points(file)) if file else self._points
        except TomoguiError as error:
            self.failed.emit(error)
        self.point.addItems([point_text(point) for point in self._points])

    def add(self, pixel: tuple[float, float]) -> None:
        """Anchor the chosen point at a pixel."""
        if (image := self._session.image) and len(self._points):
            self.changed.emit(image.with_anchor(pixel, self._points[self.point.currentIndex()]))

    def remove(self, pixel: tuple[float, float]) -> None:
        """Remove the anchor nearest to a pixel."""
        if (image := self._session.image) and image.anchors:
            anchors = image.anchors.without_nearest(pixel)
            self.changed.emit(replace(image, anchors=anchors, anchors_file=None))

    def _load(self) -> None:
        image = self._session.image
        if image and (file := dialogs.open_file(self, "Choose this camera's anchors")):
            try:
                anchors = wait_for(lambda: read_anchors(file))
            except TomoguiError as error:
                self.failed.emit(error)
                return
            self.changed.emit(replace(image, anchors=anchors, anchors_file=file))
