"""The particles of a result, as a cloud that can be turned."""

from functools import partial

import numpy as np

from tomogui.cameras.geometry import box_edges
from tomogui.core.arrays import Doubles
from tomogui.gui.kit.scene import SceneView
from tomogui.gui.kit.scene_area import point_colors
from tomogui.gui.kit.task import Work
from tomogui.gui.kit.widgets import Choice, Label, column, row
from tomogui.gui.reconstruct.view import ResultView
from tomogui.synthetic.quality import match
from tomogui.workflows.reconstruction.solved_frame import SolvedFrame

_MOST_LIVE_POINTS = 30_000
"""Painting more would hold up the window while the solver has the processors."""
_BY_TRUTH = "match with the truth"
_COLUMNS = {"depth z": (2, "mm"), "intensity": (3, "counts")}
_VERDICTS = {"found": ("blue", 0), "ghosts": ("orange", 1), "missed": ("pink", 3)}


class ParticleCloudView(ResultView):
    """Colours particles by depth, by intensity, or as found, ghost and missed."""

    def __init__(self) -> None:
        super().__init__()
        self.figure = SceneView("Particles")
        self.coloring = Choice(_COLUMNS, "Colour by")
        self.legend = Label(role="muted")
        tools = row("Colour by", self.coloring, self.legend, None)
        self.setLayout(column(tools, self.figure, spacing=6, grow=[self.figure]))
        point_colors()  # Reads a file, which should not happen in mid-run.
        self.coloring.activated.connect(self.redraw)

    def set_result(self, result: SolvedFrame | None, truth: Doubles | None, hint: str) -> None:
        if result and truth is None:
            self.coloring.removeItem(len(_COLUMNS))
        elif result and self.coloring.count() == len(_COLUMNS):
            self.coloring.addItem(_BY_TRUTH)
        super().set_result(result, truth, hint)

    def prepare(self, result: SolvedFrame) -> Work:
        coloring = self.coloring.currentText()
        truth = self.truth if coloring == _BY_TRUTH else None
        return partial(_layers, result, truth, coloring)

    def present(self, prepared: tuple[SolvedFrame, dict[str, Doubles], str]) -> None:
        result, layers, coloring = prepared
        grid, count = result.grid, len(result.particles)
        stride = 1 if result.stopped else 1 + count // _MOST_LIVE_POINTS
        size = 4 if count < 2500 else 3 if count < 10_000 else 2
        self.figure.clear()
        self.figure.set_title(f"{count:,} particles" + f", 1 in {stride} drawn" * (stride > 1))
        self.figure.set_lines("box", box_edges(grid))
        legend = []
        for name, layer in layers.items():
            points = layer[::stride]
            if name in _VERDICTS:
                word, color = _VERDICTS[name]
                self.figure.set_points(name, points[:, :3], color, size + (name != "found"))
                legend.append(f"{word}: {len(layer):,} {name}")
            elif len(points):
                values, unit = points[:, _COLUMNS[coloring][0]], _COLUMNS[coloring][1]
                low, high = np.percentile(values, [1, 99])
                values, label = np.clip(values, low, high), f"{coloring} ({unit})"
                self.figure.set_points(name, points[:, :3], 0, size, values, label)
        self.legend.setText(",  ".join(legend))

    def show_hint(self, hint: object) -> None:
        self.figure.set_title("Particles")
        self.figure.show_hint(hint)
        self.legend.clear()


def _layers(
    result: SolvedFrame, truth: Doubles | None, coloring: str
) -> tuple[SolvedFrame, dict[str, Doubles], str]:
    grid, particles = result.grid, result.particles
    if truth is None:
        return result, {"particles": particles}, coloring
    true, own, _ = match(truth[:, :3], particles[:, :3], grid.voxel)
    missed = np.delete(truth, true, axis=0)
    layers = {
        "found": particles[own],
        "ghosts": np.delete(particles, own, axis=0),
        "missed": missed[grid.contains(missed[:, :3])],
    }
    return result, layers, coloring
