"""Binned images and moving masks, from the files to the tracks."""

import json
import re
import subprocess
import sys

import numpy as np
import tifffile
from scipy.spatial import KDTree

import tomogui
from tests.tracking.scenes import images, record, results, score, track
from tomogui.workflows.reconstruction.origin import Origins


def with_key(experiment, key):
    text = re.sub(r"(?m)^images = .*cam(\d).*$", rf"\g<0>\n{key}", experiment.read_text())
    experiment.write_text(text)


def test_binned_images_do_not_displace_the_particles(tmp_path):
    experiment = record(tmp_path, size=(110, 110, 40), ppp=0.03)
    for path in tmp_path.glob("cam*/*.tif"):
        image = tifffile.imread(path).astype("f4")
        rows, columns = np.array(image.shape) // 2
        tifffile.imwrite(
            path, image[: 2 * rows, : 2 * columns].reshape(rows, 2, -1, 2).mean((1, 3))
        )
    with_key(experiment, "binning = [2, 2]")
    track(experiment)
    result = results(tmp_path / "out")[4]
    true = np.loadtxt(tmp_path / "truth" / "4.csv", delimiter=",", skiprows=1)[:, :3]
    points = result.particles[:, :3]
    errors = (points - true[KDTree(true).query(points)[1]]) / result.grid.voxel
    assert np.linalg.norm(np.median(errors, axis=0)) < 0.05
    assert np.median(np.linalg.norm(errors, axis=1)) < 0.15


def test_spots_under_a_pixel_wide_are_learnt_without_drifting(shared, tmp_path):
    def tool(name, *arguments):
        call = [sys.executable, shared / "tools" / name, *map(str, arguments)]
        return subprocess.run(call, check=True, capture_output=True).stdout

    tool("campaign.py", "make", tmp_path, "--size", 110, 110, 50, "--frames", 18, "--ppp", 0.03)
    tool("mishap.py", "binned", tmp_path)
    with_key(tmp_path / "experiment.toml", "binning = [2, 2]")
    track(tmp_path / "experiment.toml")
    scores = json.loads(tool("campaign.py", "score", tmp_path, tmp_path / "out"))
    assert scores["rms"] < 0.25 and scores["found"] > 0.95  # A pixel is two voxels wide.


def test_a_series_of_masks_hides_a_lit_body_and_is_part_of_its_frames_input(tmp_path):
    experiment = record(tmp_path, size=(72, 64, 40))
    texture = np.random.default_rng(0).uniform(300, 700, (40, 12)).astype(np.uint16)
    for frame in range(8):
        for camera, path in enumerate(images(experiment, frame), 1):
            image, body = tifffile.imread(path), np.s_[15:55, 10 + 7 * frame : 22 + 7 * frame]
            mask = np.ones_like(image)
            image[body] += texture
            mask[body] = 0
            tifffile.imwrite(path, image)
            tifffile.imwrite(tmp_path / f"mask{camera}_{frame}.tif", mask)
    with_key(experiment, r'mask = "mask\1_*.tif"')
    report = track(experiment)
    kinds = {each.kind.name for each in (*report.findings, *report.outcomes[3].findings)}
    assert not kinds & {"lit_body", "mask_hides_particles", "misplaced_mask"}
    scores = score(experiment)
    assert scores.ghosts < 0.02 and scores.found > 0.95

    before = [Origins(tomogui.load_experiment(experiment)).of(frame) for frame in (2, 3)]
    tifffile.imwrite(tmp_path / "mask4_3.tif", np.ones_like(mask))
    now = Origins(tomogui.load_experiment(experiment))
    assert not now.change_since(before[0], 2) and now.change_since(before[1], 3)
