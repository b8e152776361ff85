"""`tomogui run`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from tomogui.cli import batch_options as shared
from tomogui.cli.progress import run_with_progress
from tomogui.core.jobs import Step, relayed


def run(
    experiment: Annotated[Path, typer.Argument(help="The experiment or campaign (.toml).")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Folder for all results. Default: the file's."),
    ] = None,
    dt: Annotated[
        str | None,
        typer.Option(metavar="SECONDS", help="Between frames, such as 2ms. Default: the file's."),
    ] = None,
    frames: shared.Frames = "",
    method: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="tracks, pairs, or auto: tracks where possible."),
    ] = None,
    self_calibrate: Annotated[
        bool | None, typer.Option(help="Correct the cameras first. On by default.")
    ] = None,
    fit_box: Annotated[
        bool | None, typer.Option(help="Shrink the box to the lit particles. On by default.")
    ] = None,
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
    recordings: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A folder of folders: process each as a recording."),
    ] = None,
) -> None:
    """Go from the images to the flow, with a verdict on each step and a one-page report.

    It checks the recording, self-calibrates, finds the light, tracks or reconstructs, and makes
    the velocity fields. The same command resumes it. Options override the file's table of them.
    Of a campaign it processes every recording, and a failure stops no other.
    """
    from tomogui.batch.series import RunSettings
    from tomogui.core.errors import TomoguiError
    from tomogui.experiment.loading import is_campaign, load_experiment
    from tomogui.workflows.process.campaign import TABLE_FILE, campaign_job
    from tomogui.workflows.process.run import processing, with_options
    from tomogui.workflows.process.verdicts import STAGES, ProcessStep

    told: list[object] = []

    def tell(step: Step) -> Step:
        if not isinstance(step, ProcessStep):
            return step
        name = f"{step.recording}: " * bool(step.recording)
        if verdict := step.verdict:
            heading = f"{name}{STAGES[verdict.stage]} ({verdict.level})"
            print(f"{heading}: {verdict.text}", file=sys.stderr)
            for finding in verdict.findings:
                if finding not in told:
                    print(f"Warning: {name}{finding.message}", file=sys.stderr)
        elif step.finding:
            word = "Error" if step.recording and not step.key else "Warning"
            print(f"{word}: {step.finding.message}", file=sys.stderr)
            told.append(step.finding)
        return step

    options = {"method": method, "self_calibrate": self_calibrate, "fit_box": fit_box}
    options |= {"viscosity": viscosity, "density": density}
    options |= {"force": force or None, "frames": frames or None}
    where = RunSettings.parse({"workers": workers, "scheduler": scheduler, "overwrite": overwrite})
    if not (recordings or is_campaign(experiment)):
        source = with_options(load_experiment(experiment), dt, options)
        job = processing(source, source.settings.process.output_folder(out, source.folder), where)
        print(run_with_progress(relayed(job, tell)).report)
        return
    runs = run_with_progress(
        relayed(campaign_job(experiment, out, dt, recordings, options, where), tell)
    )
    for each in runs:
        print(f"{each.name}: {each.verdict}", file=sys.stderr)
    print(runs[0].folder and runs[0].folder.with_name(TABLE_FILE))
    if lacking := [each.name for each in runs if each.verdict not in ("good", "warning")]:
        raise TomoguiError(
            f"No result for {', '.join(lacking)}. Mend the cause and run again; the rest is kept."
        )


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command("run")(run)
