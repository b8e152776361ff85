"""The target image with its dots, axes and residuals, and the clicks that correct them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtWidgets import QButtonGroup, QRadioButton, QWidget

from tomogui.cameras.target.dots import Dots
from tomogui.cameras.target.known_points import FEWEST_ANCHORS
from tomogui.core.arrays import Array, Doubles
from tomogui.core.errors import TomoguiError
from tomogui.gui.calibrate.anchors import AnchorBar, point_text
from tomogui.gui.calibrate.session import Session
from tomogui.gui.kit.arrows import magnification, segments
from tomogui.gui.kit.image_view import ImageView
from tomogui.gui.kit.task import Task
from tomogui.gui.kit.widgets import Label, Notice, column, holder, row
from tomogui.workflows.calibration.targets import TargetImage

_TOOLS = ("Look", "Set origin", "Set axes", "Add anchor", "Remove anchor", "Remove dot", "Add dot")
_TOOLS_OF = {
    "dots": ("Look", "Set origin", "Set axes", "Remove dot", "Add dot"),
    "step": ("Look", "Set axes", "Remove dot"),
    "points": ("Look", "Add anchor", "Remove anchor", "Remove dot"),
}
_AXIS_CLICKS = {
    "dots": ("the origin dot", "its neighbour along +x", "its neighbour along +y"),
    "step": (
        "the ridge's dot that adjoins the square and the triangle",
        "the next dot of that ridge, past the square",
        "the dot of the next ridge, past the triangle",
    ),
}
_DOT, _AXES, _RESIDUAL, _REJECTED = "#2fbf71", "#38b6ff", "#ffb020", "#ff4d4d"
_EMPTY = (
    "Choose the kind of target. Then add each camera's images of it, or a list of marks.\n"
    "If your cameras are calibrated already, go on to Cameras."
)


class Plate(QWidget):
    """Shows the session's image, or the marks of a list."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self._loaded: tuple[object, ...] | None = None
        self._clicks: list[tuple[float, float]] = []
        self.view = ImageView("Target", hint=_EMPTY, color_bar=False)
        self.tools = {name: QRadioButton(name) for name in _TOOLS}
        self._group = QButtonGroup(self)
        for number, tool in enumerate(self.tools.values()):
            self._group.addButton(tool, number)
        self.tools["Look"].setChecked(True)
        self.anchors = AnchorBar(session)
        self._anchor_labels: list[Any] = []
        self._edit = ""
        self.notice = Notice()
        self.legend = Label(role="muted", wrap=True)
        self._toolbar = holder(row(*self.tools.values(), None, spacing=12))
        self._labels: list[Any] = [pg.TextItem(name, _AXES, anchor=(0, 1)) for name in "xy"]
        for label in self._labels:
            self.view.plot.addItem(label, ignoreBounds=True)
        layout = column(self._toolbar, self.anchors, self.view, self.notice, self.legend, spacing=6)
        layout.setStretch(2, 1)
        self.setLayout(layout)
        self._reader, self._finder = Task(self), Task(self)
        self._reader.finished.connect(self.view.set_image)
        self._reader.failed.connect(self.view.show_hint)
        self._finder.finished.connect(self._take_found)
        self._finder.failed.connect(self.notice.say)
        self.anchors.changed.connect(self._take_anchors)
        self.anchors.failed.connect(self.notice.say)
        self._group.buttonClicked.connect(self._start_over)
        self.view.clicked.connect(self._click)
        session.changed.connect(self._follow)
        self._follow()

    def _follow(self) -> None:
        session, image = self._session, self._session.image
        self._finder.cancel()
        self._toolbar.setVisible(image is not None)
        offered = _TOOLS_OF.get(self._kind, ("Look",))
        for name, tool in self.tools.items():
            tool.setVisible(name in offered)
        if _TOOLS[self._group.checkedId()] not in offered:
            self.tools["Look"].setChecked(True)
        pixels, title = np.empty((0, 2)), f"Camera {session.camera + 1}"
        shown = (image.path, image.page, image.crop) if image else None
        if image:
            pixels = image.pixels
            title += f", {image.name}"
            if shown != self._loaded:
                self._reader.start(image.read)
        else:
            self._reader.cancel()
            if session.numbered and session.numbered.listed is not None:
                pixels = session.numbered.listed.pixels
                (left, top), (right, bottom) = pixels.min(axis=0) - 20, pixels.max(axis=0) + 20
                self.view.set_image(np.zeros((1, 1)), (left, right, top, bottom))
            else:
                self.view.set_image(None)
                title = "Target"
        self._loaded = shown
        self.view.set_title(title)
        self._draw_axes(image)
        self._draw_anchors(image)
        self._draw_marks(pixels, dense=image is None)
        self._start_over()
        self.anchors.follow()

    @property
    def _kind(self) -> str:
        return self._session.pattern.kind if self._session.pattern else ""

    def _draw_anchors(self, image: TargetImage | None) -> None:
        while self._anchor_labels:
            self.view.plot.removeItem(self._anchor_labels.pop())
        anchors = image.anchors[:30] if image and image.anchors and self._kind == "points" else None
        self.view.set_points("anchors", anchors.pixels if anchors else [], _AXES, "+")
        for pixel, point in zip(anchors.pixels, anchors.points, strict=True) if anchors else ():
            label = pg.TextItem(point_text(point), _AXES, anchor=(0.5, 1.2), fill="#000000a0")
            label.setPos(*pixel)
            self._anchor_labels.append(label)
            self.view.plot.addItem(label, ignoreBounds=True)

    def _draw_axes(self, image: TargetImage | None) -> None:
        """Draw a flat plate's own axes; those of other targets are known once they are fitted."""
        lines, dots, fitted = np.empty((0, 2, 2)), image and image.dots, self._session.calibration
        if dots and dots.has_origin:
            origin, steps = dots.grid_at((0, 0))
            lines = segments(np.array([origin, origin]), steps, 1)
        elif image and fitted:
            fit = fitted.fits[self._session.camera]
            length = 0.1 * np.ptp(fit.marks.points, axis=0).max()
            lines = fit.camera.project(length * np.stack([np.zeros((2, 3)), np.eye(3)[:2]], axis=1))
            lines = lines if np.isfinite(lines).all() else lines[:0]
        for label, end in zip(self._labels, lines[:, 1], strict=False):
            label.setPos(*end)
        for label in self._labels:
            label.setVisible(len(lines) > 0)
        self.view.set_lines("axes", lines, _AXES)
        self.view.set_points("origin", lines[:1, 0], _AXES, "s")

    def _draw_marks(self, pixels: Doubles, dense: bool) -> None:
        session, used = self._session, np.ones(len(pixels), bool)
        lines, legend = np.empty((0, 2, 2)), ""
        part = session.calibration and session.calibration.parts[session.camera].get(session.plane)
        if session.calibration and not part:
            used, legend = ~used, "This image was left out of the fit."
        elif session.calibration and part:
            fit = session.calibration.fits[session.camera]
            used, errors = fit.used[part], fit.errors[part]
            factor = magnification(fit.rms, 0.025 * np.ptp(fit.marks.pixels, axis=0).max())
            lines = segments(pixels[used], fit.residuals[part][used], factor)
            rms = np.sqrt(np.mean(errors[used] ** 2)) if used.any() else np.nan
            legend = (
                f"Orange lines are the residuals, {factor:g} times enlarged: {rms:.2g} px RMS "
                f"here. Red crosses are rejected marks: {np.count_nonzero(~used)}."
            )
        # Among the marks of all depths, symbols would hide the residuals.
        self.view.set_points("dots", pixels[used & (not (dense and legend))], _DOT)
        self.view.set_points("rejected", pixels[~used], _REJECTED, "x")
        self.view.set_lines("residuals", lines, _RESIDUAL)
        self.legend.setText(legend)
        self.legend.setVisible(bool(legend))

    def _start_over(self) -> None:
        self._clicks = []
        self._prompt()

    def _prompt(self) -> None:
        image, tool = self._session.image, _TOOLS[self._group.checkedId()]
        self.view.set_points("clicks", self._clicks, _AXES, "+")
        text = {
            "Set origin": "Click the origin dot.",
            "Set axes": f"Click {_AXIS_CLICKS.get(self._kind, ('',) * 3)[len(self._clicks)]}.",
            "Add anchor": "Choose a point in the list, and click its dot.",
            "Remove anchor": "Click an anchor to remove it.",
            "Remove dot": "Click a dot to leave it out.",
            "Add dot": "Click a dot that was missed or is off centre.",
        }.get(tool, "")
        anchors = len(image.anchors or ()) if image else 0
        if image and self._kind == "points" and anchors < FEWEST_ANCHORS:
            self.notice.say(
                f"{text or 'Choose Add anchor.'} {anchors} of {FEWEST_ANCHORS} anchors are set; "
                "spread them over the target and its levels.",
                "info",
            )
        elif image and image.problem and tool != "Set axes":
            hint = " To click, choose Set axes." * (self._kind in _AXIS_CLICKS)
            self.notice.say(image.problem[0].upper() + image.problem[1:] + hint, "warning")
        elif image and image.dots and not image.dots.has_origin and not text:
            text = "No origin mark was found. Choose Set origin, and click it in two images."
            self.notice.say(text, "warning")
        else:
            self.notice.say(text if image else "", "info")

    def _click(self, x: float, y: float) -> None:
        image, tool = self._session.image, _TOOLS[self._group.checkedId()]
        counts = self.view.image
        if not image or counts is None or self._reader.running or self.view.value_at(x, y) is None:
            return
        if tool == "Set axes":
            self._clicks.append((x, y))
            if len(self._clicks) == 3 and self._session.pattern:
                clicks, self._clicks = self._clicks, []
                self._edit = "set axes"
                self._finder.start(image.searched(self._session.pattern, clicks))
            self._prompt()
        elif tool == "Add anchor":
            self.anchors.add((x, y))
        elif tool == "Remove anchor":
            self.anchors.remove((x, y))
        elif image.found and tool == "Remove dot":
            fewer = replace(image, found=image.found.without_nearest((x, y)), is_corrected=True)
            self._session.edit_image(fewer, "remove dot")
        elif image.dots and tool != "Look":
            self._correct(image, image.dots, tool, (x, y), counts)

    def _correct(
        self, image: TargetImage, dots: Dots, tool: str, at: tuple[float, float], counts: Array
    ) -> None:
        edits: dict[str, Callable[[], Dots]] = {
            "Set origin": lambda: dots.with_origin(at),
            "Remove dot": lambda: dots.without(at),
            "Add dot": lambda: dots.with_dot(at, counts),
        }
        if tool != "Set origin":  # An origin that came from other images should stay so.
            dots = (
                self._session.targets[self._session.camera].images[self._session.plane].dots or dots
            )
        try:
            corrected = replace(image, dots=edits[tool](), is_corrected=True)
        except TomoguiError as error:
            self.notice.say(error)
            return
        self._session.edit_image(corrected, tool.lower())

    def _take_anchors(self, image: TargetImage) -> None:
        if self._session.pattern:
            self._edit = "change the anchors"
            self.notice.say("Finding the other points…", "info")
            self._finder.start(image.searched(self._session.pattern))

    def _take_found(self, image: TargetImage) -> None:
        if self._edit == "set axes":
            if image.problem:
                self.notice.say(image.problem[0].upper() + image.problem[1:])
                return
            self.tools["Look"].setChecked(True)
            image = replace(image, is_corrected=True)
        self._session.edit_image(image, self._edit)
