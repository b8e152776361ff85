"""Small scenes, drawn by plain code that shares nothing with the solver."""

from types import SimpleNamespace

import numpy as np
from scipy.special import erf

from tomogui.cameras.pinhole import PinholeCamera
from tomogui.core.grid import Grid
from tomogui.core.jobs import finish
from tomogui.frame_solvers.base import FrameInput
from tomogui.frame_solvers.off_grid import ParticleSolver
from tomogui.images.measure import measure_view, with_gains
from tomogui.images.settings import Overrides
from tomogui.synthetic.quality import match

GRID = Grid(x=(-50, 50), y=(-40, 40), z=(-25, 25), voxel=1)
SIZE = (150, 130)


def ring(count=4, size=SIZE, distance=900.0, angle=30):
    turns, tilt = 0.7 + 2 * np.pi * np.arange(count) / count, np.radians(angle)
    places = np.c_[np.cos(turns), np.sin(turns), np.full(count, 1 / np.tan(tilt))]
    places *= distance * np.sin(tilt)
    return [PinholeCamera.looking_at(place, (0, 0, 0), distance, size) for place in places]


def shares(centres, sigma, length):
    edges = (np.arange(length + 1) - 0.5 - np.asarray(centres)[:, None]) / np.sqrt(2)
    return np.diff(erf(edges / np.reshape(sigma, (-1, 1))), axis=1) / 2


def spots(pixels, light, sigma=(0.7, 0.7), size=SIZE):
    across, down = (shares(pixels[:, axis], sigma[axis], size[axis]) for axis in (0, 1))
    return (down.T * light) @ across


def tilted(pixels, light, long=1.1, short=0.6, turn=np.pi / 4):
    """Gaussian spots with a long axis, as round ones along a line."""
    places, weights = np.polynomial.hermite_e.hermegauss(7)
    along = np.sqrt(long**2 - short**2) * np.array([np.cos(turn), np.sin(turn)])
    return sum(
        spots(pixels + place * along, light * weight / weights.sum(), (short, short))
        for place, weight in zip(places, weights, strict=True)
    )


def scene(count=400, cameras=4, lit=(1, 1, 1), spread=0.25, seed=0, draw=None, angle=30):
    """`draw(camera number, pixels, light, points)` may replace the plain spots."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(-1, 1, (count, 3)) * GRID.high * lit
    light = 2000 * rng.lognormal(0, spread, count)
    rig = ring(cameras, angle=angle)
    draw = draw or (lambda _, pixels, light, __: spots(pixels, light))
    clean = [draw(n, camera.project(points), light, points) for n, camera in enumerate(rig)]
    images = [rng.normal(rng.poisson(each) + 80, 6).round().astype(np.uint16) for each in clean]
    return SimpleNamespace(cameras=rig, images=images, points=points, light=light)


def views_of(images, masks=None):
    masks = masks or [None] * len(images)
    views = [measure_view(i, Overrides(), mask) for i, mask in zip(images, masks, strict=True)]
    return with_gains(views, [Overrides()] * len(views))


def solver_of(made, grid=GRID, masks=None, optics=None, start=None):
    frame = FrameInput(made.cameras, views_of(made.images, masks), grid, optics)
    return ParticleSolver(frame, start)


def solved(made, grid=GRID, stopped="converged", **options):
    solver = solver_of(made, grid, **options)
    finish(solver.run(2000))
    assert solver.stopped == stopped
    return solver.solution()


def score(made, solution, grid=GRID, radius=1.0):
    particles, inside = solution.particles, grid.contains(made.points)
    true, own, errors = match(made.points, particles[:, :3], radius)
    return SimpleNamespace(
        found=inside[true].sum() / inside.sum(),
        ghosts=(len(particles) - len(own)) / inside.sum(),
        ghost_share=1 - len(own) / max(len(particles), 1),
        rms=np.sqrt(np.mean(errors**2)) if len(own) else np.nan,
        light=particles[own, 3] / made.light[true],
        errors=particles[own, :3] - made.points[true],
        rows=own,
    )
