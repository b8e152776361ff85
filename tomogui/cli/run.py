"""`tomogui run`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from tomogui.cli import batch_options as shared
from tomogui.cli.progress import run_with_progress
from tomogui.core.jobs import Step, relayed


def run(
    experiment: Annotated[Path, typer.Argument(help="The experiment file (.toml).")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for all results.")],
    dt: Annotated[
        str | None,
        typer.Option(metavar="SECONDS", help="Between frames, such as 2ms. Default: the file's."),
    ] = None,
    frames: shared.Frames = "",
    method: Annotated[
        str, typer.Option(metavar="NAME", help="tracks, pairs, or auto: tracks where possible.")
    ] = "auto",
    self_calibrate: Annotated[bool, typer.Option(help="Correct the cameras first.")] = True,
    fit_box: Annotated[bool, typer.Option(help="Shrink the box to the lit particles.")] = True,
    viscosity: Annotated[
        str | None,
        typer.Option(metavar="MM2_PER_S", help="Kinematic, for the pressure: water, air, 1.5 cSt."),
    ] = None,
    density: Annotated[
        str | None,
        typer.Option(metavar="KG_PER_M3", help="Gives the pressure in Pa: water, air, 1.2 g/cm3."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Go on despite a fault.")] = False,
    workers: shared.Workers = 1,
    scheduler: shared.Scheduler = "",
    overwrite: shared.Overwrite = False,
) -> None:
    """Go from the images to the flow, with a verdict on each step and a one-page report.

    It checks the recording, self-calibrates, finds the light, tracks or reconstructs, and makes
    the velocity fields. The same command resumes it.
    """
    from tomogui.batch.series import RunSettings
    from tomogui.experiment.loading import load_experiment
    from tomogui.workflows.process.run import processing, with_time_step
    from tomogui.workflows.process.settings import ProcessSettings
    from tomogui.workflows.process.verdicts import STAGES, ProcessStep

    told: list[object] = []

    def tell(step: Step) -> Step:
        if isinstance(step, ProcessStep) and (verdict := step.verdict):
            print(f"{STAGES[verdict.stage]} ({verdict.level}): {verdict.text}", file=sys.stderr)
            for finding in verdict.findings:
                if finding not in told:
                    print(f"Warning: {finding.message}", file=sys.stderr)
        elif isinstance(step, ProcessStep) and step.finding:
            print(f"Warning: {step.finding.message}", file=sys.stderr)
            told.append(step.finding)
        return step

    chosen = {"method": method, "self_calibrate": self_calibrate, "fit_box": fit_box}
    settings = ProcessSettings.parse(
        chosen | {"viscosity": viscosity, "density": density, "force": force}
    )
    where = RunSettings.parse({"workers": workers, "scheduler": scheduler, "overwrite": overwrite})
    job = processing(with_time_step(load_experiment(experiment), dt), out, frames, settings, where)
    print(run_with_progress(relayed(job, tell)).report)


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command("run")(run)
