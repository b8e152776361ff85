"""Converting results for other programs."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from tomogui.batch.recipes import result_files
from tomogui.core.errors import TomoguiError, suggestion
from tomogui.core.jobs import Job, Step, finish, shown_as
from tomogui.core.result import Result
from tomogui.formats import frame_file, optical_files, velocity_file
from tomogui.formats.atomic import atomic_path
from tomogui.formats.export.content import (
    Content,
    frame_content,
    medium_content,
    pairs_content,
    velocity_content,
)
from tomogui.formats.export.matlab import write_matlab
from tomogui.formats.export.surface import exporting_surface
from tomogui.formats.export.text import write_csv, write_tecplot
from tomogui.formats.export.tiff import write_tiff
from tomogui.formats.export.tracks_binary import write_tracks_matlab, write_vtp
from tomogui.formats.export.tracks_text import (
    write_myptv,
    write_openptv,
    write_trackpy,
    write_tracks_csv,
    write_tracks_tecplot,
)
from tomogui.formats.export.vti import write_vti
from tomogui.formats.hdf5 import file_kind
from tomogui.formats.optical_tables import write_medium
from tomogui.formats.tracked_frames import TableFrames, TrackedFrames
from tomogui.optical.model import OpticalModel
from tomogui.optical.result import OpticalResult
from tomogui.tracking.table import Tracks
from tomogui.velocity.field import VelocityField
from tomogui.workflows.export_series import SERIES_FORMATS, exporting_series
from tomogui.workflows.flow.tracks import tracked_frames

EXPORT_FORMATS = {
    ".vti": "VTK image, for ParaView",
    ".tif": "TIFF stack, for ImageJ",
    ".csv": "Table",
    ".mat": "MATLAB",
    ".dat": "Tecplot",
}
FILE_FILTERS = ";;".join(f"{name} (*{suffix})" for suffix, name in EXPORT_FORMATS.items())
"""The formats, as file dialogs take them."""

TRACK_FORMATS = {
    ".vtp": "VTK polylines, for ParaView",
    ".csv": "Table",
    ".mat": "MATLAB",
    ".dat": "Tecplot",
}
TRACK_FILE_FILTERS = ";;".join(f"{name} (*{suffix})" for suffix, name in TRACK_FORMATS.items())
TRACK_LAYOUTS = {"trackpy": "trackpy", "myptv": "MyPTV", "openptv": "OpenPTV"}
"""Other trackers' layouts. OpenPTV's is a folder, and the others are one file of any name."""

_TRACK_WRITERS = {
    ".vtp": write_vtp,
    ".csv": write_tracks_csv,
    ".mat": write_tracks_matlab,
    ".dat": write_tracks_tecplot,
}
_LAYOUT_WRITERS = {"trackpy": write_trackpy, "myptv": write_myptv}
_LATTICE_WRITERS = {".vti": write_vti, ".tif": write_tiff, ".tiff": write_tiff}
_OTHER_WRITERS = {".csv": write_csv, ".mat": write_matlab, ".dat": write_tecplot}

Exportable = Result | VelocityField | OpticalResult
Source = Exportable | Path


def exporting(source: Source, out: Path, pairs: bool = False) -> Job[list[Path]]:
    """Export a result, a result file or a folder of them; return the files that were written."""
    suffix = out.suffix.lower()
    if suffix not in (*_LATTICE_WRITERS, *_OTHER_WRITERS):
        raise TomoguiError(
            f"{out}: the extension '{out.suffix}' names no format. "
            f"End the name in one of: {', '.join(EXPORT_FORMATS | SERIES_FORMATS)}."
            + " For the tracks of a folder, add --tracks."
            * (suffix in TRACK_FORMATS)
        )
    if pairs and suffix in _LATTICE_WRITERS:
        raise TomoguiError(f"{out}: cannot hold scattered pairs. Use .csv, .dat or .mat.")
    if not (isinstance(source, Path) and source.is_dir()):
        return (yield from _export_one(source, out, pairs))
    series = {stem: result_files(source, stem) for stem in ("frame", "velocity")}
    is_mixed = all(series.values())
    targets = {
        path: out.with_name(f"{out.stem}{f'_{stem}' * is_mixed}_{number:06d}{out.suffix}")
        for stem, files in series.items()
        for number, path in files.items()
    }
    if not targets:
        raise TomoguiError(
            f"{source}: holds no frame_000000.h5 or velocity_000000.h5, ... "
            "Give a result file, or a folder of them."
        )
    written = []
    for done, (path, target) in enumerate(targets.items()):
        step = Step(f"Exporting {path.name}", done, len(targets))
        written += yield from shown_as(_export_one(path, target, pairs), step)
    return written


def exporting_tracks(
    source: Tracks | Path, out: Path, layout: str = "", frames: str | Sequence[int] = ""
) -> Job[list[Path]]:
    """Export a table of tracks, or a folder's, frame by frame; return the files written."""
    layout, suffix = layout.lower(), out.suffix.lower()
    if layout and layout not in TRACK_LAYOUTS:
        hint = suggestion(layout, TRACK_LAYOUTS)
        raise TomoguiError(f"layout: there is no '{layout[:40]}'. {hint}", "layout")
    if not layout and suffix not in TRACK_FORMATS:
        raise TomoguiError(
            f"{out}: the extension '{out.suffix}' names no format for tracks. "
            f"End the name in one of: {', '.join(TRACK_FORMATS)}; or give a layout."
        )
    if layout and suffix in (".h5", ".vtp", ".mat"):
        raise TomoguiError(f"{out}: the layout '{layout}' is text. Drop it, or change the name.")
    if isinstance(source, Tracks) and frames:
        raise TomoguiError("frames: is for a folder. Choose rows as in tracks[tracks.frame < 9].")
    chosen: TrackedFrames = (
        TableFrames(source) if isinstance(source, Tracks) else tracked_frames(source, frames)
    )
    if layout == "openptv":
        return (yield from write_openptv(chosen, out))
    with atomic_path(out) as temporary:
        yield from (_LAYOUT_WRITERS.get(layout) or _TRACK_WRITERS[suffix])(chosen, temporary)
    return [out]


