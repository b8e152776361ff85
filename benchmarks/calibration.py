"""Calibration from photographs, rendered targets and marks, and volume self-calibration."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from scipy.spatial import KDTree

import tomogui
from benchmarks.harness import (
    make_scene,
    print_table,
    run_tomogui,
    shared_path,
    shared_tool,
    skipping,
)
from tests.cameras.target import scenes
from tests.cameras.target.scenes import Lens
from tomogui.cameras.base import Camera
from tomogui.cameras.geometry import triangulate
from tomogui.core.arrays import Doubles

Row = list[object]
_SPARSE = "--size 700 500 500 --ppp 0.001 --psf 1.6 --noise 3 --lab --seed 3"


def run(work: Path, quick: bool) -> None:
    """Print the tables of docs/calibration.md."""
    with skipping():
        header = ["Input", "RMS of all marks (px), by camera", "Seconds"]
        cases = _cases()[: 1 if quick else 3]
        print_table("Marks", header, (_fitted(work, *case) for case in cases))
        header = ["Input", "Result", "Seconds"]
        print_table("Photographs", header, [_block(work)] if quick else _photographs(work))
    header = ["Target", "From the true cameras (px RMS), by camera", "Seconds"]
    print_table("Rendered targets", header, _rendered(work, quick))
    header = ["Input", "Disparity", "Result", "Seconds"]
    rows = [_sparse(work, 2)] if quick else _self_calibrated(work)
    print_table("Volume self-calibration", header, rows)


def _cases() -> list[tuple[str, Row]]:
    formats = shared_path("data", "formats")
    return [
        ("points_4cam_synthetic", [formats / "points_4cam_synthetic/calibpoints.txt"]),
        ("markers_4cam_real", [*sorted(formats.glob("markers_4cam_real/markers_c?.txt"))]),
        (
            "fluidimage",
            [*sorted(shared_path("data").glob("fluidimage/calibration/*")), "--pitch", 3],
        ),
    ]


def _calibrate(out: Path, *arguments: object) -> tuple[list[Camera], list[Doubles], float]:
    """Return the cameras, each one's table of x y X Y Z, and the seconds."""
    seconds = run_tomogui("calibrate", *arguments, "--out", out, "--overwrite").seconds
    cameras = [tomogui.load_camera(path) for path in sorted(out.glob("cam?.toml"))]
    marks = [np.loadtxt(p, delimiter=",", skiprows=1) for p in sorted(out.glob("cam?_marks.csv"))]
    return cameras, marks, seconds


def _rms(errors: Doubles) -> float:
    return float(np.sqrt((errors**2).sum(axis=-1).mean()))


def _fits(cameras: list[Camera], marks: list[Doubles]) -> str:
    pairs = zip(cameras, marks, strict=True)
    return ", ".join(f"{_rms(camera.project(m[:, 2:]) - m[:, :2]):.3g}" for camera, m in pairs)


def _fitted(work: Path, name: str, arguments: Row) -> Row:
    cameras, marks, seconds = _calibrate(work / name, *arguments)
    return [name, _fits(cameras, marks), seconds]


def _photographs(work: Path) -> Iterator[Row]:
    yield from (_traverse(work, number) for number in (1, 2))
    yield _block(work)
    yield _cavity(work)


def _traverse(work: Path, number: int) -> Row:
    folder = shared_path("data", "targets/traverse")
    cameras, (found,), seconds = _calibrate(
        work / "traverse", folder / f"cam{number}", "--pitch", 5
    )
    published = np.loadtxt(folder / f"marks{number}.txt", skiprows=1)
    points = published[:, 2:] - (70, 70, 0)
    # A few published marks carry the wrong point, far from where the rest put them.
    is_sound = tomogui.calibrate(folder / f"marks{number}.txt").fits[0].errors < 5
    apart, partner = map(np.asarray, KDTree(points[is_sound]).query(found[:, 2:]))
    errors = (found[:, :2] - published[is_sound][partner, :2])[apart == 0]
    errors -= np.median(errors, axis=0)
    worst = max(_rms(errors[found[apart == 0, 4] == z]) for z in np.unique(found[:, 4]))
    result = (
        f"{len(found)} dots, {(np.abs(found[:, 2:4]) > 65).any(axis=1).sum()} off the plate; the "
        f"worst plane is {worst:.2f} px RMS from the published marks, less {(~is_sound).sum()} "
        f"mislabelled; the fit is {_fits(cameras, [found])} px"
    )
    return [f"traverse, camera {number}", result, seconds]


def _block(work: Path) -> Row:
    folder, rng = shared_path("data", "targets/three_levels"), np.random.default_rng(0)
    published = np.loadtxt(folder / "marks1.txt")
    anchors = rng.choice(published, 6, replace=False)
    anchors[:, :2] += rng.uniform(-3, 3, (6, 2))
    np.savetxt(work / "anchors.txt", anchors, header="x y X Y Z")
    options = "--points", folder / "points.txt", "--anchors", work / "anchors.txt"
    cameras, (found,), seconds = _calibrate(work / "block", folder / "cam1.png", *options)
    apart = np.asarray(KDTree(found * (1, 1, 99, 99, 99)).query(published * (1, 1, 99, 99, 99))[0])
    result = (
        f"{(apart < 1).sum()} of {len(published)} published marks within 1 px, and {len(found)} "
        f"in all; the fit is {_fits(cameras, [found])} px"
    )
    return ["three_levels, six random anchors", result, seconds]


