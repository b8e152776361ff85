"""The incompressible fit on exact flows."""

from dataclasses import replace

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import tomogui
from tests.velocity import exact
from tests.velocity.exact import FLOWS, SIZE, Exact, fitted, sampled, scores, seeded
from tests.velocity.flows import as_result, node_positions, particle_frames
from tomogui.velocity.incompressible.flow import fit_flow
from tomogui.velocity.nodes import VectorGrid

CELLS = FLOWS["cells"]


def judged(flow, points=None, noise=1.0, wrong=0.0, pressure=False, **options):
    points = seeded() if points is None else points
    result, at = fitted(sampled(flow, points, noise, wrong, pressure=pressure), **options)
    return result, scores(flow, result, at)


@pytest.mark.parametrize("noise", [1, 0])
@pytest.mark.parametrize(
    "name, errors",
    [
        ("shear layer", (0.01, 0.023)),
        ("wide jet", (0.004, 0.023)),
        ("simple shear", (1e-4, 0.007)),
        ("uniform", (1e-9, 0.004)),
        ("rest", (1e-9, 0.004)),
    ],
)
def test_resolved_flows_are_right_within_their_uncertainty(name, errors, noise):
    flow, score = judged(FLOWS[name], noise=noise)
    assert score["valid"] > 0.99 and score["error"] < errors[noise] and not flow.warnings
    assert 0.88 < score["covered"] <= (0.99 if noise else 1)


@pytest.mark.parametrize("noise, error", [(1, 0.02), (0, 0.003)])
def test_a_vortex_gives_its_pressure_and_viscosity(noise, error):
    flow, score = judged(FLOWS["vortex"], noise=noise, pressure=True)
    assert score["error"] < error and score["pressure"] < error and not flow.warnings
    assert flow.quality["fitted_viscosity"] == pytest.approx(exact.VISCOSITY, rel=0.25)
    assert 0.88 < score["covered"] <= (0.99 if noise else 1)


@pytest.mark.parametrize("noise, error", [(1, 0.3), (0, 0.03)])
def test_a_channel_has_walls_and_loses_pressure_to_friction(noise, error):
    solids = exact.channel_walls()
    options = {"solids": solids, "viscosity": exact.VISCOSITY}
    flow, score = judged(FLOWS["channel"], noise=noise, pressure=True, **options)
    assert score["error"] < 0.01 and score["pressure"] < error and not flow.warnings
    assert 0.88 < score["covered"] <= (0.99 if noise else 1)
    assert flow.valid[:, 4:16].all() and flow.valid.sum() == flow.valid[:, 4:16].size
    assert np.isnan(flow.vectors[:, :4]).all() and np.isnan(flow.pressure[:, 16:]).all()


@pytest.mark.parametrize("no_slip", [True, False])
def test_walls_hold_the_fluid_unless_they_move(no_slip):
    """No particle comes within a mean distance of the wall, and all move alike."""
    points, solids = seeded(), exact.channel_walls(not no_slip)
    points = points[np.abs(points[:, 1] - 49.5) < 20]
    flow, _ = judged(Exact(exact.along_x(lambda x, y, z: 2 + 0 * y)), points, solids=solids)
    beside_the_wall = np.nanmean(flow.vectors[:, 4, :, 0])
    assert beside_the_wall < 1.2 if no_slip else beside_the_wall == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize("seed, noise", [(0, 0), (0, 1), (1, 1)])
@pytest.mark.parametrize("name", ["narrow round jet", "narrow plane jet"])
def test_a_jet_narrower_than_the_seeding_is_right_or_not_valid(name, seed, noise):
    flow, score = judged(FLOWS[name], seeded(seed), noise)
    assert score["worst"] < 0.45 and score["covered"] > 0.88, "the jet adds 3"
    assert score["valid"] > 0.4 and flow.quality["unresolved"] > 0 and not flow.warnings


@pytest.mark.filterwarnings("ignore:Only .* valid")
@pytest.mark.parametrize("incompressible", [False, True])
@pytest.mark.parametrize("across", [[0, 1, 1], [0, 1, 0]], ids=["round", "plane"])
def test_a_narrow_jet_between_two_frames_is_right_or_not_valid(across, incompressible):
    def jet(points):  # 0.5 mm wide, between particles that are 1 mm apart
        squares = np.square((points - [10, 0, 5]) * across).sum(axis=-1, keepdims=True)
        return (0.1 + 0.3 * 0.5 ** (16 * squares)) * [1, 0, 0]

    frames = map(as_result, particle_frames(flow=jet, density=1.0))
    field = tomogui.measure_velocity(*frames, dt=1, spacing=5, incompressible=incompressible)
    errors = np.abs(field.vectors - jet(node_positions(field)))[field.valid]
    assert errors.max() < 0.06 and field.valid.mean() > 0.4


@pytest.mark.parametrize("name, error", [("cells", 0.014), ("uniform", 0.004)])
def test_wild_tracks_do_no_harm(name, error):
    flow, score = judged(FLOWS[name], wrong=0.04, pressure=True)
    assert score["valid"] > 0.99 and score["error"] < error and score.get("pressure", 0) < 0.05
    assert 0.88 < score["covered"] < 0.99 and not flow.warnings
    assert flow.quality["outliers"] == pytest.approx(0.04, abs=0.01)


