"""Where the slices cut the box, and which part of it they show."""

import numpy as np
from PySide6.QtCore import QObject, Signal

from tomogui.core.arrays import Array, Doubles
from tomogui.core.grid import Grid

_NARROWEST_PANEL = 0.15
"""A thin box still gets panels of this share of its longest side."""
_FEWEST_VOXELS_IN_SIGHT = 12


class SlicePosition(QObject):
    """The crosshair, zoom and brightness that a result and its truth share. Axes are x, y, z."""

    cut_changed = Signal()
    """The crosshair has moved, so other planes are needed."""
    changed = Signal()

    def __init__(self, parent: QObject | None = None) -> None:
        super().__init__(parent)
        self.grid = Grid(x=(0, 1), y=(0, 1), z=(0, 1), voxel=1)
        self.index = np.zeros(3, int)
        """The voxel under the crosshair."""
        self.brightness = self.zoom = 1.0
        self.fit()

    @property
    def crosshair(self) -> Doubles:
        """The centre of the voxel under the crosshair, in mm."""
        return self.grid.to_world(self.index)

    @property
    def span(self) -> Doubles:
        """The millimetres in sight along each axis."""
        sides = np.array(self.grid.size) * self.grid.voxel
        return np.asarray(np.maximum(sides, _NARROWEST_PANEL * sides.max()) / self.zoom)

    def set_grid(self, grid: Grid) -> None:
        """Turn to a box. A new one is shown whole, with the crosshair at its centre."""
        if grid != self.grid:
            self.grid, self.index = grid, np.array(grid.size) // 2
            self.fit()
            self.cut_changed.emit()

    def move_to(self, point: Array) -> None:
        """Put the crosshair on the voxel that is nearest to a point in mm."""
        index = np.clip(np.rint(self.grid.to_voxels(point)), 0, np.array(self.grid.size) - 1)
        if (index != self.index).any():
            self.index = index.astype(int)
            # Keeps the two other panels on the spot that was chosen in the third.
            hidden = np.abs(self.crosshair - self.centre) > self.span / 2
            self.look_at(np.where(hidden, self.crosshair, self.centre))
            self.cut_changed.emit()

    def look_at(self, centre: Array) -> None:
        """Shift the view, as far as the box reaches."""
        middle = self.grid.low + np.array(self.grid.size) * self.grid.voxel / 2
        slack = np.maximum(middle - self.grid.low - self.span / 2, 0)
        self.centre: Doubles = np.clip(centre, middle - slack, middle + slack)
        self.changed.emit()

    def zoom_about(self, point: Array, factor: float) -> None:
        """Zoom, while a point in mm stays where it is on the screen."""
        most = max(max(self.grid.size) / _FEWEST_VOXELS_IN_SIGHT, 1)
        before, self.zoom = self.zoom, min(max(self.zoom * factor, 1.0), most)
        self.look_at(point + (self.centre - point) * before / self.zoom)

    def set_brightness(self, brightness: float) -> None:
        """Divide the top of the colour bar by this."""
        self.brightness = brightness
        self.changed.emit()

    def fit(self) -> None:
        """Show the whole box."""
        self.zoom = 1.0
        self.look_at(self.grid.low)
