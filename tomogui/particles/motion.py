"""The kernels that turn particles into spots, and the spots' moments into better particles.

Objective, for positions x, intensities I, and log gains g of each particle in each camera:

    ½ Σ_pixels w (y − m)² / dispersion  +  λ Σ log I  +  Σ (g − expected g)² / (2 σ_g²)

with m = Σ I · gain(x) · exp(g) · h(pixel − P(x); x). The logarithm favours few, bright particles.

Update: each particle steps along its gradient, over a curvature that counts its neighbours' light
as its own. That bounds the true curvature, so all particles may step at once. Where shot noise
rules it is a step of expectation maximisation, and for a lone faint particle one of Newton's.
Nesterov's momentum and `sharpening` make it fast.
"""

from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Array, Floats
from tomogui.core.jit import Share, f32, i64, inline, own_range, parallel_kernel
from tomogui.core.lanes import WIDTH, load, store
from tomogui.image_model.fields import field_at
from tomogui.image_model.table import COVARIANCE, ENERGY, INFORMATION, SpotTable
from tomogui.particles.rendering import (
    BLUR,
    BY_BLUR,
    BY_COLUMN,
    BY_LIGHT,
    BY_ROW,
    CHUNK,
    COLUMN,
    LIGHT,
    MEAN_MODEL,
    NODE,
    ROW,
)
from tomogui.particles.shadows import Shadows, is_hidden
from tomogui.particles.sharpening import curvature_factor
from tomogui.projection.lattice import interpolate

X, Y, Z, INTENSITY, SIZE, DECOY, LOG_GAIN = range(7)
"""A particle's row: voxel coordinates, intensity, the share by which its spots' variance exceeds
the usual, 1 for a decoy, and from `LOG_GAIN` on how much brighter than usual it is in each camera.
"""
PLACE_PRECISION, GAIN_VARIANCE, SPARSITY_FACTOR, VELOCITY, EXPECTED = 3, 4, 5, slice(6, 9), 9
"""A row of priors: the predicted voxel coordinates, one over their variance, the variance of the
log gains, a factor on λ, the voxels in a frame interval, and from `EXPECTED` on each camera's log
gain and blur (uu, uv, vv)."""
EXPECTED_FIELDS = 4

EXTINCT, _BRIGHTEST = 1e-6, 1e4
_DAMPING = 0.003
_LONGEST_MOVE = 0.5  # voxels
_LARGEST_LOG_GAIN = 1.4
_SMALLEST_SIZE, _LARGEST_SIZE = -0.35, 0.8


class SpotProjection(NamedTuple):
    """All that places a particle in the bordered images, and sets its light there."""

    nodes: Floats
    origin: tuple[float, float, float]
    spacing: int
    offsets: Floats
    """`[is decoy, 2·camera + (column or row)]`: pixels to add."""
    gains: Floats
    """`[term, camera]`."""
    scale: tuple[float, float, float]
    """From voxel coordinates to the gains' own."""


class StepRule(NamedTuple):
    """The terms of the objective, and the momentum."""

    precisions: Floats
    """One over each camera's dispersion."""
    floors: Floats
    noise: Floats
    """`[camera, power]`: the measured variance of a pixel, as a quadratic in the drawn light."""
    limits: Floats
    """`[low or high, axis]`: where particles may go."""
    sparsity_weight: float
    """λ."""
    least_sparsity_weight: float
    """What λ is at least, under the measured noise, which for bright spots exceeds shot noise."""
    gain_variance: float
    """σ_g² of a particle without priors. At zero the log gains stay as they are."""
    size_variance: float
    """Likewise for the size."""
    momentum: float
    sharpening: Floats
    """Each camera's filter of `sharpening`, with which the moments were read."""


@inline
def _clip(value: float, bound: float) -> float:
    return min(max(f32(value), f32(-bound)), f32(bound))


@inline
def _exp(small: float) -> float:
    """Padé's approximation of exp. A fixed point of the fit does not depend on it."""
    return (f32(2) + small) / (f32(2) - small)


@inline
def _log(ratio: float) -> float:
    """The inverse of `_exp`."""
    return f32(2) * (ratio - f32(1)) / (ratio + f32(1))


