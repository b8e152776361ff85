"""`track`, with default settings: its scores, its speed, its memory, and real recordings.

One part alone: `python -m benchmarks.tracking flaws --rows 1 2 --seeds 1`.
"""

import cProfile
import os
import pstats
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

import tomogui
from benchmarks._parts import QUICK_SCENE, REACHES, Bench, Parts, chains, main, scores, spread
from benchmarks.harness import print_table, run_python, run_tomogui, shared_path, shared_tool
from tomogui.formats.solids_file import read_solids
from tomogui.solids.plane import Plane
from tomogui.workflows.flow import track_blocks

SCENES = (
    "--flaws",
    "",
    "--ppp 0.15",
    "--ppp 0.3 --size 200 200 120 --flaws",
    "--drift 12 --speed 3",
    "--flaws streaks seeding",
)
MISHAPS = (
    "redrawn",
    "dropped_frame",
    "near_repeat",
    "one_camera_dropped",
    "trigger_delay",
    "bumped_camera",
    "stuck_particles",
)
_WATCHERS = ("find_images", "improved_lags", "blame_one_camera", "true_intervals", "shades")
_LINKS = {"found": "Found", "ghosts": "Ghosts", "linked": "Linked", "wrong": "Wrong"}
_ERRORS = {
    "rms": "Position (voxels)",
    "velocity": "Velocity",
    "acceleration": "Acceleration",
    "with_acceleration": "With acceleration",
    "over_stated": "Error over stated",
}


def flaws(bench: Bench) -> None:
    """Print the scores of each scene."""
    figures = _LINKS | _ERRORS | {"seconds": "Seconds"}

    def scored(experiment: Path) -> dict[str, float]:
        measured, folder = bench.command("track", experiment)
        return scores(experiment, folder) | {"seconds": measured.seconds}

    def rows() -> Iterator[list[object]]:
        for options in bench.chosen(SCENES):
            runs = [scored(experiment) for experiment in bench.campaigns(options)]
            yield [_label(options), *(spread(runs, key) for key in figures)]

    print_table("Tracks", ["Scene", *figures.values()], rows())


def experiments(bench: Bench) -> None:
    """Print the scores on a jet and on double frames, and the share that is stated to be missed."""

    def rows() -> Iterator[list[object]]:
        shared_path("tools", "experiments.py")
        for kind in bench.chosen(("jet", "pairs")):
            runs = []
            for seed in range(11, 11 + (1 if bench.quick else bench.seeds)):
                scene, small = (
                    bench.empty(kind),
                    ("--size", 100, 100, 60, "--frames", 4) * bench.quick,
                )
                shared_tool("experiments.py", "make", kind, scene, "--seed", seed, *small)
                folder = bench.command("track", scene / "experiment.toml")[1]
                stated = [tomogui.load_result(p).missed_share for p in folder.glob("frame_*.h5")]
                own = shared_tool("experiments.py", "score", scene, folder)
                runs.append(own | {"missed_share": float(np.mean(stated))})
            yield [kind, *(spread(runs, key) for key in figures)]

    figures = _LINKS | {"found_layer": "In the shear layer", "missed_share": "`missed_share`"}
    print_table("Experiments", ["Scene", *figures.values()], rows())


def mishaps(bench: Bench) -> None:
    """Print the scores and the findings after each mishap, and what watching for them costs."""
    clean = bench.campaign(
        QUICK_SCENE if bench.quick else "--size 110 110 50 --frames 18 --ppp 0.03"
    )
    figures = {"found": "Found", "ghosts": "Ghosts"} | dict([*_ERRORS.items()][:3])

    def rows() -> Iterator[list[object]]:
        for name in bench.chosen(MISHAPS):
            scene = shutil.copytree(clean.parent, bench.empty("mishap"))
            run_python(shared_path("tools", "mishap.py"), name, scene)
            folder = bench.command("track", scene / "experiment.toml")[1]
            own = shared_tool("campaign.py", "score", scene, folder)
            yield [name, *(own[key] for key in figures), _kinds(folder)]

    print_table("Mishaps", ["Mishap", *figures.values(), "Findings"], rows())
    with cProfile.Profile() as profile:
        tomogui.track(bench.campaigns("")[0], bench.empty("track"), 1)
    times = pstats.Stats(profile).get_stats_profile().func_profiles
    watching = sum(times[name].cumtime for name in _WATCHERS if name in times)
    print(
        f"\nWatching takes {watching / times['tracking_block'].cumtime:.1%} of the tracker's time."
    )


