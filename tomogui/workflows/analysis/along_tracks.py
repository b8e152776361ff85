"""Lagrangian statistics of a folder's tracks."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from tomogui.analysis.lagrangian import FEWEST_PAIRS, LagSums, acceleration_table
from tomogui.analysis.table import DataTable
from tomogui.core.errors import TomoguiError, warn_about
from tomogui.core.jobs import Job, Step, finish
from tomogui.tracking.statistics import Distribution, Spread
from tomogui.workflows.analysis import sources
from tomogui.workflows.analysis.settings import LagrangianSettings
from tomogui.workflows.analysis.sources import Folder, Frames


def following_tracks(folder: Path, frames: Frames, settings: LagrangianSettings) -> Job[DataTable]:
    """The job of `lagrangian`."""
    files = sources.open_tracks(folder, frames)

    def reading(add: Any) -> Job[None]:
        for done, (number, rows) in enumerate(files):
            yield Step("Reading the tracks", done, len(files))
            add(number, rows[sources.in_region(rows.position, settings)])

    if settings.of == "acceleration":
        distribution = Distribution(spread := Spread())
        yield from reading(lambda _, rows: spread.add(rows.acceleration))
        if not spread.count:
            raise TomoguiError(
                f"{folder}: no track there has an acceleration, as in double frames."
            )
        yield from reading(lambda _, rows: distribution.add(rows.acceleration))
        table = acceleration_table(distribution)
    else:
        is_spread = settings.of == "displacement"
        vectors = ("position",) if is_spread else ("velocity", "acceleration")
        sums = LagSums(vectors, settings.longest)
        yield from reading(sums.add)
        table = sums.displacement() if is_spread else sums.autocorrelation()
        if len(table["lag"]) < 2:
            raise TomoguiError(
                f"{folder}: fewer than {FEWEST_PAIRS} tracks there span two frames. Use more "
                "frames, or a larger region."
            )
    findings = yield from sources.inherited_findings(files)
    return replace(table, findings=findings, name=sources.run_name(folder))


def lagrangian(
    folder: Folder, of: str = "autocorrelation", frames: Frames = "", **settings: Any
) -> DataTable:
    """Return statistics along tracks, as `tomogui lagrangian` does.

    Parameters
    ----------
    folder : path
        Tracked frames, or what `tomogui run` wrote.
    of : {"autocorrelation", "displacement", "acceleration"}
    frames : str or sequence of int, optional
        "A:B" for frames A to B-1, or a list. The default is all.
    **settings
        The `longest` lag in frames, or a range such as `z=(1, 2)` in mm.

    Returns
    -------
    DataTable
        Against the `lag` (s): the correlations of `u`, …, `az`; or `msd`, `msd_x`, … and
        `dispersion` (mm²). Or the densities of `ax`, `ay` and `az` against their `deviation` over
        the RMS, with `summary["ax_rms"]` and `summary["ax_flatness"]`.

    Examples
    --------
    >>> spread = tomogui.lagrangian("tracks", of="displacement")
    >>> spread["lag"].tolist(), spread.units["msd"]
    ([0.0, 1.0, 2.0, 3.0], 'mm²')
    """
    asked = LagrangianSettings.parse({"of": of, **settings})
    table = finish(following_tracks(Path(folder), frames, asked))
    warn_about(table.findings)
    return table
