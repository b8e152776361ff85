"""The modes of a folder's fields."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tomogui.analysis.pod import InnerProducts, Slab, shapes_in
from tomogui.analysis.table import DataTable, Plot
from tomogui.analysis.time_series import TimeSeries
from tomogui.batch.numbering import series_files, series_path
from tomogui.core.arrays import Array, Doubles, Floats
from tomogui.core.errors import TomoguiError, warn_about
from tomogui.core.findings import Finding, HasFindings
from tomogui.core.jobs import Job, Step, finish
from tomogui.core.limits import require_memory
from tomogui.formats.solids_file import read_solids, write_solids
from tomogui.formats.velocity_file import read_velocity_summary, save_velocity
from tomogui.formats.velocity_parts import read_planes
from tomogui.velocity.field import VelocityField
from tomogui.workflows.analysis.figures import save_figure
from tomogui.workflows.analysis.probes import time_series
from tomogui.workflows.analysis.settings import ModeSettings
from tomogui.workflows.analysis.sources import Fields, Folder, Frames

SLAB_BYTES = 2**29
_PLOTTED_MODES = 4


@dataclass(frozen=True, eq=False, repr=False)
class Modes(HasFindings):
    """The leading modes. A field is `mean + Σ coefficients[field, k] · modes[k]`."""

    energy: Doubles
    """Each mode's share of the fluctuation's kinetic energy."""
    coefficients: Doubles
    """(fields, modes) in mm/s."""
    shapes: Floats
    """`[mode, component, z, y, x]`, each with a mean square length of 1."""
    mean: VelocityField
    fields: Fields
    findings: tuple[Finding, ...] = ()

    def __len__(self) -> int:
        return len(self.energy)

    def __getitem__(self, index: int) -> VelocityField:
        u, v, w = self.shapes[index].astype(float)
        quality = {"energy": float(self.energy[index])}
        return replace(self.mean, u=u, v=v, w=w, quality=quality, settings={"analysis": "mode"})

    def __iter__(self) -> Iterator[VelocityField]:
        return (self[index] for index in range(len(self)))

    def rebuilt(self, index: int, count: int | None = None) -> VelocityField:
        """Return the field of that index from the mean and the first `count` modes, or all."""
        mean, time = self.mean, self.fields.time[index]
        change = np.tensordot(self.coefficients[index, :count], self.shapes[:count], 1)
        u, v, w = change + np.array([mean.u, mean.v, mean.w])
        settings = {"analysis": "rebuilt", "modes": len(self.shapes[:count])}
        frame, seconds = int(self.fields.frame[index]), float(time) if np.isfinite(time) else None
        return replace(mean, u=u, v=v, w=w, settings=settings, frame=frame, time=seconds)

    def series(self) -> TimeSeries:
        """Return the coefficients against time, as the columns `mode_1`, `mode_2`, …."""
        columns = {f"mode_{k}": each for k, each in enumerate(self.coefficients.T, 1)}
        series = time_series(self.fields, {"coefficient": ("mm/s", columns)})
        plot = series.plots["coefficient"]
        plot = plot._replace(curves=dict(list(plot.curves.items())[:_PLOTTED_MODES]))
        return replace(series, plots={"coefficients": plot})

    def table(self) -> DataTable:
        """Return each mode's `energy` and their `cumulative` sum, with the plots of the modes."""
        numbers, series = np.arange(1.0, len(self) + 1), self.series()
        columns = {"mode": numbers, "energy": self.energy, "cumulative": self.energy.cumsum()}
        curves = {"energy": "each mode", "cumulative": "cumulative"}
        plots = {
            "energy": Plot("mode", curves, "Mode", "Share of the energy"),
            "coefficients": series.plots["coefficients"]._replace(columns=series.columns),
        }
        return DataTable(columns, dict.fromkeys(columns, ""), plots, {}, self.findings, series.name)


