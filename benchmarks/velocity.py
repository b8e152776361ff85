"""Velocity: its error on known flows, its cost beside reconstruction, and public recordings."""

from pathlib import Path

import numpy as np

import tomogui
from benchmarks.harness import Run, make_scene, print_table, run_tomogui, shared_path, shared_tool

RECORDINGS = ("openlpt/sequence/experiment.toml", "splitter/refined.toml")


def run(work: Path, quick: bool) -> None:
    """Print the three tables of docs/velocity.md and docs/results.md."""
    small = "--size 100 100 64"
    scenes = [small, f"{small} --lab"] if quick else ["", "--lab", "--size 1000 1000 200"]
    _frames_and_fields(
        make_scene(work, f"--frames 2 {small} --seed 1") / "experiment.toml", work / "warm"
    )
    print_table(
        "Velocity of a pair, on `scene.py make --frames 2`",
        ["Options", "Error (voxels)", "Valid", "Spacing", "Two frames (s)", "Velocity (s)", "GB"],
        (_known_flow(work, options) for options in scenes),
    )
    if not quick:
        print_table(
            "Public recordings",
            [
                "Recording",
                "Paired",
                "Valid",
                "Valid where seeded",
                "Agreement",
                "Change",
                "Divergence",
            ],
            (_recording(work, name) for name in RECORDINGS),
        )
    is_small = quick or not (work / "sequence").exists()
    name = "warm" if is_small else "sequence"
    print_table(
        "Export of a small frame" if is_small else "Export of a frame of 10⁹ voxels",
        ["Format", "Seconds", "Memory (GB)", "File (MB)"],
        (_export(work / name / "frames/frame_000000.h5", to) for to in (".vti", ".tif", ".mat")),
    )


def _frames_and_fields(experiment: Path, out: Path) -> tuple[Run, Run]:
    frames = run_tomogui("reconstruct", experiment, "--out", out / "frames")
    return frames, run_tomogui("velocity", out / "frames", "--dt", 1, "--out", out / "fields")


def _known_flow(work: Path, options: str) -> list[object]:
    scene = make_scene(work, f"--frames 2 {options}")
    frames, field = _frames_and_fields(scene / "experiment.toml", scene)
    score = shared_tool("scene.py", "score-velocity", scene, scene / "fields/velocity_000000.h5")
    scores = [score[name] for name in ("rms", "valid", "spacing")]
    return [options or "none", *scores, frames.seconds, field.seconds, field.gigabytes]


def _recording(work: Path, name: str) -> list[object]:
    out = work / Path(name).parent.name
    _frames_and_fields(shared_path("data", name), out)
    each = [tomogui.load_velocity(path).quality for path in (out / "fields").iterdir()]
    paired, valid, seeded, divergence = (
        float(np.mean([quality.get(key, np.nan) for quality in each]))
        for key in ("paired", "valid", "valid_where_seeded", "divergence")
    )
    sequence = tomogui.velocity_statistics(out / "fields").quality
    steadiness = [sequence.get(key, np.nan) for key in ("agreement", "change")]
    return [Path(name).parent, paired, valid, seeded, *steadiness, divergence]


def _export(frame: Path, suffix: str) -> list[object]:
    out = frame.with_suffix(suffix)
    done = run_tomogui("export", frame, out)
    return [suffix, done.seconds, done.gigabytes, out.stat().st_size / 1e6]
