"""`tomogui assimilate`."""

from pathlib import Path
from typing import Annotated

import typer

from tomogui.cli import batch_options as shared


def assimilate(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Written by `tomogui track`.")],
    out: Annotated[Path, typer.Option(metavar="DIR2", help="Folder for velocity_000000.h5, ...")],
    frames: shared.Frames = "",
    spacing: Annotated[
        float | None,
        typer.Option(metavar="VOXELS", help="Between nodes. Default: from the seeding."),
    ] = None,
    viscosity: Annotated[
        str | None,
        typer.Option(metavar="MM2_PER_S", help="Kinematic; or water, air, or with a unit."),
    ] = None,
    density: Annotated[
        str | None,
        typer.Option(
            metavar="KG_PER_M3", help="Or water, air, or with a unit. Gives exports in Pa."
        ),
    ] = None,
    mask: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A stack of images or a .npy array [z, y, x] over the box: 0 in solids.",
        ),
    ] = None,
    no_slip: Annotated[
        bool,
        typer.Option(
            "--no-slip/--moving-walls", help="Whether the fluid rests at the mask's walls."
        ),
    ] = True,
    workers: shared.Workers = 1,
    scheduler: shared.Scheduler = "",
    overwrite: shared.Overwrite = False,
    quality: shared.Quality = None,
) -> None:
    """Fit incompressible velocity and pressure to tracks, at the instant of each frame.

    Fields that are already finished, with the same tracks and settings, are skipped.
    """
    from tomogui.batch.series import RunSettings
    from tomogui.velocity.settings import AssimilationSettings
    from tomogui.workflows.flow.assimilation import assimilation_batch

    given = {"spacing": spacing, "viscosity": viscosity, "density": density, "no_slip": no_slip}
    settings = AssimilationSettings.parse(given | {"mask": mask and str(mask)})
    run = RunSettings.parse({"workers": workers, "scheduler": scheduler, "overwrite": overwrite})
    job = assimilation_batch(folder, out, frames, settings, run)
    shared.conclude(shared.run_batch(job, "frame", quality), "frame")


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command("assimilate")(assimilate)
