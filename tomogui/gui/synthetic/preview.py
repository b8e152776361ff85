"""The camera images of a scene, redrawn as its settings change."""

from collections.abc import Sequence
from functools import partial

from PySide6.QtCore import Signal
from PySide6.QtWidgets import QWidget

from tomogui.cameras.geometry import box_edges
from tomogui.core.errors import TomoguiError
from tomogui.gui.kit.image_view import ImageView
from tomogui.gui.kit.task import Task
from tomogui.gui.kit.widgets import Choice, Hinted, Label, Notice, Tiles, column, holder, row
from tomogui.synthetic.preview import FirstImages, previewing
from tomogui.synthetic.scene import SyntheticScene
from tomogui.synthetic.settings import SceneSettings
from tomogui.workflows.solids.placing import outline

_AT_ONCE = 4
EMPTY_VIEWS = (partial(ImageView, ""),) * _AT_ONCE


class ScenePreview(QWidget):
    """Up to four cameras at a time, each with the outline of the box."""

    refused = Signal(object)
    """A `TomoguiError` that names the setting at fault."""

    def __init__(self, views: Sequence[ImageView]) -> None:
        super().__init__()
        self.shown: FirstImages | None = None
        self.summary = Label(role="muted", wrap=True)
        self.notice = Notice()
        self.group = Choice(name="Cameras on show")
        self.group.hide()
        self.views = views
        grid = Tiles()
        self.body = Hinted(holder(grid), "Drawing the preview…")
        grid.arrange(views, _AT_ONCE)
        for view in views[1:]:
            view.follow(views[0])
        head = row(self.summary, self.group, grow=[self.summary])
        self.setLayout(column(head, self.notice, self.body, grow=[self.body]))
        self.task = Task(self)
        self.task.finished.connect(self._take)
        self.task.failed.connect(self._fail)
        self.group.activated.connect(self._draw)

    def show_scene(self, settings: SceneSettings) -> None:
        """Draw these settings, dropping any preview that is under way."""
        self.task.start(lambda: previewing(SyntheticScene(settings)))

    def show_hint(self, hint: object) -> None:
        """Say why there is no preview."""
        self.task.cancel()
        self.shown = None
        self.summary.clear()
        self.notice.clear()
        self.group.hide()
        self.body.show_hint(hint)

    def _fail(self, error: TomoguiError) -> None:
        self.show_hint(error)
        if error.field:
            self.refused.emit(error)

    def _take(self, preview: FirstImages) -> None:
        self.shown, count = preview, len(preview.images)
        self.summary.setText(preview.summary())
        self.notice.say("\n".join(preview.warnings()), "warning")
        starts = range(0, count, _AT_ONCE)
        self.group.offer({k: _group_title(k + 1, min(k + _AT_ONCE, count)) for k in starts})
        self.group.setVisible(len(starts) > 1)
        self.body.show_hint("")
        self._draw()

    def _draw(self) -> None:
        if self.shown is None:
            return
        scene, images = self.shown.scene, self.shown.images
        grid, solid = scene.grid, scene.solid
        for index, view in enumerate(self.views, _AT_ONCE * self.group.currentIndex()):
            view.setVisible(index < len(images))
            if index < len(images):
                camera = scene.cameras[index]
                view.set_title(f"Camera {index + 1}")
                view.set_image(images[index])
                view.set_lines("box", camera.project(box_edges(grid)))
                view.set_lines("solid", outline(solid, camera, grid) if solid else (), "#4fc3ff")


def _group_title(first: int, last: int) -> str:
    return f"Cameras {first}–{last}" if last > first else f"Camera {first}"
