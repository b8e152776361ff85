"""What lossy coding costs, against the bits that it leaves for each particle's image."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.spatial import KDTree

import tomogui
from benchmarks.harness import print_table, shared_tool
from tomogui.experiment.image_findings import LOSSY_CODING, bits_per_particle
from tomogui.experiment.views import load_views

_FRAME = 1


def run(work: Path, quick: bool) -> None:
    """Save a recording as 8-bit JPEG files of several qualities, and reconstruct a frame."""
    header = "Particles per pixel", "Quality", "Bits for each particle", "Found", "Warned"
    densities = (0.03,) if quick else (0.005, 0.03, 0.07)
    print_table(
        "Lossy coding", header, (row for ppp in densities for row in _rows(work, ppp, quick))
    )


def _rows(work: Path, ppp: float, quick: bool) -> Iterator[tuple[object, ...]]:
    folder, side = work / f"lossy{ppp}", 64 if quick else 160
    options = "--size", side, side, 50, "--frames", 4, "--ppp", ppp
    shared_tool("campaign.py", "make", folder, *options)
    original = tomogui.load_experiment(folder / "experiment.toml")
    truth = np.loadtxt(folder / f"truth/{_FRAME}.csv", delimiter=",", skiprows=1)[:, :3]
    truth = truth[((truth > original.grid.low) & (truth < original.grid.high)).all(axis=1)]
    for quality in (100, 50) if quick else (100, 95, 90, 80, 65, 50, 25):
        for camera, frame in np.ndindex(len(original.cameras), original.frame_count):
            grey = np.clip(np.rint(original.sequences[camera].read(frame) / 4), 0, 255)
            file = folder / f"quality{quality}_{camera}_{frame}.jpg"
            Image.fromarray(grey.astype(np.uint8)).save(file, quality=quality)
        tables = enumerate(original.settings.cameras)
        experiment = original.with_settings(
            cameras=[own.replace(images=f"quality{quality}_{n}_*.jpg") for n, own in tables]
        )
        with warnings.catch_warnings(action="ignore"):
            result = tomogui.reconstruct(experiment, _FRAME)
        views = enumerate(load_views(experiment, _FRAME))
        bits = min(bits_per_particle(experiment, n, view, _FRAME) for n, view in views)
        found = KDTree(result.particles[:, :3]).query(truth)[0] < original.grid.voxel
        is_warned = any(each.kind == LOSSY_CODING for each in result.findings)
        yield ppp, quality, round(bits), f"{found.mean():.0%}", "yes" if is_warned else "no"
