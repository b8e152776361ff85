"""A rotatable 3-D figure."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from tomogui.formats.tables import write_table
from tomogui.gui.kit.figure import Figure
from tomogui.gui.kit.scene_area import Layer, SceneArea, point_colors


class SceneView(Figure):
    """Named layers of points, lines and labels, in mm. Setting a name again replaces it.

    A colour is a series number, a theme colour such as `muted`, or `#rrggbb`.
    """

    def __init__(self, title: str, hint: str = "Nothing to show yet.") -> None:
        self.scene = SceneArea()
        super().__init__(self.scene, title, hint)

    def set_points(
        self,
        name: str,
        points: ArrayLike,
        color: int | str = 0,
        size: float = 4,
        values: ArrayLike | None = None,
        value_label: str = "",
    ) -> None:
        """Draw (N, 3) points; `values` colours them, and `value_label` adds a colour bar."""
        xyz = np.asarray(points, float).reshape(-1, 3)
        finite = np.isfinite(xyz).all(axis=1)
        argb = bar = None
        if values is not None and finite.any():
            chosen = np.nan_to_num(np.asarray(values, float)[finite])
            low, reach = chosen.min(), np.ptp(chosen) or abs(chosen[0]) or 1
            argb = point_colors()[(255 * ((chosen - low) / reach)).astype(int)]
            bar = (low, low + reach, value_label) if value_label else None
        self._set(name, Layer("points", xyz[finite], color, size, argb, bar=bar))

    def set_lines(
        self, name: str, segments: ArrayLike, color: int | str = "muted", width: float = 1.2
    ) -> None:
        """Draw (N, 2, 3) segments."""
        ends = np.asarray(segments, float).reshape(-1, 2, 3)
        ends = ends[np.isfinite(ends).all(axis=(1, 2))]
        self._set(name, Layer("lines", ends.reshape(-1, 3), color, width))

    def set_labels(
        self, name: str, points: ArrayLike, texts: Sequence[str], color: int | str = "text"
    ) -> None:
        """Write texts just above (N, 3) points."""
        xyz = np.asarray(points, float).reshape(-1, 3)
        finite = np.isfinite(xyz).all(axis=1)
        kept = tuple(text for text, keep in zip(texts, finite, strict=True) if keep)
        self._set(name, Layer("labels", xyz[finite], color, texts=kept))

    def clear(self) -> None:
        """Remove every layer; the angle stays."""
        self.scene.layers.clear()
        self._changed()

    def fit(self) -> None:
        self.scene.go_home()

    def _set(self, name: str, layer: Layer) -> None:
        self.scene.layers[name] = layer
        self._changed()

    def _changed(self) -> None:
        self.scene.refit()
        self.show_hint("" if self.scene.layers else self.empty_hint)
        self.readout.setText("Drag to turn" if self.scene.layers else "")

    def _table_writer(self) -> Callable[[Path], None]:
        layers = [pair for pair in self.scene.layers.items() if pair[1].kind != "labels"]
        rows = ((name, *point) for name, layer in layers for point in layer.xyz)
        return lambda path: write_table(path, ["layer", "x (mm)", "y (mm)", "z (mm)"], rows)
