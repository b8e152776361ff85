"""The quick stand-ins for NumPy's and SciPy's routines give what those do."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from tomogui.core.arrays import aligned, stable_order
from tomogui.core.nearest import nearest
from tomogui.core.robust import percentile
from tomogui.velocity.field import _lambda2

CLOUDS = {
    "even": lambda rng: rng.uniform(0, [90, 60, 9], (900, 3)),
    "far apart": lambda rng: rng.normal(0, 9, (900, 3)) + 8192 * (rng.random((900, 1)) < 0.3),
    "flat": lambda rng: rng.uniform(0, [90, 60, 0], (900, 3)),
    "on a grid": lambda rng: rng.integers(0, 4, (300, 3)),
    "all in one place": lambda rng: np.ones((40, 3)),
    "one": lambda rng: np.ones((1, 3)),
}


@pytest.mark.parametrize("name", CLOUDS)
@pytest.mark.parametrize(("count", "reach"), [(1, np.inf), (15, np.inf), (120, np.inf), (3, 2.5)])
def test_the_nearest_points_are_those_of_a_tree(name, count, reach):
    rng = np.random.default_rng(count)
    points = CLOUDS[name](rng)
    places = np.r_[points[:50], points[:50] + rng.normal(0, 3, 3), rng.normal(0, 500, (20, 3))]
    distances, rows = nearest(points, places, count, reach)
    ranks = range(1, min(count, len(points)) + 1)
    assert np.allclose(distances, np.minimum(KDTree(points).query(places, ranks)[0], reach))
    own = np.linalg.norm(points[rows] - places[:, None], axis=2)
    assert np.allclose(np.where(rows < 0, reach, own), distances)


def test_nothing_is_near_a_place_that_is_no_number():
    points = np.r_[np.eye(3), np.full((1, 3), np.nan)]
    assert nearest(points, points, 1)[1].tolist() == [[0], [1], [2], [-1]]
    assert nearest(points[:0], points, 2)[1].shape == (4, 0)


@pytest.mark.parametrize("size", [1, 2, 7, 1000])
def test_percentiles(size):
    values = np.random.default_rng(size).normal(size=(size, 1))
    for percent in (50, [0, 2, 85, 100]):
        assert np.allclose(percentile(values, percent), np.percentile(values, percent))
    assert np.isnan(percentile(np.r_[values[:, 0], np.nan], 50))


def test_keys_are_ordered_stably():
    keys = np.random.default_rng(0).integers(-9, 9, 500) * 10**8
    assert np.array_equal(stable_order(keys), np.argsort(keys, kind="stable"))


def test_an_aligned_copy_begins_on_a_cache_line():
    numbers = np.arange(15).reshape(3, 5).T
    assert np.array_equal(copy := aligned(numbers), numbers) and copy.ctypes.data % 64 == 0


def test_lambda2_is_the_middle_eigenvalue():
    matrices = np.random.default_rng(0).normal(size=(200, 3, 3))
    matrices[:3] = [np.zeros((3, 3)), np.eye(3), [[0, -2, 0], [2, 0, 0], [0, 0, 0]]]
    squared = matrices @ matrices
    wanted = np.linalg.eigvalsh((squared + squared.mT) / 2)[:, 1]
    assert np.allclose(_lambda2(np.moveaxis(matrices, 0, 2)), wanted, atol=1e-6)
