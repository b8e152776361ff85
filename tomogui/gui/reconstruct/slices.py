"""The slices of a result, beside those of its truth or of another run, on one colour scale."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QSlider

from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job
from tomogui.core.volume import SparseVolume
from tomogui.formats.tables import write_table
from tomogui.gui.kit.fields import FlagField, NumberField
from tomogui.gui.kit.figure import Figure
from tomogui.gui.kit.task import Work
from tomogui.gui.kit.widgets import Choice, column, holder, row, set_tip
from tomogui.gui.reconstruct.planes import PANELS, Planes, cut_planes
from tomogui.gui.reconstruct.runs import ListedRun, differences
from tomogui.gui.reconstruct.slice_area import SliceArea
from tomogui.gui.reconstruct.view import ResultView
from tomogui.gui.reconstruct.viewpoint import SlicePosition
from tomogui.workflows.reconstruction.solved_frame import SolvedFrame

_NOTHING, _TRUTH = "Alone", "Truth"
_USUAL_SLAB = 15
_BRIGHTNESS_STEPS_PER_DECADE = 20

_Other = tuple[object, object, Planes]
"""The truth or the result that stands beside, how it was cut, and its planes."""


class SliceFigure(Figure):
    """The three slices of one volume."""

    def __init__(self, title: str, viewpoint: SlicePosition) -> None:
        self.slices = SliceArea(viewpoint)
        super().__init__(self.slices, title, "No result yet.")
        self.slices.hovered.connect(self.readout.setText)
        set_tip(self.title, "Click to move the crosshair, scroll to zoom, right-drag to shift.")

    def set_planes(self, planes: Planes) -> None:
        """Show these planes."""
        self.slices.set_planes(planes)
        if self.is_empty:
            self.show_hint("")

    def fit(self) -> None:
        self.slices.viewpoint.fit()

    def _table_writer(self) -> Callable[[Path], None]:
        assert self.slices.planes
        return partial(_write_lit_voxels, self.slices.planes)


def _write_lit_voxels(planes: Planes, path: Path) -> None:
    rows: list[list[object]] = []
    for axis, (across, up) in PANELS.items():
        lit = np.nonzero(planes.images[axis])
        voxels = np.tile(planes.index, (len(lit[0]), 1))
        voxels[:, up], voxels[:, across] = lit
        points, name = planes.grid.to_world(voxels).round(9), "xyz"[across] + "xyz"[up]
        values = planes.images[axis][lit]
        rows += [[name, *point, value] for point, value in zip(points, values, strict=True)]
    write_table(path, ["slice", "x (mm)", "y (mm)", "z (mm)", "intensity"], rows)


class Slices(ResultView):
    """Linked orthogonal slices, drawn from the sparse volume."""

    def __init__(self) -> None:
        super().__init__()
        self.viewpoint = SlicePosition(self)
        self.figure = SliceFigure("Reconstruction", self.viewpoint)
        self.other_figure = SliceFigure("Truth", self.viewpoint)
        self.other_figure.hide()
        self._other: _Other | None = None
        self._runs: Sequence[ListedRun] = ()
        self._current: ListedRun | None = None
        self._wanted: ListedRun | str = _TRUTH
        self._offered: list[ListedRun | str] = []
        self.position = [NumberField() for _ in "xyz"]
        for name, field in zip("xyz", self.position, strict=True):
            field.setAccessibleName(f"Crosshair {name}")
            set_tip(field, f"The crosshair's {name}, in mm.")
            field.setMaximumWidth(64)
            field.edited.connect(self._position_typed)
        self.slab = FlagField("Slab maximum")
        self.slab.setChecked(True)
        set_tip(self.slab, "Show the brightest of several planes around each slice.")
        self.thickness = NumberField(_USUAL_SLAB, whole=True)
        self.thickness.setFixedWidth(44)
        self.thickness.setAccessibleName("Thickness of the slab")
        self.brightness = QSlider(Qt.Orientation.Horizontal)
        self.brightness.setRange(-20, 40)
        self.brightness.setAccessibleName("Brightness")
        self.brightness.setMaximumWidth(110)
        self.beside = Choice(name="Beside the result")
        self.beside.setFixedWidth(84)
        self.beside.view().setMinimumWidth(260)
        self.beside.hide()
        set_tip(self.beside, "Show the truth or another run beside the result.")
        x, y, z = self.position
        crosshair = row("x", x, "y", y, "z", z, "mm", spacing=4)
        slab = row(self.slab, self.thickness, "voxels", spacing=4)
        light = row("Brightness", self.brightness)
        self._tools = holder(row(crosshair, None, slab, None, light, self.beside, spacing=10))
        figures = row(self.figure, self.other_figure, spacing=8)
        self.setLayout(column(self._tools, figures, spacing=6, grow=[figures]))
        self.viewpoint.cut_changed.connect(self._cut_moved)
        self.slab.toggled.connect(self.thickness.setEnabled)
        self.brightness.valueChanged.connect(self._brighten)
        for control in (self.slab, self.thickness):
            control.edited.connect(self.redraw)
        self.beside.activated.connect(self._choose_other)

    def set_runs(self, runs: Sequence[ListedRun], current: ListedRun | None) -> None:
        """Offer the other runs. Call `set_result` afterwards."""
        self._runs, self._current = runs, current

    def set_result(self, result: SolvedFrame | None, truth: Doubles | None, hint: str) -> None:
        self.result, self.truth = result, truth
        if result:
            self.viewpoint.set_grid(result.grid)
        self._offer_others()
        super().set_result(result, truth, hint)

    def prepare(self, result: SolvedFrame) -> Work:
        index, thickness = tuple(self.viewpoint.index.tolist()), 1
        with suppress(TomoguiError):
            thickness = max(self.thickness.value() or 1, 1) if self.slab.isChecked() else 1
        other, known, point = self._chosen(), self._other, self.viewpoint.crosshair
        source = (
            other.result
            if isinstance(other, ListedRun)
            else self.truth
            if other == _TRUTH
            else None
        )
        cut = (result.grid, index, thickness)

        def draw() -> Job[tuple[Planes, _Other | None]]:
            planes = yield from cut_planes(result.sparse, index, thickness)
            if source is None:
                return planes, None
            if known and known[0] is source and known[1] == cut:
                return planes, known
            volume = (
                source.sparse
                if isinstance(source, SolvedFrame)
                else SparseVolume.of_particles(result.grid, source)
            )
            own_index = tuple(np.rint(volume.grid.to_voxels(point)).astype(int).tolist())
            return planes, (source, cut, (yield from cut_planes(volume, own_index, thickness)))

        return draw()

    def present(self, prepared: tuple[Planes, _Other | None]) -> None:
        planes, self._other = prepared
        other, titles = self._chosen(), ["Reconstruction", _TRUTH]
        if self._other:
            top = max(planes.top, self._other[2].top)
            planes = replace(planes, top=top)
            self.other_figure.set_planes(replace(self._other[2], top=top))
        if isinstance(other, ListedRun) and self._current:
            pair = zip((self._current, other), differences(self._current, other), strict=True)
            titles = [f"Run {self._runs.index(run) + 1}: {words}" for run, words in pair]
        self.figure.set_planes(planes)
        self.figure.set_title(titles[0])
        self.other_figure.set_title(titles[1])
        self.other_figure.setVisible(self._other is not None)
        self._tools.setEnabled(True)

    def _chosen(self) -> ListedRun | str:
        return self._wanted if self._wanted in self._offered else _NOTHING

    def _offer_others(self) -> None:
        runs = [run for run in self._runs if run is not self._current and run.result]
        self._offered = [_NOTHING, *[_TRUTH] * (self.truth is not None), *runs]
        names = [
            each if isinstance(each, str) else f"Run {self._runs.index(each) + 1}  {each.label}"
            for each in self._offered
        ]
        self.beside.offer(dict(enumerate(names)))
        self.beside.setCurrentIndex(self._offered.index(self._chosen()))
        self.beside.setVisible(len(names) > 1)

    def _choose_other(self, index: int) -> None:
        self._wanted = self._offered[index]
        self.redraw()

    def show_hint(self, hint: object) -> None:
        self.figure.show_hint(hint)
        self.other_figure.hide()
        self._tools.setEnabled(self.result is not None)

    def _cut_moved(self) -> None:
        self._show_position()
        self.redraw()

    def _show_position(self) -> None:
        for field, millimetres in zip(self.position, self.viewpoint.crosshair, strict=True):
            field.set_value(float(f"{round(millimetres, 9):.6g}"))

    def _position_typed(self) -> None:
        with suppress(TomoguiError):
            typed = [field.value() for field in self.position]
            if None not in typed:
                self.viewpoint.move_to(np.array(typed))
            self._show_position()

    def _brighten(self, steps: int) -> None:
        self.viewpoint.set_brightness(10 ** (steps / _BRIGHTNESS_STEPS_PER_DECADE))
