"""Time series of a folder's fields."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tomogui.analysis import probes
from tomogui.analysis.surfaces import loads_on
from tomogui.analysis.table import Plot
from tomogui.analysis.time_series import TimeSeries
from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError, warn_about
from tomogui.core.findings import FindingKind, Place
from tomogui.core.jobs import Job, Step, finish
from tomogui.formats.solids_file import read_solids
from tomogui.formats.velocity_file import read_surface
from tomogui.solids.plane import Plane
from tomogui.workflows.analysis.settings import ProbeSettings
from tomogui.workflows.analysis.sources import Fields, Folder, Frames, run_name

GAPS = FindingKind("probe_gaps", "The fields are not valid there in {share:.0%} of the instants.")
PARTIAL_FLUX = FindingKind(
    "partial_flux", "The flux is that through {share:.0%} of the section: the rest is never valid."
)
PARTIAL_LOAD = FindingKind(
    "partial_load",
    "The loads are those on the measured part of the solid, at times only {share:.0%} of its area "
    "within the box.",
)

Signals = dict[str, tuple[str, dict[str, Doubles]]]
"""For each plot, the unit and the columns."""


def time_series(
    fields: Fields, signals: Signals, note: str = "", dt: float | None = None
) -> TimeSeries:
    """Return columns with a row for each of the fields as a table, with its plots."""
    time = fields.frame * dt if dt else fields.time
    x, x_label = ("time", "Time (s)") if np.isfinite(time).all() else ("frame", "Field")
    columns, units, plots = {"time": time, "frame": fields.frame}, {"time": "s", "frame": ""}, {}
    for name, (unit, own) in signals.items():
        columns |= own
        units |= dict.fromkeys(own, unit)
        curves = {key: key.replace("_", " ") for key in own}
        plots[name] = Plot(x, curves, x_label, f"{name.capitalize()} ({unit})", note=note)
    return TimeSeries(columns, units, plots, {}, fields.findings, run_name(fields.folder))


def probing(folder: Path, frames: Frames, settings: ProbeSettings) -> Job[TimeSeries]:
    """The job of `probe`."""
    fields = Fields.in_folder(folder, frames)
    if settings.of == "force":
        return (yield from _loads(fields, settings))
    low, high = probes.corners_of(fields.first)
    at = np.array(settings.at or (low + high) / 2)
    place = f"({', '.join(f'{each:.4g}' for each in at.round(9) + 0)}) mm"
    if (at < low - 1e-6).any() or (at > high + 1e-6).any():
        message = f"at: {place} is outside the fields. Choose within {Place.between(low, high)}."
        raise TomoguiError(message, "at")
    plane, share = Plane(at, np.array(settings.normal)), 1.0
    if settings.of == "flux":
        signals, share = yield from _flux(fields, plane, settings.radius)
    elif settings.of == "circulation":
        signals = yield from _circulation(fields, plane, settings.radius or 0)
    else:
        signals = yield from _values(fields, at)
    (_, columns), *_ = signals.values()
    if (missing := np.isnan(next(iter(columns.values()))).mean()) == 1:
        raise TomoguiError(f"at: no field is valid for a probe at {place}. Choose another.", "at")
    series = time_series(fields, signals, f"At {place}", settings.dt)
    found = [GAPS(share=missing)] * bool(missing > 0.1) + [PARTIAL_FLUX(share=share)] * (
        share < 0.99
    )
    return replace(series, findings=(*found, *series.findings))


def probe(folder: Folder, at: Any = None, frames: Frames = "", **settings: Any) -> TimeSeries:
    """Return the fields' values at a point against time, as `tomogui probe` does.

    Parameters
    ----------
    folder : path
        Fields, or what `tomogui run` wrote.
    at : (x, y, z), optional
        In mm. The default is the middle.
    frames : str or sequence of int, optional
        "A:B" for the fields A to B-1, or a list. The default is all.
    **settings
        `of="flux"` for the flux (mm³/s) through the plane with that `normal`, or through a disc of
        that `radius`; `of="circulation"` for the circulation (mm²/s) round that disc;
        `of="force"` for `force_x`, … on a `solid`, and `moment_x`, … about `at` or the origin.

    Returns
    -------
    TimeSeries
        A `DataTable` of `time` (s), and `u`, `v`, `w` (mm/s) and any `pressure`; or of `flux` or
        `circulation`. NaN where the field is not valid. `.spectrum()` gives Welch's spectra.

    Examples
    --------
    >>> series = tomogui.probe("fields", (0, 0, 0))
    >>> series["time"].tolist(), series.units["u"]
    ([0.5, 1.5], 'mm/s')
    """
    asked = ProbeSettings.parse({"at": at if at is None else list(at), **settings})
    series = finish(probing(Path(folder), frames, asked))
    warn_about(series.findings)
    return series


def _values(fields: Fields, at: Doubles) -> Job[Signals]:
    names, rows = ("u", "v", "w", "pressure"), np.empty((len(fields), 4))
    for index, field in enumerate(fields):
        yield Step("Probing", index, len(fields))
        rows[index] = probes.values_at(field, [field.quantity(name) for name in names], at[None])[0]
    signals: Signals = {"velocity": ("mm/s", dict(zip("uvw", rows.T, strict=False)))}
    if np.isfinite(rows[:, 3]).any():
        signals["pressure"] = fields.first.describe("pressure")[1], {"pressure": rows[:, 3]}
    return signals


def _loads(fields: Fields, settings: ProbeSettings) -> Job[TimeSeries]:
    solid, rows = settings.solid - 1, np.full((len(fields), 2, 3), np.nan)
    units, shares = [], []
    for index, path in enumerate(fields.paths.values()):
        yield Step("Reading the loads", index, len(fields))
        surface = read_surface(path)[0]
        loads = loads_on(surface, fields.first.density).values()
        if surface and loads and surface.measured_share[solid : solid + 1].any():
            units, rows[index] = (
                [each.unit for each in loads],
                [each.values[solid] for each in loads],
            )
            shares.append(surface.measured_share[solid])
    if not shares:
        raise TomoguiError(
            f"of: these fields hold no force on a solid {settings.solid}. That needs [[solids]] in "
            "the experiment, and a pressure from `tomogui assimilate`.",
            "of",
        )
    rows[:, 1] -= np.cross(settings.at or (0, 0, 0), rows[:, 0])
    signals: Signals = {
        name: (unit, {f"{name}_{axis}": each for axis, each in zip("xyz", own.T, strict=True)})
        for name, unit, own in zip(("force", "moment"), units, rows.swapaxes(0, 1), strict=True)
    }
    series = time_series(fields, signals, f"On solid {settings.solid}", settings.dt)
    found = [PARTIAL_LOAD(share=min(shares))] * bool(min(shares) < 0.95)
    summary = {"measured_share": float(np.mean(shares))}
    return replace(series, summary=summary, findings=(*found, *series.findings))


def _circulation(fields: Fields, plane: Plane, radius: float) -> Job[Signals]:
    values = np.empty(len(fields))
    for index, field in enumerate(fields):
        yield Step("Probing", index, len(fields))
        values[index] = probes.circulation(field, plane, radius)
    return {"circulation": ("mm²/s", {"circulation": values})}


def _flux(fields: Fields, plane: Plane, radius: float | None) -> Job[tuple[Signals, float]]:
    """A place that is not valid at an instant counts with its own mean, while most are."""
    points, _, areas, _ = probes.section_of(fields.first, plane, radius)
    areas = areas * ~read_solids(fields.folder).contains(points)
    sums, counts = np.zeros((2, len(points)))
    gaps, flux = [], np.empty(len(fields))
    for index, field in enumerate(fields):
        yield Step("Probing", index, len(fields))
        through = probes.velocity_at(field, points) @ plane.normal * areas
        sums, counts = sums + np.nan_to_num(through), counts + np.isfinite(through)
        flux[index] = np.nansum(through)
        gaps.append(np.packbits(np.isnan(through)))
    area, means = areas[counts > 0].sum(), sums / counts.clip(1)
    for index, packed in enumerate(gaps):
        is_gap = np.unpackbits(packed, count=len(points)).view(bool)
        flux[index] += means[is_gap].sum() if areas[~is_gap].sum() > area / 2 else np.nan
    return {"flux": ("mm³/s", {"flux": flux})}, float(area / (areas.sum() or 1))
