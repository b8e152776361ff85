import numpy as np
import pytest
from PySide6.QtCore import QPoint, QPointF, Qt
from PySide6.QtGui import QColor, QWheelEvent
from PySide6.QtWidgets import QApplication

from tomogui.core.grid import Grid
from tomogui.core.volume import SparseVolume
from tomogui.gui.reconstruct.cloud import ParticleCloudView
from tomogui.gui.reconstruct.images import CameraImages
from tomogui.gui.reconstruct.planes import pooled
from tomogui.gui.reconstruct.slices import Slices
from tomogui.workflows.reconstruction.solved_frame import SolvedFrame

GRID = Grid(x=(10, 16), y=(-2, 2), z=(0, 3), voxel=0.1)
PARTICLE = np.array([[14.55, -1.25, 0.55, 1000.0]])
# Its share of the way across and up each panel: x and y; z and y; x and z.
SHARES = {2: (4.55 / 6, 0.75 / 4), 0: (0.55 / 3, 0.75 / 4), 1: (4.55 / 6, 0.55 / 3)}


def result_of(particles, grid=GRID, **more):
    return SolvedFrame(particles, SparseVolume.of_particles(grid, particles), **more)


@pytest.fixture
def slices(shown, user):
    view = shown(Slices())
    view.set_result(result_of(PARTICLE), None, "")
    user.settle()
    return view


def pixel_of(drawing, axis, shares):
    area = drawing.panels()[axis]
    return area.bottomLeft() + QPointF(shares[0] * area.width(), -shares[1] * area.height())


def glowing_pixels(drawing, axis):
    """Return the x and y on the screen of a panel's warm pixels; the crosshair is blue."""
    picture, area = drawing.grab().toImage(), drawing.panels()[axis].toRect()
    pixels = np.array(picture.constBits()).reshape(picture.height(), picture.width(), 4)
    rows, columns = np.nonzero(pixels[..., 2].astype(int) - pixels[..., 0] > 50)
    inside = [area.contains(int(x), int(y)) for x, y in zip(columns, rows, strict=True)]
    return np.c_[columns, rows][inside] + 0.5


@pytest.mark.parametrize("size", [(640, 560), (1100, 340)], ids=["folded", "in a row"])
def test_a_particle_off_centre_is_at_the_right_place_in_all_three_slices(slices, user, size):
    slices.resize(*size)
    drawing = slices.figure.slices
    user.click(slices.slab)
    user.settle()
    assert not any(len(glowing_pixels(drawing, axis)) for axis in SHARES)
    for axis in (2, 0):
        user.click(drawing, pixel_of(drawing, axis, SHARES[axis]).toPoint())
        user.settle()
    assert [field.value() for field in slices.position] == pytest.approx(PARTICLE[0, :3])
    for axis, shares in SHARES.items():
        expected = pixel_of(drawing, axis, shares).toTuple()
        assert glowing_pixels(drawing, axis).mean(axis=0) == pytest.approx(expected, abs=1.5)


def test_the_slab_maximum_reaches_as_far_as_its_thickness(slices, user):
    user.type(slices.position[2], "1,55")
    user.settle()
    assert not len(glowing_pixels(slices.figure.slices, 2))
    user.type(slices.thickness, "21")
    user.settle()
    assert len(glowing_pixels(slices.figure.slices, 2))


def test_the_truth_stands_beside_the_result_and_follows_its_crosshair(slices, user):
    slices.set_result(result_of(PARTICLE[:0]), PARTICLE, "")
    user.type(slices.position[2], "0.55")
    user.settle()
    assert len(glowing_pixels(slices.other_figure.slices, 2))
    assert not len(glowing_pixels(slices.figure.slices, 2))
    assert slices.other_figure.slices.planes.top == slices.figure.slices.planes.top
    user.choose(slices.beside, "Alone")
    user.settle()
    assert not slices.other_figure.isVisible()


def test_zooming_keeps_the_point_under_the_mouse(slices, user):
    drawing = slices.figure.slices
    where = pixel_of(drawing, 2, SHARES[2])
    keys = (Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier)
    turn = (QPoint(), QPoint(0, 360), *keys, Qt.ScrollPhase.NoScrollPhase, False)
    QApplication.sendEvent(drawing, QWheelEvent(where, where, *turn))
    assert slices.viewpoint.span[0] < 3
    assert drawing.position_of(2, PARTICLE[0, :3]).toTuple() == pytest.approx(where.toTuple())
    user.click(slices.figure.fit_button)
    assert slices.viewpoint.span[0] == pytest.approx(6)


def test_a_box_too_large_for_a_dense_volume_still_shows_one_particle(shown, user):
    grid = Grid(x=(0, 200), y=(0, 200), z=(0, 200), voxel=0.1)
    view = shown(Slices())
    view.set_result(result_of(np.array([[30.05, 170.05, 100.05, 9.0]]), grid), None, "")
    user.settle()
    drawing = view.figure.slices
    spot = pixel_of(drawing, 2, (0.15, 0.85)).toPoint()
    near = [spot + QPoint(x, y) for x in range(-2, 3) for y in range(-2, 3)]
    picture = drawing.grab().toImage()
    assert max(QColor(picture.pixel(point)).red() for point in near) > 200


@pytest.mark.parametrize("factor", [1, 2, 3, 7])
def test_pooling_takes_the_maximum_of_each_block(factor):
    image = np.random.default_rng(0).random((10, 13), np.float32)
    expected = [
        [image[row : row + factor, col : col + factor].max() for col in range(0, 13, factor)]
        for row in range(0, 10, factor)
    ]
    assert np.array_equal(pooled(image, factor), expected)


def test_slices_export_their_voxels_in_millimetres(slices, user, tmp_path):
    user.type(slices.position[2], "0.55")
    user.settle()
    for name in ("slices.csv", "slices.svg"):
        slices.figure.export(tmp_path / name)
    user.settle()
    table = np.loadtxt(tmp_path / "slices.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3, 4))
    assert table[table[:, 3].argmax(), :3] == pytest.approx(PARTICLE[0, :3])
    assert "x (mm)" in (tmp_path / "slices.svg").read_text()


def test_the_cloud_tells_found_from_ghosts_and_missed(shown, user):
    others = PARTICLE - np.array([[1, 0, 0, 0], [2, 0, 0, 0], [3, 0, 0, 0]])
    cloud = shown(ParticleCloudView())
    cloud.set_result(result_of(np.r_[PARTICLE, others[:1]]), np.r_[PARTICLE, others[1:]], "")
    user.choose(cloud.coloring, "match with the truth")
    user.settle()
    layers = cloud.figure.scene.layers
    assert np.array_equal(layers["found"].xyz, PARTICLE[:, :3])
    assert np.array_equal(layers["ghosts"].xyz, others[:1, :3])
    assert np.array_equal(layers["missed"].xyz, others[1:, :3])


def test_the_residual_is_recorded_minus_reprojected(shown, user):
    images = np.random.default_rng(0).random((4, 6, 9), np.float32)
    view = shown(CameraImages())
    result = result_of(PARTICLE, recorded=tuple(images[:2]), reprojected=tuple(images[2:]))
    view.set_result(result, None, "")
    user.settle()
    user.choose(view.camera, "2")
    user.settle()
    assert np.array_equal(view.recorded.image, images[1])
    assert np.array_equal(view.residual.image, images[1] - images[3])
