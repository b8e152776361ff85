"""`tomogui export`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from tomogui.cli.progress import run_with_progress


def export(
    source: Annotated[
        Path, typer.Argument(metavar="FILE.h5", help="A result file, or a folder of them.")
    ],
    out: Annotated[
        Path,
        typer.Argument(
            metavar="OUT",
            help=".vti, .tif, .csv, .mat or .dat; .vtp for tracks; .pvd or .nc for a series.",
        ),
    ],
    pairs: Annotated[
        bool, typer.Option("--pairs", help="Write a velocity file's pairs of particles instead.")
    ] = False,
    tracks: Annotated[
        bool, typer.Option("--tracks", help="Write the tracks of a folder as one file.")
    ] = False,
    layout: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="Tracks as trackpy, myptv or openptv (a folder) has them."
        ),
    ] = "",
    frames: Annotated[
        str,
        typer.Option(metavar="A:B", help="For tracks or a series: frames A to B-1. Default: all."),
    ] = "",
) -> None:
    """Convert a result for ParaView, ImageJ, a spreadsheet, MATLAB or Tecplot.

    For a folder, flow.vti stands for flow_000000.vti, flow_000001.vti, ...
    """
    from tomogui.workflows.export import exporting_as_asked

    job = exporting_as_asked(source, out, pairs=pairs, tracks=tracks, layout=layout, frames=frames)
    written = run_with_progress(job)
    others = f" and {len(written) - 1:,} more" if len(written) > 1 else ""
    print(f"Wrote {written[0]}{others}.", file=sys.stderr)


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command("export")(export)
