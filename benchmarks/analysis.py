"""Profiles and modes: their error bars, their accuracy from images, and their cost.

`python -m benchmarks.analysis PART ...` runs some of the parts: bars, size, wall.
"""

import argparse
import runpy
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import tomogui
from benchmarks.harness import print_table, run_tomogui, shared_path, shared_tool
from tests.analysis.known import write_fields, write_tracks
from tomogui.analysis.coordinates import FromWall
from tomogui.analysis.profiles import Profile, ProfileSums, VelocitySamples
from tomogui.solids.plane import Plane

PARTS = ("bars", "size", "wall")
_VOXEL = 0.05  # mm, in `experiments.py`


def run(work: Path, quick: bool, parts: tuple[str, ...] = PARTS[:2]) -> None:
    """Print the figures of docs/analysis.md."""
    if "size" in parts:
        print_table("Large analyses", ["Job", "Seconds", "GB"], _sizes(work, quick))
    if "bars" in parts:
        print_table(
            "Means of a boundary layer's tracers that lie within two error bars of its law",
            ["Frames", "Seeds", "Within"],
            (_bars(frames, 2 if quick else 40) for frames in ((20,) if quick else (20, 60, 240))),
        )
    if "wall" in parts:
        print_table(
            "A boundary layer from its images, from y⁺ = 1 to 15",
            ["Seed", "Worst U error", "Friction velocity's", "Off the law", "In error bars"],
            (_wall(work, seed, quick) for seed in range(1 if quick else 2)),
        )


def _layer(seed: int, height: float) -> Any:
    flows = runpy.run_path(str(shared_path("tools", "flows.py")))
    return flows["BoundaryLayer"](np.random.default_rng([seed, 1]), height)


def _bars(frames: int, seeds: int) -> list[object]:
    within = []
    for seed in range(1000, 1000 + seeds):
        flow, random = _layer(seed, 0), np.random.default_rng(seed)
        wall, corner = Plane(flow.point, flow.normal), np.array([150, 150, 0])
        sums = ProfileSums(
            FromWall(wall), np.arange(0.0, 41, 2), np.array([-corner, corner]), frames
        )
        for frame in range(frames):
            points = flow.point + random.uniform(-corner, (150, 150, 40), (600, 3)) @ flow.turn.T
            sums.add(frame, VelocitySamples(points, flow.velocity(points, frame)))
        profile = Profile(sums)
        off = profile.mean[:, 0] - flow.mean_speed(profile.position)
        within.append(abs(off) < 2 * profile.mean_error()[:, 0])
    return [frames, seeds, f"{np.mean(within):.1%}"]


def _sizes(work: Path, quick: bool) -> Iterator[list[object]]:
    frames, side = (10, 8) if quick else (1000, 64)
    tracks = write_tracks(
        work / "many", lambda p, _, random: p + random.random(p.shape), frames, 10**4
    )
    done = run_tomogui("profile", tracks, "--along", "z", "--step", 0.01, "--out", work / "p.csv")
    yield [f"A profile of {frames * 10**4:,} samples", done.seconds, done.gigabytes]
    write_fields(
        work / "large",
        lambda x, y, z, t: (np.sin(x - 30 * t), np.sin(2 * y - 70 * t), np.sin(3 * z - 110 * t)),
        range(min(frames, 50)),
        invalid=0.02,
        axes=(np.linspace(0, 6, side),) * 3,
    )
    for frame in range(50, frames):  # Links spare the disk 6 GB.
        link, file = (work / "large" / f"velocity_{n:06d}.h5" for n in (frame, frame % 50))
        link.hardlink_to(file)
    done = run_tomogui("modes", work / "large", "--out", work / "modes")
    yield [f"Ten modes of {frames:,} fields of {side}³ nodes", done.seconds, done.gigabytes]


def _wall(work: Path, seed: int, quick: bool) -> list[object]:
    scene, size = work / f"wall{seed}", (120, 120, 60) if quick else (300, 300, 120)
    frames = 8 if quick else 60
    if not scene.exists():
        options = "--frames", frames, "--seed", seed, "--size", *size
        shared_tool("experiments.py", "make", "wall", scene, *options)
        run_tomogui("track", scene / "solids.toml", "--dt", 1, "--out", scene / "frames")
    flow = _layer(seed, 14 - size[2] / 2)
    viscosity = flow.VISCOUS_LENGTH * flow.FRICTION_SPEED
    with warnings.catch_warnings(action="ignore"):
        table = tomogui.profile(scene / "frames", "wall", viscosity=viscosity * _VOXEL**2)
    y = table["position"] / _VOXEL
    kept = (y >= flow.VISCOUS_LENGTH) & (y <= 15 * flow.VISCOUS_LENGTH)

    middles = (y[1:] + y[:-1]) / 2
    edges, half = np.r_[0, middles, 2 * y[-1] - middles[-1]], np.array(size) / 2
    wall = FromWall(Plane(flow.point, flow.normal))
    sums, shear = ProfileSums(wall, edges, np.array([-half, half]), frames), []
    floor = np.random.default_rng(0).uniform(-half, half, (2000, 3))
    for frame in range(frames):
        rows = np.loadtxt(scene / "truth" / f"{frame}.csv", delimiter=",", skiprows=1) / _VOXEL
        rows = rows[(abs(rows[:, :3]) < half).all(axis=1)]
        sums.add(frame, VelocitySamples(rows[:, :3], rows[:, 5:8]))
        shear.append(flow.shear_rate(floor, frame).mean(axis=0))
    tracers = Profile(sums)
    u, bars = (table[name][kept] / _VOXEL for name in ("u", "u_error"))
    true, law = np.interp(y[kept], tracers.position, tracers.mean[:, 0]), flow.mean_speed(y[kept])
    friction = np.sqrt(viscosity * np.linalg.norm(np.mean(shear, axis=0))) * _VOXEL
    return [
        seed,
        f"{abs(u / true - 1).max():.1%}",
        f"{table.summary['friction_velocity'] / friction - 1:+.1%}",
        f"{abs(u / law - 1).max():.1%}",
        f"{(abs(u - law) / bars).max():.1f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--quick", action="store_true")
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        run(Path(folder), asked.quick, tuple(asked.parts))
