"""`tomogui align` and `tomogui coverage`."""

from pathlib import Path
from typing import Annotated

import typer

from tomogui.cli.progress import run_with_progress
from tomogui.core.errors import TomoguiError

ExperimentFile = Annotated[Path, typer.Argument(metavar="EXPERIMENT", help="The experiment file.")]


def align(
    experiment: ExperimentFile,
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder for all that is moved.")],
    results: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[RESULTS]...", help="Frames, fields, or what `tomogui run` wrote."),
    ] = None,
    solid: Annotated[int, typer.Option(metavar="N", help="Which of the solids, from 1.")] = 1,
    normal: Annotated[
        str | None,
        typer.Option(metavar="x|y|z", help="What a wall's normal becomes. Default: the nearest."),
    ] = None,
) -> None:
    """Align the axes to a wall or a body. Cameras and results move together."""
    from tomogui.experiment.loading import load_experiment
    from tomogui.workflows.solids.alignment import AlignmentSettings, aligning

    settings = AlignmentSettings.parse({"solid": solid, "normal": normal})
    done = run_with_progress(aligning(load_experiment(experiment), out, results or [], settings))
    print(done.experiment.path, *done.folders.values(), sep="\n")


def coverage(
    experiment: ExperimentFile,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.vti", help="The count at each place, for ParaView.")
    ] = None,
) -> None:
    """Say how many cameras see each part of the box, past the bodies in it."""
    from tomogui.experiment.loading import load_experiment
    from tomogui.workflows.solids import placing

    if out and out.suffix.lower() != ".vti":
        raise TomoguiError(f"{out}: is no VTK image. End the name in .vti.", "out")
    axes, counts = run_with_progress(placing.covering(load_experiment(experiment))).lattice()
    if out:
        run_with_progress(placing.saving_coverage(axes, counts, out))
    print(placing.describe_coverage(counts))


def register(app: typer.Typer) -> None:
    """Add the commands."""
    app.command("coverage")(coverage)
    app.command("align")(align)
