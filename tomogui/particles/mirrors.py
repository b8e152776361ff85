"""Finding a shiny wall from the symmetry of the particles, and refining it on the images.

A particle near the wall and its image are neighbours, and all such pairs have one direction and
one plane halfway between them. That plane is believed if it maps many more particles onto others
than a plane beside it does. From then on each image is drawn with its particle.
"""

from dataclasses import replace

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.core.nearest import nearest
from tomogui.image_model.mirror import Mirror
from tomogui.image_model.model import Optics
from tomogui.particles import learning
from tomogui.particles.fit import ParticleFit
from tomogui.particles.tuning import TUNING
from tomogui.solids.plane import Plane

_NEIGHBOURS = 4
_APART = 4.0  # voxels. Closer pairs have no clear direction, and may be twins.
_NEAR = 15.0  # voxels
_ALIKE = 0.06  # radians between the directions of pairs


def find_mirror(points: Doubles, light: Array, voxel: float) -> tuple[Plane, float] | None:
    """Return the wall among (N, 3) particles in mm, and the share of their light in its images."""
    if len(points) < TUNING.fewest_samples * _NEIGHBOURS:
        return None
    one = np.repeat(np.arange(len(points)), _NEIGHBOURS)
    other = nearest(points, points, _NEIGHBOURS + 1)[1][:, 1:].ravel()
    steps = points[one] - points[other]
    lengths = np.linalg.norm(steps, axis=1)
    # An image is fainter than its particle.
    pairs = np.flatnonzero((lengths > _APART * voxel) & (light[one] > light[other]))
    if len(pairs) < TUNING.fewest_samples:
        return None
    directions = steps[pairs] / lengths[pairs, None]
    trials = directions[:: len(pairs) // TUNING.samples + 1]
    crowd = int(np.clip(len(pairs) // 300, TUNING.fewest_samples, 3 * TUNING.fewest_samples))
    commonest = trials[nearest(directions, trials, crowd)[0][:, -1].argmin()]
    pairs = pairs[directions @ commonest > np.cos(_ALIKE)]
    wall = _between(points[one[pairs]], points[other[pairs]], voxel)

    def matches(plane: Plane, reach: float) -> tuple[Array, Array]:
        real = np.flatnonzero(plane.height(points) > _APART / 2 * voxel)
        images = nearest(points, plane.mirrored(points[real]), 1, reach * voxel)[1][:, 0]
        return real[images >= 0], images[images >= 0]

    for reach in (2, 1, 1):
        real, images = matches(wall, reach)
        if len(real) < TUNING.fewest_samples:
            return None
        wall = _between(points[real], points[images], voxel)
    # One plane beside it may meet none by chance, where the usual number is several.
    beside = np.outer([-2, -1.5, -1, 1, 1.5, 2], _APART * voxel * wall.normal)
    by_chance = np.mean([len(matches(replace(wall, point=wall.point + by), 1)[0]) for by in beside])
    if len(real) < TUNING.fewest_samples * (by_chance + 2) / 2:
        return None
    return wall, float(np.median(light[images] / light[real]))


def _between(real: Doubles, images: Doubles, voxel: float) -> Plane:
    """Return the plane that mirrors most of these particles onto those images."""
    middles, steps = (real + images) / 2, real - images
    normal = np.median(steps / np.linalg.norm(steps, axis=1, keepdims=True), axis=0)
    wall = Plane(np.median(middles @ normal) * normal / (normal @ normal), normal)
    for scale in (8, 4, 2, 1, 1):
        gaps = images - wall.mirrored(real)
        wall = _moved(wall, real, gaps, (1 + np.square(gaps / (scale * voxel)).sum(axis=1)) ** -2)
    return wall


def _moved(wall: Plane, real: Doubles, gaps: Doubles, weights: Array) -> Plane:
    """Return the wall that moves these particles' images by the (N, 3) gaps, by least squares."""
    axes, middle = wall.axes(), np.average(real, axis=0, weights=weights)
    foot = middle - wall.height(middle) * wall.normal
    x, y, height = ((real - foot) @ axes.T).T
    zero, one = np.zeros(len(real)), np.ones(len(real))
    # `[axis of the wall, parameter, particle]`, for a turn towards each axis and a rise.
    slopes = -2 * np.array([[height, zero, zero], [zero, height, zero], [x, y, -one]])
    normal = np.einsum("apn,aqn,n->pq", slopes, slopes, weights)
    change = np.linalg.lstsq(normal, np.einsum("apn,na,n->p", slopes, gaps @ axes.T, weights))[0]
    return Plane(foot + change[2] * wall.normal, wall.normal + change[:2] @ axes[:2])


def with_new_mirror(fit: ParticleFit) -> Optics:
    """Return the optics with the wall that the particles show, if they show one."""
    optics, grid, rows = fit.optics, fit.optics.grid, fit.rows[~fit.rows.is_decoy & fit.well_seen()]
    found = find_mirror(grid.to_world(rows.positions), rows.light, grid.voxel)
    if not found:
        return optics
    mirror = Mirror(found[0], np.full(len(optics.spots), found[1]))
    fluid = mirror.fluid_corners(optics.margins, grid)
    needed = np.ceil([-fluid.min(axis=0), fluid.max(axis=0) - grid.size]).astype(int)
    return replace(
        optics, mirror=mirror, margins=np.maximum(needed, TUNING.margin).clip(0, optics.margins)
    )


def has_fluid_behind(fit: ParticleFit, mirror: Mirror) -> bool:
    """Tell whether bright particles lie behind the wall, though its images are drawn."""
    grid = fit.optics.grid
    bright = fit.rows.positions[learning.sample_indices(fit)]
    bright = bright[grid.contains(grid.to_world(bright))]
    space = mirror.is_behind(np.random.default_rng(0).uniform(0, grid.size, (1000, 3)), grid).mean()
    behind = np.count_nonzero(mirror.is_behind(bright, grid))
    return bool(behind > TUNING.most_lost * space * len(bright) + TUNING.fewest_samples)


def with_mirror(fit: ParticleFit) -> Optics:
    """Move the wall, and change its reflectances, as the mirror images of bright particles ask."""
    mirror, grid = fit.optics.drawn_mirror, fit.optics.grid
    if not mirror:
        return fit.optics
    samples = learning.take_samples(fit, mirrored=True)
    is_seen = samples.weights > 0
    is_whole = is_seen.sum(axis=0) >= len(is_seen) - 1
    if np.count_nonzero(is_whole) < TUNING.fewest_samples:
        return fit.optics
    shifts = (samples.shifts * is_seen).transpose(2, 1, 0).reshape(len(samples.rows), -1)
    gaps = shifts @ np.linalg.pinv(fit.imaging.jacobians.reshape(-1, 3)).T * grid.edges
    real = grid.to_world(samples.rows[:, :3])
    # Far images are out of focus, and lie where the calibration is a guess.
    nearness = 1 / (1 + (mirror.wall.height(real) / (_NEAR * grid.voxel)) ** 4)
    wall = _moved(mirror.wall, real, 1.5 * gaps, samples.weights.mean(axis=0) * is_whole * nearness)
    weights = samples.photons * nearness + 1e-30
    shares = np.average(samples.shares, axis=1, weights=weights) ** 1.5
    return replace(
        fit.optics, mirror=Mirror(wall, np.clip(mirror.reflectances * shares, 0.01, 1.5))
    )
