"""The scores of `auto`, with default settings, over densities, rigs, optics and noise."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import (
    make_scene,
    print_table,
    run_tomogui,
    shared_path,
    shared_tool,
)
from benchmarks.reconstruction import reconstruct

SCENES = (
    "--ppp 0.05",
    "--ppp 0.1",
    "--ppp 0.15",
    "--ppp 0.2",
    "--ppp 0.25 --seed 10",
    "--lab --ppp 0.05",
    "--lab --ppp 0.1",
    "--cameras 3 --ppp 0.05",
    "--cameras 2 --ppp 0.005 --seed 1",
    "--cameras 6 --ppp 0.15 --seed 2",
    "--angle 12 --seed 3",
    "--angle 50 --ppp 0.1 --seed 4",
    "--psf 0.45 --seed 5",
    "--psf 1.2 --seed 6",
    "--psf 2 --ppp 0.02 --seed 7",
    "--noise 150 --seed 8",
    "--lab --size 200 300 300 --seed 9",
)


def run(work: Path, quick: bool) -> None:
    """Print a row for each scene, and for each frame of the real recording."""
    header = ["Scene", "Q", "Found", "Ghosts", "RMS error (voxels)", "GB", "Seconds"]
    print_table("Accuracy", header, _scenes(("--size 80 80 40",) if quick else SCENES, work))
    header = ["Frame", "Particles", "Agreed points", "Recovered"]
    print_table("The splitter recording", header, _splitter(1 if quick else 4, work))


def _scenes(scenes: tuple[str, ...], work: Path) -> Iterator[list[object]]:
    reconstruct(make_scene(work, "--size 160 160 60 --ppp 0.1"), work)  # fills the compile cache
    for options in scenes:
        own, result = reconstruct(scene := make_scene(work, options), work)
        scores = shared_tool("scene.py", "score", scene, result).values()
        yield [f"`{options}`", *scores, own.gigabytes, own.seconds]


def _splitter(frames: int, work: Path) -> Iterator[list[object]]:
    experiment, out = shared_path("data", "splitter", "refined.toml"), work / "splitter"
    run_tomogui("reconstruct", experiment, "--out", out, "--frames", f"0:{frames}")
    for frame in range(frames):
        result = out / f"frame_{frame:06d}.h5"
        figures = shared_tool("matches.py", experiment, "--frame", frame, "--result", result)
        yield [frame, *(figures[key] for key in ("particles", "matches", "recovered"))]