@parallel_kernel
def project_particles(
    share: Share,
    particles: Floats,
    priors: Floats,
    projection: SpotProjection,
    table: SpotTable,
    usable: Array,
    shadows: Shadows,
    spots: Floats,
    seen: Array,
) -> None:
    """Fill `spots[camera, particle]`, and `seen` with whether its centre is on a usable pixel.

    `priors` has a row for each particle, or none. A hidden spot is not seen, and has no light.
    """
    nodes, origin, spacing, offsets, gains, scale = projection
    properties, maps, counts = table.properties, table.node_maps, table.node_counts
    (cameras, height, width), (depths, slopes) = usable.shape, shadows
    varies, has_priors, lanes = len(properties) > cameras, len(priors) > 0, maps.shape[2]
    # Lanes go through memory: picking one by a variable would make all their sums scalar.
    fields, pixels = np.empty((4, WIDTH), np.float32), np.empty((CHUNK, nodes.shape[3]), np.float32)
    for chunk in own_range(share, -(-len(particles) // CHUNK)):
        begin, end = chunk * CHUNK, min((chunk + 1) * CHUNK, len(particles))
        # The lattice and the images miss the cache. In short loops, many such waits overlap.
        for lane in range(0, nodes.shape[3], WIDTH):
            for index in range(begin, end):
                point = (particles[index, X], particles[index, Y], particles[index, Z])
                shift = load(offsets, int(particles[index, DECOY]) * offsets.shape[1] + lane)
                own = interpolate(nodes, origin, spacing, point, lane)[0] + shift
                store(pixels, (index - begin) * nodes.shape[3] + lane, own)
        for index in range(begin, end):
            n, within = np.uint64(index), np.uint64(index - begin)
            point = (particles[n, X], particles[n, Y], particles[n, Z])
            x = _clip(point[0] * f32(scale[0]) - f32(1), 1)
            y = _clip(point[1] * f32(scale[1]) - f32(1), 1)
            z = _clip(point[2] * f32(scale[2]) - f32(1), 1)
            intensity, size = particles[n, INTENSITY], particles[n, SIZE]
            for number in range(cameras):
                camera, k = np.uint64(number), np.uint64(number & (WIDTH - 1))
                if not k:
                    store(fields, 3 * WIDTH, field_at(gains, number, x, y, z))
                    for axis in range(3 if varies else 0):
                        at = 4 * axis * lanes + number
                        place = load(maps, at + 3 * lanes) + load(maps, at) * point[0]
                        place = place + load(maps, at + lanes) * point[1]
                        store(fields, axis * WIDTH, place + load(maps, at + 2 * lanes) * point[2])
                node = 0
                if varies:
                    for axis in range(3):
                        count = counts[camera, axis]
                        node = node * count + min(max(int(fields[axis, k]), 0), count - 1)
                entry = np.uint64(node + counts[camera, 3])
                light = intensity * _exp(particles[n, np.uint64(LOG_GAIN + number)])
                spots[camera, n, COLUMN] = pixels[within, np.uint64(2 * number)]
                spots[camera, n, ROW] = pixels[within, np.uint64(2 * number + 1)]
                spots[camera, n, LIGHT] = light * max(fields[3, k], f32(0.02))
                spots[camera, n, NODE] = node + counts[camera, 3]
                uu = size * properties[entry, COVARIANCE]
                uv = size * properties[entry, COVARIANCE + 1]
                vv = size * properties[entry, COVARIANCE + 2]
                if has_priors:
                    at = EXPECTED + EXPECTED_FIELDS * number + 1
                    uu, uv, vv = uu + priors[n, at], uv + priors[n, at + 1], vv + priors[n, at + 2]
                    # Any wider, its middle would be drawn dark, and its light grow without end.
                    wide = uu * properties[entry, INFORMATION] + vv * properties[entry, 2]
                    wide = (wide + f32(2) * uv * properties[entry, 1]) / f32(2 * _LARGEST_SIZE)
                    if wide > 1:
                        uu, uv, vv = uu / wide, uv / wide, vv / wide
                spots[camera, n, BLUR], spots[camera, n, BLUR + 1] = uu, uv
                spots[camera, n, BLUR + 2] = vv
        for number in range(cameras):
            for index in range(begin, end):
                column, row = spots[number, index, COLUMN], spots[number, index, ROW]
                i = np.uint32(min(max(column + f32(0.5), f32(0)), f32(width - 1)))
                j = np.uint32(min(max(row + f32(0.5), f32(0)), f32(height - 1)))
                seen[number, index] = usable[number, j, i]
                point = (particles[index, X], particles[index, Y], particles[index, Z])
                if len(depths) and is_hidden(depths, slopes, number, point, j, i):
                    seen[number, index], spots[number, index, LIGHT] = False, 0


@inline
def _push(
    velocity: Floats, n: int, field: int, step: float, momentum: float, bound: float
) -> float:
    """Add a step to a field's velocity, and return how far the field moves."""
    velocity[n, field] = _clip(f32(momentum) * velocity[n, field] + f32(step), bound)
    return _clip(f32(momentum) * velocity[n, field] + f32(step), bound)


@inline
def _solve(
    matrix: tuple[float, float, float, float, float, float], x: float, y: float, z: float
) -> tuple[float, float, float]:
    """Solve a symmetric 3×3 system, given as (xx, xy, xz, yy, yz, zz), with slight damping."""
    xx, xy, xz, yy, yz, zz = matrix
    inverse = f32(1) / (xx + yy + zz + f32(1e-20))
    xy, xz, yz, damping = xy * inverse, xz * inverse, yz * inverse, f32(_DAMPING)
    xx, yy, zz = xx * inverse + damping, yy * inverse + damping, zz * inverse + damping
    minor_x, minor_y, minor_z = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
    minor_xy, minor_xz, minor_yz = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
    inverse /= xx * minor_x + xy * minor_xy + xz * minor_xz
    return (
        (minor_x * x + minor_xy * y + minor_xz * z) * inverse,
        (minor_xy * x + minor_y * y + minor_yz * z) * inverse,
        (minor_xz * x + minor_yz * y + minor_z * z) * inverse,
    )


@parallel_kernel
def move_particles(
    share: Share,
    particles: Floats,
    velocity: Floats,
    priors: Floats,
    spots: Floats,
    moments: Floats,
    seen: Array,
    projection: SpotProjection,
    properties: Floats,
    rule: StepRule,
) -> None:
    """Take one step of every particle."""
    nodes, origin, spacing = projection.nodes, projection.origin, projection.spacing
    precisions, floors, noise, limits = rule[0], rule[1], rule[2], rule[3]
    sparsity, usual_variance = f32(rule.sparsity_weight), f32(rule.gain_variance)
    least_sparsity = f32(rule.least_sparsity_weight)
    size_variance, momentum = f32(rule.size_variance), f32(rule.momentum)
    sharpening = rule.sharpening
    cameras, lanes, has_priors = len(spots), nodes.shape[3], len(priors) > 0
    zero, one = f32(0), f32(1)
    slopes = np.empty((CHUNK, 3, lanes), np.float32)
    growths, curvatures = np.empty(cameras, np.float32), np.empty(cameras, np.float32)
    for chunk in own_range(share, -(-len(particles) // CHUNK)):
        begin, end = chunk * CHUNK, min((chunk + 1) * CHUNK, len(particles))
        for lane in range(0, lanes, WIDTH):  # apart, as in `project_particles`
            for n in range(begin, end):
                point = (particles[n, X], particles[n, Y], particles[n, Z])
                _, by_x, by_y, by_z = interpolate(nodes, origin, spacing, point, lane)
                store(slopes, (3 * (n - begin) + X) * lanes + lane, by_x)
                store(slopes, (3 * (n - begin) + Y) * lanes + lane, by_y)
                store(slopes, (3 * (n - begin) + Z) * lanes + lane, by_z)
        for index in range(begin, end):
            n = i64(np.uint32(index))  # Known not to be negative, so never wrapped around.
            point, k = (particles[n, X], particles[n, Y], particles[n, Z]), np.uint32(n - begin)
            xx = xy = xz = yy = yz = zz = pull_x = pull_y = pull_z = zero
            weights = brighter = views = curvature = trusted = wider = zero
            gain_variance, factor = usual_variance, one
            if has_priors:
                xx = yy = zz = priors[n, PLACE_PRECISION]
                pull_x, pull_y = xx * (priors[n, X] - point[0]), xx * (priors[n, Y] - point[1])
                pull_z = xx * (priors[n, Z] - point[2])
                gain_variance = priors[n, GAIN_VARIANCE] or usual_variance
                factor = priors[n, SPARSITY_FACTOR]
            for camera in range(cameras):
                growths[camera] = curvatures[camera] = zero
                if not seen[camera, n]:
                    continue
                node, light = np.uint32(spots[camera, n, NODE]), spots[camera, n, LIGHT]
                photons = light * precisions[camera]
                m = max(moments[camera, n, MEAN_MODEL], f32(1e-9))
                purity = min(light * properties[node, ENERGY] / m, one)
                stiffness = curvature_factor(sharpening, camera, properties, i64(node), purity)
                coverage = stiffness * m / (m + floors[camera])
                asked = max(one + moments[camera, n, BY_LIGHT] / coverage, f32(0.05))
                own = photons * coverage
                growth = particles[n, LOG_GAIN + camera] + _log(min(asked, f32(1e3)))
                if has_priors:
                    growth -= priors[n, EXPECTED + EXPECTED_FIELDS * camera]
                weight = own / (one + gain_variance * own)
                growths[camera], curvatures[camera] = growth, own
                weights += weight
                brighter += weight * (growth if gain_variance else _log(min(asked, f32(1e3))))
                curvature += own
                variance = noise[camera, 0] + (noise[camera, 1] + noise[camera, 2] * m) * m
                trusted += stiffness * light * m / variance
                views += one
                if size_variance:
                    bend = properties[node, COVARIANCE] * moments[camera, n, BY_BLUR]
                    bend += properties[node, COVARIANCE + 2] * moments[camera, n, BY_BLUR + 2]
                    bend = f32(0.5) * bend
                    bend += properties[node, COVARIANCE + 1] * moments[camera, n, BY_BLUR + 1]
                    wider += photons * bend

                own *= max(asked, f32(0.5))
                uu, uv = own * properties[node, INFORMATION], own * properties[node, 1]
                vv = own * properties[node, INFORMATION + 2]
                u, v = np.uint64(2 * camera), np.uint64(2 * camera + 1)
                ux, uy, uz = slopes[k, 0, u], slopes[k, 1, u], slopes[k, 2, u]
                vx, vy, vz = slopes[k, 0, v], slopes[k, 1, v], slopes[k, 2, v]
                ax, ay, az = uu * ux + uv * vx, uu * uy + uv * vy, uu * uz + uv * vz
                bx, by, bz = uv * ux + vv * vx, uv * uy + vv * vy, uv * uz + vv * vz
                xx, xy, xz = xx + ux * ax + vx * bx, xy + ux * ay + vx * by, xz + ux * az + vx * bz
                yy, yz, zz = yy + uy * ay + vy * by, yz + uy * az + vy * bz, zz + uz * az + vz * bz
                right = photons * moments[camera, n, BY_COLUMN]
                down = photons * moments[camera, n, BY_ROW]
                pull_x += ux * right + vx * down
                pull_y += uy * right + vy * down
                pull_z += uz * right + vz * down
            if not weights > f32(1e-20):
                particles[n, INTENSITY] = EXTINCT
                continue

            brighter /= weights
            # Few views are easily met by chance, so such a particle is penalised more.
            scarcity = f32(min(cameras, 4)) / min(views, f32(4))
            penalty = max(sparsity / curvature, least_sparsity / trusted)
            growth = brighter - factor * penalty * scarcity
            factor = _exp(_push(velocity, n, INTENSITY, growth, momentum, 0.9))
            particles[n, INTENSITY] = min(
                max(particles[n, INTENSITY] * factor, f32(EXTINCT)), f32(_BRIGHTEST)
            )
            for camera in range(cameras if gain_variance else 0):
                trust, gain = gain_variance * curvatures[camera], particles[n, LOG_GAIN + camera]
                step = (growths[camera] - brighter) * trust / (one + trust) - gain
                if has_priors:
                    step += priors[n, EXPECTED + EXPECTED_FIELDS * camera]
                gain += _push(velocity, n, LOG_GAIN + camera, step, momentum, 0.5)
                particles[n, LOG_GAIN + camera] = _clip(gain, _LARGEST_LOG_GAIN)
            if size_variance:
                size = particles[n, SIZE]
                step = (size_variance * wider - size) / (one + f32(2) * size_variance * curvature)
                size += _push(velocity, n, SIZE, step, momentum, 0.1)
                particles[n, SIZE] = min(max(size, f32(_SMALLEST_SIZE)), f32(_LARGEST_SIZE))

            moves = _solve((xx, xy, xz, yy, yz, zz), pull_x, pull_y, pull_z)
            for axis in range(3):
                moved = point[axis] + _push(velocity, n, axis, moves[axis], momentum, _LONGEST_MOVE)
                particles[n, axis] = min(max(moved, limits[0, axis]), limits[1, axis])
