"""Folders of tracks and of fields whose flows are known in closed form."""

import numpy as np

import tomogui
from tests.tracking.samples import GRID, write_frame
from tomogui.velocity.field import VelocityField

AXES = np.linspace(-2, 2, 9), np.linspace(-1.5, 1.5, 7), np.linspace(0, 2, 5)


def write_tracks(folder, flow, frames=20, count=2000, seed=0, noise=0.0):
    """Fresh particles in each frame, at the velocity `flow(points, frame, random)`."""
    random = np.random.default_rng(seed)
    for frame in range(frames):
        points = random.uniform(GRID.low, GRID.high, (count, 3))
        velocity = flow(points, frame, random) + random.normal(0, noise, (count, 3))
        errors = np.full((count, 3), noise)
        track = frame * count + np.arange(count)
        write_frame(folder, frame, track, points, velocity, velocity_uncertainty=errors)
    return folder


def write_fields(folder, flow, frames, dt=0.01, invalid=0.0, axes=AXES, **others):
    """Fields of `flow(x, y, z, time)`. A share of the nodes is not valid, and holds nonsense."""
    random = np.random.default_rng(0)
    z, y, x = np.meshgrid(*axes[::-1], indexing="ij")
    for frame in frames:
        valid = random.random(x.shape) >= invalid
        u, v, w = (np.where(valid, each, 1e4) for each in flow(x, y, z, frame * dt))
        field = VelocityField(*axes, u, v, w, valid, frame=frame, time=frame * dt, **others)
        tomogui.save_velocity(field, folder / f"velocity_{frame:06d}.h5")
    return folder


def waves(x, y, z, time):
    """A stream with a travelling wave of 12.5 Hz in v, and a standing one of 25 Hz in w."""
    standing = np.cos(2 * np.pi * 25 * time)
    return 10 + z, 3 * np.sin(2 * np.pi * (x / 4.5 - 12.5 * time)), standing + 0 * x


def write_wall(folder, frames=12, count=3000):
    """Laminar flow along y over a tilted wall, with u_τ = 10 mm/s at ν = 0.5 mm²/s."""
    from tomogui.formats.solids_file import write_solids
    from tomogui.solids.base import Solids
    from tomogui.solids.plane import Plane

    wall = Plane(np.array([2, 0.5, 5.2]), np.array([0.03, 0, 1]))

    def flow(points, frame, random):
        height = wall.height(points)[:, None]
        return (200 * height - 50 * height**2) * [0, 1, 0] + random.normal(
            size=points.shape
        ) * height

    write_solids(write_tracks(folder, flow, frames, count), Solids((wall,)))
    return folder
