"""The controls of a 3-D picture."""

from collections.abc import Collection
from typing import Any

from PySide6.QtCore import Qt, Signal
from PySide6.QtWidgets import QSlider, QWidget

from tomogui.gui.kit.fields import FlagField
from tomogui.gui.kit.form import SettingsForm, labelled
from tomogui.gui.kit.widgets import Choice, Fold, column, holder
from tomogui.velocity.field import QUANTITIES, STATISTICS
from tomogui.workflows.pictures.settings import PictureSettings

_SURFACES = {
    "q_criterion": "Q-criterion",
    "lambda2": "λ₂ criterion",
    "vorticity": "Vorticity magnitude",
    "pressure": "Low pressure",
}
_USUAL = PictureSettings()


class LayerPanel(QWidget):
    """A tick box for each layer, over the options that it has while it is ticked."""

    edited = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.forms: list[SettingsForm[PictureSettings]] = []
        self.ticks: dict[str, FlagField] = {}
        self.surface = self._choice(_SURFACES)
        self.plane = self._choice({axis: f"across {axis}" for axis in "zyx"})
        self.color = self._choice({"speed": QUANTITIES["speed"][0]})
        self.share = self._slider(1, 80, round(200 * _USUAL.surface_share))
        self.position = self._slider(0, 100, 50)
        share = labelled("Enclosed volume", self.share, "From 0.5% to 40% of the field.")
        surface = labelled("Quantity", self.surface), share, self._form("level", "colored_surface")
        plane = labelled("Direction", self.plane), labelled("Position", self.position)
        self._field = holder(
            column(
                self._layer("surface", "Iso-surface", *surface),
                self._layer("streamlines", "Streamlines", self._form("streamline_count")),
                self._layer("vectors", "Vectors", self._form("vector_count", "vector_scale")),
                self._layer("plane", "Cutting plane", *plane),
                labelled("Field's colour", self.color, "Of all layers but the tracks."),
                self._form("color_range", "less_mean", "solids"),
                spacing=9,
            )
        )
        tracks = self._form("track_color", "track_range", "trail", "most_tracks")
        self.look = Fold(
            "Look", self._form("color_map", "background", "thickness", "axes", "legend")
        )
        self.setLayout(
            column(self._layer("tracks", "Tracks", tracks), self._field, self.look, spacing=9)
        )
        self.suit(())
        self.ticks["tracks"].setChecked(True)

    def editor(self, name: str) -> Any:
        """Return the editor of a setting that is in one of the forms."""
        return next(form.editor(name) for form in self.forms if name in form.rows)

    def suit(self, layers: Collection[str]) -> None:
        """Tick the layers of a scene that was made with the defaults."""
        for name in ("surface", "streamlines"):
            self.ticks[name].setChecked(name in layers)
        kinds = (kind for kind in ("pairs", "particles") if kind in layers)
        self.ticks["tracks"].setText(next(kinds, "tracks").title())

    def offer(self, quantities: list[str]) -> None:
        """List what the field on show has; without any, there is no field."""
        self._field.setEnabled(bool(quantities))
        if quantities:
            self.color.offer({name: (QUANTITIES | STATISTICS)[name][0] for name in quantities})

    def settings(self) -> PictureSettings:
        """Return the settings on show. One that is not valid is marked, and raises."""
        values: dict[str, Any] = {name: tick.isChecked() for name, tick in self.ticks.items()}
        for name, choice in (("surface", self.surface), ("plane", self.plane)):
            values[name] = choice.currentData() if values[name] else "none"
        values["surface_share"] = self.share.value() / 200
        values["plane_position"] = self.position.value() / 100
        for form in self.forms:
            values |= form.settings().model_dump(exclude_unset=True)
        return PictureSettings.parse(values | {"color": self.color.currentData()})

    def _layer(self, name: str, title: str, *parts: QWidget) -> QWidget:
        tick, options = FlagField(title), holder(column(*parts, spacing=5))
        tick.setStyleSheet("font-weight: 600;")
        tick.toggled.connect(options.setVisible)
        tick.edited.connect(self.edited)
        self.ticks[name] = tick
        group = holder(column(tick, options, spacing=5))
        options.hide()
        return group

    def _form(self, *names: str) -> QWidget:
        self.forms.append(SettingsForm(PictureSettings, only=names))
        self.forms[-1].changed.connect(self.edited)
        return self.forms[-1]

    def _choice(self, items: dict[str, str]) -> Choice:
        choice = Choice()
        choice.offer(items)
        choice.activated.connect(self.edited)
        return choice

    def _slider(self, low: int, high: int, value: int) -> QSlider:
        slider = QSlider(Qt.Orientation.Horizontal)
        slider.setRange(low, high)
        slider.setValue(value)
        slider.valueChanged.connect(self.edited)
        return slider
