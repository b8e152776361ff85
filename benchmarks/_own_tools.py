"""Stand-ins for the scene makers and scorers of `../shared/tools`, for a clone without them.

They take the same options, but draw with tomogui's own synthesis, whose spots and flows are
simpler. So their figures are easier than those in the manual.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean

import numpy as np
from scipy.interpolate import RegularGridInterpolator

import tomogui
from tomogui.synthetic.quality import match

_FLAWS = {
    "optics": {"elongation": 1.5, "tilt": 30, "tilt_step": 40, "defocus": 0.7},
    "seeding": {"brightness_spread": 0.4, "scattering_spread": 0.2, "overhang": 20},
    "sensor": {"gain_spread": 0.2, "hot_pixels": 30, "fixed_pattern": 5, "reflections": 3},
    "glare": {"twin_share": 0.5},
    "vibration": {"shake": 1.0},
    "streaks": {"exposure": 0.8},
}


def stand_in(tool: str, words: Sequence[str]) -> dict[str, float] | None:
    """Do what the tool's command would, or return None if nothing here can."""
    if tool not in ("scene.py", "campaign.py") or "--miscalibrate" in words:
        return None
    command, scene = words[0], Path(words[1])
    if command == "make":
        _make(scene, words[2:], is_campaign=tool == "campaign.py")
        return {}
    if command == "score":
        chosen = words[words.index("--frames") + 1] if "--frames" in words else "0:1000000"
        return _score(scene, Path(words[2]), range(*map(int, chosen.split(":"))))
    return _score_velocity(scene, Path(words[2])) if command == "score-velocity" else None


def _make(folder: Path, words: Sequence[str], is_campaign: bool) -> None:
    parser = argparse.ArgumentParser()
    size, frames = ((300, 300, 120), 20) if is_campaign else ((400, 400, 150), 1)
    parser.add_argument("--size", type=int, nargs=3, default=size)
    parser.add_argument("--flaws", nargs="*", default=list(_FLAWS)[: 3 * is_campaign])
    parser.add_argument("--lab", action="store_true")
    numbers = {"ppp": 0.05, "cameras": 4, "angle": 30.0, "frames": frames, "seed": 0, "psf": 0.7}
    for name, usual in (
        numbers | {"noise": 10.0, "aberration": 1.0, "speed": 1.5, "drift": 3.0}
    ).items():
        parser.add_argument(f"--{name}", type=type(usual), default=usual)
    asked = vars(parser.parse_args(words))
    settings = {key: value for flaw in asked.pop("flaws") for key, value in _FLAWS[flaw].items()}
    settings["defocus"] = settings.get("defocus", 0) * asked.pop("aberration")
    settings["shift"] = asked.pop("speed") + asked.pop("drift")
    settings |= {"spot_sigma": asked.pop("psf"), "read_noise": asked.pop("noise")}
    settings |= {"preset": "laboratory"} if asked.pop("lab") else {}
    tomogui.synthesize(folder, **settings, **asked)


def _truth(scene: Path, frame: int) -> np.ndarray:
    return np.loadtxt(scene / "truth" / f"{frame}.csv", delimiter=",", skiprows=1, ndmin=2)


def _score(scene: Path, results: Path, frames: range) -> dict[str, float]:
    paths = sorted(results.glob("frame_*.h5")) if results.is_dir() else [results]
    found = [own for own in map(tomogui.load_result, paths) if own.frame in frames]
    if found[0].track is None:
        return {key: fmean(own.scores[key] for own in found) for key in found[0].scores}
    grid = tomogui.load_experiment(scene / "experiment.toml").grid
    sums, before = dict.fromkeys(("true", "found", "ghosts", "steps", "linked", "links"), 0), {}
    squares, wanted_before, tracks_before = [], set(), set()
    for own in found:
        truth = _truth(scene, own.frame)
        inside = grid.contains(truth[:, :3])
        true, rows, errors = match(truth[:, :3], own.particles[:, :3], grid.voxel)
        now = dict(zip(truth[true, 4].tolist(), own.track[rows].tolist(), strict=True))
        wanted, tracks = set(truth[inside, 4].tolist()), set(own.track.tolist())
        sums["true"] += len(wanted)
        sums["found"] += len(wanted & now.keys())
        sums["ghosts"] += len(own.particles) - len(rows)
        sums["steps"] += len(wanted & wanted_before)
        sums["linked"] += sum(before.get(number) == track for number, track in now.items())
        sums["links"] += len(tracks & tracks_before)
        squares += [np.mean(errors**2)]
        before, wanted_before, tracks_before = now, wanted, tracks
    return {
        "found": sums["found"] / sums["true"],
        "ghosts": sums["ghosts"] / sums["true"],
        "rms": float(np.sqrt(np.mean(squares))),
        "linked": min(sums["linked"] / max(sums["steps"], 1), 1.0),
        "wrong": 1 - sums["linked"] / max(sums["links"], 1),
    }


def _score_velocity(scene: Path, path: Path) -> dict[str, float]:
    """Compare a first pair's field with the steps of the true particles, in voxels."""
    field, voxel = (
        tomogui.load_velocity(path),
        tomogui.load_experiment(scene / "experiment.toml").grid.voxel,
    )
    first, second = _truth(scene, 0), _truth(scene, 1)
    _, one, other = np.intersect1d(first[:, 4], second[:, 4], return_indices=True)
    starts, steps = first[one, :3], second[other, :3] - first[one, :3]
    vectors = np.where(field.valid[..., None], field.vectors, np.nan)
    at = RegularGridInterpolator((field.z, field.y, field.x), vectors, bounds_error=False)
    errors = (at((starts + steps / 2)[:, ::-1]) - steps) / voxel
    rms = float(np.sqrt(np.nanmean(np.square(errors).sum(axis=1))))
    return {"rms": rms, "valid": float(field.valid.mean()), "spacing": np.diff(field.x)[0] / voxel}
