"""Optical tomography from files to files, as jobs and as Python calls."""

import os
import time
import warnings
from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError, TomoguiWarning
from tomogui.core.jobs import Job, finish
from tomogui.formats import optical_files, optical_tables
from tomogui.formats.text import naming, reading
from tomogui.optical.data import OpticalData
from tomogui.optical.iterates import MediumEstimate
from tomogui.optical.media import MEDIA, optical_medium
from tomogui.optical.model import OpticalModel
from tomogui.optical.result import OpticalResult
from tomogui.optical.settings import OpticalSimulation, OpticalSolver, parse_optical_solver
from tomogui.optical.simulate import check_medium, simulation
from tomogui.optical.solve import estimate_medium

PathLike = str | os.PathLike[str]

_HDF5_SIGNATURE = b"\x89HDF"
_HDF5_SUFFIXES = (".h5", ".hdf5")


def load_medium(source: Any, model: OpticalModel, size: tuple[int, int] = (24, 24)) -> Doubles:
    """Return a checked medium from an array, a CSV file, a result file or a built-in name."""
    if not isinstance(source, str | os.PathLike):
        return check_medium(source, model)
    path = Path(source)
    if str(source) in MEDIA and not path.is_file():
        return check_medium(optical_medium(str(source), *size), model)
    if not path.suffix and not path.exists():
        raise TomoguiError(
            f"{path}: is neither a file nor a built-in medium. Give a CSV file, or one of: "
            f"{', '.join(MEDIA)}."
        )
    if _is_hdf5(path):
        return check_medium(optical_files.load_optical_result(path).extinction, model, str(path))
    return check_medium(optical_tables.read_medium(path), model, str(path))


def load_measurements(path: Path) -> OpticalData:
    """Read measurements from HDF5, from CSV, or from a folder of CSV files."""
    if not path.is_dir() and _is_hdf5(path):
        return optical_files.load_optical_data(path)
    tables = optical_tables.read_measurements(path)
    with naming(path, ""):
        return OpticalData.from_tables(tables)


def save_result(result: OpticalResult, path: Path) -> None:
    """Write the whole result as HDF5, or the bare medium if the name ends in `.csv`."""
    if path.suffix.lower() == ".csv":
        optical_tables.write_medium(path, result.extinction)
    else:
        optical_files.save_optical_result(result, path)


def solving(
    data: OpticalData, solver: OpticalSolver, truth: Doubles | None = None, warn: bool = True
) -> Job[OpticalResult]:
    """Estimate the medium. A step with metrics ends an iteration; its snapshot is the estimate.

    The solver never sees `truth`, which only adds `rmse` to the history. Without `warn`,
    warnings are only kept in the summary.
    """
    if truth is not None and truth.shape != data.shape:
        raise TomoguiError(
            "The truth has {} × {} voxels, and the measured medium {} × {}. Give the medium that "
            "was measured.".format(*truth.shape, *data.shape)
        )
    rows: list[dict[str, float]] = []
    seconds = 0.0  # Spent in the solver alone, so that a pause does not count.
    with closing(estimate_medium(data, solver)) as job:
        while True:
            started = time.perf_counter()
            try:
                step = next(job)
            except StopIteration as end:
                estimate: MediumEstimate = end.value
                break
            finally:
                seconds += time.perf_counter() - started
            if step.snapshot:
                rows.append({"iteration": len(rows) + 1, "seconds": seconds, **step.metrics})
                if truth is not None:
                    rows[-1]["rmse"] = OpticalResult(step.snapshot()).rmse(truth)
                step = replace(step, metrics=rows[-1])
            yield step
    for message in estimate.warnings if warn else ():
        warnings.warn(message, TomoguiWarning, stacklevel=2)
    summary = {name: value for name, value in vars(estimate).items() if name != "extinction"}
    return OpticalResult(
        estimate.extinction,
        {"model": data.model.model_dump(), "solver": solver.model_dump()},
        {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())},
        summary | {"iterations": len(rows), "seconds": seconds},
    )


def simulating_file(
    medium: Any, out: PathLike | None, settings: Mapping[str, Any], size: tuple[int, int] = (24, 24)
) -> Job[OpticalData]:
    """Simulate a medium under the `settings` of the model and the noise, and write the data."""
    model_changes, others = _split(settings)
    model, noise = OpticalModel.parse(model_changes), OpticalSimulation.parse(others)
    if out is not None:
        _check_output(Path(out), [medium], _HDF5_SUFFIXES)
    data = yield from simulation(load_medium(medium, model, size), model, noise, diffuse=True)
    if out is not None:
        optical_files.save_optical_data(data, Path(out), {"simulation": noise.model_dump()})
    return data


