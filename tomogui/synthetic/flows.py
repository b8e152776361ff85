"""Steady, incompressible flows that carry the particles of a synthetic sequence."""

import math

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.core.grid import Grid
from tomogui.synthetic.settings import Motion

_LAMB_OSEEN_PEAK = 0.6381727  # the maximum of (1 − exp(−r²)) / r


def velocity(motion: Motion, grid: Grid, points: Doubles) -> Doubles:
    """Return the velocity in mm per frame at (N, 3) points in mm."""
    x, y, z = (points - (grid.low + grid.high) / 2).T / grid.voxel
    zero = np.zeros(len(points))
    if motion.flow == "abc":
        x, y, z = (2 * np.pi / motion.wavelength * axis for axis in (x, y, z))
        shape = np.array([np.sin(z) + np.cos(y), np.sin(x) + np.cos(z), np.sin(y) + np.cos(x)]) / 2
    elif motion.flow == "vortex":
        x, y = 8 * x / motion.wavelength, 8 * y / motion.wavelength
        squared = np.maximum(x * x + y * y, 1e-30)
        shape = np.array([-y, x, zero]) * -np.expm1(-squared) / squared / _LAMB_OSEEN_PEAK
    elif motion.flow == "shear":
        shape = np.array([2 * y / grid.size[1], zero, zero])
    elif motion.flow == "wall":
        height = z + grid.size[2] / 2 - motion.wall_height
        shape = np.array([np.tanh(height / motion.boundary_layer), zero, zero])
    elif motion.flow == "cylinder":
        inverse = motion.radius / (x + 1j * z)
        conjugate = 1 - inverse**2 + 1j * motion.circulation * inverse
        shape = np.array([conjugate.real, zero, -conjugate.imag]) / (2 + abs(motion.circulation))
    else:
        shape = np.array([zero + (motion.flow == "uniform"), zero, zero])
    return np.asarray(motion.shift * grid.voxel * shape.T)


def acceleration(motion: Motion, grid: Grid, points: Doubles) -> Doubles:
    """Return the acceleration (u·∇)u in mm per frame² of particles at (N, 3) points in mm."""
    dt = 1e-4
    step = dt * velocity(motion, grid, points)
    return (velocity(motion, grid, points + step) - velocity(motion, grid, points - step)) / (
        2 * dt
    )


def advect(motion: Motion, grid: Grid, points: Doubles, frames: float = 1.0) -> Doubles:
    """Return where the points are `frames` later, or earlier if that is negative."""
    # Each Runge–Kutta step turns a particle by a small angle, even in the vortex's core.
    length = 8 * motion.radius if motion.flow == "cylinder" else motion.wavelength
    steps = max(1, math.ceil(40 * abs(frames) * motion.shift / length))
    dt = frames / steps
    for _ in range(steps):
        k1 = velocity(motion, grid, points)
        k2 = velocity(motion, grid, points + dt / 2 * k1)
        k3 = velocity(motion, grid, points + dt / 2 * k2)
        k4 = velocity(motion, grid, points + dt * k3)
        points = points + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return points
