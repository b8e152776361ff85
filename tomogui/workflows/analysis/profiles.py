"""A profile of a folder's tracks or fields."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tomogui.analysis.coordinates import AboutAxis, AlongAxis, Coordinate, FromWall
from tomogui.analysis.probes import corners_of, node_spacing
from tomogui.analysis.profile_table import in_wall_units, profile_table
from tomogui.analysis.profiles import MOST_BINS, Profile, ProfileSums, VelocitySamples
from tomogui.analysis.table import DataTable
from tomogui.core.arrays import Array, Doubles
from tomogui.core.errors import TomoguiError, warn_about
from tomogui.core.jobs import Job, Step, finish
from tomogui.formats.frame_file import read_summary
from tomogui.formats.solids_file import read_solids
from tomogui.formats.tracked_frames import read_velocity_samples
from tomogui.formats.velocity_file import read_velocity_summary
from tomogui.solids.base import Solids
from tomogui.solids.plane import Plane
from tomogui.workflows.analysis import sources
from tomogui.workflows.analysis.settings import ProfileSettings
from tomogui.workflows.analysis.sources import Fields, Folder, Frames

_USUAL_BINS = 60
_GROWTH = 0.08  # a bin's thickness over its distance from the wall
_BLURRED = 2.0  # voxels: about a particle's image
_LABELS = {"wall": "Distance from the wall", "radius": "Radius"}


def profiling(folder: Path, frames: Frames, settings: ProfileSettings) -> Job[DataTable]:
    """The job of `profile`."""
    tracks = None if settings.source == "fields" else sources.tracks_folder(folder)
    fields = None
    if tracks or settings.source == "tracks":
        files = sources.open_tracks(folder, frames)
        grid = read_summary(files.paths[files.numbers[0]]).grid
        low, high, finest, count = grid.low, grid.high, grid.voxel / 2, len(files)
        instants: Iterator[VelocitySamples] = map(read_velocity_samples, files.paths.values())
        findings = yield from sources.inherited_findings(files)
    elif sources.fields_folder(folder):
        fields = Fields.in_folder(folder, frames)
        (low, high), finest = corners_of(fields.first), node_spacing(fields.first)
        count, instants, findings = len(fields), _field_samples(fields), fields.findings
    else:
        raise TomoguiError(
            f"{folder}: holds no tracks and no fields. Give a folder that `tomogui track`, "
            "`assimilate` or `run` wrote."
        )
    solids = read_solids(fields.folder if fields else tracks or folder)
    along = settings.along or ("wall" if solids else "z")
    coordinate = _coordinate(along, settings, solids, (low + high) / 2)
    outline = _outline(low, high, settings)
    places = coordinate.place(outline).along
    start, end = 0 if along in _LABELS else places.min(), places.max() + (along in _LABELS) * finest
    if fields and along not in _LABELS and not settings.step:
        nodes = getattr(fields.first, along)
        edges = np.r_[nodes[0] - finest / 2, (nodes[1:] + nodes[:-1]) / 2, nodes[-1] + finest / 2]
    elif along == "wall" and not (fields or settings.step):
        edges = _growing_edges(finest, end)
    else:
        usual = finest if fields else max((end - start) / _USUAL_BINS, finest)
        edges = _even_edges(start, end, settings.step or usual)

    sums = ProfileSums(coordinate, edges, outline, count)
    for index, samples in enumerate(instants):
        yield Step("Averaging", index, count)
        if settings.x or settings.y or settings.z:
            inside = sources.in_region(samples.position, settings)
            samples = VelocitySamples._make(c if c is None else c[inside] for c in samples)
        sums.add(index, samples)
    result = Profile(sums)
    if not len(result.position):
        raise TomoguiError(
            f"{folder}: no bin holds enough velocities. Raise the step, widen the region, or check "
            "on which side of the wall the fluid is."
        )
    table = profile_table(result, _LABELS.get(along, along))
    if along == "wall" and (viscosity := settings.viscosity or _given_viscosity(folder)):
        given, blurred = settings.friction_velocity, 0 if fields else _BLURRED * grid.voxel
        table = in_wall_units(table, result, coordinate.component, viscosity, given, blurred)
    return replace(table, findings=(*table.findings, *findings), name=sources.run_name(folder))


def profile(
    folder: Folder,
    along: str | None = None,
    step: float | None = None,
    frames: Frames = "",
    **settings: Any,
) -> DataTable:
    """Average tracks or fields over planes and time, as `tomogui profile` does.

    Parameters
    ----------
    folder : path
        Tracked frames, fields, or what `tomogui run` wrote.
    along : {"x", "y", "z", "wall", "radius"}, optional
        By default the distance from the wall if there is one, or else z.
    step : float, optional
        A bin's thickness in mm. For tracks it may be far below the distance between particles.
    frames : str or sequence of int, optional
        "A:B" for frames A to B-1, or a list. The default is all.
    **settings
        Such as `viscosity` in mm²/s for wall units, `origin` and `direction` for a radius, or the
        range `x=(-5, 5)` in mm.

    Returns
    -------
    DataTable
        `position` (mm), the means `u`, `v`, `w` (mm/s), the stresses `uu`, `uv`, … (mm²/s²) and
        one standard error of each, as `u_error`. In wall units also `y_plus`, `u_plus`, `uu_plus`,
        …, and `summary["friction_velocity"]`.

    Examples
    --------
    >>> table = tomogui.profile("tracks", along="z", step=0.4)
    >>> table["position"].round(1).tolist(), table.units["uw"]
    ([-0.6, -0.2, 0.2, 0.6], 'mm²/s²')
    """
    asked = ProfileSettings.parse({"along": along, "step": step, **settings})
    table = finish(profiling(Path(folder), frames, asked))
    warn_about(table.findings)
    return table


def _field_samples(fields: Fields) -> Iterator[VelocitySamples]:
    first = fields.first
    nodes = np.stack(np.meshgrid(first.z, first.y, first.x, indexing="ij")[::-1], axis=-1)
    for field in fields:
        errors = None
        # The uncertainty of an incompressible fit is detail that it lacks, and not noise.
        is_smoothed = "tracking" in field.settings or field.settings.get("incompressible")
        if field.uncertainty is not None and not is_smoothed:
            errors = np.outer(field.uncertainty[field.valid], np.ones(3))
        yield VelocitySamples(nodes[field.valid], field.vectors[field.valid], errors)


def _coordinate(along: str, settings: ProfileSettings, solids: Solids, middle: Array) -> Coordinate:
    origin, direction = settings.origin, settings.direction
    if along == "radius":
        return AboutAxis(np.array(origin or middle), np.array(direction or (1, 0, 0)))
    if along != "wall":
        return AlongAxis("xyz".index(along))
    if origin and direction:
        return FromWall(Plane(np.array(origin), np.array(direction)))
    if settings.solid > len(solids):
        raise TomoguiError(
            f"along: these results know of {len(solids) or 'no'} solid{'s' * (len(solids) > 1)}. "
            "Add the wall to the experiment's [[solids]], or give its `origin` and its normal as "
            "`direction`.",
            "along",
        )
    return FromWall(solids[settings.solid - 1])


def _outline(low: Array, high: Array, settings: ProfileSettings) -> Doubles:
    """Return a lattice of points over the part of the box that counts."""
    asked = (each or (-np.inf, np.inf) for each in (settings.x, settings.y, settings.z))
    spans = zip(asked, low, high, strict=True)
    sides = [np.linspace(max(span[0], a), min(span[1], b), 17) for span, a, b in spans]
    return np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 3)


def _even_edges(start: float, end: float, step: float) -> Doubles:
    """Edges are multiples of the step, so that runs share their bins."""
    if (end - start) / step > MOST_BINS:
        raise TomoguiError(
            f"step: {step:g} mm makes {(end - start) / step:,.0f} bins, and the limit is "
            f"{MOST_BINS:,}. Raise the step, or narrow the region.",
            "step",
        )
    first = np.floor(start / step + 1e-9)
    return np.asarray(step * np.arange(first, max(np.ceil(end / step - 1e-9), first + 1) + 1))


def _growing_edges(finest: float, end: float) -> Doubles:
    edges = [0.0, finest]
    while edges[-1] < end:
        edges.append(edges[-1] + max(finest, _GROWTH * edges[-1]))
    return np.array(edges)


def _given_viscosity(folder: Path) -> float | None:
    """Return the viscosity with which the fields of this run were fitted."""
    found = sources.fields_folder(folder.parent if folder.name == "frames" else folder)
    if not found:
        return None
    first = next(iter(Fields.in_folder(found).paths.values()))
    return read_velocity_summary(first).settings.get("viscosity")
