"""Tracking beside a shiny wall, and behind a body."""

from dataclasses import replace

import numpy as np
import pytest

import tomogui
from tests.tracking.scenes import assert_good, record, results, score, track
from tests.tracking.scenes import undiagnosed as undiagnosed
from tomogui.formats.optics_file import read_optics_file
from tomogui.formats.solids_file import read_solids
from tomogui.image_model.mirror import Mirror
from tomogui.image_model.working_grid import WorkingGrid
from tomogui.particles.mirrors import find_mirror
from tomogui.solids.plane import Plane
from tomogui.synthetic.scene import SyntheticScene

pytestmark = pytest.mark.usefixtures("undiagnosed")

WALL = {"size": (80, 64, 40), "ppp": 0.03, "frames": 6, "flow": "wall", "wall_height": 14}
CYLINDER = {"size": (96, 64, 64), "ppp": 0.04, "frames": 6, "flow": "cylinder", "cameras": 6}
CYLINDER |= {"layout": "line", "angle": 80}


def true_wall(experiment):
    grid = tomogui.load_experiment(experiment).grid
    return grid.low[2] + WALL["wall_height"] * grid.voxel, grid.voxel


@pytest.mark.parametrize("seed", range(4))
def test_a_wall_is_found_from_the_symmetry_of_the_particles(seed):
    rng = np.random.default_rng(seed)
    wall = Plane(rng.normal(0, 5, 3), rng.normal(size=3))
    real = rng.uniform(-60, 60, (1500, 3))
    light = rng.lognormal(0, 0.5, 1500)[wall.height(real) > 0]
    real = real[wall.height(real) > 0]
    assert find_mirror(real, light, 1.0) is None
    shown = (wall.height(real) < 20) & (rng.random(len(real)) < 0.7)
    points = np.r_[real, wall.mirrored(real[shown])] + rng.normal(
        0, 0.1, (len(real) + shown.sum(), 3)
    )
    found, reflectance = find_mirror(points, np.r_[light, 0.4 * light[shown]], 1.0)
    assert abs(found.height(real) - wall.height(real)).max() < 0.1
    assert reflectance == pytest.approx(0.4)


def test_twins_and_a_lattice_of_equal_particles_are_no_wall():
    rng = np.random.default_rng(0)
    points = rng.uniform(-60, 60, (1500, 3))
    twins = np.r_[points, points[:700] + np.array([0, 0, 5])]
    assert find_mirror(twins, np.r_[np.ones(1500), np.full(700, 0.5)], 1.0) is None


def test_a_wall_that_nobody_declared_is_named_and_can_be_added(tmp_path):
    experiment = record(tmp_path, declare_solid=False, **WALL)
    (finding,) = track(experiment).outcomes[3].findings
    assert_good(score(experiment), found=0.97)
    assert finding.kind.name == "undeclared_wall"
    mended = tomogui.load_experiment(experiment).with_settings(**finding.remedy.changes)
    (wall,), (z, voxel) = mended.solids, true_wall(experiment)
    corners = mended.grid.corners()
    assert abs(wall.height(corners) - (corners[:, 2] - z)).max() < 0.3 * voxel
    with pytest.warns(tomogui.TomoguiWarning, match="shiny wall"):
        particles = tomogui.reconstruct(experiment, 2).particles
    assert particles[:, 2].min() > z - voxel
    assert not track(mended, tmp_path / "declared").outcomes[3].findings


def test_a_declared_wall_is_refined_for_the_fields(tmp_path):
    experiment = record(tmp_path, declare_solid=False, **WALL)
    z, voxel = true_wall(experiment)
    by_ruler = {"point": [0, 0, z + 2 * voxel], "normal": [0.01, 0, 1], "slip": True}
    report = track(
        tomogui.load_experiment(experiment).with_settings(solids=[by_ruler]), tmp_path / "out"
    )
    assert [each.kind.name for each in report.outcomes[3].findings] == ["refined_wall"]
    (wall,) = read_solids(report.folder)
    assert wall.slip
    assert abs(wall.height(np.array([[30 * voxel, 0, z]]))) < 0.3 * voxel
    assert_good(score(experiment), found=0.97)


