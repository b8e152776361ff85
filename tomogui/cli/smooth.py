"""`tomogui import-tracks` and `tomogui smooth`."""

from pathlib import Path
from typing import Annotated

import typer

from tomogui.cli import batch_options as shared

_Out = Annotated[Path, typer.Option(metavar="DIR", help="Folder for frame_000000.h5, ...")]
_Dt = Annotated[str | None, typer.Option(metavar="SECONDS", help="Between frames, such as 2ms.")]


def import_tracks(
    table: Annotated[
        Path,
        typer.Argument(metavar="TABLE", help="CSV, Tecplot, MATLAB, MyPTV, or OpenPTV's folder."),
    ],
    out: _Out,
    dt: _Dt = None,
    experiment: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Gives the box, the voxel and the solids.")
    ] = None,
    unit: Annotated[
        str | None,
        typer.Option(help="Of x, y and z, such as m or 0.05mm. Default: the titles', or mm."),
    ] = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Smooth another program's tracks into a folder of tracked frames."""
    from tomogui.batch.series import RunSettings
    from tomogui.workflows.flow.track_import import importing_tracks
    from tomogui.workflows.flow.track_settings import TrackImportSettings

    settings = TrackImportSettings.parse({"dt": dt, "unit": unit, "experiment": experiment})
    job = importing_tracks(table, out, settings, RunSettings(overwrite=overwrite))
    shared.conclude(shared.run_batch(job, "frame", None), "frame")


def smooth(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Holds tracked frames.")],
    out: _Out,
    dt: _Dt = None,
    strength: Annotated[
        float | None, typer.Option(metavar="FACTOR", help="Above 1 smooths more, below 1 less.")
    ] = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Give tracks another dt, or smooth them more or less. No image is read."""
    from tomogui.batch.series import RunSettings
    from tomogui.workflows.flow.smoothing import smoothing_batch
    from tomogui.workflows.flow.track_settings import SmoothingSettings

    settings = SmoothingSettings.parse({"dt": dt, "strength": strength})
    job = smoothing_batch(folder, out, settings, RunSettings(overwrite=overwrite))
    shared.conclude(shared.run_batch(job, "frame", None), "frame")


def register(app: typer.Typer) -> None:
    """Add the commands."""
    app.command("import-tracks")(import_tracks)
    app.command("smooth")(smooth)
