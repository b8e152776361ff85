"""`tomogui profile`, `probe`, `lagrangian`, `modes` and `phases`."""

import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tomogui.cli.assignments import parse_assignments
from tomogui.cli.batch_options import Frames
from tomogui.cli.lists import list_items
from tomogui.cli.progress import run_with_progress

if TYPE_CHECKING:
    from tomogui.analysis.table import DataTable

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="Fields, or what `tomogui run` wrote.")]
Folders = Annotated[
    list[Path], typer.Argument(metavar="DIR...", help="Results. Several are laid over each other.")
]
Out = Annotated[Path, typer.Option(metavar="FILE", help="A table (.csv), or .pdf, .svg or .png.")]
OutFolder = Annotated[Path, typer.Option(metavar="DIR2", help="The folder for the results.")]
PlotName = Annotated[
    str | None, typer.Option(metavar="NAME", help="Which plot, such as stresses or convergence.")
]
Width = Annotated[float | None, typer.Option(metavar="MM", help="The figure's. Default: 85.")]
FontSize = Annotated[float | None, typer.Option(metavar="POINTS", help="Default: 8.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Any other setting: x=-5,5 or log_y=true."),
]


def profile(
    folders: Folders,
    out: Out,
    along: Annotated[
        str | None,
        typer.Option(metavar="x|y|z|wall|radius", help="Default: the wall if there is one, or z."),
    ] = None,
    step: Annotated[float | None, typer.Option(metavar="MM", help="A bin's thickness.")] = None,
    viscosity: Annotated[
        str | None, typer.Option(metavar="MM2_PER_S", help="For wall units; or water, or air.")
    ] = None,
    frames: Frames = "",
    plot: PlotName = None,
    width: Width = None,
    font_size: FontSize = None,
    settings: Assignments = None,
) -> None:
    """The mean and the Reynolds stresses of tracks or fields against one coordinate."""
    from tomogui.workflows.analysis.profiles import profiling
    from tomogui.workflows.analysis.settings import ProfileSettings

    def analyse(folder: Path, values: dict[str, Any]) -> "DataTable":
        return run_with_progress(profiling(folder, frames, ProfileSettings.parse(values)))

    options = {"along": along, "step": step, "viscosity": viscosity}
    _tabulate(
        analyse, folders, out, settings, plot=plot, width=width, font_size=font_size, **options
    )


def probe(
    folders: Folders,
    out: Out,
    at: Annotated[
        str | None, typer.Option(metavar="X,Y,Z", help="In mm. Default: the middle.")
    ] = None,
    spectrum: Annotated[bool, typer.Option("--spectrum", help="Welch's spectrum instead.")] = False,
    segment: Annotated[
        int | None, typer.Option(metavar="N", help="The instants in a segment of the spectrum.")
    ] = None,
    of: Annotated[
        str, typer.Option(metavar="point|flux|circulation|force", help="What.")
    ] = "point",
    normal: Annotated[
        str | None, typer.Option(metavar="X,Y,Z", help="Of the plane or the loop. Default: 1,0,0.")
    ] = None,
    radius: Annotated[float | None, typer.Option(metavar="MM", help="Of a loop or disc.")] = None,
    frames: Frames = "",
    plot: PlotName = None,
    width: Width = None,
    font_size: FontSize = None,
    settings: Assignments = None,
) -> None:
    """The fields' values at a point against time, or a flux or a force; or the spectrum."""
    from tomogui.workflows.analysis.probes import probing
    from tomogui.workflows.analysis.settings import ProbeSettings

    def analyse(folder: Path, values: dict[str, Any]) -> "DataTable":
        series = run_with_progress(probing(folder, frames, ProbeSettings.parse(values)))
        return series.spectrum(segment) if spectrum else series

    options = {"at": at and list_items(at), "normal": normal and list_items(normal), "of": of}
    figure = {"plot": plot, "width": width, "font_size": font_size}
    _tabulate(analyse, folders, out, settings, radius=radius, **options, **figure)


