"""`tomogui reconstruct`."""

from pathlib import Path
from typing import Annotated

import typer

from tomogui.cli import batch_options as shared


def reconstruct(
    experiment: Annotated[Path, typer.Argument(help="The experiment file (.toml).")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for frame_000000.h5, ...")],
    solver: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="auto, mlos, mart, smart, a-smart, admm, ..."),
    ] = None,
    iterations: Annotated[
        int | None, typer.Option(metavar="N", help="The most iterations of the solver.")
    ] = None,
    frames: shared.Frames = "",
    workers: shared.Workers = 1,
    scheduler: shared.Scheduler = "",
    overwrite: shared.Overwrite = False,
    quality: shared.Quality = None,
    split_volume: Annotated[
        bool | None,
        typer.Option(
            "--split-volume/--split-frames",
            help="What the workers share. The volume is for admm-cg, admm-cg-l1 and admm-kl, and "
            "is their default for a single frame.",
            show_default=False,
        ),
    ] = None,
) -> None:
    """Reconstruct the particles and the volume of each frame.

    Frames that are already finished, with the same input and settings, are skipped.
    """
    from tomogui.batch.series import RunSettings
    from tomogui.experiment.loading import load_experiment
    from tomogui.workflows.reconstruction.batch import reconstruction_batch
    from tomogui.workflows.reconstruction.frame import with_solver

    run = RunSettings.parse({"workers": workers, "scheduler": scheduler, "overwrite": overwrite})
    chosen = with_solver(load_experiment(experiment), solver, iterations)
    job = reconstruction_batch(chosen, out, frames, run, split_volume)
    report = shared.run_batch(job, "frame", quality)
    shared.conclude(report, "frame")


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command("reconstruct")(reconstruct)
