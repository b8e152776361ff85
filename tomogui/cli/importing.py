"""`tomogui import` and `tomogui check`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tomogui.cli.lists import print_rows
from tomogui.cli.progress import run_with_progress

if TYPE_CHECKING:
    from tomogui.workflows.reconstruction.light import Light


def import_files(
    sources: Annotated[
        list[Path],
        typer.Argument(
            metavar="PROJECT | CALIBRATION...",
            help="A project's folder, ptv.par, pyptv YAML, OpenLPT config or DaVis "
            "Calibration.xml; or a calibration "
            "file for each camera.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="NEW.toml", help="The experiment file to write.")],
    images: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PATTERN",
            help="A camera's images, in quotes; once for each camera, or only the first's if the "
            "others differ by a number.",
        ),
    ] = None,
    parameters: Annotated[
        Path | None, typer.Option(metavar="FILE", help="For .ori files: ptv.par or pyptv's YAML.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace NEW.toml.")] = False,
) -> None:
    """Build an experiment from another tool's project, or from calibration files.

    Example: tomogui import cam1.txt cam2.txt cam3.txt --images "cam1/*.tif" --out run.toml
    """
    from tomogui.workflows.importing import import_experiment

    print(
        import_experiment(
            sources, out, images=images or (), parameters=parameters, overwrite=overwrite
        )
    )


def check(
    file: Annotated[Path, typer.Argument(metavar="EXPERIMENT", help="The experiment file.")],
    frame: Annotated[int, typer.Option(metavar="N", help="The frame to measure.")] = 0,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the processed images here.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Plot the particles against z (.png, .svg).")
    ] = None,
) -> None:
    """Look for faults in a recording, and show what is measured in its images.

    It names swapped, mirrored, turned and late cameras, a box in metres, dark particles, and gaps
    and repeats among the frames. Run it before a long batch.
    """
    from tomogui.cameras.disagreement import TOLERABLE, disagreement
    from tomogui.core.errors import TomoguiError
    from tomogui.core.jobs import finish
    from tomogui.experiment import survey
    from tomogui.experiment.findings import OF_GEOMETRY
    from tomogui.experiment.loading import load_experiment
    from tomogui.experiment.views import load_views
    from tomogui.workflows.reconstruction.diagnosis import diagnose
    from tomogui.workflows.reconstruction.light import finding_light

    if plot and plot.suffix.lower() not in (".png", ".svg"):
        raise TomoguiError(f"{plot}: cannot hold a plot. End its name in .png or .svg.", "plot")
    experiment, run = load_experiment(file), run_with_progress if sys.stderr.isatty() else finish
    grid, views = experiment.grid, load_views(experiment, frame)
    print(f"Frames: {experiment.frame_count:,}")
    print(f"Timing: {survey.timing_text(experiment)}")
    print("Voxels: {} × {} × {}".format(*grid.size))
    _print_by_camera(
        survey.CAMERA_COLUMNS, [survey.camera_row(c, grid) for c in experiment.cameras]
    )
    _print_by_camera(survey.VIEW_COLUMNS, [survey.view_row(view) for view in views])
    found = run(diagnose(experiment))
    warnings = [each.message for each in found]
    if not any(each.kind in OF_GEOMETRY for each in found):
        warnings += survey.box_warnings(experiment.cameras, grid)
    pixels = disagreement(experiment.cameras, views, grid)
    if pixels is not None:
        print(f"\nDisparity: {pixels:.2f} px. Above {TOLERABLE}, run `tomogui refine-calibration`.")
    try:
        light = run(finding_light(experiment, frame))
        _print_light(light)
        if plot and light.follows_particles:
            light.save_plot(plot)
    except TomoguiError as error:
        warnings.append(str(error))
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    if out:
        survey.write_views(views, out, frame)


def _print_light(light: "Light") -> None:
    if light.follows_particles:
        print("\nParticles against z (mm):")
        depths, counts = (each.reshape(-1, 3).mean(axis=1) for each in (light.depths, light.counts))
        for depth, count in zip(depths, counts, strict=True):
            print(f"{depth:9.3g} {'#' * round(50 * count / counts.max())}".rstrip())
    else:
        print("\nToo few particles were found to tell where the light is. The cameras all see:")
    box = light.box.model_dump(mode="json")
    print("\nSuggested box:", ", ".join(f"{name} = {value}" for name, value in box.items()))


def _print_by_camera(header: tuple[str, ...], rows: list[list[str]]) -> None:
    print()
    print_rows(["Camera", *header], ([number, *row] for number, row in enumerate(rows, 1)))


def register(app: typer.Typer) -> None:
    """Add the commands."""
    app.command("import")(import_files)
    app.command("check")(check)