def reconstructing_file(
    source: OpticalData | PathLike,
    out: PathLike | None,
    settings: Mapping[str, Any],
    truth: Any = None,
) -> Job[OpticalResult]:
    """Solve under the `settings` of the solver and any of the model, and write the result."""
    model_changes, others = _split(settings)
    solver = parse_optical_solver(others)
    if out is not None:
        inputs = [source, truth]
        if not isinstance(source, OpticalData) and Path(source).exists():
            inputs += optical_tables.measurement_files(Path(source)).values()
        _check_output(Path(out), inputs, (*_HDF5_SUFFIXES, ".csv"))
    data = source if isinstance(source, OpticalData) else load_measurements(Path(source))
    data = replace(data, model=data.model.replace(**model_changes))
    known = None if truth is None else load_medium(truth, data.model, data.shape)
    result = yield from solving(data, solver, known)
    if out is not None:
        save_result(result, Path(out))
    return result


def optical_simulate(medium: Any, *, out: PathLike | None = None, **settings: Any) -> OpticalData:
    """Compute the light that crosses a scattering medium in four directions.

    Parameters
    ----------
    medium : array, path or str
        The extinction `[row, column]` in mm⁻¹, a CSV file of it, or a built-in medium's name.
    out : path, optional
        An HDF5 file to write.
    **settings
        `noise` and `gain_spread` (relative), `seed`, `voxel` (mm), `variance` (rad²) and `reach`
        (columns).

    Returns
    -------
    OpticalData
        A table `[source, detector]` for each direction, as shares of the source's light.

    Raises
    ------
    TomoguiError
        If the medium is negative, too large or unreadable, or a setting is out of range.

    Examples
    --------
    >>> data = tomogui.optical_simulate(np.full((4, 6), 1.2), noise=0.01)
    >>> data.top_to_bottom.shape, data.left_to_right.shape
    ((6, 6), (4, 4))
    """
    return finish(simulating_file(medium, out, settings))


def optical_reconstruct(
    data: OpticalData | PathLike,
    solver: str = "auto",
    *,
    out: PathLike | None = None,
    **settings: Any,
) -> OpticalResult:
    """Estimate a medium's extinction from the light that crossed it.

    Parameters
    ----------
    data : OpticalData or path
        The measurements, or their HDF5 file, CSV file or folder.
    solver : str
        "auto", or another optical solver such as "primal-dual-newton".
    out : path, optional
        An HDF5 file for the result, or a CSV file for the bare medium.
    **settings
        The solver's, such as `lower` and `upper` (mm⁻¹). `voxel` (mm), `variance` (rad²) and
        `reach` (columns) replace those of the data.

    Returns
    -------
    OpticalResult
        Its `extinction` is `[row, column]` in mm⁻¹.

    Raises
    ------
    TomoguiError
        If the measurements are unusable, or the medium is too large for the memory.

    Examples
    --------
    >>> medium = tomogui.optical_medium("disc", 6, 6)
    >>> result = tomogui.optical_reconstruct(tomogui.optical_simulate(medium))
    >>> result.rmse(medium) < 1e-4
    True
    """
    if not isinstance(data, OpticalData | str | os.PathLike):
        raise TomoguiError("data: should be a file's path or a tomogui.OpticalData.", "data")
    return finish(reconstructing_file(data, out, {"name": solver, **settings}))


def _split(settings: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the settings of the model, and the others."""
    model = {name: settings[name] for name in OpticalModel.model_fields if name in settings}
    return model, {name: value for name, value in settings.items() if name not in model}


def _is_hdf5(path: Path) -> bool:
    with reading(path), path.open("rb") as file:
        return path.suffix.lower() in _HDF5_SUFFIXES or file.read(4) == _HDF5_SIGNATURE


def _check_output(out: Path, inputs: Iterable[Any], suffixes: tuple[str, ...]) -> None:
    """Refuse, before the work, an output that is misnamed or would replace an input."""
    if out.is_dir() or out.suffix.lower() not in suffixes:
        cause = "is a folder" if out.is_dir() else "is of an unknown type"
        raise TomoguiError(f"{out}: {cause}. Name a file that ends in {' or '.join(suffixes)}.")
    for source in (Path(each) for each in inputs if isinstance(each, str | os.PathLike)):
        if source.exists() and out.exists() and out.samefile(source):
            raise TomoguiError(f"{out}: is the input, and would be replaced. Choose another name.")