def _cavity(work: Path) -> Row:
    folder, out = shared_path("data", "cavity"), work / "cavity"
    options = [word for n in range(1, 5) for word in ("--anchors", folder / f"cal/anchors{n}.txt")]
    options += ["--points", folder / "cal/target_on_a_side.txt"]
    cameras, marks, seconds = _calibrate(out, *sorted(folder.glob("cal/cam?.png")), *options)
    text = (folder / "experiment.toml").read_text().partition("[[cameras]]")[0]
    for n in range(1, 5):
        text += f"[[cameras]]\ncalibration = 'cam{n}.toml'\nimages = '{folder}/img/cam{n}_*.tif'\n"
    (out / "experiment.toml").write_text(text)
    counts = ", ".join(str(len(each)) for each in marks)
    return ["cavity, its anchors", f"{counts} points; fits of {_fits(cameras, marks)} px", seconds]


def _rendered(work: Path, quick: bool) -> Iterator[Row]:
    lenses = [Lens(30, 15), Lens(-35, -20), Lens(160, 10, 90), Lens(-150, -30, 180)]
    plate = "--pitch", scenes.PITCH, "--step", scenes.STEP, "--thickness", scenes.THICKNESS
    for shadow, blur, noise in [(0.5, 1.0, 0.01), (0.25, 1.8, 0.03)][: 1 if quick else 2]:
        files = [work / f"plate{n}.tif" for n in range(1 if quick else 4)]
        for file, lens in zip(files, lenses, strict=False):
            tifffile.imwrite(file, scenes.two_level_image(lens, shadow, blur, noise))
        cameras, _, seconds = _calibrate(work / "plate", *files, *plate)
        name = f"Two-level plate, shadow {shadow:.0%}, blur {blur} px, noise {noise:.0%}"
        yield [name, _distances(cameras, lenses, (60, 60, 20)), seconds]
    lenses = [Lens(yaw, rise, size=640, field=220) for yaw in (-20, 20) for rise in (-15, 15)]
    boards = {"checkerboard": (scenes.checkerboard, "9x7"), "charuco": (scenes.charuco, "10x8")}
    for name, (draw, count) in () if quick else boards.items():
        folders = [work / name / f"cam{n}" for n in range(4)]
        for folder, lens in zip(folders, lenses, strict=True):
            folder.mkdir(parents=True, exist_ok=True)
            for n, pose in enumerate(scenes.board_poses(15, reach=20)):
                image = scenes.board_image(lens, pose, draw((10, 8)), (10, 8), 14, seed=n)
                tifffile.imwrite(folder / f"{n}.tif", image)
        cameras, _, seconds = _calibrate(work / name, *folders, f"--{name}", count, "--pitch", 14)
        yield [f"{name}, 15 views", _distances(cameras, lenses, (60, 60, 30)), seconds]


def _distances(cameras: list[Camera], lenses: list[Lens], half: tuple[int, int, int]) -> str:
    pairs = zip(cameras, lenses, strict=False)
    return ", ".join(f"{scenes.distance_from(camera, lens, half):.3f}" for camera, lens in pairs)


def _self_calibrated(work: Path) -> Iterator[Row]:
    yield from (_sparse(work, pixels) for pixels in (2, 10))
    yield _knocked(work)
    yield _real(work, "splitter", shared_path("data", "splitter/experiment.toml"), "0:3", [3])
    yield _real(
        work, "cavity, published", shared_path("data", "cavity/experiment.toml"), "0:5", [*range(5)]
    )
    yield _real(
        work, "cavity, from its anchors", work / "cavity/experiment.toml", "0:5", [*range(5)]
    )


def _refine(old: Path, new: Path, *options: object) -> tuple[str, float]:
    refined = run_tomogui("refine-calibration", old, "--out", new, *options)
    return refined.output.splitlines()[-1], refined.seconds


def _sparse(work: Path, pixels: int) -> Row:
    options, new = f"{_SPARSE} --miscalibrate {pixels}", work / "sparse.toml"
    said, seconds = _refine(make_scene(work, options) / "experiment.toml", new)
    true = tomogui.load_experiment(make_scene(work, _SPARSE) / "experiment.toml")
    points = np.random.default_rng(0).uniform(true.grid.low, true.grid.high, (1000, 3))
    seen = np.stack([camera.project(points) for camera in true.cameras], axis=1)
    errors = triangulate(tomogui.load_experiment(new).cameras, seen, points)[1]
    worst = max(_rms(errors[:, camera]) for camera in range(4))
    return [options, said, f"true disparity {worst:.3f} px", seconds]


def _knocked(work: Path) -> Row:
    options, new = "--lab --ppp 0.03 --frames 4 --miscalibrate 3", work / "knocked.toml"
    scene = make_scene(work, options)
    said, seconds = _refine(scene / "experiment.toml", new)
    run_tomogui("reconstruct", new, "--out", work / "knocked", "--frames", "0:1")
    score = shared_tool("scene.py", "score", scene, work / "knocked/frame_000000.h5", "--align")
    return [options, said, f"found {score['found']:.2%}, ghosts {score['ghosts']:.2%}", seconds]


def _real(work: Path, name: str, old: Path, frames: str, judged: list[int]) -> Row:
    said, seconds = _refine(old, work / "real.toml", "--frames", frames)
    counts = [
        shared_tool("matches.py", work / "real.toml", "--frame", n)["matches"] for n in judged
    ]
    return [name, said, f"{counts} matches in frames {judged}", seconds]
