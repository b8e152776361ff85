"""The tracks of a folder of frames: as one table, and as statistics."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from tomogui.batch.numbering import parse_range
from tomogui.batch.recipes import result_files
from tomogui.core.arrays import Array, Doubles
from tomogui.core.errors import TomoguiError, warn_about
from tomogui.core.findings import Finding, FindingKind, FindingTally
from tomogui.core.jobs import Job, Step, finish
from tomogui.core.limits import require_memory
from tomogui.formats.frame_file import read_summary
from tomogui.formats.tracked_frames import FrameFiles
from tomogui.tracking.statistics import (
    FEWEST_PASSAGES,
    Bins,
    Distribution,
    Spread,
    TrackRegister,
    default_spacing,
)
from tomogui.tracking.table import UNITS, VECTOR_COLUMNS, Tracks
from tomogui.velocity.field import VelocityField
from tomogui.velocity.statistics import stress_statistics

_VECTORS = ("velocity", "acceleration")

_FRAMES_ABSENT = FindingKind(
    "frames_absent",
    "{count:,} of the frames from {first} to {last} are left out or missing, which shortens the "
    "tracks.",
)
_THIN_BINS = FindingKind(
    "thin_bins",
    "Most samples lie in bins that fewer than {fewest} tracks passed, which give no mean. Raise "
    "the spacing, or use more frames.",
)


def tracked_frames(folder: Path, frames: str | Sequence[int] = "") -> FrameFiles:
    """Return a folder's frames within `frames`; there is at least one."""
    files = result_files(folder, "frame")
    if files:
        chosen = parse_range(frames, max(files) + 1)
        wanted = chosen if isinstance(chosen, range) else set(chosen)
        files = {number: path for number, path in files.items() if number in wanted}
    if not files:
        raise TomoguiError(
            f"{folder}: holds no frame_000000.h5, ...{' in that range' if frames else ''} "
            "Give the folder that `tomogui track` wrote."
        )
    return FrameFiles(files)


def loading_tracks(folder: Path, frames: str | Sequence[int] = "") -> Job[Tracks]:
    """Read a folder's tracks into one table, by track and then by frame."""
    files = tracked_frames(folder, frames)
    needed = 2.5 * 8 * len(UNITS) * files.row_count  # The frames, and their sorted copy.
    require_memory(needed, f"{folder}: the table of tracks", "Load a range of frames.")
    parts = []
    for done, (_, rows) in enumerate(files):
        yield Step("Reading tracks", done, len(files))
        parts.append(rows)
    return Tracks.joined(parts)


def load_tracks(folder: str | PathLike[str], frames: str | Sequence[int] = "") -> Tracks:
    """Read the tracks that `tomogui track` wrote, as one table.

    Parameters
    ----------
    folder : path
        Holds frame_000000.h5, ... with tracks.
    frames : str or sequence of int, optional
        "A:B" for frames A to B-1, or a list. The default is all.

    Returns
    -------
    Tracks
        A row for each particle in each frame, by track and then by frame. Its arrays are `track`,
        `frame`, `time` (s), `position` (mm), `intensity` (counts), `velocity` (mm/s),
        `acceleration` (mm/s², NaN where unknown) and `uncertainty` (mm). Single components are
        `x`, `u`, `ax`, `sigma_x` and so on. `.to_pandas()` has trackpy's names.

    Raises
    ------
    TomoguiError
        If a frame is damaged or holds no tracks, or the table does not fit the memory.

    Examples
    --------
    >>> tracks = tomogui.load_tracks("tracks")
    >>> tracks.velocity.shape == (len(tracks), 3)
    True
    >>> long = tracks[tracks.lengths() >= 4]
    >>> list(long.to_pandas().columns[:6])
    ['particle', 'frame', 'time', 'x', 'y', 'z']
    """
    return finish(loading_tracks(Path(folder), frames))


