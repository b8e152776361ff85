"""Incompressible fields: their error, uncertainty and cost, from images and from exact flows.

`python -m benchmarks.fields PART ...` runs some of the parts: images, exact, scaling.
"""

import argparse
import runpy
import tempfile
from pathlib import Path

import numpy as np

import tomogui
from benchmarks.harness import Run, print_table, run_tomogui, shared_path, shared_tool
from tests.velocity import exact
from tomogui.core.grid import Grid
from tomogui.core.result import Result
from tomogui.core.volume import SparseVolume

PARTS = ("images", "exact", "scaling")
_VOXEL = 0.05  # mm, in `campaign.py`


def run(work: Path, quick: bool, parts: tuple[str, ...] = PARTS) -> None:
    """Print the tables of docs/pressure.md."""
    if "images" in parts:
        scenes = [f"{ppp}--seed {seed}" for ppp in ("", "--ppp 0.1 ") for seed in range(3)]
        scenes = ["--size 80 80 50 --frames 8"] if quick else scenes
        figures = ["Velocity", "Vorticity", "Pressure", "Valid", "Within 2σ"]
        print_table(
            "Fields from the images of `campaign.py make`, at spacing 4",
            ["Options", "From", *figures, "An instant (s)", "Frames of `reconstruct`"],
            (row for options in scenes for row in _from_images(work, options, 4 if quick else 10)),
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
    shared_path("tools", "campaign.py")  # Only its scenes have a true pressure.
    scene = work / ("campaign" + options.replace(" ", "_"))
    shared_tool("campaign.py", "make", scene, *options.split())
    experiment, tracks, frames = scene / "experiment.toml", scene / "tracks", scene / "frames"
    run_tomogui("track", experiment, "--dt", 1, "--out", tracks)

    def seconds_each(*command: object, fewest: int = 1) -> float:
        """Time three more than a first, which leaves out starting and learning the optics."""
        runs: list[Run] = []
        for first in (middle, middle, middle - 3):  # The first run compiles the kernels.
            runs.append(
                run_tomogui(*command, "--frames", f"{first}:{middle + fewest}", "--overwrite")
            )
        return (runs[2].seconds - runs[1].seconds) / 3

    frame = seconds_each("reconstruct", experiment, "--out", frames, fewest=2)
    rows = []
    for name, time, command in (
        ("tracks", middle, ("assimilate", tracks)),
        ("a pair", middle + 0.5, ("velocity", frames, "--dt", 1, "--incompressible")),
    ):
        out = scene / command[0]
        seconds = seconds_each(*command, "--spacing", 4, "--out", out, fewest=1 + (time > middle))
        path = out / f"velocity_{middle:06d}.h5"
        score = shared_tool("campaign.py", "score-field", scene, path, "--time", time)
        figures = [score.get(key, "") for key in ("velocity", "vorticity", "pressure", "valid")]
        covered = coverage(scene, path, time)
        rows.append([options, name, *figures, covered, seconds, seconds / frame])
    return rows


def coverage(scene: Path, path: Path, time: float) -> float:
    """Return the share of the components' errors that lie within two stated uncertainties."""
    sample = runpy.run_path(str(shared_path("tools", "turbulence.py")))["sample"]
    field = tomogui.load_velocity(path)
    used = field.valid & (np.random.default_rng(0).random(field.valid.shape) < 0.1)
    nodes = np.stack(np.meshgrid(field.z, field.y, field.x, indexing="ij")[::-1], axis=-1)[used]
    truths = []
    for frame in {int(np.floor(time)), int(np.ceil(time))}:
        fields, offset, drift = np.load(scene / "truth" / f"flow_{frame}.npz").values()
        truths.append(sample(fields[:3], nodes / _VOXEL - offset - drift * (time - frame)) + drift)
    errors = np.abs(field.vectors[used] - np.mean(truths, axis=0) * _VOXEL)
    return float(np.mean(errors < 2 * field.quantity("uncertainty")[used, None]))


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
