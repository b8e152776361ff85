"""The incompressible fit over many instants, and beside solids."""

import numpy as np
import pytest

from tests.velocity import exact
from tests.velocity.exact import (
    MIDDLE,
    NOISE,
    SIZE,
    Exact,
    along_x,
    fitted,
    sampled,
    scores,
    seeded,
)
from tomogui.core.jobs import finish
from tomogui.solids.base import Solids
from tomogui.solids.mask import CellMask
from tomogui.solids.mesh import Mesh
from tomogui.solids.plane import Plane
from tomogui.velocity.incompressible.flow import FlowFit
from tomogui.velocity.incompressible.samples import ParticleSamples
from tomogui.velocity.nodes import VectorGrid

NODES = VectorGrid.inside(SIZE, 5)
AT = NODES.positions() - MIDDLE


def followed(velocity, instants=8, solids=None, is_coupled=True):
    """Return the last flow of tracers that `velocity(offsets, time)` carries."""
    random, fit, margin = np.random.default_rng(0), FlowFit(NODES, solids), 30
    points = seeded(size=SIZE + 2 * margin) - margin - MIDDLE
    for time in range(instants):
        rows = np.flatnonzero((abs(points) < SIZE / 2).all(axis=1))
        errors = np.tile(NOISE, (len(rows), 1))
        measured = velocity(points[rows], time) + random.normal(0, errors)
        when = time if is_coupled else None
        finish(
            fit.advance(
                ParticleSamples(points[rows] + MIDDLE, measured, errors, None, None, rows, when)
            )
        )
        points = points + velocity(points + velocity(points, time) / 2, time + 0.5)
    return finish(fit.flow())


def test_earlier_instants_show_eddies_between_the_particles():
    def drifting(at, time):  # Beltrami cells obey Euler's equations.
        return exact.abc(4 * (at - [2 * time, 0, 0])) + np.array([2, 0, 0])

    truth = Exact(lambda at: drifting(at, 7))
    alone, coupled = (followed(drifting, is_coupled=each) for each in (False, True))
    errors = [np.nanstd(each.vectors.reshape(-1, 3) - drifting(AT, 7)) for each in (alone, coupled)]
    assert errors[1] < 0.8 * errors[0] and scores(truth, coupled, AT)["covered"] > 0.88
    assert coupled.quality["gain_of_coupling"] > 1.2


def test_a_flow_that_forces_change_at_will_is_fitted_as_well_as_alone():
    def forced(at, time):
        return exact.abc(2 * at + 100 * np.floor(time) * np.array([1, 2.3, 3.1]))

    truth = Exact(lambda at: forced(at, 4))
    alone, coupled = (scores(truth, followed(forced, 5, is_coupled=c), AT) for c in (False, True))
    assert coupled["error"] < 1.02 * alone["error"]


def test_a_boundary_layer_thinner_than_the_seeding_gives_its_shear():
    def layer(at, time=0):  # a third of the distance between the particles
        return np.outer(3 * np.tanh(np.maximum(at[:, 2] + 28, 0) / 3), [1, 0, 0])

    flow = followed(layer, 4, Solids((Plane(MIDDLE - [0, 0, 28], np.array([0, 0, 1])),)))
    assert flow.surface.shear_rate.mean(axis=0) == pytest.approx([1, 0, 0], abs=0.08)
    assert scores(Exact(layer), flow, AT)["error"] < 0.03
    assert len(flow.surface.points) == pytest.approx(400, rel=0.15)


def test_the_fit_does_not_reach_through_a_thin_plate():
    cells = (np.arange(100) == 50)[None, :, None]
    plate = Solids((CellMask.spanning(cells, np.full(3, -0.5), SIZE - 0.5, slip=True),))
    opposed = Exact(along_x(lambda x, y, z: 2 * np.sign(y - 0.5)))
    score = scores(opposed, *fitted(sampled(opposed, seeded()), solids=plate))
    assert score["worst"] < 0.05 and score["valid"] > 0.99


def test_a_cylinder_has_its_surface_pressure_and_its_lift():
    radius, speed, circulation = 18, 3, 200

    def velocity(at):
        place = at @ [1, 1j, 0]
        conjugate = speed * (1 - radius**2 / place**2) + 1j * circulation / (2 * np.pi * place)
        return np.c_[conjugate.real, -conjugate.imag, 0 * place.real]

    def acceleration(at):
        return (velocity(at + 1e-4 * velocity(at)) - velocity(at - 1e-4 * velocity(at))) / 2e-4

    flow = Exact(velocity, acceleration, lambda at: -np.square(velocity(at)).sum(axis=1) / 2)
    angles, n = np.linspace(0, 2 * np.pi, 60, endpoint=False), np.arange(60)
    ring, m = radius * np.c_[np.cos(angles), np.sin(angles), 0 * angles], (n + 1) % 60
    vertices = np.r_[ring - [0, 0, 80], ring - [0, 0, -80], [[0, 0, -80], [0, 0, 80]]] + MIDDLE
    sides = [
        (n, m, m + 60),
        (n, m + 60, n + 60),
        (m, n, 0 * n + 120),
        (n + 60, m + 60, 0 * n + 121),
    ]
    body = Solids((Mesh(vertices, np.hstack(sides).T, slip=True),))
    result, at = fitted(sampled(flow, seeded(), noise=0.5), solids=body, viscosity=0.0)
    score, surface = scores(flow, result, at), result.surface
    assert score["error"] < 0.03 and score["pressure"] < 0.05 and score["valid"] > 0.99
    assert not result.valid.ravel()[np.hypot(*at.T[:2]) < radius - 0.1].any()
    true = flow.pressure(surface.points - MIDDLE)
    assert np.std(surface.pressure - true) < 0.1 * np.std(true)
    lift = speed * circulation * surface.areas.sum() / (2 * np.pi * radius)
    assert surface.force[0] == pytest.approx([0, lift, 0], abs=0.05 * lift)
    assert surface.moment[0] == pytest.approx(np.cross(MIDDLE, surface.force[0]), abs=2 * lift)


@pytest.mark.parametrize("name", ["cells", "vortex"])
def test_the_pressure_is_right_within_its_uncertainty(name):
    shares = []
    for seed in range(3):
        flow, at = fitted(sampled(exact.FLOWS[name], seeded(seed), seed=seed))
        errors = flow.pressure[flow.valid] - exact.FLOWS[name].pressure(at[flow.valid.ravel()])
        shares.append(np.mean(abs(errors - errors.mean()) < 2 * flow.pressure_errors[flow.valid]))
    assert 0.88 < np.mean(shares) < 0.99


@pytest.mark.parametrize("noise", [0, 1, 5])
@pytest.mark.parametrize("has_walls", [False, True])
def test_a_channel_has_no_pressure_without_its_viscosity(noise, has_walls):
    points = seeded()
    points = points[abs(points[:, 1] - MIDDLE[1]) < exact.HALF_HEIGHT]
    solids = exact.channel_walls() if has_walls else None
    flow, _ = fitted(sampled(exact.FLOWS["channel"], points, noise), solids=solids)
    assert flow.pressure is None and [each.kind.name for each in flow.findings] == [
        "needs_viscosity"
    ]
