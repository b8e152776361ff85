import numpy as np
import pytest

import tomogui
from tests.velocity.flows import GRID, as_result, node_positions, particle_frames, rms_error, swirl
from tomogui.core.grid import Grid
from tomogui.core.jit import limited_threads


def measure(frames, dt=1.0, grid=GRID, **settings):
    return tomogui.measure_velocity(*(as_result(f, grid=grid) for f in frames), dt, **settings)


def test_a_swirl_is_measured_in_mm_per_second_at_the_nodes():
    field = measure(particle_frames(), dt=0.02)
    assert field.u.shape == (5, 7, 10)
    assert np.diff(field.x) == pytest.approx(1.6)
    assert field.valid.mean() > 0.99
    assert rms_error(field, dt=0.02) < 0.05
    assert field.quality["divergence"] < 0.08
    assert field.pairs[:, 3:] * 0.02 == pytest.approx(swirl(field.pairs[:, :3]), abs=0.2)


def test_correlation_alone_reaches_a_tenth_of_a_voxel():
    field = measure(particle_frames(), pairing=False)
    assert field.valid.mean() > 0.95
    assert rms_error(field) < 0.1


def test_the_uncertainty_is_about_the_error():
    field = measure(particle_frames(noise=0.15))
    stated = np.sqrt(3 * np.nanmean(field.uncertainty**2)) / GRID.voxel
    assert stated == pytest.approx(rms_error(field), rel=0.3)


def test_twice_as_many_ghosts_as_particles_do_little_harm():
    field = measure(particle_frames(ghosts=2))
    assert field.valid.mean() > 0.97
    assert rms_error(field) < 0.08


def test_a_displacement_of_several_particle_distances_is_found_unaided():
    def fast(points):
        return swirl(points) + np.array([2.0, -0.9, 0.2])

    field = measure(particle_frames(flow=fast))
    assert field.valid[:, 1:-1, 1:-1].mean() > 0.97
    assert rms_error(field, fast) < 0.1


def test_the_core_of_a_narrow_jet_is_not_taken_for_outliers():
    def jet(points):  # 6 voxels at most, and as wide as 1.5 particle distances
        across = points[..., 1] ** 2 + (points[..., 2] - 5) ** 2
        return np.exp(-across / (2 * 1.05**2))[..., None] * np.array([0.6, 0, 0])

    field = measure(particle_frames(flow=jet), spacing=8)
    axis = (slice(4, 6), 7, slice(2, -2))
    assert field.valid[axis].mean() > 0.9
    wanted = jet(node_positions(field))[..., 0]
    assert field.u[axis].mean() == pytest.approx(wanted[axis].mean(), rel=0.05)


def test_a_region_without_particles_is_flagged_and_left_empty():
    frames = [frame[frame[:, 0] < 10] for frame in particle_frames()]
    field = measure(frames)
    x = node_positions(field)[..., 0]
    assert field.valid[x < 9.5].mean() > 0.97
    assert not field.valid[x > 10.5].any()
    assert np.isnan(field.u[x > 12]).all()


@pytest.mark.parametrize("pairing", [True, False])
def test_unrelated_frames_give_no_flow(pairing):
    frames = [particle_frames(1, seed=seed)[0] for seed in (1, 2)]
    with pytest.warns(tomogui.TomoguiWarning, match="belong together"):
        assert measure(frames, pairing=pairing).valid.mean() < 0.02


def test_a_frame_without_particles_gives_a_warning_and_no_vector():
    with pytest.warns(tomogui.TomoguiWarning, match="fewer than"):
        field = measure([particle_frames(1)[0], np.empty((0, 4))])
    assert not field.valid.any() and np.isnan(field.vectors).all()


def test_identical_frames_stand_still():
    field = measure(particle_frames(1) * 2)
    assert field.valid.all() and np.abs(field.vectors).max() < 1e-9


def test_a_thin_sheet_is_measured():
    sheet = Grid(x=(0, 20), y=(0, 16), z=(0, 0.8), voxel=0.1)
    field = measure(particle_frames(density=8, grid=sheet), grid=sheet)
    assert field.valid.mean() > 0.9
    assert rms_error(field) < 0.1


def test_the_number_of_threads_changes_nothing():
    frames = particle_frames()
    with limited_threads(1):
        alone = measure(frames)
    assert np.array_equal(alone.vectors, measure(frames).vectors, equal_nan=True)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"dt": 0}, "dt"),
        ({"dt": np.nan}, "dt"),
        ({"spacing": 0}, "spacing"),
        ({"space": 8}, "spacing"),
    ],
)
def test_bad_settings_are_named(arguments, named):
    with pytest.raises(tomogui.TomoguiError, match=named):
        measure([np.empty((0, 4))] * 2, **arguments)


def test_too_many_vectors_are_refused():
    huge = Grid(x=(0, 2000), y=(0, 2000), z=(0, 2000), voxel=1)
    with pytest.raises(tomogui.TomoguiError, match="Raise the spacing"):
        measure([np.empty((0, 4))] * 2, grid=huge, spacing=2)