def decomposing(folder: Path, frames: Frames, settings: ModeSettings) -> Job[Modes]:
    """The job of `modes`. The fields are read twice, a slab of planes at a time."""
    fields = Fields.in_folder(folder, frames)
    if len(fields) < 2:
        raise TomoguiError(f"{folder}: modes need two fields or more. Compute more of them.")
    first, count = fields.first, min(settings.count, len(fields) - 1)
    plane_bytes = 24 * len(fields) * first.u[0].size
    thickness = max(SLAB_BYTES // plane_bytes, 1)
    slabs = [slice(start, start + thickness) for start in range(0, len(first.z), thickness)]
    needed = plane_bytes * min(thickness, len(first.z)) + 40.0 * len(fields) ** 2
    require_memory(needed + 12 * count * first.u.size, "These modes", "Use fewer fields or modes.")

    def reading(planes: slice, done: int) -> Job[Slab]:
        size = first.u[planes].size
        velocity = np.empty((len(fields), 3, size), np.float32)
        valid = np.empty((len(fields), size), bool)
        for index, path in enumerate(fields.paths.values()):
            yield Step("Decomposing", done * len(fields) + index, 2 * len(slabs) * len(fields))
            fields.check_nodes(path, read_planes(path, planes, velocity[index], valid[index]))
        return Slab.of(velocity, valid)

    products = InnerProducts(len(fields))
    for done, planes in enumerate(slabs):
        products.add((yield from reading(planes, done)))
    energy, coefficients = products.leading(count)
    if not len(energy):
        raise TomoguiError(f"{folder}: the fields are all alike, or not valid, and have no modes.")
    shapes = np.empty((len(energy), 3, *first.u.shape), np.float32)
    mean = np.empty((3, *first.u.shape))
    for done, planes in enumerate(slabs, len(slabs)):
        slab, shape = (yield from reading(planes, done)), mean[:, planes].shape
        mean[:, planes] = slab.mean.reshape(shape)
        shapes[:, :, planes] = shapes_in(slab, coefficients).reshape(-1, *shape)
        del slab  # Before the next is read.
    u, v, w = mean
    steady = VelocityField(first.x, first.y, first.z, u, v, w, np.isfinite(u))
    steady = replace(steady, settings={"analysis": "mean"})
    return Modes(energy, coefficients, shapes, steady, fields, fields.findings)


def saving_modes(found: Modes, out: Path, rebuild: bool) -> Job[Path]:
    """Write the mean, the modes, their tables and figures, and perhaps the rebuilt fields."""
    stale = set(out.glob("mode_[0-9][0-9][0-9].h5"))
    _refuse_replacing([out / "mean.h5", *stale])
    if rebuild:
        rebuilt = map(found.rebuilt, range(len(found.fields)))
        yield from saving_series(rebuilt, found.fields.frame, out / "rebuilt", found.fields.folder)
    for path in stale:
        path.unlink()
    save_velocity(found.mean, out / "mean.h5")
    for index, mode in enumerate(found):
        yield Step("Saving the modes", index, len(found))
        save_velocity(mode, out / f"mode_{index + 1:03d}.h5")
    for plot in (table := found.table()).plots:
        for suffix in ("csv", "pdf"):
            save_figure(table, out / f"{plot}.{suffix}", plot=plot)
    return out


def modes(
    folder: Folder,
    count: int = 10,
    frames: Frames = "",
    *,
    out: Folder | None = None,
    rebuild: bool = False,
) -> Modes:
    """Return the proper orthogonal decomposition of fields, as `tomogui modes` does.

    Parameters
    ----------
    folder : path
        Fields, or what `tomogui run` wrote.
    count : int
        How many modes are kept, at most.
    frames : str or sequence of int, optional
        "A:B" for the fields A to B-1, or a list. The default is all.
    out : path, optional
        A folder for `mean.h5`, `mode_001.h5`, …, and the energies and coefficients.
    rebuild : bool
        Also write each field as these modes give it, into `out/rebuilt`.

    Returns
    -------
    Modes
        `.energy` holds shares of the fluctuation's, and `.coefficients` is (fields, modes) in
        mm/s. `modes[0]`, `.mean` and `.rebuilt(index, count)` are fields.

    Examples
    --------
    >>> found = tomogui.modes("fields", count=1)
    >>> found.coefficients.shape, found[0].u.shape == found.rebuilt(0).u.shape
    ((2, 1), True)
    """
    found = finish(decomposing(Path(folder), frames, ModeSettings.parse({"count": count})))
    if out is not None:
        finish(saving_modes(found, Path(out), rebuild))
    warn_about(found.findings)
    return found


def saving_series(
    fields: Iterable[VelocityField], numbers: Array, out: Path, source: Path
) -> Job[None]:
    """Write derived fields as a folder of fields, in place of any that were derived before."""
    old = list(series_files(out, "velocity").values()) if out.is_dir() else []
    if out.resolve() == source.resolve():
        raise TomoguiError(f"{out}: is the folder that is analysed. Choose another.", "out")
    _refuse_replacing(old)
    for path in old:
        path.unlink()
    for done, (number, field) in enumerate(zip(numbers, fields, strict=True)):
        yield Step("Saving the fields", done, len(numbers))
        save_velocity(field, series_path(out, "velocity", number))
    write_solids(out, read_solids(source))


def _refuse_replacing(paths: Iterable[Path]) -> None:
    for path in paths:
        if path.exists() and "analysis" not in read_velocity_summary(path).settings:
            raise TomoguiError(f"{path}: would be replaced. Choose another folder.", "out")
