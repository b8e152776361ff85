"""`tomogui synthesize`."""

from pathlib import Path
from typing import Annotated

import typer

from tomogui.cli.progress import run_with_progress
from tomogui.cli.scene_options import TAKES_SETTINGS, SceneCommand


def synthesize(
    context: typer.Context,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the experiment.")],
    preset: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Start from: example, laboratory, flawed, wall, cylinder or published.",
        ),
    ] = None,
    scene: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Start from the scene.toml of a scene.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the scene that DIR holds.")
    ] = False,
) -> None:
    """Make a synthetic recording: an ordinary experiment, with its true particles.

    Example: tomogui synthesize --out scene --size 400 400 150 --ppp 0.1 --frames 2
    """
    from tomogui.workflows.option_words import scene_changes
    from tomogui.workflows.synthesize import choose_scene, synthesis

    changes = scene_changes(context.args, ["--out", "--preset", "--scene", "--overwrite"])
    settings = choose_scene(out, scene, preset, changes)
    print(run_with_progress(synthesis(settings, out, overwrite)).path)


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command("synthesize", cls=SceneCommand, context_settings=TAKES_SETTINGS)(synthesize)
