"""The solids over each camera's image, and in three slices through the box."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from PySide6.QtCore import Signal
from PySide6.QtWidgets import QGridLayout, QTabWidget

from tomogui.batch.numbering import series_files
from tomogui.cameras.geometry import triangulate
from tomogui.core.arrays import Array, Doubles
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step
from tomogui.experiment.loading import Experiment
from tomogui.formats.frame_file import read_particles
from tomogui.gui.kit.image_view import ImageView
from tomogui.gui.kit.widgets import Label, Tiles, holder
from tomogui.workflows.solids.placing import SLICES, covering, describe_coverage, outline

_SLAB = 0.08  # of the box, to either side of a slice, in which particles are drawn
_MOST_PARTICLES = 4000
_MOST_DISPARITY = 15.0  # pixels, by which two clicks on one mark may disagree
_LEGEND = "The colour counts the cameras that see a place past the bodies. Solids are slate blue."
_CHOSEN, _OTHER, _PICKED = "#ffb020", "#4fc3ff", "#ff4fd8"


@dataclass(frozen=True, eq=False)
class SolidPictures:
    """All that the views show."""

    experiment: Experiment
    images: list[Array]
    outlines: list[list[Doubles]]
    """For each camera, those of each solid."""
    through: Doubles
    counts: list[Doubles]
    particles: Doubles
    summary: str


def picturing_solids(
    experiment: Experiment, frame: int, through: Array | None, results: Path | None
) -> Job[SolidPictures]:
    """Draw the slices `through` a point, or the box's middle, with the particles of a result."""
    grid, seen = experiment.grid, (yield from covering(experiment))
    point = (grid.low + grid.high) / 2 if through is None else np.clip(through, grid.low, grid.high)
    outlines = []
    for camera in experiment.cameras:
        yield Step("Outlining the solids")
        outlines.append([outline(solid, camera, grid) for solid in experiment.solids])
    particles = np.zeros((0, 3))
    with suppress(TomoguiError):  # Results are a help here, and no need.
        if files := results and series_files(results, "frame"):
            particles = read_particles(files.get(frame) or files[min(files)])[0][:, :3]
    counts = [seen.slice(axes, point[axes[2]]) for axes in SLICES]
    images, summary = experiment.read_frame(frame), describe_coverage(seen.lattice()[1])
    return SolidPictures(experiment, images, outlines, point, counts, particles, summary)


class SolidViews(QTabWidget):
    """A click on a slice is a point, and so are two clicks on one mark in two cameras."""

    picked = Signal(object, int)
    """A point in mm, and the slice that it was picked in, or −1."""
    hinted = Signal(str)

    def __init__(self) -> None:
        super().__init__()
        self.is_picking = False
        self._shown: SolidPictures | None = None
        self._half: tuple[int, tuple[float, float]] | None = None
        self.images: list[ImageView] = []
        self.slices = [
            ImageView(
                "",
                *(f"{'xyz'[axis]} (mm)" for axis in axes[:2]),
                value_label="cameras",
                color_map="inferno",
                y_up=True,
            )
            for axes in SLICES
        ]
        self._image_grid, slice_grid = Tiles(), QGridLayout()
        for index, view in enumerate(self.slices):
            slice_grid.addWidget(view, *((0, 0), (1, 0), (0, 1))[index])
            view.clicked.connect(partial(self._pick_in_slice, index))
        slice_grid.addWidget(Label(_LEGEND, "muted", wrap=True), 1, 1)
        for grid, title in ((self._image_grid, "On the images"), (slice_grid, "Cameras that see")):
            grid.setContentsMargins(0, 6, 0, 0)
            self.addTab(holder(grid), title)

    def make_room(self, count: int) -> None:
        """Have a view for so many cameras. Building and drawing them at once would be a stall."""
        for index in range(len(self.images), count):
            self.images.append(ImageView(f"Camera {index + 1}", color_bar=False))
            self.images[-1].clicked.connect(partial(self._pick_in_image, index))
        self._image_grid.arrange(self.images, count)

    def show_pictures(self, shown: SolidPictures) -> None:
        """Draw all anew."""
        self._shown, grid, count = shown, shown.experiment.grid, len(shown.images)
        self.make_room(count)
        for index, view in enumerate(self.images):
            view.set_image(shown.images[index] if index < count else None)
        for view, axes, counts in zip(self.slices, SLICES, shown.counts, strict=True):
            (across, up, normal), place = axes, shown.through[axes[2]]
            view.set_title(f"{'xyz'[normal]} = {place:.4g} mm")
            extent = grid.low[across], grid.high[across], grid.low[up], grid.high[up]
            view.set_image(counts, extent, (0, count))
            reach = _SLAB * (grid.high - grid.low)[normal]
            near = shown.particles[abs(shown.particles[:, normal] - place) < reach]
            dots = near[:_MOST_PARTICLES, None, [across, up]]
            ticks = 0.003 * (grid.high - grid.low).max() * np.array([[-1, 0], [1, 0]])
            view.set_lines("particles", dots + ticks, "#10131a")

    def choose(self, chosen: int) -> None:
        """Draw the solids' outlines, with that of one picked out."""
        for view, outlines in zip(
            self.images, self._shown.outlines if self._shown else (), strict=False
        ):
            others = [each for index, each in enumerate(outlines) if index != chosen]
            view.set_lines("others", np.concatenate([np.zeros((0, 2, 2)), *others]), _OTHER)
            view.set_lines("chosen", outlines[chosen : chosen + 1], _CHOSEN)

    def mark(self, points: list[Doubles]) -> None:
        """Show the points that are picked so far."""
        self._half, places = None, np.reshape(points, (-1, 3))
        for view, axes in zip(self.slices, SLICES, strict=True):
            view.set_points("picked", places[:, axes[:2]], _PICKED, "+")
        cameras = self._shown.experiment.cameras if self._shown else ()
        for view, camera in zip(self.images, cameras, strict=False):
            view.set_points("picked", camera.project(places), _PICKED, "+")
            view.remove("half")

    def _pick_in_slice(self, index: int, across: float, up: float) -> None:
        if self.is_picking and self._shown:
            point = self._shown.through.copy()
            point[list(SLICES[index][:2])] = across, up
            self.picked.emit(point, index)

    def _pick_in_image(self, index: int, column: float, row: float) -> None:
        if not (self.is_picking and self._shown):
            return
        if self._half is None or self._half[0] == index:
            self._half = index, (column, row)
            self.images[index].set_points("half", [(column, row)], _PICKED)
            self.hinted.emit("Now click the same mark in another camera.")
            return
        other, pixel = self._half
        cameras = [self._shown.experiment.cameras[each] for each in (other, index)]
        points, misses = triangulate(
            cameras, np.array([[pixel, (column, row)]]), self._shown.through
        )
        if np.abs(misses).max() < _MOST_DISPARITY:
            self.picked.emit(points[0], -1)
        else:
            self.hinted.emit("Those two clicks show different places. Click the same mark again.")
