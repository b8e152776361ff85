"""Figures at a journal's width and font size, whose text stays text in PDF and SVG."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tomogui.core.arrays import Array
from tomogui.core.errors import TomoguiError, suggestion
from tomogui.core.settings import Settings, setting
from tomogui.formats.atomic import atomic_path
from tomogui.formats.figures import Chart, draw_chart, plain_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FIGURE_SUFFIXES = (".pdf", ".svg", ".png")

_MM_PER_INCH, _MM_PER_POINT = 25.4, 25.4 / 72
_MOST_VECTOR_MARKS = 20_000
_STYLE_LOCK = threading.Lock()  # Matplotlib's settings are shared by all threads.


class FigureSize(Settings):
    """A figure's size on the page."""

    width: float = setting(85.0, "85 is one column of most journals.", unit="mm", ge=30, le=500)
    height: float | None = setting(None, "By default it suits the width.", unit="mm", ge=20, le=500)
    font_size: float = setting(8.0, "Of all text.", unit="pt", ge=4, le=40)
    font: str | None = setting(None, "An installed font, such as Arial. By default DejaVu Sans.")


@dataclass(frozen=True, eq=False)
class ImageChart:
    """An image `[row, column]` with a colour bar, and marks over it."""

    title: str
    x_label: str
    y_label: str
    image: Array
    extent: tuple[float, ...]
    """Outer edges of the first column, last column, first row and last row."""
    limits: tuple[tuple[float, float], tuple[float, float]]
    """What is shown: from left to right, and from bottom to top."""
    colors: Array
    """(N, 3) from 0 to 255, for the values between `levels`."""
    levels: tuple[float, float]
    value_label: str
    marks: Sequence[tuple[Array, str, str]] = ()
    """(N, 2) points, their colour and their marker. Without a marker, each two are a line."""
    key: tuple[float, str] | None = None
    """A reference arrow: its length along x, and what that stands for."""


def save_journal_chart(chart: Chart, path: Path, size: FigureSize) -> None:
    """Draw curves. A legend that would cover them stands above the axes."""
    from matplotlib.ticker import LogLocator, NullFormatter

    labels = [plain_text(curve.label) for curve in chart.curves if curve.label]
    letter = 0.55 * size.font_size * _MM_PER_POINT
    columns = max(int(size.width / letter / (max(map(len, labels), default=0) + 7)), 1)
    is_outside = sum(curve.style != "guide" for curve in chart.curves) > 3 or (
        columns < 2 and len(labels) > 1
    )
    lines = -(-len(labels) // columns) * is_outside + len(chart.note.splitlines())
    with _axes(path, size, 0.72 * size.width + 2.6 * letter * lines) as axes:
        handles = draw_chart(axes, chart, [curve.label for curve in chart.curves])
        axes.grid(False)
        for axis in (axes.xaxis, axes.yaxis):
            low, high = axis.get_view_interval()
            if axis.get_scale() == "log" and high < 100 * low:  # The usual numbers would collide.
                axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter(NullFormatter())
        axes.set_title(plain_text(chart.note), loc="left")
        named = [each for each, curve in zip(handles, chart.curves, strict=True) if curve.label]
        if is_outside:
            axes.figure.legend(named, labels, loc="outside upper center", ncols=columns)
        elif len(labels) > 1:
            axes.legend(named, labels)


def save_journal_image(chart: ImageChart, path: Path, size: FigureSize) -> None:
    """Draw an image. Marks end at the axes."""
    from matplotlib.collections import LineCollection
    from matplotlib.colors import LinearSegmentedColormap

    aspect = np.clip(np.ptp(chart.limits[1]) / np.ptp(chart.limits[0]), 0.2, 2)
    margin = size.font_size * _MM_PER_POINT
    with _axes(path, size, aspect * max(size.width - 10 * margin, 15) + 8 * margin) as axes:
        colors = LinearSegmentedColormap.from_list("", chart.colors / 255).with_extremes(bad="0.8")
        low, high = chart.levels
        extent: Any = chart.extent
        image = axes.imshow(chart.image, colors, vmin=low, vmax=high, origin="lower", extent=extent)
        axes.figure.colorbar(
            image, pad=0.03, aspect=25 * aspect, label=plain_text(chart.value_label)
        )
        for points, color, marker in chart.marks:
            look: dict[str, Any] = {"color": color, "rasterized": len(points) > _MOST_VECTOR_MARKS}
            if marker:
                axes.plot(*points.T, marker, markersize=3, markerfacecolor="none", **look)
            else:
                axes.add_collection(LineCollection(list(points.reshape(-1, 2, 2)), lw=0.5, **look))
        axes.set(xlim=chart.limits[0], ylim=chart.limits[1])
        axes.set(xlabel=plain_text(chart.x_label), ylabel=plain_text(chart.y_label))
        axes.set_title(plain_text(chart.title), pad=size.font_size * (2 if chart.key else 0.6))
        if chart.key:
            tip = chart.key[0] / np.ptp(chart.limits[0]), 1.035
            arrow = {"arrowstyle": "->", "shrinkA": 0, "shrinkB": 0, "mutation_scale": 4, "lw": 0.5}
            axes.annotate("", tip, (0, tip[1]), "axes fraction", arrowprops=arrow)
            axes.text(tip[0] + 0.02, tip[1], chart.key[1], transform=axes.transAxes, va="center")


@contextmanager
def _axes(path: Path, size: FigureSize, usual_height: float) -> Iterator["Axes"]:
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.font_manager import get_font_names

    if size.font and size.font not in get_font_names():
        hint = suggestion(size.font, sorted(get_font_names()))[:300]
        raise TomoguiError(f"font: '{size.font[:40]}' is not installed. {hint}", "font")
    style: Any = {
        "font.size": size.font_size,
        "font.family": [*filter(None, [size.font]), "DejaVu Sans"],
        "axes.titlesize": "medium",
        "pdf.fonttype": 42,
        "svg.fonttype": "none",
        "savefig.bbox": "standard",
        "lines.linewidth": 0.9,
        "lines.markeredgewidth": 0.5,
        "axes.linewidth": 0.6,
        "legend.frameon": False,
        "legend.columnspacing": 1,
        "legend.handlelength": 1.6,
    }
    style |= {"xtick.direction": "in", "ytick.direction": "in", "xtick.top": True}
    with _STYLE_LOCK, matplotlib.rc_context(style | {"ytick.right": True}):
        inches = size.width / _MM_PER_INCH, (size.height or usual_height) / _MM_PER_INCH
        figure = Figure(inches, layout="compressed")
        yield figure.add_subplot()
        with atomic_path(path) as temporary:
            figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=600)