def binning_tracks(
    folder: Path, frames: str | Sequence[int] = "", spacing: float | None = None
) -> Job[VelocityField]:
    """Return the statistics of a folder's tracks. The frames are read twice, one at a time."""
    files = tracked_frames(folder, frames)
    first = read_summary(files.paths[files.numbers[0]])
    bins = None if spacing is None else Bins(first.grid, spacing)
    inherited = FindingTally()
    register, spreads = TrackRegister(), {name: Spread() for name in _VECTORS}
    for done, (number, rows) in enumerate(files):
        yield Step("Counting tracks", done, len(files))
        register.add(number, rows.track)
        inherited.add(number, read_summary(files.paths[number]).findings)
        for name, spread in spreads.items():
            spread.add(rows[name])
    if not spreads["velocity"].count:
        raise TomoguiError(f"{folder}: no particle in these frames has a velocity. Track others.")

    spacing = spacing or default_spacing(first.grid, spreads["velocity"].count)
    bins = bins or Bins(first.grid, spacing)
    distributions = {name: Distribution(each) for name, each in spreads.items() if each.count}
    for done, (_, rows) in enumerate(files):
        yield Step("Binning tracks", done, len(files))
        bins.add(rows)
        for name, distribution in distributions.items():
            distribution.add(rows[name])

    mean = _mean_field(bins)
    lengths = register.length_counts()
    tables, quality = _length_statistics(lengths)
    for name, distribution in distributions.items():
        components, (centres, densities) = VECTOR_COLUMNS[name], distribution.density()
        tables[name] = {"deviation": centres, **dict(zip(components, densities, strict=True))}
        quality |= {
            f"{component}_{moment}": float(value)
            for moment, values in distribution.moments().items()
            for component, value in zip(components, values, strict=True)
            if np.isfinite(value)
        }
    span = f"{files.numbers[0]}:{files.numbers[-1] + 1}"
    return replace(
        mean,
        tables=tables,
        quality={"frames": len(files), **quality, "valid": float(mean.valid.mean())},
        findings=(*inherited.merged(), *_folder_findings(files), *_bin_findings(mean)),
        settings={"frames": span, "spacing": spacing, "tracking": first.settings},
    )


def track_statistics(
    folder: str | PathLike[str], frames: str | Sequence[int] = "", *, spacing: float | None = None
) -> VelocityField:
    """Bin the tracks of a whole recording, and give their Lagrangian statistics.

    Parameters
    ----------
    folder : path
        Holds frame_000000.h5, ... with tracks.
    frames : str or sequence of int, optional
        "A:B" for frames A to B-1, or a list. The default is all.
    spacing : float, optional
        The edge of a bin in voxels. By default a bin holds 64 samples on average.

    Returns
    -------
    VelocityField
        The mean velocity (mm/s). Its `statistics` hold the RMS (mm/s), the Reynolds stresses
        (mm²/s²) and the counts of each bin; its `tables` the distributions of `track_length`,
        `velocity` and `acceleration`; and its `quality` their moments, such as `ax_flatness`.

    Raises
    ------
    TomoguiError
        If a frame is damaged or holds no tracks, or the bins do not fit the memory.

    Examples
    --------
    >>> mean = tomogui.track_statistics("tracks", spacing=32)
    >>> mean.quantity("uv").shape
    (1, 2, 2)
    >>> list(mean.tables["track_length"])
    ['length', 'tracks']
    """
    mean = finish(binning_tracks(Path(folder), frames, spacing))
    warn_about(mean.findings)
    return mean


def _mean_field(bins: Bins) -> VelocityField:
    means = bins.means()
    x, y, z = bins.axes
    u, v, w = np.moveaxis(means.velocity, -1, 0)
    counts = {"samples": means.samples, "passages": means.passages}
    statistics = stress_statistics(means.stresses) | counts
    return VelocityField(x, y, z, u, v, w, np.isfinite(u), statistics=statistics)


def _length_statistics(counts: Array) -> tuple[dict[str, dict[str, Doubles]], dict[str, float]]:
    lengths = np.arange(len(counts), dtype=float)
    tracks, samples = float(counts.sum()), float(lengths @ counts)
    table = {"length": lengths[1:], "tracks": counts[1:].astype(float)}
    quality = {"tracks": tracks, "samples": samples, "mean_length": samples / tracks}
    return {"track_length": table}, quality


def _folder_findings(files: FrameFiles) -> list[Finding]:
    numbers, notes = files.numbers, []
    if absent := numbers[-1] - numbers[0] + 1 - len(numbers):
        notes.append(_FRAMES_ABSENT(count=absent, first=numbers[0], last=numbers[-1]))
    return notes


def _bin_findings(mean: VelocityField) -> list[Finding]:
    samples = mean.statistics["samples"]
    if 2 * samples[mean.valid].sum() > samples.sum():
        return []
    return [_THIN_BINS(fewest=FEWEST_PASSAGES)]