def exporting_as_asked(
    source: Source | Tracks,
    out: Path,
    *,
    pairs: bool,
    tracks: bool,
    layout: str,
    frames: str | Sequence[int],
) -> Job[list[Path]]:
    """Return the job for the options of `export`, unless they contradict each other."""
    if not (tracks or layout or isinstance(source, Tracks)):
        if out.suffix.lower() in SERIES_FORMATS and not pairs:
            return exporting_series(source, out, frames)
        if frames:
            message = "frames: chooses among tracks, or for a series. Add --tracks, or drop it."
            raise TomoguiError(message, "frames")
        return exporting(source, out, pairs)
    if pairs:
        raise TomoguiError("pairs and tracks cannot be exported together. Ask for one of them.")
    if isinstance(source, Exportable) or (isinstance(source, Path) and source.is_file()):
        raise TomoguiError("tracks span many frames. Give the folder that `tomogui track` wrote.")
    return exporting_tracks(source, out, layout, frames)


def export(
    source: Exportable | Tracks | str | PathLike[str],
    out: str | PathLike[str],
    *,
    pairs: bool = False,
    tracks: bool = False,
    layout: str = "",
    frames: str | Sequence[int] = "",
) -> list[Path]:
    """Convert a result for another program, as `tomogui export` does.

    Parameters
    ----------
    source : Result, VelocityField, OpticalResult, Tracks or path
        A result in memory, a result file, or a folder of them.
    out : path
        Its extension is the format: .vti, .tif, .csv, .mat or .dat, and for tracks .vtp, .csv,
        .mat or .dat. A folder of fields makes one series in time as .pvd or .nc. Lengths are in mm
        and times in s; pressure is in Pa if the density is known.
    pairs : bool
        Write a field's pairs of particles, and not its vectors.
    tracks : bool
        Write the tracks of a folder as one file.
    layout : {"trackpy", "myptv", "openptv"}, optional
        Write tracks as that program does. For OpenPTV, `out` is a folder.
    frames : str or sequence of int, optional
        For tracks or a series: "A:B" for frames A to B-1, or a list.

    Returns
    -------
    list of Path
        The files that were written.

    Raises
    ------
    TomoguiError
        If the source cannot be read, or the format cannot hold it.

    Examples
    --------
    >>> [path.name for path in tomogui.export("fields", "flow.vti")]
    ['flow_000000.vti', 'flow_000001.vti']
    >>> tomogui.export("tracks", "tracks.vtp", tracks=True)[0].name
    'tracks.vtp'
    """
    chosen = source if isinstance(source, Exportable | Tracks) else Path(source)
    return finish(
        exporting_as_asked(
            chosen, Path(out), pairs=pairs, tracks=tracks, layout=layout, frames=frames
        )
    )


def _export_one(source: Source, out: Path, pairs: bool) -> Job[list[Path]]:
    result, suffix = _load(source) if isinstance(source, Path) else source, out.suffix.lower()
    if isinstance(source, Path) and source.resolve() == out.resolve():
        raise TomoguiError(f"{out}: is the file to export. Give the copy another name.")
    if pairs and not (isinstance(result, VelocityField) and len(result.pairs)):
        name = source if isinstance(source, Path) else "The result"
        raise TomoguiError(f"{name} holds no pairs of particles. Choose the velocity of one pair.")
    if isinstance(result, OpticalResult) and suffix == ".csv":
        write_medium(out, result.extinction)  # The grid that `optical simulate` reads.
        return [out]
    content = _content(result, pairs)
    with atomic_path(out) as temporary:
        if content.lattice and suffix in _LATTICE_WRITERS:
            yield from _LATTICE_WRITERS[suffix](content.lattice, temporary)
        else:
            yield from _OTHER_WRITERS[suffix](content, temporary)
    if isinstance(result, VelocityField) and not pairs:
        return [out, *(yield from exporting_surface(result, out))]
    return [out]


def _content(result: Exportable, pairs: bool) -> Content:
    if isinstance(result, VelocityField):
        return pairs_content(result) if pairs else velocity_content(result)
    if isinstance(result, OpticalResult):
        model = OpticalModel.parse(result.settings.get("model", {}))
        return medium_content(result.extinction, model.voxel)
    return frame_content(result)


def _load(path: Path) -> Exportable:
    kind = file_kind(path)
    if kind == frame_file.KIND:
        return frame_file.load_result(path)
    if kind == optical_files.RESULT_KIND:
        return optical_files.load_optical_result(path)
    if kind in (velocity_file.KIND, ""):
        return velocity_file.load_velocity(path)
    raise TomoguiError(
        f"{path}: its kind is '{kind[:40]}'. Choose a frame, a velocity or an optical result."
    )
