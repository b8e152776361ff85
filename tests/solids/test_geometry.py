"""Planes, meshes and masks against shapes whose answers are known."""

import pickle

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from tomogui.cameras.base import Camera
from tomogui.core.grid import Grid
from tomogui.formats.solids_file import read_solids, write_solids
from tomogui.solids.base import Solids
from tomogui.solids.mask import CellMask
from tomogui.solids.mesh import Mesh
from tomogui.solids.plane import Plane
from tomogui.solids.visibility import depth_map

GRID = Grid(x=(-5, 5), y=(-5, 5), z=(-5, 5), voxel=0.05)
LOW, HIGH = GRID.low, GRID.high
POINTS = np.random.default_rng(0).uniform(-5, 5, (4000, 3))
TURN, SHIFT = Rotation.from_rotvec([0.3, -0.5, 0.4]).as_matrix(), np.array([0.3, -0.2, 0.5])
HALF = np.array([2.5, 1.25, 0.625])


def mesh_of(shape):
    return Mesh(np.array(shape.vertices), np.array(shape.faces, np.int32))


def brick(half=HALF):
    return mesh_of(trimesh.creation.box(2 * np.array(half)))


def cells_of(inside, count=64):
    centres = (np.indices((count,) * 3)[::-1] + 0.5) / count * 10 - 5
    return CellMask.spanning(inside(np.moveaxis(centres, 0, -1)), LOW, HIGH)


@pytest.mark.parametrize("solid", [brick(), cells_of(lambda p: (abs(p) < HALF).all(axis=-1))])
def test_distance_and_normal_of_a_turned_brick(solid):
    solid = solid.moved(TURN, SHIFT)
    beyond = abs((POINTS - SHIFT) @ TURN) - HALF
    exact = np.linalg.norm(np.maximum(beyond, 0), axis=1) + np.minimum(beyond.max(axis=1), 0)
    found = solid.nearest(POINTS)
    np.testing.assert_allclose(found.distance, exact, atol=1e-9)
    feet = POINTS - found.distance[:, None] * found.normal
    np.testing.assert_allclose(solid.nearest(feet).distance, 0, atol=1e-9)
    near = solid.nearest(POINTS, reach=0.3).distance
    np.testing.assert_allclose(near, np.where(abs(exact) < 0.3, exact, exact * np.inf))
    on = solid.nearest((SHIFT + TURN @ [0.1, 0.2, HALF[2]])[None])
    np.testing.assert_allclose(on.normal[0], TURN[:, 2], atol=1e-9)


def test_the_tree_finds_what_trying_every_triangle_finds():
    shape = trimesh.creation.torus(3, 1, 17, 11)
    exact = trimesh.proximity.closest_point_naive(shape, POINTS[:300])[1]
    np.testing.assert_allclose(abs(mesh_of(shape).nearest(POINTS[:300]).distance), exact, atol=1e-9)


def test_overlapping_shells_are_one_body_and_a_vessel_is_its_opposite():
    one, other = brick(), brick().moved(TURN, SHIFT)
    both = Mesh(np.r_[one.vertices, other.vertices], np.r_[one.faces, other.faces + 8])
    assert (both.contains(POINTS) == (one.contains(POINTS) | other.contains(POINTS))).all()
    assert (one.flipped().contains(POINTS) != one.contains(POINTS)).all()


def test_segments_do_not_slip_through_a_thin_plate():
    plate, starts, ends = Solids((brick([2, 2, 1e-4]),)), POINTS[:2000], POINTS[2000:]
    share = starts[:, 2] / (starts[:, 2] - ends[:, 2])
    through = (abs(starts + share[:, None] * (ends - starts)) < 2).all(axis=1)
    assert (plate.crosses(starts, ends) == (through & (share > 0) & (share < 1))).all()
    assert plate.crosses(np.array([[0.0, 0, 1]]), np.array([[0.0, 0, -1]]))[0]  # on an edge
    samples = plate.surface(LOW, HIGH, 0.5)
    for side in (-1, 1):
        assert samples.areas[samples.normals[:, 2] * side > 0.9].sum() == pytest.approx(16)