def lagrangian(
    folders: Folders,
    out: Out,
    of: Annotated[
        str, typer.Option(metavar="autocorrelation|displacement|acceleration", help="What.")
    ] = "autocorrelation",
    frames: Frames = "",
    plot: PlotName = None,
    width: Width = None,
    font_size: FontSize = None,
    settings: Assignments = None,
) -> None:
    """Statistics along tracks: autocorrelation, displacement, or the acceleration's density."""
    from tomogui.workflows.analysis.along_tracks import following_tracks
    from tomogui.workflows.analysis.settings import LagrangianSettings

    def analyse(folder: Path, values: dict[str, Any]) -> "DataTable":
        return run_with_progress(following_tracks(folder, frames, LagrangianSettings.parse(values)))

    _tabulate(analyse, folders, out, settings, of=of, plot=plot, width=width, font_size=font_size)


def modes(
    folder: Folder,
    out: OutFolder,
    count: Annotated[int, typer.Option(metavar="N", help="How many modes are kept.")] = 10,
    rebuild: Annotated[
        bool, typer.Option("--rebuild", help="Also write each field as these modes give it.")
    ] = False,
    frames: Frames = "",
) -> None:
    """The proper orthogonal decomposition of the fields."""
    from tomogui.workflows.analysis.pod import decomposing, saving_modes
    from tomogui.workflows.analysis.settings import ModeSettings

    found = run_with_progress(decomposing(folder, frames, ModeSettings.parse({"count": count})))
    run_with_progress(saving_modes(found, out, rebuild))
    _warn(found.warnings)
    print(f"{out}: {len(found)} modes hold {found.energy.sum():.1%} of the fluctuation's energy")


def phases(
    folder: Folder,
    out: OutFolder,
    count: Annotated[int, typer.Option(metavar="N", help="The parts of the cycle.")] = 8,
    frequency: Annotated[
        float | None, typer.Option(metavar="HZ", help="Default: the two leading modes tell.")
    ] = None,
    frames: Frames = "",
) -> None:
    """Average fields, or tracks, over equal parts of a cycle."""
    from tomogui.workflows.analysis.phases import averaging_phases
    from tomogui.workflows.analysis.settings import PhaseSettings

    settings = PhaseSettings.parse({"count": count, "frequency": frequency})
    _warn(run_with_progress(averaging_phases(folder, frames, settings, out))[0].warnings)
    print(f"{out}: {count} phases")


def _tabulate(
    analyse: Callable[[Path, dict[str, Any]], "DataTable"],
    folders: list[Path],
    out: Path,
    assignments: list[str] | None,
    **options: Any,
) -> None:
    from tomogui.workflows.analysis import figures

    values = {key: value for key, value in options.items() if value is not None}
    values |= parse_assignments(assignments)
    look = {key: values.pop(key) for key in figures.FigureSettings.model_fields if key in values}
    if isinstance(look.get("curves"), str):
        look["curves"] = list_items(look["curves"])
    figure = figures.FigureSettings.parse(look)
    figures.check_figure_path(out)
    tables = figures.named([analyse(folder, values) for folder in folders])
    figures.write_figure(tables, out, figure)
    for name, table in tables.items():
        _warn(f"{name}: " * (len(tables) > 1) + text for text in table.warnings)
        summary = [f"{key.replace('_', ' ')} {value:.4g}" for key, value in table.summary.items()]
        print(f"{name if len(tables) > 1 else out}: {', '.join(summary) or 'written'}")


def _warn(texts: Iterable[str]) -> None:
    for text in texts:
        print(f"Warning: {text}", file=sys.stderr)


def register(app: typer.Typer) -> None:
    """Add the commands."""
    for command in (profile, probe, lagrangian, modes, phases):
        app.command(command.__name__)(command)
