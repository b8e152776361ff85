"""Evidence from real recordings, which have no truth.

`python -m benchmarks.truthless [scan | left_out | backward]`.
"""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import tomogui
from benchmarks._parts import Bench, Parts, main
from benchmarks.harness import print_table, shared_path, shared_tool
from tomogui.cameras.refinement.peaks import find_peaks
from tomogui.experiment.views import load_views

RECORDINGS = ("splitter", "scan")


def scan(bench: Bench) -> None:
    """Print the scores on sums of sparse frames, against what those frames show one by one."""

    def rows() -> Iterator[list[object]]:
        folder = shared_path("data", "scan")
        for command in bench.chosen(("reconstruct", "track")):
            out = bench.command(command, folder / "experiment.toml")[1]
            yield [f"`{command}`", *shared_tool("overlay.py", "score", folder, out).values()]

    header = [
        "By",
        "Reference",
        "Particles",
        "Recovered",
        "Bright half",
        "Confirmed",
        "Stated ghosts",
    ]
    print_table("The scan", header, rows())


def left_out(bench: Bench) -> None:
    """Print the share of three cameras' particles that meet a spot in the fourth, less chance."""

    def rows() -> Iterator[list[object]]:
        for name in bench.chosen(RECORDINGS):
            whole = tomogui.load_experiment(_experiment(bench, name))
            result = tomogui.reconstruct(whole.with_settings(cameras=whole.settings.cameras[:-1]))
            pixels = whole.cameras[-1].project(result.particles[:, :3])
            pixels = pixels[((pixels > 0) & (pixels < whole.sizes[-1])).all(axis=1)]
            peaks = KDTree(find_peaks(load_views(whole, 0)[-1]))
            on, by_chance = (np.mean(peaks.query(pixels + by)[0] < 1) for by in (0, 9))
            yield [name, len(pixels), (on - by_chance) / (1 - by_chance), result.ghost_share]

    header = ["Recording", "Particles", "On a spot", "Stated ghosts"]
    print_table("A camera left out", header, rows())


def backward(bench: Bench) -> None:
    """Print the share of the steps that are found again when the recording is played backward."""

    def rows() -> Iterator[list[object]]:
        for name in bench.chosen(RECORDINGS):
            forward, films = tomogui.load_experiment(_experiment(bench, name)), bench.empty("films")
            tables = []
            for camera, table in enumerate(forward.settings.cameras):
                (films / str(camera)).mkdir(parents=True)
                for place, file in enumerate(reversed(forward.sequences[camera].files)):
                    (films / str(camera) / f"{place}{file.suffix}").symlink_to(file.absolute())
                tables.append(table.replace(images=str(films / str(camera) / "*")))
            one, other = (
                _steps(each, bench) for each in (forward, forward.with_settings(cameras=tables))
            )
            gaps = KDTree(other[:, [3, 4, 5, 0, 1, 2]]).query(one)[0]
            yield [name, len(one), len(other), float(np.mean(gaps < 2 * forward.grid.voxel))]

    print_table("Played backward", ["Recording", "Steps", "Backward", "In both"], rows())


def _experiment(bench: Bench, name: str) -> Path:
    return shared_path("data", name, "experiment.toml") if name == "scan" else bench.real(name)


def _steps(experiment, bench: Bench) -> np.ndarray:
    """Return each step of each track as its two ends."""
    tracks = tomogui.load_tracks(tomogui.track(experiment, bench.empty("track"), 1).folder)
    return np.c_[tracks.position[:-1], tracks.position[1:]][np.diff(tracks.track) == 0]


PARTS: Parts = {part.__name__: part for part in (scan, left_out, backward)}
warnings.simplefilter("ignore", tomogui.TomoguiWarning)


def run(work: Path, quick: bool) -> None:
    """Run every part."""
    for part in PARTS.values():
        part(Bench(work, quick))


if __name__ == "__main__":
    main(PARTS, __doc__)