def solids(bench: Bench) -> None:
    """Print the scores of tracks and fields at solids, and what is said if they are undeclared."""
    shared_path("tools", "experiments.py")
    small, instant = (("--size", 100, 100, 100, "--frames", 5), 2) if bench.quick else ((), 10)
    for kind in bench.chosen(("wall", "cylinder")):
        runs, said = [], set()
        for seed in range(31, 31 + (1 if bench.quick else bench.seeds)):
            scene, fields = bench.empty(kind), bench.empty("fields")
            shared_tool("experiments.py", "make", kind, scene, "--seed", seed, *small)
            measured, folder = bench.command("track", scene / "solids.toml")
            own = shared_tool("experiments.py", "score", scene, folder)
            own = {key: own[key] for key in (*_LINKS, "found_near")} | {"seconds": measured.seconds}
            run_tomogui("assimilate", folder, "--out", fields, "--spacing", 4)
            field = fields / f"velocity_{instant:06d}.h5"
            own |= shared_tool("experiments.py", "score-field", scene, field, "--time", instant)
            own |= _against_the_truth(scene, folder, field)
            said.add(_kinds(bench.command("track", scene / "experiment.toml")[1]))
            runs.append(own)
        rows = [[key, spread(runs, key)] for key in runs[0]]
        print_table(
            f"The {kind}", ["Figure", "Mean (range)"], [*rows, ["undeclared", "; ".join(said)]]
        )


def _against_the_truth(scene: Path, tracks: Path, field: Path) -> dict[str, float]:
    """Return the voxels by which the measured wall is off, or the error of a cylinder's lift."""
    experiment = tomogui.load_experiment(scene / "solids.toml")
    (true,), grid = experiment.solids, experiment.grid
    if isinstance(true, Plane):
        feet = true.triangles(grid.low, grid.high).reshape(-1, 3)
        return {"wall_off": float(abs(read_solids(tracks)[0].height(feet)).max()) / grid.voxel}
    code = (
        "import sys, pathlib; sys.path.insert(0, sys.argv[1]); import experiments\n"
        "own = experiments.known_flow(pathlib.Path(sys.argv[2]))\n"
        "print(own.SPEED * own.circulation)"
    )
    wanted = float(run_python("-c", code, shared_path("tools"), scene).output) * grid.voxel**3
    with h5py.File(field) as file:
        normals, pressure = file["surface/normals"][:], file["surface/pressure"][:]
    # The samples are evenly spread, so their mean stands for the integral round the body.
    lift = (
        -np.ptp(true.vertices[:, 0]) * np.pi * np.mean((pressure - pressure.mean()) * normals[:, 2])
    )
    return {"lift_error": float(lift / wanted - 1)}


def _kinds(folder: Path) -> str:
    results = map(tomogui.load_result, sorted(folder.glob("frame_*.h5")))
    return ", ".join(dict.fromkeys(each.kind.name for own in results for each in own.findings))


