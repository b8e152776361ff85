"""What a camera recorded, what it would see of the result, and the difference."""

from functools import partial

from PySide6.QtGui import QShowEvent

from tomogui.core.arrays import Doubles, Floats
from tomogui.gui.kit.image_view import ImageView, auto_levels
from tomogui.gui.kit.task import Work
from tomogui.gui.kit.widgets import Choice, Hinted, Label, column, holder, row
from tomogui.gui.reconstruct.view import ResultView
from tomogui.workflows.reconstruction.solved_frame import SolvedFrame

_NO_IMAGES = "A result file holds no images. Run the frame to compare it with its recording."
_AXIS_DIGITS = 7
_BAR_PIXELS = 17

_Prepared = tuple[Floats, Floats, Floats, float, float] | None


class CameraImages(ResultView):
    """Three images of one camera, which zoom together and share one scale of counts."""

    def __init__(self) -> None:
        super().__init__()
        self.camera = Choice(["1"], "Camera")
        self._panes = row(spacing=8)
        self.recorded: ImageView
        self.reprojected: ImageView
        self.residual: ImageView
        words = Label("The residual is recorded minus re-projected. Scroll to zoom.", "muted")
        self._body = Hinted(holder(self._panes))
        head = row("Camera", self.camera, words, None)
        self.setLayout(column(head, self._body, spacing=6, grow=[self._body]))
        self.camera.currentIndexChanged.connect(self.redraw)

    def set_result(self, result: SolvedFrame | None, truth: Doubles | None, hint: str) -> None:
        if result and result.recorded:
            self.camera.offer({number: str(number + 1) for number in range(len(result.recorded))})
        super().set_result(result, truth, hint)

    def showEvent(self, event: QShowEvent) -> None:
        if not self._panes.count():
            self._add_panes()
        super().showEvent(event)

    def prepare(self, result: SolvedFrame) -> Work:
        return partial(_compare, result, self.camera.currentIndex())

    def present(self, prepared: _Prepared) -> None:
        self.show_hint("" if prepared else _NO_IMAGES)
        if prepared:
            recorded, reprojected, residual, top, worst = prepared
            if recorded is not self.recorded.image:
                self.recorded.set_image(recorded, levels=(0, top))
            self.reprojected.set_image(reprojected, levels=(0, top))
            self.residual.set_image(residual, levels=(-worst, worst))
            if self.recorded.bar.levels() != self.reprojected.bar.levels():
                self.recorded.set_levels(self.reprojected.bar.levels())

    def show_hint(self, hint: object) -> None:
        self._body.show_hint(hint)
        self.camera.setEnabled(not hint)

    def _add_panes(self) -> None:
        """Left until the view is first shown, since building them would hold up the page."""
        self.recorded = ImageView("Recorded", color_bar=False)
        self.reprojected = ImageView("Re-projected", y_label="")
        self.residual = ImageView("Residual", y_label="", color_map="diverging")
        digit = self.fontMetrics().horizontalAdvance("0")
        for follower in (self.reprojected, self.residual):
            follower.plot.hideAxis("left")
            follower.bar.axis.setWidth(_AXIS_DIGITS * digit)
            follower.follow(self.recorded)
        # Its axis takes the room of the others' colour bars, so that all three have one scale.
        self.recorded.plot.getAxis("left").setWidth(_AXIS_DIGITS * digit + _BAR_PIXELS)
        self.reprojected.levels_changed.connect(lambda *ends: self.recorded.set_levels(ends))
        for pane in (self.recorded, self.reprojected, self.residual):
            self._panes.addWidget(pane, 1)


def _compare(result: SolvedFrame, camera: int) -> _Prepared:
    if camera >= min(len(result.recorded), len(result.reprojected)):
        return None
    recorded, reprojected = result.recorded[camera], result.reprojected[camera]
    residual, top = recorded - reprojected, max(auto_levels(recorded)[1], 1e-9)
    return recorded, reprojected, residual, top, max(auto_levels(residual, True)[1], top / 10)