@pytest.mark.parametrize(
    "ball, within",
    [
        (mesh_of(trimesh.creation.icosphere(4, 3)), 0.005),
        (cells_of(lambda p: np.linalg.norm(p, axis=-1) < 3), 0.03),
    ],
)
def test_samples_of_a_ball_give_its_area_and_its_buoyancy(ball, within):
    points, normals, areas, _ = ball.surface(LOW, HIGH, 0.4)
    assert areas.sum() == pytest.approx(36 * np.pi, rel=within)
    assert (points[:, 2] * areas) @ normals[:, 2] == pytest.approx(36 * np.pi, rel=within)
    np.testing.assert_allclose(np.linalg.norm(points, axis=1), 3, rtol=within)
    assert np.median(np.linalg.norm(normals - points / 3, axis=1)) < 3 * within


def test_only_wetted_surface_within_the_box_is_sampled():
    rod = mesh_of(trimesh.creation.cylinder(2, 1000, sections=180))
    samples = Solids((Plane(LOW, np.array([0, 0, 2])), rod)).surface(LOW, HIGH, 0.2)
    areas = np.bincount(samples.solid, samples.areas)
    np.testing.assert_allclose(areas, [100 - 4 * np.pi, 40 * np.pi], rtol=0.01)
    assert abs(samples.points).max() < 5 + 1e-6


def test_a_mask_without_a_solid_cell_bounds_nothing():
    solids = Solids((cells_of(lambda p: p[..., 0] > 99, 4),))
    assert np.isposinf(solids.nearest(POINTS).distance).all()
    assert not solids.crosses(POINTS, -POINTS).any() and not len(solids.surface(LOW, HIGH, 1).areas)


def test_a_wall_mirrors_and_moves():
    wall = Plane(np.zeros(3), np.array([0, 0, 1])).moved(TURN, SHIFT)
    world = POINTS @ TURN.T + SHIFT
    np.testing.assert_allclose(wall.nearest(world).distance, POINTS[:, 2], atol=1e-12)
    np.testing.assert_allclose(wall.mirrored(world), POINTS * [1, 1, -1] @ TURN.T + SHIFT)
    np.testing.assert_allclose(wall.mirrored_vectors(TURN.T), TURN.T * [[1], [1], [-1]])
    assert Solids((wall,)).crosses(world, wall.mirrored(world)).all()


class Lens(Camera):
    size = (300, 300)

    def __init__(self, distance, mirror):
        self.distance, self.mirror = distance, mirror

    def _project(self, points):
        own = points @ TURN
        image = 18 * own[:, :2] / (1 + own[:, 2:] / self.distance)
        return 150 + image * (1 + 1e-6 * np.square(image).sum(1, keepdims=True)) * [self.mirror, 1]


@pytest.mark.parametrize("distance, mirror", [(40, 1), (40, -1), (1e9, 1)])
def test_a_ball_hides_what_is_behind_it(distance, mirror):
    ball = mesh_of(trimesh.creation.icosphere(3, 2))
    beyond_camera = ball.moved(np.eye(3), -60 * TURN[:, 2])
    solids = Solids((ball, beyond_camera) if distance < 60 else (ball,))
    hidden = depth_map(solids, Lens(distance, mirror), GRID).hides(POINTS)
    way = -distance * TURN[:, 2] - POINTS
    share = np.clip(-(POINTS * way).sum(axis=1) / np.square(way).sum(axis=1), 0, 1)
    miss = np.linalg.norm(POINTS + share[:, None] * way, axis=1) - 2
    assert hidden.sum() > 200 and (hidden == (miss < 0))[abs(miss) > 0.06].all()


def test_solids_travel_whole(tmp_path):
    wall = Plane(SHIFT, np.array([1, 2, 3]), slip=True)
    solids = Solids((wall, brick(), cells_of(lambda p: p[..., 0] > 1, 8)))
    write_solids(tmp_path, solids)
    for copy in (read_solids(tmp_path), pickle.loads(pickle.dumps(solids))):
        assert copy.digest() == solids.digest() != solids.moved(np.eye(3), SHIFT).digest()
        assert copy[0].slip and (copy.contains(POINTS) == solids.contains(POINTS)).all()
    write_solids(tmp_path, Solids())
    assert not read_solids(tmp_path)
