"""The pictures, plots and table of the optical workspace."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QSplitter, QTabWidget, QWidget

from tomogui.core.arrays import Doubles
from tomogui.gui.kit.image_view import ImageView
from tomogui.gui.kit.plot import Curve, LinePlot
from tomogui.gui.kit.table import Table
from tomogui.gui.kit.widgets import Choice, holder, row
from tomogui.optical.data import DIRECTIONS, OpticalData
from tomogui.optical.result import OpticalResult

_NO_TRUTH = "Loaded measurements have no known medium."
_PRESS_SOLVE = "Press Solve."
_HEADER = ("Method", "Medium", "RMSE (mm⁻¹)", "Time (s)", "Iterations", "Notes")


def _medium_view(title: str, hint: str, color_map: str = "viridis") -> ImageView:
    return ImageView(title, "x (mm)", "depth (mm)", hint, value_label="mm⁻¹", color_map=color_map)


IMAGE_VIEWS = (
    partial(_medium_view, "Truth", _NO_TRUTH),
    partial(_medium_view, "Estimate", _PRESS_SOLVE),
    partial(_medium_view, "Error", "Estimate minus truth.", "diverging"),
    partial(
        ImageView,
        "Measured light",
        "detector",
        "source",
        "Press Simulate, or load measurements.",
        value_label="log₁₀ intensity",
        color_map="inferno",
    ),
)


def _side_by_side(*figures: QWidget) -> QWidget:
    return holder(row(*figures, grow=figures))


class OpticalViews(QSplitter):
    """Truth, estimate and error above; convergence, measurements and comparison in tabs below."""

    def __init__(self, images: Sequence[ImageView]) -> None:
        super().__init__(Qt.Orientation.Vertical, childrenCollapsible=False)
        self._voxel = 1.0
        self._data: OpticalData | None = None
        self.truth, self.estimate, self.error, self.light = images
        self.cost = LinePlot("Cost", "iteration", "misfit of the light", _PRESS_SOLVE)
        self.rmse = LinePlot("RMSE", "iteration", "mm⁻¹", "The error, where the medium is known.")
        self.direction = Choice(name.replace("_", " ") for name in DIRECTIONS)
        self.light.tools.addWidget(self.direction)
        self.table = Table("Runs", "Every run is listed here. Click one to see it again.")
        self.tabs = QTabWidget()
        self.tabs.addTab(_side_by_side(self.cost, self.rmse), "Convergence")
        self.tabs.addTab(self.light, "Measurements")
        self.tabs.addTab(self.table, "Comparison")
        self.addWidget(_side_by_side(self.truth, self.estimate, self.error))
        self.addWidget(self.tabs)
        self.setSizes([440, 560])
        for plot in (self.cost, self.rmse):
            plot.set_log(y=True)
        for view in (self.estimate, self.error):
            view.follow(self.truth)
        self.direction.currentIndexChanged.connect(self._show_direction)

    def start_over(self, medium: Doubles | None, voxel: float) -> None:
        """Show a medium, and nothing that came of an earlier one."""
        self._voxel = voxel
        self.show_truth(medium)
        self.show_estimate(None)
        self.show_history({})
        self.show_data(None)
        self.table.select(-1)

    def show_truth(self, medium: Doubles | None) -> None:
        """Show the known medium."""
        self._show(self.truth, medium, medium)

    def show_estimate(self, estimate: Doubles | None) -> None:
        """Show an estimate in the truth's colours, and its error."""
        truth = self.truth.image
        self._show(self.estimate, estimate, estimate if truth is None else truth)
        if estimate is None or truth is None:
            self.error.set_image(None)
        else:
            most = max(float(np.abs(estimate - truth).max()), 1e-3 * float(truth.max()))
            self._show(self.error, estimate - truth, np.array([-most, most]))

    def show_history(self, history: Mapping[str, ArrayLike]) -> None:
        """Plot the iterations so far."""
        for name, plot in (("cost", self.cost), ("rmse", self.rmse)):
            values = np.maximum(history.get(name, []), 1e-30)
            plot.set_series([Curve("", np.arange(len(values)) + 1, values)])
            is_tall = len(values) > 1 and values.max() > 100 * values.min()
            plot.plot.getAxis("left").setStyle(maxTextLevel=0 if is_tall else 2)
        self.rmse.set_title(f"RMSE {values[-1]:.3g}" if len(values) else "RMSE")

    def show_data(self, data: OpticalData | None) -> None:
        """Show measurements."""
        self._data = data
        self._show_direction()

    def list_runs(self, runs: Sequence[tuple[str, str, OpticalResult]]) -> None:
        """Fill the table from each run's method, medium and result."""
        rows = [
            (
                method,
                medium,
                result.history["rmse"][-1] if "rmse" in result.history else None,
                result.summary["seconds"],
                result.summary["iterations"],
                " ".join(result.summary["warnings"]),
            )
            for method, medium, result in runs
        ]
        self.table.set_rows(_HEADER, rows, {_HEADER[2]: "{:.5f}", _HEADER[3]: "{:.1f}"})

    def _show(self, view: ImageView, image: Doubles | None, span: Doubles | None) -> None:
        if image is None or span is None:
            view.set_image(None)
            return
        low, high = float(span.min()), float(span.max())
        margin = 0.0 if high > low else 0.1 * high or 0.1
        extent = (0.0, image.shape[1] * self._voxel, 0.0, len(image) * self._voxel)
        view.set_image(image, extent, (low - margin, high + margin))

    def _show_direction(self) -> None:
        if self._data is None:
            self.light.set_image(None)
            return
        logs = self._data.log_intensity(DIRECTIONS[self.direction.currentIndex()]) / np.log(10)
        if np.isnan(logs).all():
            self.light.show_hint("This direction was not measured.")
        else:
            self.light.set_image(logs)
