"""The pictures of the Cameras page."""

import numpy as np
import pyqtgraph as pg
from PySide6.QtGui import QShowEvent

from tomogui.cameras.geometry import box_edges
from tomogui.gui.cameras.overview import Overview, Sighting
from tomogui.gui.kit.image_view import ImageView
from tomogui.gui.kit.page import scrolling
from tomogui.gui.kit.scene import SceneView
from tomogui.gui.kit.widgets import Hinted, Tiles, holder

NO_CAMERAS = (
    "No cameras yet. Add or drop calibration files, open an OpenPTV or OpenLPT project, or lay "
    "out a rig. With images of a target, start at Calibrate."
)


class RigView(SceneView):
    """The cameras around the box."""

    def __init__(self) -> None:
        super().__init__("Rig (distances not to scale)", NO_CAMERAS)

    def show_rig(self, overview: Overview, chosen: int) -> None:
        """Draw the box and the cameras, with one of them picked out."""
        self.clear()
        if overview.grid:
            self.set_lines("box", box_edges(overview.grid), "#ffb020", 1.6)
        glyphs = {i: s.glyph for i, s in enumerate(overview.sightings) if s.glyph is not None}
        if not glyphs:
            self.show_hint("No camera faces the box yet." if overview.sightings else NO_CAMERAS)
            return
        self.set_lines("lines of sight", [glyph[0] for glyph in glyphs.values()], "muted", 0.6)
        for index, glyph in glyphs.items():
            color, width = (0, 2.2) if index == chosen else ("text", 1.2)
            self.set_lines(f"camera {index + 1}", glyph[1:], color, width)
        tops = [max(glyph[1:, 0], key=lambda point: point[1]) for glyph in glyphs.values()]
        self.set_labels("numbers", tops, [str(index + 1) for index in glyphs])


class OutlineView(ImageView):
    """One camera's image under the outline of the box."""

    def __init__(self) -> None:
        hint = "The box's outline will show here, on the camera's image."
        super().__init__("The box on the image", hint=hint, color_bar=False)
        self._bounds = pg.PlotCurveItem(pen=None)
        self.plot.addItem(self._bounds)

    def show_sighting(self, index: int, sighting: Sighting | None) -> None:
        """Draw the image, or a blank sensor while there are no images."""
        self.set_title("The box on the image" if sighting is None else f"Camera {index + 1}")
        size = sighting.camera.size if sighting and sighting.camera else None
        if sighting is None or size is None:
            self.set_image(None)
            if sighting:
                self.show_hint(sighting.error or "Choose this camera's files under Images.")
            return
        if sighting.image is None:
            self.set_title(f"Camera {index + 1} (no images yet)")
            self.set_image(np.zeros((2, 2)), (-0.5, size[0] - 0.5, -0.5, size[1] - 0.5))
        else:
            self.set_image(sighting.image)
        self.set_lines("box", [] if sighting.outline is None else sighting.outline)
        # Keep the outline in sight, unless it is so far out that the image would vanish.
        ends = np.zeros((0, 2)) if sighting.outline is None else sighting.outline.reshape(-1, 2)
        ends = np.clip(ends[np.isfinite(ends).all(axis=1)], np.negative(size), np.multiply(size, 2))
        self._bounds.setData(*ends.T)


class OutlineGrid(Hinted):
    """Every camera's `OutlineView`, drawn only while it is in sight."""

    def __init__(self) -> None:
        self._grid = Tiles()
        super().__init__(scrolling(holder(self._grid)), NO_CAMERAS)
        self.views: list[OutlineView] = []
        self._sightings: list[Sighting] = []

    def show_sightings(self, sightings: list[Sighting]) -> None:
        """Show these cameras."""
        self._sightings = sightings
        if not self.isVisible():
            return
        self.show_hint("" if sightings else NO_CAMERAS)
        self.views += [OutlineView() for _ in range(len(sightings) - len(self.views))]
        self._grid.arrange(self.views, len(sightings), most_columns=3)
        for index, sighting in enumerate(sightings):
            self.views[index].setMinimumHeight(200)
            self.views[index].show_sighting(index, sighting)

    def showEvent(self, event: QShowEvent) -> None:
        super().showEvent(event)
        self.show_sightings(self._sightings)
