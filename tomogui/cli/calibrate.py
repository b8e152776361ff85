"""`tomogui calibrate` and `tomogui refine-calibration`."""

import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from tomogui.cli.batch_options import Frames
from tomogui.cli.lists import print_rows
from tomogui.cli.progress import run_with_progress
from tomogui.core.errors import TomoguiError
from tomogui.core.numbers import parse_number


def calibrate(
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="SOURCE...",
            help="For each camera, an image of the target, a folder or a quoted pattern of them, "
            "or a list of marks. One list, or DaVis's MarkPositionTable.xml, may hold several "
            "cameras.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for cam1.toml, ...")],
    pitch: Annotated[
        float | None, typer.Option(metavar="MM", help="Distance between dots, or side of a square.")
    ] = None,
    depths: Annotated[
        str | None,
        typer.Option(
            metavar="Z,Z,...",
            help="The target's z in each image, in mm, in the order of their names. Default: "
            "from names such as cam1_-3mm.tif.",
        ),
    ] = None,
    model: Annotated[
        str, typer.Option(metavar="NAME", help="auto, pinhole or polynomial.")
    ] = "auto",
    click: Annotated[
        list[str] | None,
        typer.Option(
            metavar="IMAGE=COLUMN,ROW[,...]",
            help="The origin dot of an image, and optionally its neighbours along +x and +y. "
            "IMAGE is the end of its path.",
        ),
    ] = None,
    crop: Annotated[
        list[str] | None,
        typer.Option(metavar="LEFT,TOP,WIDTH,HEIGHT", help="Once for each source."),
    ] = None,
    pitch_y: Annotated[
        float | None, typer.Option(metavar="MM", help="The pitch along y, where it differs.")
    ] = None,
    outlier_limit: Annotated[
        float | None,
        typer.Option(metavar="PX", help="Reject marks with a larger error. Default: 5 medians."),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the calibration that DIR holds.")
    ] = False,
    step: Annotated[
        float | None,
        typer.Option(metavar="MM", help="A two-level plate: the distance between its levels."),
    ] = None,
    thickness: Annotated[
        float | None,
        typer.Option(metavar="MM", help="With --step and cameras on both sides: ridge to ridge."),
    ] = None,
    points: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Any target: its points, as X Y Z or id X Y Z."),
    ] = None,
    anchors: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILE",
            help="With --points, once for each camera: six or more rough marks x y X Y Z.",
        ),
    ] = None,
    checkerboard: Annotated[
        str | None,
        typer.Option(metavar="9x6", help="A checkerboard waved by hand: its inner corners."),
    ] = None,
    charuco: Annotated[
        str | None, typer.Option(metavar="10x7", help="A ChArUco board waved by hand: its squares.")
    ] = None,
    box: Annotated[
        str | None,
        typer.Option(
            metavar="X0,X1,Y0,Y1,Z0,Z1",
            help="The volume to be measured, over which auto judges a polynomial.",
        ),
    ] = None,
) -> None:
    """Fit cameras to images of a target, or to lists of marks.

    The target is a flat plate of dots at several depths, unless --step, --points, --checkerboard
    or --charuco is given.

    Example: tomogui calibrate target/cam1 target/cam2 target/cam3 --pitch 3 --out cameras
    """
    from tomogui.workflows.calibration import calibrate as workflow

    values = {"pitch": pitch, "model": model, "pitch_y": pitch_y, "outlier_limit": outlier_limit}
    boards = {"checkerboard": checkerboard, "charuco": charuco}
    settings = workflow.CalibrationSettings.parse(
        values
        | {"step": step, "thickness": thickness, "points": points}
        | {
            name: _numbers(re.sub(" *[xX×] *", ",", n), name, (2,))
            for name, n in boards.items()
            if n
        }
    )
    sources, anchors = _sorted_out(sources, anchors or [])
    if not overwrite:
        workflow.check_free(out)
    hints = workflow.Hints(
        None if depths is None else _numbers(depths, "depths"),
        dict(map(_click, click or ())),
        [_crop(text) for text in crop or ()],
        anchors,
        None if box is None else _numbers(box, "box", (6,)),
    )
    calibration = run_with_progress(workflow.calibrating(sources, settings, hints))
    paths = calibration.save(out, overwrite)
    print_rows(workflow.SUMMARY_COLUMNS, calibration.summary())
    print(
        f"Wrote {', '.join(path.name for path in paths)} in {out}. To make an experiment of them, "
        "run `tomogui import`.",
        file=sys.stderr,
    )


def refine_calibration(
    experiment: Annotated[Path, typer.Argument(help="The experiment file (.toml).")],
    out: Annotated[Path, typer.Option(metavar="NEW.toml", help="The experiment file to write.")],
    frames: Frames = "",
) -> None:
    """Correct the cameras on the particles (volume self-calibration), from errors of up to 12 px.

    NEW.toml has the same images; its cameras go into the folder NEW_cameras.
    """
    from tomogui.experiment.loading import load_experiment
    from tomogui.workflows.calibration import self_calibration as workflow

    original = load_experiment(experiment)
    workflow.check_out(original, out)
    refinement = run_with_progress(workflow.refining(original, frames))
    refinement.save(out)
    print_rows(workflow.SUMMARY_COLUMNS, refinement.summary())
    print(refinement.describe())


def _sorted_out(sources: list[str], anchors: list[str]) -> tuple[list[str], list[str]]:
    """Allow `--anchors a1.txt a2.txt`, of which the parser takes all but the first for sources."""
    lists = [name for name in sources if Path(name).suffix.lower() in (".txt", ".csv", ".dat")]
    if len(anchors) == 1 and len(lists) < len(sources):
        return [name for name in sources if name not in lists], anchors + lists
    return sources, anchors


def _numbers(text: str, option: str, counts: Sequence[int] = ()) -> list[float]:
    """Commas separate numbers, unless spaces or semicolons do; then they are decimal marks."""
    words = re.split(r",?[\s;]+" if re.search(r"[\s;]", text.strip()) else ",", text.strip())
    try:
        numbers = list(map(parse_number, words))
    except TomoguiError:
        numbers = []
    if not numbers or (counts and len(numbers) not in counts):
        count = f"{' or '.join(map(str, counts))} " if counts else ""
        raise TomoguiError(f"{option}: '{text[:60]}' should be {count}numbers between commas.")
    return numbers


def _click(text: str) -> tuple[str, list[list[float]]]:
    name, _, pixels = text.rpartition("=")
    numbers = _numbers(pixels, "click", (2, 6))
    return name, [numbers[start : start + 2] for start in range(0, len(numbers), 2)]


def _crop(text: str) -> tuple[int, int, int, int]:
    left, top, width, height = map(round, _numbers(text, "crop", (4,)))
    return left, top, width, height


def register(app: typer.Typer) -> None:
    """Add the commands."""
    app.command("calibrate")(calibrate)
    app.command("refine-calibration")(refine_calibration)
