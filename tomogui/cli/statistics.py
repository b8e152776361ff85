"""`tomogui statistics`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from tomogui.cli.progress import run_with_progress
from tomogui.core.errors import TomoguiError


def statistics(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="Holds velocity_000000.h5, ... or tracked frames.")
    ],
    out: Annotated[Path, typer.Option(metavar="MEAN.h5", help="A velocity file, to export.")],
    pairs: Annotated[str, typer.Option(metavar="A:B", help="Fields A to B-1. Default: all.")] = "",
    viscosity: Annotated[
        str | None,
        typer.Option(
            metavar="MM2_PER_S", help="Kinematic, for the dissipation rate; or water, air."
        ),
    ] = None,
    tracks: Annotated[
        bool, typer.Option("--tracks", help="Bin the tracks of frame files instead.")
    ] = False,
    frames: Annotated[
        str, typer.Option(metavar="A:B", help="With --tracks: frames A to B-1. Default: all.")
    ] = "",
    spacing: Annotated[
        float | None,
        typer.Option(metavar="VOXELS", help="With --tracks: a bin's edge. Default: 64 samples."),
    ] = None,
    figures: Annotated[
        Path | None,
        typer.Option(metavar="DIR2", help="Plot and list the spectra, or the distributions."),
    ] = None,
) -> None:
    """Average velocity fields or tracks: the mean, the RMS and the Reynolds stresses.

    Fields also give energy spectra and the dissipation rate. Tracks also give the distributions
    of their lengths, velocities and accelerations.
    """
    from tomogui.batch.numbering import is_series_name
    from tomogui.formats.velocity_file import save_velocity
    from tomogui.workflows.flow.charts import describe_statistics, save_statistics_figures
    from tomogui.workflows.flow.statistics import averaging
    from tomogui.workflows.flow.tracks import binning_tracks

    if out.suffix.lower() not in (".h5", ".hdf5") or is_series_name(out.name):
        raise TomoguiError(
            f"{out}: is no name for the mean. Choose one like mean.h5, and export that file for "
            "other formats."
        )
    if tracks and (pairs or viscosity is not None):
        raise TomoguiError("--pairs and --viscosity are for fields. Drop them, or drop --tracks.")
    if not tracks and (frames or spacing is not None):
        raise TomoguiError("--frames and --spacing are for tracks. Add --tracks, or use --pairs.")
    job = binning_tracks(folder, frames, spacing) if tracks else averaging(folder, pairs, viscosity)
    mean = run_with_progress(job)
    save_velocity(mean, out)
    notes = list(mean.warnings)
    if figures and not save_statistics_figures(mean, figures):
        notes.append("No line of valid vectors is long enough for a spectrum. Lower the spacing.")
    for text in notes:
        print(f"Warning: {text}", file=sys.stderr)
    print(f"{out}: {describe_statistics(mean)}")


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command("statistics")(statistics)
