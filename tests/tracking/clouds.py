"""Particles that are measured without any images, for the tracker's parts."""

import numpy as np

from tomogui.core.jobs import finish
from tomogui.particles.measured import MeasuredParticles
from tomogui.tracking.correction import FrameQuality
from tomogui.tracking.detections import Detections
from tomogui.tracking.streaks import Streaks
from tomogui.tracking.sweeps import Sweeps

CORNERS = np.array([[0.0, 0, 0], [80, 80, 80]])


def measured(positions, light=1000.0, sigma=0.03, is_decoy=False):
    count = len(positions)
    return MeasuredParticles(
        np.array(positions, np.float32).reshape(count, 3),
        np.full((count, 3), sigma**2, np.float32),
        np.full(count, light, np.float32),
        np.zeros((count, 4), np.float32),
        np.zeros(count, np.float32),
        np.full(count, light, np.float32) / 50,
        np.ones(count, np.float32),
        np.full(count, is_decoy, bool),
    )


def detections(positions, tracks=None, evidence=8.0, **columns):
    tracks = np.arange(len(positions)) if tracks is None else np.asarray(tracks)
    return Detections.of(measured(positions, **columns), tracks, np.full(len(tracks), evidence))


def cloud(count=400, size=80, seed=0):
    return np.random.default_rng(seed).uniform(0, size, (count, 3))


def swirled(points, time):
    """The points after `time` frames of a rotation about z, and a drift along it."""
    cos, sin = np.cos(0.05 * time), np.sin(0.05 * time)
    turn = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
    return (points - 40) @ turn + [40, 40, 40 + 1.5 * time]


def noisy(points, seed, sigma=0.03):
    return points + np.random.default_rng(seed).normal(0, sigma, np.shape(points))


class _GivenParticles:
    """Stands for the fit: whatever is predicted, it finds a frame's given particles."""

    is_crowded, has_lags, streaks, corners = False, False, Streaks(4), CORNERS

    def measure(self, frame, views, expected=None):
        yield from ()
        found = views[0]
        return found, np.full(len(found), -1), FrameQuality(0.0, np.zeros((4, 2)), True)


def followed(paths, light=None, sigma=0.05):
    """Link `[frame, particle, axis]` in a wrapping box. Return the shares followed, and wrong."""
    rng, count = np.random.default_rng(0), paths.shape[1]
    light = 1000 * rng.lognormal(0, 0.4, count) if light is None else light
    laps, places = np.divmod(paths, 80)
    frames = [measured(noisy(own, n, sigma), light, sigma) for n, own in enumerate(places)]
    # The size carries each one's true number through the sorting.
    for own in frames:
        own.sizes[:] = np.arange(count)
    times = {n: float(n) for n in range(len(frames))}
    sweeps = Sweeps(_GivenParticles(), lambda n: {0: frames[n]}, times)
    finish(sweeps.track())
    tracks = np.array(
        [own.tracks[np.argsort(own.sizes)] for _, own in sorted(sweeps.found.items())]
    )
    stays, is_same = (laps[1:] == laps[:-1]).all(axis=2), tracks[1:] == tracks[:-1]
    links = sum(np.isin(a, b).sum() for a, b in zip(tracks[1:], tracks, strict=False))
    return is_same[stays].mean(), 1 - is_same.sum() / max(links, 1)
