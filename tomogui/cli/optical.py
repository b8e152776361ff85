"""`tomogui optical`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from tomogui.cli.progress import run_with_progress
from tomogui.core.errors import TomoguiError

_MEDIA = "disc, blocks, layers, blobs or shepp-logan"
_SOLVERS = (
    "auto (the best), primal-dual-tv, primal-dual-newton, primal-dual-bfgs, log-barrier-newton, "
    "log-barrier-bfgs, diffuse-tikhonov, diffuse-noser, diffuse-laplace or diffuse-tv."
)


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


Size = Annotated[tuple[int, int], _option("ROWS COLUMNS", "The size of a built-in medium.")]
Voxel = Annotated[float | None, _option("MM", "Edge of a voxel [1].")]
Variance = Annotated[float | None, _option("RAD2", "Variance of the phase function [0.2].")]
Reach = Annotated[int | None, _option("N", "The most columns between two layers [3].")]


def medium(
    name: Annotated[str, typer.Argument(metavar="NAME", help=f"{_MEDIA}.")],
    out: Annotated[Path, _option("MEDIUM.csv", "The file to write.")],
    size: Size = (24, 24),
) -> None:
    """Write a built-in medium as CSV."""
    from tomogui.formats.optical_tables import write_medium
    from tomogui.optical.media import optical_medium

    write_medium(out, optical_medium(name, *size))


def simulate(
    medium: Annotated[
        str,
        typer.Argument(metavar="MEDIUM.csv", help=f"A row for each layer, in 1/mm; or {_MEDIA}."),
    ],
    out: Annotated[Path, _option("DATA.h5", "The file to write.")],
    noise: Annotated[float, _option("F", "Relative noise: 0.01 is 1%.")] = 0.0,
    gain_spread: Annotated[float, _option("F", "How far the gains are off: 0.05 is 5%.")] = 0.0,
    seed: Annotated[int, _option("N", "The same seed gives the same noise.")] = 0,
    size: Size = (24, 24),
    voxel: Voxel = None,
    variance: Variance = None,
    reach: Reach = None,
) -> None:
    """Compute the light that crosses a medium in four directions."""
    from tomogui.workflows.optical.solve import simulating_file

    settings = _given(noise=noise, seed=seed, voxel=voxel, variance=variance, reach=reach)
    run_with_progress(simulating_file(medium, out, settings | {"gain_spread": gain_spread}, size))


def reconstruct(
    data: Annotated[
        Path, typer.Argument(metavar="DATA.h5", help="Measurements: HDF5, CSV or a folder of CSV.")
    ],
    out: Annotated[Path, _option("RESULT.h5", "The file to write; .csv holds the medium alone.")],
    solver: Annotated[str, _option("NAME", _SOLVERS)] = "auto",
    iterations: Annotated[int | None, _option("N", "The most in each stage.")] = None,
    formulation: Annotated[str | None, _option("NAME", "transfer, new or old.")] = None,
    threshold: Annotated[float | None, _option("F", "new and old drop lighter paths.")] = None,
    cost: Annotated[str | None, _option("NAME", "intensity, as published, or log.")] = None,
    lower: Annotated[float | None, _option("F", "Lower bound, in 1/mm.")] = None,
    upper: Annotated[float | None, _option("F", "Upper bound, in 1/mm.")] = None,
    start: Annotated[float | None, _option("F", "The uniform medium to start from.")] = None,
    tolerance: Annotated[float | None, _option("F", "The barrier at which to stop.")] = None,
    smoothing: Annotated[float | None, _option("F", "Multiplies the prior's weight.")] = None,
    truth: Annotated[
        str | None, _option("MEDIUM.csv", "Print the RMSE against it. The solver never sees it.")
    ] = None,
    voxel: Voxel = None,
    variance: Variance = None,
    reach: Reach = None,
) -> None:
    """Estimate a medium's extinction from transmitted light.

    --formulation to --tolerance are for the primal-dual and log-barrier solvers. --voxel,
    --variance and --reach replace what the file states.
    """
    from tomogui.workflows.optical.solve import reconstructing_file
    from tomogui.workflows.option_words import read_table

    settings = read_table(solver) | _given(
        iterations=iterations,
        formulation=formulation,
        threshold=threshold,
        cost=cost,
        lower=lower,
        upper=upper,
        start=start,
        tolerance=tolerance,
        smoothing=smoothing,
        voxel=voxel,
        variance=variance,
        reach=reach,
    )
    result = run_with_progress(reconstructing_file(data, out, settings, truth))
    print(f"{out}: {result.describe()}")


def study(
    out: Annotated[Path, _option("DIR", "Folder for the tables and figures.")],
    media: Annotated[str | None, _option("LIST", "Names or CSV files [all five].")] = None,
    solvers: Annotated[
        str | None, _option("LIST", "As in auto,primal-dual-bfgs:formulation=new [every method].")
    ] = None,
    noise: Annotated[str, _option("LIST", "Relative noises.")] = "0,0.01",
    trials: Annotated[int, _option("N", "Draws of each noise.")] = 1,
    size: Size = (24, 24),
    voxel: Voxel = None,
    variance: Variance = None,
    reach: Reach = None,
) -> None:
    """Compare solvers on known media. Run it again to resume."""
    from tomogui.cli.lists import list_items, print_table
    from tomogui.optical.model import OpticalModel
    from tomogui.workflows.optical.study import studying
    from tomogui.workflows.option_words import read_table
    from tomogui.workflows.studies.trials import summarise

    try:
        noises = [float(each) for each in list_items(noise)]
    except ValueError:
        raise TomoguiError(f"noise: '{noise}' is not numbers. Write it as 0,0.01.") from None
    chosen = _given(
        media=media and list_items(media),
        solvers=solvers and [read_table(each) for each in list_items(solvers)],
    )
    model = OpticalModel.parse(_given(voxel=voxel, variance=variance, reach=reach))
    job = studying(out, trials, noises=noises, size=size, model=model, **chosen)
    print_table(summarise(run_with_progress(job)), ["solver", "medium", "noise", "rmse", "seconds"])


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def register(app: typer.Typer) -> None:
    """Add the commands."""
    group = typer.Typer(rich_markup_mode=None, no_args_is_help=True)
    for command in (simulate, reconstruct, medium, study):
        group.command()(command)
    app.add_typer(group, name="optical", help="Optical tomography of a scattering medium.")
