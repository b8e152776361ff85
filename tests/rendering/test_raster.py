"""The kernels against plain ray casting, and the pictures that they give."""

from dataclasses import replace

import numpy as np
import pytest

from tomogui.core.jobs import finish
from tomogui.rendering import _raster
from tomogui.rendering.annotations import room_for_box
from tomogui.rendering.render import MOVING, STILL, Quality, rendering
from tomogui.rendering.scene import ColorScale, Facets, Scene, Tubes, color_table
from tomogui.rendering.viewpoint import Projection, Viewpoint

BOX = np.array([[-1.0, -1, -1], [1, 1, 1]])
SIZE = (160, 120)
ROWS, COLUMNS = np.mgrid[:24, :32] + 0.5


def buffers():
    return np.full(ROWS.shape, _raster.EMPTY, np.float32), np.zeros((*ROWS.shape, 5), np.uint8)


def ball(centre, radius, color):
    return Tubes(
        np.array([centre], float),
        np.array([0, 1]),
        np.array([radius]),
        np.zeros(1),
        ColorScale(color),
    )


def wall(z, scale, value=0.0, is_lit=True):
    points = np.array([[-1, -1, z], [1, -1, z], [1, 1, z], [-1, 1, z]], float)
    triangles, normals = np.array([[0, 1, 2], [0, 2, 3]]), np.tile([0.0, 0, 1], (4, 1))
    return Facets(points, triangles, normals, np.full(4, value), scale, is_lit)


def drawn(layers, viewpoint, quality=STILL):
    """Return the colour of the picture at a point, as a function."""
    scene = Scene(BOX, dict(enumerate(layers)), has_axes=False, has_words=False)
    pixels = np.array(finish(rendering(scene, viewpoint, SIZE, quality))).astype(int)
    projection = Projection.of(viewpoint, BOX, room_for_box(scene, SIZE))
    return lambda *point: pixels[tuple(projection.project(np.array([point]))[0, 1::-1].astype(int))]


@pytest.mark.parametrize("up", "yz")
def test_the_view_is_never_mirrored_and_the_kernel_projects_as_numpy_does(up):
    viewpoint = Viewpoint(50, -20, 1.3, (0.1, 0.2), up)
    projection = Projection.of(viewpoint, BOX + 5, (0, 0, *SIZE))
    points = np.random.default_rng(0).uniform(4, 6, (20, 3)).astype(np.float32)
    seen = _raster.project(points, projection.matrix, projection.lens)
    assert seen[:, :3] == pytest.approx(projection.project(points), abs=1e-3)
    right, down, towards = viewpoint.rotation()
    assert np.cross(right, -down) == pytest.approx(towards)
    assert down["xyz".index(up)] < -0.9


@pytest.mark.parametrize("seed", range(5))
def test_a_tube_is_the_union_of_the_spheres_along_it(seed):
    ends = np.random.default_rng(seed).uniform((-4, -4, -9), (36, 28, 9), (2, 3))
    depth, surface = buffers()
    seen, radii = np.c_[ends, [1, 1]].astype(np.float32), np.full(2, 3, np.float32)
    _raster.draw_tubes(seen, np.array([0, 2]), radii, np.float32([0, 255]), 7, depth, surface)
    x, y, z = np.linspace(*ends, 3000).T[:, :, None, None]
    square = 9 - (COLUMNS - x) ** 2 - (ROWS - y) ** 2
    heights = np.where(square >= 0, z + np.sqrt(np.abs(square)), _raster.EMPTY)
    assert depth == pytest.approx(np.maximum(heights.max(axis=0), _raster.EMPTY), abs=0.02)
    hit = depth > _raster.EMPTY
    assert surface[hit, 3] == pytest.approx(heights.argmax(axis=0)[hit] * 255 / 2999, abs=1.5)
    assert hit.any() and (surface[hit, 4] == 7).all()


@pytest.mark.parametrize("seed", range(5))
def test_a_triangle_covers_its_pixels_with_interpolated_values(seed):
    corners = np.random.default_rng(seed).uniform((-4, -4, -1, 0), (36, 28, 1, 255), (3, 4))
    depth, surface = buffers()
    seen, normals = corners.astype(np.float32), np.float32([[0, 0, -1]] * 3)
    _raster.draw_triangles(
        seen, np.int32([[0, 1, 2]]), normals, seen[:, 3].copy(), 1, depth, surface
    )
    places = np.stack([COLUMNS, ROWS, np.ones_like(ROWS)], axis=-1)
    weights = places @ np.linalg.inv(np.c_[corners[:, :2], np.ones(3)])
    inside = (weights >= 0).all(axis=-1)
    assert depth == pytest.approx(
        np.where(inside, weights @ corners[:, 2], _raster.EMPTY), abs=1e-4
    )
    assert surface[inside, 3] == pytest.approx(weights[inside] @ corners[:, 3], abs=0.51)
    assert (surface[inside, 2] == 254).all()  # Turned towards the eye.


@pytest.mark.parametrize("quality", [MOVING, STILL])
def test_what_is_nearer_hides_what_is_behind_in_any_order(quality):
    layers = [ball((0.4, 0.3, 0.7), 0.25, "#ff0000"), wall(0, ColorScale("#0000ff"))]
    for ordered in (layers, layers[::-1]):
        assert drawn(ordered, Viewpoint(0, 0), quality)(0.4, 0.3, 0.7).argmax() == 0
        assert drawn(ordered, Viewpoint(180, 0), quality)(0.4, 0.3, 0.7).argmax() == 2


def test_an_unlit_plane_has_exactly_the_colour_of_its_value():
    plane = wall(0, ColorScale("viridis", 10, 20), 16, is_lit=False)
    color = drawn([plane, ball((0, 0, 0.4), 0.2, "#ffffff")], Viewpoint())(0.3, -0.4, 0)
    assert color == pytest.approx(color_table("viridis")[153], abs=1)


def test_a_ball_casts_a_shadow_and_darkens_the_wall_around_it():
    layers = [wall(0, ColorScale("#ffffff")), ball((0, 0, 0.2), 0.2, "#ffffff")]
    plain = Quality(1, 0, has_shadows=False)
    shadowed = drawn(layers, Viewpoint(0, 0), replace(plain, has_shadows=True))
    assert shadowed(0.18, -0.25, 0)[0] < 0.8 * shadowed(-0.18, 0.25, 0)[0]
    occluded = drawn(layers, Viewpoint(0, 0), replace(plain, occlusion_taps=16))
    assert occluded(-0.23, 0, 0)[0] < occluded(-0.8, 0, 0)[0] - 2


def test_a_moving_picture_keeps_whole_lines_of_very_many():
    line = np.repeat(np.arange(20_000), 10)
    points = np.c_[line, line, line]
    coarse = Tubes(points, np.arange(20_001) * 10, line + 1, line, ColorScale("gray")).coarse
    assert len(coarse.points) == coarse.starts[-1] < 90_000 and coarse.coarse is None
    assert np.array_equal(coarse.points[:, 0], np.repeat(coarse.values[coarse.starts[:-1]], 10))
