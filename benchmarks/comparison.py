"""The solvers beside each other: on easy scenes, on recordings, and with a split volume.

One part alone: `python -m benchmarks.comparison recordings`.
"""

from collections.abc import Iterator
from pathlib import Path

import tomogui
from benchmarks._parts import QUICK_SCENE, Bench, Parts, chains, main, scores
from benchmarks.harness import UnavailableError, make_scene, print_table, shared_tool

_ON_THE_GRID = ("a-smart", "smart", "mart", "admm-kl", "admm-cg", "a-sirt", "sirt", "art", "mlos")
_ON_RECORDINGS = ("smart", "a-smart", "admm-cg", "admm-kl", "auto")
_SMALL = "--size 60 60 30"


def _solved(bench: Bench, scene: Path, *options: object) -> tuple[float, dict[str, float], Path]:
    measured, folder = bench.command("reconstruct", scene / "experiment.toml", *options)
    result = folder / "frame_000000.h5"
    return measured.seconds, shared_tool("scene.py", "score", scene, result), result


def scenes(bench: Bench) -> None:
    """Print each solver's scores on a clean scene, and on one with a laboratory's flaws."""
    size = _SMALL if bench.quick else "--size 200 200 80"
    clean, flawed = (make_scene(bench.work, f"{size} {lab}".strip()) for lab in ("", "--lab"))

    def rows() -> Iterator[list[object]]:
        for name in bench.chosen(_ON_THE_GRID):
            easy, hard = (_solved(bench, each, "--solver", name)[1] for each in (clean, flawed))
            yield [f"`{name}`", easy["Q"], hard["Q"], hard["found"], hard["ghosts"]]

    print_table("Solvers", ["Solver", "Q, clean", "Q, laboratory", "Found", "Ghosts"], rows())


def recordings(bench: Bench) -> None:
    """Print two frames of the flawed recording, and the splitter's four, with their times."""
    experiment = bench.campaign(QUICK_SCENE if bench.quick else "--seed 1")

    def on_the_splitter(name: str) -> list[float]:
        try:
            splitter = bench.real("splitter")
        except UnavailableError:
            return []
        measured, folder = bench.command("reconstruct", splitter, "--solver", name)
        return [*chains("splitter", splitter, folder)[:3], measured.seconds]

    def rows() -> Iterator[list[object]]:
        for name in bench.chosen(_ON_RECORDINGS):
            _solved(bench, make_scene(bench.work, _SMALL), "--solver", name)  # compiles
            options = "--solver", name, "--frames", "2:4"
            measured, folder = bench.command("reconstruct", experiment, *options)
            own = scores(experiment, folder)
            figures = [own[key] for key in ("found", "ghosts", "rms")]
            yield [f"`{name}`", *figures, measured.seconds, *on_the_splitter(name)]

    header = ["Solver", "Found", "Ghosts", "Error (voxels)", "Seconds"]
    print_table(
        "Recordings", [*header, "Splitter: particles", "Chains", "Share", "Seconds"], rows()
    )


def split(bench: Bench) -> None:
    """Print `admm-cg` in one process, and with its volume shared by two workers and by four."""
    scene = make_scene(bench.work, _SMALL if bench.quick else "--ppp 0.05")

    def rows() -> Iterator[list[object]]:
        for workers in (1, 2) if bench.quick else (1, 2, 4):
            seconds, own, path = _solved(bench, scene, "--solver", "admm-cg", "--workers", workers)
            measured = tomogui.load_result(path).measured
            most = max(measured.get("positions_by_worker", [measured["positions"]]))
            traffic = measured.get("bytes_per_iteration", 0)
            shares = [most / measured["positions"], traffic / 1e6, traffic / measured["pixels"]]
            yield [workers, own["Q"], measured["positions"], *shares, seconds]

    header = ["Workers", "Q", "Unknowns", "Largest share", "MB an iteration", "Bytes a lit pixel"]
    print_table("A split volume", [*header, "Seconds"], rows())


PARTS: Parts = {part.__name__: part for part in (scenes, recordings, split)}


def run(work: Path, quick: bool) -> None:
    """Run every part."""
    for part in PARTS.values():
        part(Bench(work, quick))


if __name__ == "__main__":
    main(PARTS, __doc__)
