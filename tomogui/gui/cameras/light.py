"""Where the light is, and the box that follows it."""

from PySide6.QtWidgets import QWidget

from tomogui.gui.document import Document
from tomogui.gui.kit.plot import Curve, LinePlot
from tomogui.gui.kit.run_bar import RunBar
from tomogui.gui.kit.task import Work
from tomogui.gui.kit.widgets import button, column
from tomogui.workflows.reconstruction.light import Light, finding_light

_HINT = (
    "Press Find the light, below, to plot one frame's particles against z, in and beyond the box."
)
_NOTHING = "Too few particles were found to tell. Self-calibrate the cameras, or check the images."


class LightView(QWidget):
    """The plot of particles against z. Its box is used only at the user's word."""

    def __init__(self, document: Document) -> None:
        super().__init__()
        self._document, self._recording = document, ""
        self.light: Light | None = None
        self.plot = LinePlot("Where the light is", hint=_HINT)
        self.bar = RunBar("Find the light", self._prepare)
        self.use = button("Use this box", self._use, symbol="cube")
        self.bar.buttons.addWidget(self.use)
        self.setLayout(column(self.plot, self.bar, margin=4, grow=[self.plot]))
        self.bar.task.finished.connect(self._take)
        document.replaced.connect(lambda: self._take(None))
        document.loaded.connect(self._draw)
        self._draw()

    def _prepare(self) -> Work:
        self._recording = self._document.recording_name
        return finding_light(self._document.require(), self._document.frame)

    def _take(self, light: Light | None) -> None:
        self.light = light if light and light.follows_particles else None
        if self.light:
            sides = (
                "{} = {:g} to {:g}".format(axis, *getattr(self.light.box, axis)) for axis in "xyz"
            )
            self.bar.notice.say(f"Suggested box: {', '.join(sides)} mm.", "info")
        elif light:
            self.bar.warn(_NOTHING)
        self._draw()

    def _draw(self) -> None:
        if self._recording != self._document.recording_name:
            self.light = None
        self.bar.set_missing(self._document.missing())
        self.use.setEnabled(self.light is not None)
        if self.light is None:
            self.plot.clear()
            return
        self.plot.set_chart(self.light.chart())
        if experiment := self._document.experiment:
            (low, high), top = experiment.grid.z, 1.05 * self.light.counts.max()
            present = Curve("Present box", [low, low, high, high], [0, top, top, 0], color="muted")
            self.plot.set_series([*self.plot.series, present])

    def _use(self) -> None:
        if self.light:
            faces = {f"volume.{axis}": getattr(self.light.box, axis) for axis in "xyz"}
            self._document.edit("fit the box to the light", faces)