def test_the_shear_rate_on_a_shiny_wall_is_measured_from_images(tmp_path):
    experiment = record(tmp_path, **WALL | {"frames": 10, "size": (120, 96, 40)})
    tomogui.assimilate(track(experiment).folder, tmp_path / "fields", frames="6:7", viscosity=0)
    surface = tomogui.load_velocity(tmp_path / "fields" / "velocity_000006.h5").surface
    truth = np.loadtxt(tmp_path / "truth" / "6.csv", delimiter=",", skiprows=1)
    z, voxel = true_wall(experiment)
    near = truth[truth[:, 2] < z + 2 * voxel]
    wanted = np.median(near[:, 5] / (near[:, 2] - z))
    assert surface.shear_rate[:, 0].mean() == pytest.approx(wanted, rel=0.05)


def test_a_matte_wall_stays_where_it_is_declared(tmp_path):
    experiment = record(tmp_path, reflectivity=0, **WALL)
    report = track(experiment)
    assert not report.outcomes[3].findings
    assert (
        read_solids(report.folder).digest() == tomogui.load_experiment(experiment).solids.digest()
    )


def test_fluid_beyond_the_edge_of_a_shiny_plate_is_kept(tmp_path, monkeypatch):
    """The plate lies in the plane z = 0, where x < 0."""
    spots, seed = SyntheticScene._spots, SyntheticScene._seed

    def beside_the_plate(scene, rng):
        cloud = seed(scene, rng)
        return cloud[(cloud[:, 0] > 0) | (cloud[:, 2] > 0)]

    def with_images(scene, frame, camera):
        above = (frame.particles[:, 0] < 0) & (frame.particles[:, 2] > 0)
        images = frame.particles[above] * [1, 1, -1, 0.5]
        both = {
            name: np.r_[own, own[above]]
            for name in ("sigmas", "tracks")
            for own in [getattr(frame, name)]
        }
        return spots(
            scene, replace(frame, particles=np.r_[frame.particles, images], **both), camera
        )

    monkeypatch.setattr(SyntheticScene, "_seed", beside_the_plate)
    monkeypatch.setattr(SyntheticScene, "_spots", with_images)
    experiment = record(tmp_path, size=(120, 80, 40), ppp=0.03, frames=6, flow="uniform", shift=0.5)
    report = track(experiment)
    assert [each.kind.name for each in report.outcomes[3].findings] == ["shiny_plate"]
    assert_good(score(experiment), found=0.95)


def test_views_that_a_body_hides_say_nothing(tmp_path):
    experiment = record(tmp_path, **CYLINDER)
    report, loaded = track(experiment), tomogui.load_experiment(experiment)
    truth = np.loadtxt(tmp_path / "truth" / "3.csv", delimiter=",", skiprows=1)[:, :3]
    hidden = sum(
        np.isfinite(loaded.solids[0].first_hit(truth, np.tile(c.position, (len(truth), 1))))
        for c in loaded.cameras
    )
    wanted = truth[(hidden > 0) & (hidden <= 3) & loaded.grid.contains(1.1 * truth)]
    found = results(report.folder)[3].particles[:, :3]
    gaps = np.linalg.norm(wanted[:, None] - found, axis=2).min(axis=1) / loaded.grid.voxel
    assert len(wanted) > 20
    assert np.mean(gaps < 0.3) > 0.9
    assert score(experiment).ghosts < 0.01


@pytest.mark.parametrize("flaws", [{}, {"scattering_spread": 0.25}])
def test_a_body_that_nobody_declared_is_named(tmp_path, flaws):
    report = track(record(tmp_path, declare_solid=False, **CYLINDER, **flaws))
    assert "hidden_place" in [each.kind.name for each in report.outcomes[3].findings]


def test_a_resumed_run_knows_the_wall_from_the_optics_file(tmp_path):
    folder = track(record(tmp_path, **WALL)).folder
    mirror = read_optics_file(folder / "optics.h5").optics.mirror
    assert mirror.reflectances == pytest.approx(0.4, abs=0.05)
    assert mirror.wall.normal == pytest.approx(read_solids(folder)[0].normal)


def test_no_mirror_is_found_where_one_plane_beside_it_happens_to_match_nothing():
    rng = np.random.default_rng(148)
    points = rng.uniform(0, [200, 200, 130], (3500, 3))
    assert find_mirror(points, rng.lognormal(0, 1, 3500), 1.0) is None


def test_particles_that_all_lie_behind_a_plate_are_no_images_of_any():
    grid = WorkingGrid(x=(0, 9), y=(0, 9), z=(0, 9), voxel=1)
    plate = Mirror(Plane(np.array([0, 0, 20.0]), np.array([0, 0, 1.0])), np.zeros(4))
    assert not plate.images_among(np.ones((3, 3)), grid).any()
