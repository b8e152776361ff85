"""Incompressible fields: their error, uncertainty and cost, from images and from exact flows.

`python -m benchmarks.fields PART ...` runs some of the parts: images, tables, exact, speed,
scaling, import.
"""

import argparse
import runpy
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import tomogui
from benchmarks.harness import print_table, released_tree, run_tomogui, shared_path, shared_tool
from tests.velocity import exact
from tomogui.core.grid import Grid
from tomogui.core.result import Result
from tomogui.core.volume import SparseVolume

PARTS = ("images", "tables", "exact", "speed", "scaling", "import")
_RELEASE_2 = "dd55fa4"
_SEEDS = (21, 22, 23)  # Nothing was tuned on these.
_VOXEL = 0.05  # mm, in `campaign.py`


def run(work: Path, quick: bool, parts: tuple[str, ...] = PARTS) -> None:
    """Print the tables of docs/pressure.md."""
    small, middle = "--size 80 80 50 --frames 8 --seed 0", 4 if quick else 10
    scenes = [small] if quick else [f"--seed {seed}" for seed in _SEEDS]
    if "images" in parts:
        figures = ["Velocity", "Vorticity", "Pressure", "Valid", "Within 2σ", "Pressure within 2σ"]
        print_table(
            "Fields from the images of `campaign.py make`, at spacing 4",
            ["Options", "From", *figures],
            (row for options in scenes for row in _from_images(work, options, middle)),
        )
    if "tables" in parts:
        kinds = ["wall"] if quick else ["campaign", "hall", "jet", "wall", "cylinder"]
        print_table(
            "Fields from true tracks with noise, by `import-tracks`, at spacing 4",
            ["Scene", "Options", "Scores", "Within 2σ", "Pressure within 2σ"],
            (_from_table(work, kind, options, middle) for kind in kinds for options in scenes),
        )
    if "speed" in parts:
        print_table(
            "All fields of `campaign.py`'s tracks",
            ["Release", "Spacing", "Seconds", "Ratio", "GB", "MB of files"],
            _speeds(work, small if quick else "--seed 1"),
        )
    if "import" in parts:
        shapes = [(5, 200)] if quick else [(1000, 10_000), (100, 100_000)]
        print_table(
            "`import-tracks`",
            ["Rows", "In a frame", "Seconds", "GB"],
            (_imported(work, *shape) for shape in shapes),
        )
    if "exact" in parts:
        print_table(
            "Exact flows: errors in voxels a frame, as the range over the seeds",
            ["Flow", "Valid", "RMS error", "Largest error", "Within 2σ", "Pressure"],
            (
                _exact_flow(name, 1 if quick else 3)
                for name in list(exact.FLOWS)[: 1 if quick else None]
            ),
        )
    if "scaling" in parts:
        sizes = [(100, 100, 80)] if quick else [(316, 316, 200), (1000, 1000, 200)]
        print_table(
            "One instant from synthetic tracks, at spacing 8",
            ["Voxels", "Particles", "Error (voxels)", "Seconds", "GB"],
            (_synthetic(work, size) for size in sizes),
        )


def _from_images(work: Path, options: str, middle: int) -> list[list[object]]:
    scene = _tracked(work, options)
    frames, wanted = scene / "frames", f"{middle}:{middle + 1}"
    both = f"{middle}:{middle + 2}"
    run_tomogui("reconstruct", scene / "experiment.toml", "--out", frames, "--frames", both)
    rows = []
    for name, time, command in (
        ("tracks", middle, ("assimilate", scene / "tracks")),
        ("a pair", middle + 0.5, ("velocity", frames, "--dt", 1, "--incompressible")),
    ):
        out = scene / command[0]
        run_tomogui(
            *command, "--frames", both if time > middle else wanted, "--spacing", 4, "--out", out
        )
        path = out / f"velocity_{middle:06d}.h5"
        score = shared_tool("campaign.py", "score-field", scene, path, "--time", time)
        figures = [score.get(key, "") for key in ("velocity", "vorticity", "pressure", "valid")]
        rows.append([options, name, *figures, *coverage(scene, path, time)])
    return rows


def _tracked(work: Path, options: str) -> Path:
    shared_path("tools", "campaign.py")  # Only its scenes have a true pressure.
    scene = work / ("campaign" + options.replace(" ", "_"))
    if not scene.exists():
        shared_tool("campaign.py", "make", scene, *options.split())
        run_tomogui("track", scene / "experiment.toml", "--dt", 1, "--out", scene / "tracks")
    return scene


def _from_table(work: Path, kind: str, options: str, middle: int) -> list[object]:
    scene, tool = work / f"{kind}{options.replace(' ', '_')}", "experiments.py"
    shared_path("tools", tool)
    if kind == "campaign":
        shared_tool("campaign.py", "make", scene, *options.split())
        tool = "campaign.py"
    else:
        shared_tool(tool, "make", kind, scene, *options.split())
    shared_tool("experiments.py", "tracks", scene, table := scene / "tracks.csv")
    experiment = next(filter(Path.exists, (scene / "solids.toml", scene / "experiment.toml")))
    tomogui.import_tracks(table, scene / "imported", 1, experiment=experiment)
    tomogui.assimilate(scene / "imported", scene / "fields", [middle], spacing=4)
    path = scene / "fields" / f"velocity_{middle:06d}.h5"
    score = shared_tool(tool, "score-field", scene, path, "--time", middle)
    if kind == "cylinder" and (surface := tomogui.load_velocity(path).surface):
        assert surface.force is not None
        # The flow is the scene's: U = 3.5 voxels a frame about a radius of 40, with this seed's Γ.
        random = np.random.default_rng([int(options.split()[-1]), 1])
        circulation = (1 + 0.6 * random.random(3)[2]) * np.pi * 3.5 * 40
        lift = 3.5 * circulation * surface.areas.sum() / (2 * np.pi * 40) * _VOXEL**2
        score["lift"] = round(surface.force[0, 2] / lift, 3)
    covered = coverage(scene, path, middle) if kind in ("campaign", "hall") else ["", ""]
    return [kind, options, ", ".join(f"{name} {value}" for name, value in score.items()), *covered]


