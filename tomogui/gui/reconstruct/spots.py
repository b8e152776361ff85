"""Each camera's learnt spot, its optical transfer function (OTF), at places across the volume."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.gui.kit.image_view import ImageView
from tomogui.gui.kit.task import Work
from tomogui.gui.kit.widgets import Choice, Hinted, Label, column, holder, row
from tomogui.gui.reconstruct.view import ResultView
from tomogui.workflows.reconstruction.solved_frame import SolvedFrame

_NO_SPOTS = "This result has no learnt spots. The solver auto learns them from the particles."
_SHARES = (0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95)
_ZOOM = 4


class _Mosaic(NamedTuple):
    image: Doubles
    side: int
    """Of one spot's tile, in pixels."""
    axis: str
    places: Doubles
    cameras: list[int]


class SpotsView(ResultView):
    """A row of spots for each camera, along a line through the middle of the box."""

    def __init__(self) -> None:
        super().__init__()
        self.axis = Choice("zxy", "Along")
        self._pane = row()
        self._body = Hinted(holder(self._pane))
        self.words = Label(role="muted")
        head = row("Along", self.axis, self.words, None)
        self.setLayout(column(head, self._body, spacing=6, grow=[self._body]))
        self.axis.activated.connect(self.redraw)

    @cached_property
    def figure(self) -> ImageView:
        """Built when it is first needed, which would otherwise hold up the page."""
        made = ImageView(
            "Learnt spots (OTF)", "", "", value_label="share of the light", color_map="inferno"
        )
        self._pane.addWidget(made)
        return made

    def prepare(self, result: SolvedFrame) -> Work:
        return partial(_mosaic, result, self.axis.currentText())

    def present(self, prepared: _Mosaic | None) -> None:
        if prepared is None:
            self.show_hint(_NO_SPOTS)
            return
        self._body.show_hint("")
        image, side, axis, places, cameras = prepared
        extent = (0, image.shape[1] / _ZOOM, 0, len(image) / _ZOOM)
        self.figure.set_labels(f"{axis} of the particle, in mm", "camera")
        self.figure.set_image(image, extent, (0, float(np.nanmax(image))))
        for name, texts in (("bottom", [f"{mm:.3g}" for mm in places]), ("left", cameras)):
            ticks = [((n + 0.5) * side, str(text)) for n, text in enumerate(texts)]
            self.figure.plot.getAxis(name).setTicks([ticks, []])
        self.words.setText(f"through the middle of the box. Each tile is {side} × {side} pixels.")

    def show_hint(self, hint: object) -> None:
        self._body.show_hint(hint)
        self.words.clear()


def _mosaic(result: SolvedFrame, axis: str) -> _Mosaic | None:
    if (optics := result.optics) is None:
        return None
    grid, along = result.grid, "xyz".index(axis)
    points = np.tile((grid.low + grid.high) / 2, (len(_SHARES), 1))
    points[:, along] += (np.array(_SHARES) - 0.5) * (grid.high - grid.low)[along]
    spots = [[optics.spot_at(c, at, _ZOOM) for at in points] for c in range(len(optics.spots))]
    size = max(len(own[0]) for own in spots)
    tiles = np.array([[np.pad(spot, (size - len(spot)) // 2) for spot in own] for own in spots])
    tiles[:, :, 0] = tiles[:, :, :, 0] = np.nan  # A thin line between them.
    image = tiles.swapaxes(1, 2).reshape(len(spots) * size, -1)
    measured = result.measured.get("cameras", [])
    lit = [number for number, each in enumerate(measured, 1) if each["brightness"]]
    cameras = lit if len(lit) == len(spots) else list(range(1, len(spots) + 1))
    return _Mosaic(image, size // _ZOOM, axis, points[:, along].round(9), cameras)
