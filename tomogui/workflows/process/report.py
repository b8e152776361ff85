"""The report of a run: one page of HTML, with its pictures inside."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tomogui.batch.quality_plot import QUALITY_LABELS
from tomogui.batch.series import Report
from tomogui.core.version import __version__
from tomogui.formats.atomic import write_text
from tomogui.workflows.pictures.overlays import Overlay
from tomogui.workflows.process.places import with_place
from tomogui.workflows.process.verdicts import STAGES, StageVerdict

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKS = {"good": "✓", "warning": "!", "skipped": "–"}
_CUT_OUT_PIXELS = 130
_MOST_WARNINGS = 8
_STYLE = """
@page { size: A4; margin: 11mm }
body { font: 9pt/1.3 system-ui, sans-serif; color: #1c2330; max-width: 188mm; margin: 0 auto }
h1 { font-size: 15pt; margin: 8pt 0 0 } h2 { font-size: 10pt; margin: 7pt 0 2pt }
p { margin: 0 0 5pt; color: #5b6575 } img { width: 100%; display: block }
table { border-collapse: collapse; width: 100% } ul { margin: 0; padding-left: 14pt }
td, th { text-align: left; vertical-align: top; padding: 1.5pt 6pt 1.5pt 0 }
th { font-weight: 600; white-space: nowrap } tr + tr { border-top: 1px solid #dde1e8 }
.good th { color: #17703f } .warning th, li { color: #855400 } .skipped th { color: #5b6575 }
.pair { display: flex; gap: 10pt; margin-top: 6pt; align-items: flex-start }
.pair > :first-child { flex: 0 0 63%; min-width: 0 } td { overflow-wrap: anywhere }
"""


def write_report(
    path: Path,
    title: str,
    verdicts: Sequence[StageVerdict],
    settings: Mapping[str, str],
    pictures: tuple[bytes, bytes],
) -> None:
    """Write the page. `pictures` are the flow and the charts, as PNG."""
    steps = "".join(
        f'<tr class="{each.level}"><th>{_MARKS[each.level]} {STAGES[each.stage]}</th>'
        f"<td>{escape(each.text)}</td></tr>"
        for each in verdicts
    )
    table = "".join(
        f"<tr><th>{escape(k)}</th><td>{escape(v)}</td></tr>" for k, v in settings.items()
    )
    warnings = list(dict.fromkeys(with_place(f) for each in verdicts for f in each.findings))
    if more := warnings[_MOST_WARNINGS:]:
        warnings[_MOST_WARNINGS:] = [f"And {len(more):,} more, which the result files hold."]
    listed = "".join(f"<li>{escape(text)}</li>" for text in warnings)
    flow, charts = (f"data:image/png;base64,{base64.b64encode(each).decode()}" for each in pictures)
    write_text(
        path,
        f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="format" content="1">
<title>{escape(title)}</title><style>{_STYLE}</style></head><body>
<h1>{escape(title)}</h1><p>From images to flow with tomogui {__version__}</p>
<table>{steps}</table>
<div class="pair"><div><img src="{flow}" alt="The flow in 3-D"></div>
<div><h2>Settings</h2><table>{table}</table></div></div>
<img src="{charts}" alt="Particles over an image, along z, and each frame's quality">
<h2>Warnings</h2>{f"<ul>{listed}</ul>" if listed else "<p>None.</p>"}
</body></html>
""",
    )


def draw_charts(overlay: Overlay, depths: Iterable[float], frames: Report, fields: Report) -> bytes:
    """Return, as PNG: particles over an image, particles against z, and four figures in time."""
    from matplotlib.figure import Figure

    figure = Figure((10.5, 4.6), layout="constrained")
    panels = figure.subplot_mosaic("IZab;IZcd", width_ratios=(1.75, 0.85, 1, 1))
    _draw_cut_out(panels["I"], overlay)
    panels["Z"].hist(list(depths), 40, orientation="horizontal", color="#2563d9")
    panels["Z"].set(xlabel="Particles in one frame", ylabel="z (mm)")
    wanted = {
        "a": (frames, ("particles",)),
        "c": (frames, ("ghost_share", "residual", "kept")),
        "b": (fields, ("valid",)),
        "d": (fields, ("paired", "outliers", "divergence")),
    }
    for key, (report, names) in wanted.items():
        _draw_series(panels[key], report, names, "Frame" if report is frames else "Field")
    for panel in panels.values():
        panel.spines[["top", "right"]].set_visible(False)
    encoded = io.BytesIO()
    figure.savefig(encoded, format="png", dpi=140)
    return encoded.getvalue()


def _draw_cut_out(panel: "Axes", overlay: Overlay) -> None:
    seen = overlay.particles[np.isfinite(overlay.particles).all(axis=1)]
    size = np.array(overlay.image.shape[::-1])
    centre = np.median(seen, axis=0) if len(seen) else size / 2
    left, top = np.clip(
        centre - _CUT_OUT_PIXELS / 2, 0, np.maximum(size - _CUT_OUT_PIXELS, 0)
    ).astype(int)
    part = overlay.image[top : top + _CUT_OUT_PIXELS, left : left + _CUT_OUT_PIXELS]
    extent = (left - 0.5, left + part.shape[1] - 0.5, top + len(part) - 0.5, top - 0.5)
    panel.imshow(part, "gray", vmin=0, vmax=max(np.nanpercentile(part, 99), 1), extent=extent)
    panel.scatter(
        seen[:, 0], seen[:, 1], s=34, facecolors="none", edgecolors="#ffb020", linewidths=0.6
    )
    panel.set(xlim=extent[:2], ylim=extent[2:], xlabel="Column (px)", ylabel="Row (px)")
    panel.set_title(f"Found particles over camera {overlay.camera + 1}", size="medium")


def _draw_series(panel: "Axes", report: Report, names: Sequence[str], noun: str) -> None:
    """Plot the first of `names` that the results have."""
    from matplotlib.ticker import MaxNLocator

    known = (name for name in names if any(name in each.quality for each in report.outcomes))
    if (name := next(known, None)) is None:
        panel.set_visible(False)
        return
    values = [each.quality.get(name, np.nan) for each in report.outcomes]
    panel.plot([each.number for each in report.outcomes], values, ".-", color="#2563d9")
    panel.axhline(0, color="none")  # From zero, a steady figure looks steady.
    panel.set_title(QUALITY_LABELS.get(name, name.replace("_", " ").capitalize()), size="medium")
    panel.set_xlabel(noun)
    panel.xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
