"""Tiny time-resolved recordings, and the scores of their tracks."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial import KDTree

import tomogui

SCENE = {"size": (56, 48, 24), "ppp": 0.02, "frames": 8, "shift": 1.5, "wavelength": 120}


def record(folder, **settings):
    """Write a recording, and return its experiment file."""
    settings = SCENE | settings
    if "count" in settings:
        del settings["ppp"]
    tomogui.synthesize(folder, **settings)
    return folder / "experiment.toml"


def track(experiment, out=None, dt=1.0, **options):
    """Track into `out` beside the experiment. The report holds what would be warned of."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tomogui.TomoguiWarning)
        warnings.simplefilter("error", RuntimeWarning)
        return tomogui.track(experiment, out or experiment.parent / "out", dt, **options)


def images(experiment, frame):
    return sorted(experiment.parent.glob(f"cam*/frame_{frame:06d}.tif"))


def results(folder):
    return {int(p.stem[6:]): tomogui.load_result(p) for p in sorted(folder.glob("frame_*.h5"))}


def score(experiment, folder=None, dt=1.0, recorded_as=None):
    """Compare with the truth, two voxels inside the box. Errors are medians in voxels and frames.

    `recorded_as` lists the scene's number of each frame.
    """
    grid = tomogui.load_experiment(experiment).grid
    found, ghosts, errors, links, before = {}, [], [], [], ({}, set(), None)
    due = followed = 0
    for frame, result in results(folder or experiment.parent / "out").items():
        number = recorded_as[frame] if recorded_as else frame
        truth = np.loadtxt(
            experiment.parent / "truth" / f"{number}.csv", delimiter=",", skiprows=1, ndmin=2
        )
        true, own = truth[:, :3], result.particles[:, :3]
        is_wanted, is_inside = (
            ((each > grid.low + 2 * grid.voxel) & (each < grid.high - 2 * grid.voxel)).all(axis=1)
            for each in (true, own)
        )
        distances, partners = KDTree(true).query(own)
        is_real = distances < grid.voxel
        found[frame] = np.isin(np.flatnonzero(is_wanted), partners[is_real]).mean()
        ghosts += list(~is_real[is_inside])
        measured = np.c_[own, result.velocity * dt, result.acceleration * dt**2]
        errors += list((measured - truth[partners][:, np.r_[:3, 5:11]])[is_real] / grid.voxel)
        now = dict(zip(result.track, np.where(is_real, truth[partners, 4], np.nan), strict=True))
        wanted = set(truth[is_wanted, 4])
        if before[2] == frame - 1:
            steps = [(before[0][n], now[n]) for n in now.keys() & before[0].keys()]
            links += [start == end for start, end in steps]
            due += len(wanted & before[1])
            followed += len(wanted & before[1] & {end for start, end in steps if start == end})
        before = now, wanted, frame
    lengths = np.linalg.norm(np.reshape(errors, (-1, 3, 3)), axis=2).T
    position, velocity, acceleration = (
        np.nanmedian(each) if np.isfinite(each).any() else np.nan for each in lengths
    )
    return SimpleNamespace(
        by_frame=found,
        found=np.mean(list(found.values())),
        ghosts=np.mean(ghosts),
        linked=followed / max(due, 1),
        wrong=1 - np.mean(links),
        position=position,
        velocity=velocity,
        acceleration=acceleration,
    )


def assert_good(scores, found=0.95, velocity=0.06):
    assert min(scores.found, scores.linked) > found, scores
    assert max(scores.ghosts, scores.wrong) < 0.02, scores
    assert scores.velocity < velocity, scores


def assert_same(one, other):
    one, other = results(one), results(other)
    assert one.keys() == other.keys()
    for frame in one:
        for name in ("particles", "track", "velocity", "acceleration", "uncertainty"):
            np.testing.assert_array_equal(getattr(one[frame], name), getattr(other[frame], name))


@pytest.fixture(scope="module")
def undiagnosed():
    """Skip the search for mixed-up cameras, which takes as long as tracking a tiny recording."""

    def nothing(*_, **__):
        yield from ()
        return ()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tomogui.workflows.reconstruction.frame_series.diagnose", nothing)
        yield