def test_absurd_rows_do_no_harm():
    points = seeded()[:300]
    points[10:20] = points[20]
    samples = sampled(CELLS, points)
    samples.velocities[0], samples.velocities[1], samples.positions[2] = 1e6, np.inf, np.nan
    samples.velocity_errors[3:7] = np.c_[[0, np.nan, 1e200, 1e-200]]
    samples.accelerations[7], samples.accelerations[8] = -1e6, np.nan
    score = scores(CELLS, *fitted(samples))
    assert score["valid"] > 0.99 and score["error"] < 0.025 and score["pressure"] < 0.08


SEEDINGS = {
    "half": lambda points: points[points[:, 0] < 45],
    "uneven": lambda points: np.c_[(points[:, 0] / 10) ** 2, points[:, 1:]],
    "sheet": lambda points: points[:300] * [1, 1, 0.05] + [0, 0, 26],
    "plane": lambda points: points[:300] * [1, 1, 0] + [0, 0, 27],
}


@pytest.mark.parametrize("name", SEEDINGS)
def test_a_box_may_be_seeded_in_part(name):
    flow, score = judged(CELLS, SEEDINGS[name](seeded()), pressure=True)
    # A plane shows nothing of the gradient across it.
    valid, error, pressure = (0.5, 0.16, 0.25) if name == "plane" else (0.9, 0.07, 0.15)
    assert score["valid"] > valid and score["error"] < error and score["pressure"] < pressure
    assert 0.88 < score["covered"] < 0.99 and not flow.warnings
    if name != "uneven":
        assert not flow.valid[-1, :, -1].any() and np.isnan(flow.vectors[-1, :, -1]).all()


def test_separate_clouds_each_have_their_own_level_of_pressure():
    points = seeded()
    flow, score = judged(CELLS, points[np.abs(points[:, 0] - 50) > 32], pressure=True)
    assert score["error"] < 0.05 and "2 separate regions" in flow.warnings[0]
    for side in (np.s_[..., :10], np.s_[..., 10:]):
        assert flow.pressure[side][flow.valid[side]].mean() == pytest.approx(0, abs=1e-9)


def test_pressure_is_only_given_near_accelerations():
    samples = sampled(CELLS, seeded())
    samples.accelerations[samples.positions[:, 0] > 40] = np.nan
    flow, _ = fitted(samples)
    assert flow.valid.all() and np.isfinite(flow.pressure[..., :8]).all()
    assert np.isnan(flow.pressure[..., 13:]).all()


@pytest.mark.parametrize("count", [0, 19])
def test_too_few_particles_give_no_valid_node(count):
    flow, _ = fitted(sampled(CELLS, seeded()[:count]))
    assert not flow.valid.any() and f"Only {count} particles" in flow.warnings[0]


def test_a_few_particles_give_an_honest_field():
    assert judged(CELLS, seeded()[:25], pressure=True)[1]["covered"] > 0.88


@pytest.mark.parametrize(
    "velocity",
    [
        lambda at: 0.01 * at,
        lambda at: exact.abc(at) + 0.3 * np.sin(at / 15),
        exact.along_x(lambda x, y, z: 2 + np.tanh(x / 15)),
    ],
    ids=["expansion", "waves", "nozzle"],
)
def test_a_compressible_flow_gives_a_warning(velocity):
    assert "does not look incompressible" in judged(Exact(velocity))[0].warnings[0]


def test_the_scale_of_the_uncertainties_does_not_matter():
    samples = sampled(CELLS, seeded()[:100], pressure=False)
    scaled = replace(samples, velocity_errors=1024 * samples.velocity_errors)
    np.testing.assert_allclose(fitted(scaled)[0].errors, fitted(samples)[0].errors)


@pytest.mark.parametrize("noise, is_weak", [(0, False), (2, True)])
def test_a_pressure_that_drowns_in_noise_is_noted(noise, is_weak):
    samples = sampled(FLOWS["vortex"], seeded())
    noisy = np.random.default_rng(0).normal(samples.accelerations, noise)
    flow, _ = fitted(replace(samples, accelerations=noisy))
    assert [each.kind.name for each in flow.findings] == ["weak_pressure"] * is_weak


def test_a_paused_fit_leaves_blas_its_threads():
    with threadpool_limits(2, user_api="blas"):
        before = threadpool_info()
        job = fit_flow(sampled(CELLS, seeded()), VectorGrid.inside(SIZE, 5))
        next(job)
        assert threadpool_info()[: len(before)] == before
        job.close()


def turbulent_jet(offsets):
    """A jet along x whose shear layer, 3 mean distances out, has eddies finer than the seeding."""
    height = offsets[..., 1:2]
    eddies = np.random.default_rng(0).normal(size=height.shape) * np.sign(height) * [1, 0, 0]
    eddies = eddies + np.abs(np.sign(height)) * np.roll(eddies, 1, axis=-1) * np.sign(height)
    layer = np.exp(-np.square((np.abs(height) - 3) / 1.2))
    return np.exp(-np.square(height / 2.5)) * [1, 0, 0] + 0.2 * layer * eddies


@pytest.mark.parametrize("incompressible", [False, True])
def test_a_well_paired_turbulent_jet_is_valid(incompressible):
    frames = particle_frames(flow=lambda at: 0.2 * turbulent_jet(at - [10, 0, 5]), density=1.0)
    field = tomogui.measure_velocity(*map(as_result, frames), 1, incompressible=incompressible)
    assert field.quality["valid_where_seeded"] > 0.75 and not field.warnings
