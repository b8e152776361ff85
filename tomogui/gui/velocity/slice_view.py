"""Vectors over one coloured slice of a field."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from PySide6.QtCore import QSignalBlocker
from PySide6.QtGui import QPainter
from PySide6.QtWidgets import QWidget

from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError
from tomogui.gui.kit.fields import FlagField, NumberField
from tomogui.gui.kit.image_view import ImageView
from tomogui.gui.kit.player import index_slider
from tomogui.gui.kit.task import Task
from tomogui.gui.kit.widgets import Choice, Label, column, row, set_tip
from tomogui.gui.velocity.arrow_key import FILLED_COLOR, ArrowKey
from tomogui.rendering.scene import color_table
from tomogui.velocity.field import QUANTITIES, VelocityField
from tomogui.workflows.pictures.scenes import SIGNED

# The axes across, up and through each plane, as x = 0, y = 1, z = 2.
_PLANES = {"x–y": (0, 1, 2), "x–z": (0, 2, 1), "z–y": (2, 1, 0)}
_MOST_ARROWS_ACROSS = 34


@dataclass(frozen=True, eq=False)
class _Colouring:
    field: VelocityField
    name: str
    values: Doubles
    levels: tuple[float, float]
    fast: float
    """A speed that few vectors exceed."""


def _colouring(field: VelocityField, name: str) -> _Colouring:
    values = field.quantity(name)
    known, speeds = values[np.isfinite(values)], field.quantity("speed")[field.valid]
    high = float(np.percentile(np.abs(known), 99)) if known.size else 1.0
    levels = (-high if name in SIGNED else 0.0, high)
    fast = float(np.percentile(speeds, 95)) if speeds.size else 0.0
    return _Colouring(field, name, values, levels, fast or 1.0)


def arrow_segments(centres: Doubles, vectors: Doubles) -> Doubles:
    """Return (3 N, 2, 2): the shafts of arrows centred on (N, 2) points, then their barbs."""
    tips, across = centres + vectors / 2, vectors[:, ::-1] * (1, -1)
    tails = [tips - vectors, *(tips - 0.32 * vectors + side * across for side in (0.15, -0.15))]
    return np.concatenate([np.stack([tail, tips], axis=1) for tail in tails])


class SliceView(QWidget):
    """Colours and arrow lengths keep their scale from one field of a sequence to the next."""

    def __init__(self, hint: str) -> None:
        super().__init__()
        self.field: VelocityField | None = None
        self.caption = ""
        """Names the instant, in the title."""
        self._shown: _Colouring | None = None
        self._scale: _Colouring | None = None
        self.image = ImageView("", hint=hint, y_up=True)
        self.image.view.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform)
        self.quantity, self.plane = Choice(name="Colour"), Choice(_PLANES, "Plane")
        self.layer = index_slider()
        self.arrows = FlagField("Arrows")
        self.arrows.setChecked(True)
        self.arrow_scale = NumberField(1.0, "1")
        self.arrow_scale.setFixedWidth(44)
        set_tip(self.arrow_scale, "The arrows' length, relative to the usual.")
        self.key = ArrowKey(self.image.plot)
        self.arrow_scale.setAccessibleName("Arrow scale")
        self.layer.setAccessibleName("Slice")
        self._layer_label = Label(role="muted")
        self._layer_label.setMinimumWidth(self.fontMetrics().horizontalAdvance("z = −000.00 mm"))
        self.tools = row(
            *("Colour", self.quantity, "Plane", self.plane),
            *(self.layer, self._layer_label, self.arrows, "×", self.arrow_scale),
        )
        self.setLayout(column(self.tools, self.image, grow=[self.image]))
        self._task = Task(self)
        self._task.finished.connect(self._take)
        self._task.failed.connect(self.image.show_hint)
        self.quantity.activated.connect(self._colour)
        self.plane.activated.connect(self._centre)
        self.layer.valueChanged.connect(self._draw)
        self.arrows.edited.connect(self._draw)
        self.arrow_scale.edited.connect(self._draw)
        self.image.colors.map_chosen.connect(self._draw)
        self.quantity.offer({name: label for name, (label, _) in QUANTITIES.items()})
        self.set_field(None)

    @property
    def is_drawing(self) -> bool:
        """Whether the field on show is about to change."""
        return self._task.running

    def set_field(self, field: VelocityField | None, keep_scale: bool = False) -> None:
        """Show a field, or the hint."""
        self.field = field
        for control in (self.quantity, self.plane, self.layer, self.arrows, self.arrow_scale):
            control.setEnabled(field is not None)
        if not keep_scale:
            self._scale = None
        if field is None:
            self._task.cancel()
            self._shown = None
            self._layer_label.clear()
            self.image.set_title("")
            self.image.set_image(None)
            return
        self.quantity.offer({name: field.describe(name)[0] for name in field.quantities()})
        self._colour()

    def point_at(self, across: float, up: float) -> Doubles:
        """Return the point in mm that lies at these coordinates of the slice on show."""
        assert self.field
        order, axes = _PLANES[self.plane.currentText()], (self.field.x, self.field.y, self.field.z)
        point = np.empty(3)
        point[list(order)] = across, up, axes[order[2]][self.layer.value()]
        return np.asarray(point.clip([at[0] for at in axes], [at[-1] for at in axes]))

    def _colour(self) -> None:
        field, name = self.field, self.quantity.currentData()
        if field:
            self._task.start(lambda: _colouring(field, name))

    def _take(self, colouring: _Colouring) -> None:
        before, self._shown = self._shown, colouring
        if (
            not self._scale
            or self._scale.name != colouring.name
            or not self._scale.field.valid.any()
        ):
            self._scale = colouring
            color_map = "diverging" if colouring.name in SIGNED else "viridis"
            self.image.set_color_map(color_map, colouring.field.describe(colouring.name)[1])
        if before and before.values.shape == colouring.values.shape:
            self._draw()
        else:
            self._centre()

    def _centre(self) -> None:
        if self._shown:
            count = self._shown.values.shape[2 - _PLANES[self.plane.currentText()][2]]
            with QSignalBlocker(self.layer):
                self.layer.setRange(0, count - 1)
                self.layer.setValue(count // 2)
            self._draw()

    def _draw(self) -> None:
        if not (self._shown and self._scale):
            return
        field, index = self._shown.field, self.layer.value()
        across, up, through = _PLANES[self.plane.currentText()]
        axes = (field.x, field.y, field.z)

        def cut(values: Doubles) -> Doubles:
            return np.asarray(values.transpose(2 - through, 2 - up, 2 - across)[index])

        step = next((float(axis[1] - axis[0]) for axis in axes if len(axis) > 1), 1.0)
        xs, ys = axes[across], axes[up]
        extent = (xs[0] - step / 2, xs[-1] + step / 2, ys[0] - step / 2, ys[-1] + step / 2)
        self._layer_label.setText(f"{'xyz'[through]} = {axes[through][index]:.4g} mm")
        parts_of_title = (
            field.describe(self._shown.name)[0],
            self._layer_label.text(),
            self.caption,
        )
        self.image.set_title(",  ".join(filter(None, parts_of_title)))
        self.image.set_labels(f"{'xyz'[across]} (mm)", f"{'xyz'[up]} (mm)")
        self.image.set_image(cut(self._shown.values), extent, self._scale.levels)

        skip = -(-max(len(xs), len(ys)) // _MOST_ARROWS_ACROSS)
        drawn = np.zeros((len(ys), len(xs)), bool)
        drawn[::skip, ::skip] = self.arrows.isChecked()
        centres = np.stack(np.meshgrid(xs, ys), axis=-1)
        parts = [cut((field.u, field.v, field.w)[axis]) for axis in (across, up)]
        seconds = 1.3 * skip * step / self._scale.fast
        with suppress(TomoguiError):
            seconds *= min(abs(self.arrow_scale.value() or 1), 1000)
        vectors = np.stack(parts, axis=-1) * seconds
        valid = cut(field.valid.astype(np.float64)) > 0
        self.key.set_arrows(seconds * self.arrows.isChecked(), self._scale.fast, not valid.all())
        length = self.key.seconds * self.key.speed
        self.image.arrow_key = (length, f"{self.key.speed:g} mm/s") if length else None
        low, high = self.image.bar.levels()
        shares = np.clip(np.nan_to_num((cut(self._shown.values) - low) / (high - low)), 0, 1)
        behind = color_table(self.image.colors.color_map)[(255 * shares).astype(int)]
        on_pale = behind @ (0.3, 0.6, 0.1) > 150
        for name, some, color in (
            ("on pale", valid & on_pale, "#1c2330"),
            ("on dark", valid & ~on_pale, "#ffffff"),
            ("filled", ~valid, FILLED_COLOR),
        ):
            segments = arrow_segments(centres[drawn & some], vectors[drawn & some])
            self.image.set_lines(name, segments, color)
