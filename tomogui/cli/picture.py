"""`tomogui picture`."""

from pathlib import Path
from typing import Annotated

import typer

from tomogui.cli.assignments import parse_assignments
from tomogui.cli.progress import run_with_progress


def picture(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="Frames, fields, or what `tomogui run` wrote.")
    ],
    out: Annotated[
        Path, typer.Option(metavar="FILE", help=".png, .jpg, .tif; .mp4, .avi, .gif, .webp, .apng.")
    ],
    fields: Annotated[
        Path | None, typer.Option(metavar="DIR2", help="The frames' fields, if not in DIR.")
    ] = None,
    frame: Annotated[
        int | None,
        typer.Option(metavar="N", help="The instant. With it, a movie goes around the box."),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Such as surface=lambda2 or size=900,600."),
    ] = None,
) -> None:
    """Draw tracks, vortices, streamlines and vectors in 3-D, as a picture or a movie."""
    from tomogui.workflows.pictures.picture import picturing
    from tomogui.workflows.pictures.results import FlowResults

    options = parse_assignments(settings)
    print(run_with_progress(picturing(FlowResults.in_folder(folder, fields), out, frame, options)))


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command("picture")(picture)