def survey(bench: Bench) -> None:
    """Print the outcomes of laboratories that are drawn at random, and of the traps."""
    path = {"PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])}
    numbers = "1400:1401" if bench.quick else "1400:1500"
    for tool, *words in (("survey.py", numbers), ("traps.py", *["control"] * bench.quick)):
        print(run_python(shared_path("tools", tool), "run", *words, env=path).output)


def large(bench: Bench) -> None:
    """Print what a frame costs in a long run of a large volume: tracked, and solved alone."""
    frames, few = (5, 2) if bench.quick else (40, 4)
    options = QUICK_SCENE if bench.quick else f"--size 1000 1000 200 --frames {frames}"
    experiment = bench.campaign(f"--flaws {options}")

    def rows() -> Iterator[list[object]]:
        one, some = (
            bench.command("reconstruct", experiment, "--frames", f"0:{count}", threads=2)[0]
            for count in (1, few)
        )
        further = (some.seconds - one.seconds) / (few - 1)
        yield ["One frame alone, with starting and learning", one.seconds, one.gigabytes]
        yield ["Each further frame of `reconstruct`", further, some.gigabytes]
        two = bench.command("track", experiment, threads=2)[0]
        each = two.seconds / frames
        yield [f"A frame of {frames} tracked, with starting and learning", each, two.gigabytes]
        yield ["Ratio: tracked over one alone", each / one.seconds, ""]
        yield ["Ratio: tracked over a further frame", each / further, ""]

    _warm_up(bench)
    print_table(f"A long run: `--flaws {options}`", ["Case", "Seconds", "GB"], rows())


def memory(bench: Bench) -> None:
    """Print the peak memory of a short and of a long run."""
    counts, size = ((4, 5), QUICK_SCENE) if bench.quick else ((20, 200), "--frames 200")
    experiment = bench.campaign(f"--flaws {size}")
    _warm_up(bench)
    runs = [bench.command("track", experiment, "--frames", f"0:{n}")[0] for n in counts]
    rows = [
        [count, own.seconds, own.gigabytes, own.gigabytes / runs[0].gigabytes]
        for count, own in zip(counts, runs, strict=True)
    ]
    print_table("Peak memory", ["Frames", "Seconds", "GB", "Ratio"], rows)


def blocks(bench: Bench) -> None:
    """Print the steps that two blocks follow, against one."""
    frames, half = (14, 5) if bench.quick else (20, 10)
    experiment = bench.campaign(f"{QUICK_SCENE} --frames {frames}" if bench.quick else "--seed 1")

    def rows() -> Iterator[list[object]]:
        whole = 0.0
        for length in (frames, half):
            folder = bench.empty("track")
            count = int(_apart("_track_in_blocks", experiment, folder, length))
            figures = scores(experiment, folder)
            whole = whole or figures["linked"]
            join = scores(experiment, folder, f"{half - 1}:{half + 1}")["linked"]
            yield [count, *(figures[k] for k in _LINKS), figures["linked"] / whole, join]

    header = ["Blocks", *_LINKS.values(), "Linked, over one block", "Linked at the join"]
    print_table("Blocks", header, rows())


def real(bench: Bench) -> None:
    """Print the smooth chains of four particles in the real recordings."""

    def rows() -> Iterator[list[object]]:
        for name in bench.chosen(sorted(REACHES, reverse=True)):
            experiment, frames = bench.real(name), ("--frames", "0:4") * bench.quick
            for command in ("track",) if bench.quick else ("reconstruct", "track"):
                measured, folder = bench.command(command, experiment, *frames)
                yield [name, f"`{command}`", *chains(name, experiment, folder), measured.seconds]
            raw = bench.empty("measured")
            raw.mkdir()
            for path in folder.glob("frame_*.h5"):
                with h5py.File(path) as file, h5py.File(raw / path.name, "w") as copy:
                    measured = file["measured_position"][:]
                    copy["particles"] = measured[np.isfinite(measured[:, 0])]
            yield [name, "`track`, before smoothing", *chains(name, experiment, raw), ""]

    header = ["Recording", "By", "Particles", "Chains", "Share", "Jitter (voxels)", "Seconds"]
    print_table("Real recordings", header, rows())


def _apart(function: str, *arguments: object) -> str:
    """Call a function of this module in another process, and return what it prints.

    A command's peak memory is never reported as less than that of the process that started it.
    """
    call = f"import sys, benchmarks.tracking as own; own.{function}(*sys.argv[1:])"
    return run_python("-c", call, *arguments).output


def _track_in_blocks(experiment: str, out: str, length: str) -> None:
    track_blocks.BLOCK_FRAMES = int(length)
    frames = range(len(tomogui.track(experiment, out, 1).outcomes))
    print(len(track_blocks.blocks_of(frames, False)))


def _warm_up(bench: Bench) -> None:
    """Fill the compile cache."""
    if not bench.quick:
        bench.command("track", bench.campaign(QUICK_SCENE))


def _label(options: str) -> str:
    return f"`{options}`" if options else "default"


PARTS: Parts = {
    part.__name__: part
    for part in (flaws, experiments, mishaps, solids, survey, large, memory, blocks, real)
}


def run(work: Path, quick: bool) -> None:
    """Run every part."""
    for part in PARTS.values():
        part(Bench(work, quick))


if __name__ == "__main__":
    main(PARTS, __doc__)