def coverage(scene: Path, path: Path, time: float) -> list[object]:
    """Return the shares of the errors of velocity and pressure within two stated uncertainties."""
    sample = runpy.run_path(str(shared_path("tools", "turbulence.py")))["sample"]
    field = tomogui.load_velocity(path)
    used = field.valid & (np.random.default_rng(0).random(field.valid.shape) < 0.1)
    nodes = np.stack(np.meshgrid(field.z, field.y, field.x, indexing="ij")[::-1], axis=-1)[used]
    truths = []
    for frame in {int(np.floor(time)), int(np.ceil(time))}:
        fields, offset, drift = np.load(scene / "truth" / f"flow_{frame}.npz").values()
        places = nodes / _VOXEL - offset - drift * (time - frame)
        truths.append(sample(fields[[0, 1, 2, 6]], places) + np.r_[drift, 0])
    true = np.mean(truths, axis=0) * _VOXEL
    errors = np.abs(field.vectors[used] - true[:, :3])
    covered = float(np.mean(errors < 2 * field.quantity("uncertainty")[used, None]))
    if field.pressure is None or field.pressure_uncertainty is None:
        return [covered, ""]
    errors = field.pressure[used] - true[:, 3] * _VOXEL
    within = np.abs(errors - np.nanmean(errors)) < 2 * field.pressure_uncertainty[used]
    return [covered, float(within.mean())]


def _speeds(work: Path, options: str) -> Iterator[list[object]]:
    tracks, seconds = _tracked(work, options) / "tracks", []
    for name, env in (("0.2", {"PYTHONPATH": str(released_tree(work, _RELEASE_2))}), ("Now", {})):
        out = work / f"speed_{name}"
        call = "assimilate", tracks, "--spacing", 4, "--out", out
        run_tomogui(*call[:-1], work / f"compiled_{name}", "--frames", "0:2", env=env)
        seconds.append((done := run_tomogui(*call, env=env)).seconds)
        yield [name, "4", done.seconds, done.seconds / seconds[0], done.gigabytes, _megabytes(out)]
    done = run_tomogui("assimilate", tracks, "--out", out := work / "speed_default")
    yield [
        "Now",
        "default",
        done.seconds,
        done.seconds / seconds[0],
        done.gigabytes,
        _megabytes(out),
    ]


def _megabytes(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.glob("*.h5")) / 1e6


def _imported(work: Path, frames: int, count: int) -> list[object]:
    random, table = np.random.default_rng(0), work / f"table_{frames}_{count}.csv"
    points = random.uniform(0, 100, (count, 3))
    with table.open("w") as file:
        file.write("frame,particle,x,y,z\n")
        for frame in range(frames):
            points += 0.1 * exact.abc(points)
            rows = np.c_[
                np.full(count, frame), :count, points + random.normal(0, 0.002, (count, 3))
            ]
            file.write("%d,%d,%.5f,%.5f,%.5f\n" * count % tuple(rows.ravel().tolist()))
    done = run_tomogui("import-tracks", table, "--dt", 1, "--out", table.with_suffix(""))
    shutil.rmtree(table.with_suffix(""))
    return [frames * count, count, done.seconds, done.gigabytes]


def _exact_flow(name: str, seeds: int) -> list[object]:
    flow, scores = exact.FLOWS[name], []
    walls = {"solids": exact.channel_walls(), "viscosity": exact.VISCOSITY}
    options = walls if name == "channel" else {}
    for seed in range(seeds):
        samples = exact.sampled(flow, exact.seeded(seed), seed=seed)
        scores.append(exact.scores(flow, *exact.fitted(samples, **options)))
    keys = ("valid", "error", "worst", "covered", "pressure")
    columns = ([each[key] for each in scores if key in each] for key in keys)
    return [name, *(f"{min(own):.3g} to {max(own):.3g}" if own else "" for own in columns)]


def _synthetic(work: Path, size: tuple[int, int, int]) -> list[object]:
    count, flow = int(np.prod(size)) // 4000, exact.FLOWS["cells"]
    samples = exact.sampled(flow, np.random.default_rng(0).uniform(0, size, (count, 3)))
    grid = Grid(x=(0, size[0]), y=(0, size[1]), z=(0, size[2]), voxel=1)
    particles, folder = np.c_[samples.positions, np.ones(count)], work / f"synthetic_{count}"
    frame = Result(
        particles,
        SparseVolume.of_particles(grid, particles),
        track=np.arange(count),
        velocity=samples.velocities,
        velocity_uncertainty=samples.velocity_errors,
        acceleration=samples.accelerations,
        acceleration_uncertainty=samples.acceleration_errors,
    )
    tomogui.save_result(frame, folder / "frame_000000.h5")
    done = run_tomogui("assimilate", folder, "--spacing", 8, "--out", folder / "fields")
    field = tomogui.load_velocity(folder / "fields" / "velocity_000000.h5")
    nodes = np.stack(np.meshgrid(field.z, field.y, field.x, indexing="ij")[::-1], axis=-1)
    errors = field.vectors[field.valid] - flow.velocity(nodes[field.valid] - exact.MIDDLE)
    error = float(np.sqrt(np.mean(errors**2)))
    return [" × ".join(map(str, size)), count, error, done.seconds, done.gigabytes]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fields", description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that they run")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        run(Path(temporary), arguments.quick, tuple(arguments.parts))
