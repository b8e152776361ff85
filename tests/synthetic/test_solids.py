import numpy as np
import pytest

import tomogui
from tests.synthetic.test_scene import QUIET, first, scene
from tomogui.synthetic.exposure import add_spots
from tomogui.synthetic.flows import velocity

WALL = {"flow": "wall", "wall_height": 3, "boundary_layer": 4}
CYLINDER = {"flow": "cylinder", "radius": 4}


def drawn(camera, points, light):
    image = np.zeros(camera.size[::-1])
    add_spots(image, camera.project(points), light, np.full(len(light), 0.7))
    return image


def test_the_wall_mirrors_each_particle():
    shiny = scene(reflectivity=0.3, **WALL, **QUIET)
    frame, images = first(shiny)
    points, light = frame.particles[:, :3], frame.particles[:, 3]
    mirrored = points * [1, 1, -1] + [0, 0, 2 * -0.15]
    for camera, image in zip(shiny.cameras, images, strict=True):
        expected = drawn(camera, points, light) + drawn(camera, mirrored, 0.3 * light)
        assert image == pytest.approx(expected, abs=1e-3)


def test_the_cylinder_hides_what_is_behind_it_from_each_camera():
    body = scene(count=100, **CYLINDER, **QUIET)
    frame, images = first(body)
    points, light = frame.particles[:, :3], frame.particles[:, 3]
    for camera, image in zip(body.cameras, images, strict=True):
        sight = (camera.position - points) / np.linalg.norm(camera.position - points, axis=1)[
            :, None
        ]
        along = points + np.linspace(0, 1, 500)[:, None, None] * sight
        is_seen = (np.hypot(along[..., 0], along[..., 2]) > 0.2).all(axis=0)
        assert 3 < (~is_seen).sum() < 30
        assert image == pytest.approx(drawn(camera, points, light * is_seen), abs=1e-3)


def test_the_flow_sticks_to_the_wall():
    wall = scene(**WALL)
    found = velocity(wall.settings.motion, wall.grid, np.array([[0.3, 0.1, -0.15], [0, 0, 0.05]]))
    assert found == pytest.approx(np.array([[0, 0, 0], [0.2 * np.tanh(1), 0, 0]]))


def test_the_flow_slips_round_the_cylinder_and_lifts_it():
    body, angles = scene(**CYLINDER), np.linspace(0, 2 * np.pi, 72, endpoint=False)
    normals = np.column_stack([np.cos(angles), 0 * angles, np.sin(angles)])
    found = velocity(body.settings.motion, body.grid, 0.2 * normals)
    assert (found * normals).sum(axis=1) == pytest.approx(0, abs=1e-12)
    assert abs(found).max() == pytest.approx(4 * 0.05)
    suction, stream = (found**2).sum(axis=1) / 2, 4 * 0.05 / 2.5
    assert suction @ normals / len(angles) == pytest.approx([0, 0, 0.5 * stream**2])


@pytest.mark.parametrize("solid", [WALL, CYLINDER])
def test_particles_keep_their_number_and_stay_out_of_the_solid(solid):
    flowing = scene(count=2000, frames=20, **solid)
    for frame in flowing.frames():
        assert len(frame.particles) == pytest.approx(2000, rel=0.07)
        assert not flowing.solid.contains(frame.particles[:, :3]).any()


@pytest.mark.parametrize("solid", [WALL, CYLINDER])
def test_the_experiment_declares_the_solid_unless_told_not_to(solid, tmp_path):
    made = scene(**solid)
    (declared,) = tomogui.synthesize(tmp_path, made.settings).solids
    points = np.random.default_rng(0).uniform(made.grid.low, made.grid.high, (500, 3))
    expected = made.solid.nearest(points).distance
    assert declared.nearest(points).distance == pytest.approx(expected, abs=1e-6)
    assert declared.slip == (solid is CYLINDER) and (expected < 0).any()
    bare = tomogui.synthesize(tmp_path, made.settings, overwrite=True, declare_solid=False)
    assert not bare.solids
