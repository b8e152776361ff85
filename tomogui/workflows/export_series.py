"""A folder of fields as one series in time: for ParaView, or as NetCDF."""

from collections.abc import Sequence
from pathlib import Path

from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step, shown_as
from tomogui.formats.atomic import atomic_path
from tomogui.formats.export.content import velocity_content
from tomogui.formats.export.netcdf import write_netcdf
from tomogui.formats.export.pvd import write_pvd
from tomogui.formats.export.surface import exporting_surface
from tomogui.formats.export.vti import write_vti
from tomogui.workflows.analysis.sources import Fields

SERIES_FORMATS = {".pvd": "Series for ParaView", ".nc": "NetCDF"}


def exporting_series(source: object, out: Path, frames: str | Sequence[int]) -> Job[list[Path]]:
    """Write `out`, and for ParaView a folder of its parts beside it; return the files."""
    if not isinstance(source, Path) or source.is_file():
        raise TomoguiError(f"{out}: is a series in time. Give the folder that holds the fields.")
    if out.suffix.lower() not in SERIES_FORMATS:
        raise TomoguiError(f"{out}: is no kind of series. End the name in .pvd or .nc.")
    fields = Fields.in_folder(source, frames)
    if out.suffix.lower() == ".nc":
        with atomic_path(out) as temporary:
            yield from write_netcdf(fields, fields.frame, fields.clock(), temporary)
        return [out]
    instants: list[list[Path]] = []
    for number, field in zip(fields.frame, fields, strict=True):
        path = out.parent / f"{out.stem}_files" / f"{out.stem}_{number:06d}.vti"
        lattice = velocity_content(field).lattice
        assert lattice
        step = Step("Exporting", len(instants), len(fields))
        with atomic_path(path) as temporary:
            yield from shown_as(write_vti(lattice, temporary), step)
        instants.append([path, *(yield from exporting_surface(field, path))])
    write_pvd(zip(fields.clock()[0], instants, strict=True), out)
    return [out, *(path for parts in instants for path in parts)]
