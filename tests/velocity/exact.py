"""Exact flows, sampled as tracks would sample them. Lengths are in voxels and times in frames."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import exp1

from tomogui.core.jobs import finish
from tomogui.solids.base import Solids
from tomogui.solids.mask import CellMask
from tomogui.velocity.incompressible.flow import fit_flow
from tomogui.velocity.incompressible.samples import ParticleSamples
from tomogui.velocity.nodes import VectorGrid

SIZE = np.array([100.0, 100.0, 60.0])
DISTANCE = 10.0
MIDDLE = (SIZE - 1) / 2
NOISE = np.array([0.02, 0.02, 0.04])
VISCOSITY = 0.5
HALF_HEIGHT = 30.0


@dataclass(frozen=True)
class Exact:
    """Functions of the offsets from the middle of the box."""

    velocity: Callable
    acceleration: Callable | None = None
    pressure: Callable | None = None


def along_x(profile):
    return lambda at: np.outer(profile(*at.T), [1.0, 0, 0])


def lamb_oseen(core=20.0, strength=90.0):
    """A decaying vortex about z, which drifts. `strength` is the circulation over 2π."""

    def parts(at):
        s = np.maximum(np.square(at[:, :2]).sum(axis=1), 1e-9)[:, None] / core**2
        return s, strength / core**2 * -np.expm1(-s) / s, np.cross([0, 0, 1.0], at)

    def velocity(at):
        _, turning, around = parts(at)
        return turning * around + [1.0, 0, 0.5]

    def acceleration(at):
        s, turning, around = parts(at)
        viscous = -4 * VISCOSITY * strength / core**4 * np.exp(-s) * around
        return viscous - turning**2 * at * [1, 1, 0]

    def pressure(at):
        s = parts(at)[0][:, 0]
        return -((strength / core) ** 2) * (np.expm1(-s) ** 2 / (2 * s) + exp1(s) - exp1(2 * s))

    return Exact(velocity, acceleration, pressure)


def abc(at):
    x, y, z = at.T / 18
    return np.c_[np.sin(z) + np.cos(y), np.sin(x) + np.cos(z), np.sin(y) + np.cos(x)]


def round_jet(width):
    """`width` is the full one at half the peak, in mean distances."""
    return Exact(along_x(lambda x, y, z: 1 + 3 * 0.5 ** (4 * (y**2 + z**2) / (10 * width) ** 2)))


def plane_jet(width):
    return Exact(along_x(lambda x, y, z: 1 + 3 * 0.5 ** (4 * y**2 / (10 * width) ** 2)))


FLOWS = {
    "vortex": lamb_oseen(),
    "cells": Exact(
        abc,
        lambda at: (abc(at + 1e-4 * abc(at)) - abc(at - 1e-4 * abc(at))) / 2e-4,
        lambda at: -np.square(abc(at)).sum(axis=1) / 2,
    ),
    "channel": Exact(
        along_x(lambda x, y, z: 3 * (1 - (y / HALF_HEIGHT) ** 2)),
        np.zeros_like,
        lambda at: -6 * VISCOSITY / HALF_HEIGHT**2 * at[:, 0],
    ),
    "shear layer": Exact(along_x(lambda x, y, z: 2 + 1.5 * np.tanh(y / 10))),
    "wide jet": round_jet(3),
    "simple shear": Exact(along_x(lambda x, y, z: 2 + 0.03 * y)),
    "uniform": Exact(lambda at: np.tile([3, -1, 0.5], (len(at), 1))),
    "rest": Exact(np.zeros_like, np.zeros_like),
    "narrow round jet": round_jet(0.7),
    "narrow plane jet": plane_jet(0.5),
}


def channel_mask():
    return np.abs(np.arange(100) - MIDDLE[1])[None, :, None] > HALF_HEIGHT


def channel_walls(slip=False):
    return Solids((CellMask.spanning(channel_mask(), np.full(3, -0.5), SIZE - 0.5, slip),))


def seeded(seed=0, size=SIZE):
    count = round(np.prod(size) / DISTANCE**3)
    return np.random.default_rng(seed).uniform(-0.5, size - 0.5, (count, 3))


def sampled(exact, points, noise=1.0, wrong=0.0, seed=0, pressure=True):
    """Return samples of unequal noise, of which a share is wildly `wrong`."""
    random = np.random.default_rng(seed + 1000)
    errors = NOISE * random.lognormal(0, 0.25, (len(points), 1))
    is_wrong = random.random((len(points), 1)) < wrong

    def measured(function, scale):
        wild = is_wrong * random.normal(0, 2, points.shape)
        return function(points - MIDDLE) + scale * (noise * random.normal(0, errors) + wild)

    samples = ParticleSamples(points, measured(exact.velocity, 1), errors)
    if not (pressure and exact.acceleration):
        return samples
    accelerations = measured(exact.acceleration, 0.3)
    return replace(samples, accelerations=accelerations, acceleration_errors=0.3 * errors)


def fitted(samples, size=SIZE, spacing=5, **options):
    """Return the flow, and its nodes' offsets from the middle."""
    nodes = VectorGrid.inside(size, spacing)
    return finish(fit_flow(samples, nodes, **options)), nodes.positions() - MIDDLE


def scores(exact, flow, at):
    """Return figures of the valid nodes. Errors of velocity are per component."""
    valid = flow.valid.ravel()
    errors = np.abs(flow.vectors.reshape(-1, 3) - exact.velocity(at))[valid]
    figures = {
        "valid": flow.valid[flow.is_seeded].mean(),
        "error": np.sqrt(np.mean(errors**2)),
        "worst": errors.max(initial=0),
        "covered": np.mean(errors <= 2 * flow.errors.ravel()[valid, None]),
    }
    if exact.pressure and flow.pressure is not None:
        true = exact.pressure(at[valid])
        figures["pressure"] = np.std(flow.pressure.ravel()[valid] - true) / np.std(true)
    return {name: float(figure) for name, figure in figures.items()}
