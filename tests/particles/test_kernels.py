"""Each kernel of the fit against plain numpy."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import KDTree

from tests.image_model import plain
from tests.particles.scenes import GRID, ring, scene, views_of
from tomogui.core.jobs import finish
from tomogui.core.volume import SparseVolume
from tomogui.image_model.spline import cropped, gaussian_spot, knot_offsets, separation_of
from tomogui.image_model.spots import SpotModel
from tomogui.image_model.table import COVARIANCE, tabulate
from tomogui.particles import (
    learning,
    margins,
    motion,
    quality,
    rays,
    rendering,
    residuals,
    seeds,
    sharpening,
    shifts,
)
from tomogui.particles.decoys import Decoys
from tomogui.particles.neighbours import brightest_neighbours
from tomogui.particles.peaks import peaks_of
from tomogui.particles.recording import start_schedule
from tomogui.particles.rendering import BLUR, LIGHT, NODE
from tomogui.particles.residuals import BORDER
from tomogui.particles.rows import ParticleRows
from tomogui.particles.tiles import tiles_of
from tomogui.particles.tuning import TUNING
from tomogui.projection.pruning import DARK, LIT

SHAPE = (44, 52)
SECOND_DERIVATIVES = ((2, 0), (1, 1), (0, 2))


def noisy_images(rng, cameras=2):
    """Images with saturated pixels, whose variance is negative, and masked ones."""
    light = rng.uniform(-0.02, 0.2, (cameras, *SHAPE)).astype("f4")
    variance = rng.choice([1, 2.5, 12, -1, np.inf], light.shape, p=[0.5, 0.2, 0.1, 0.1, 0.1])
    model = rng.uniform(-0.01, 0.2, light.shape).astype("f4")
    floors = np.array([0.02, 0.05], "f4")
    tiles = ~tiles_of(light[:, :0], light.shape)
    return rendering.Images(light, variance.astype("f4"), model, 0 * light, floors, tiles)


def gaps_of(images, least=-np.inf):
    gaps = images.light - np.maximum(images.model, least)
    return np.where(np.isinf(images.variance) | ((images.variance < 0) & (gaps < 0)), 0, gaps)


@pytest.mark.parametrize(("width", "side", "columns"), [(0.7, 16, 8), (2, 16, 16), (3.2, 24, 24)])
def test_drawing_moments_and_information(width, side, columns):
    rng = np.random.default_rng(1)
    covariances = width**2 * np.array([[[1, 0.3], [0.3, 0.7]], [[0.8, -0.2], [-0.2, 1]]])
    # Unequal lobes make the spots lopsided, so that a mirrored window would show.
    splines = [
        gaussian_spot(side, own) * np.linspace(0.3, 1.7, 3 * side + 2) for own in covariances
    ]
    models = [SpotModel.uniform(own.astype("f4")) for own in splines]
    table, images = tabulate(models, np.full(2, 1e4)), noisy_images(rng)
    assert 8 * table.planes.shape[1] == columns
    spots = np.zeros((2, 5, rendering.SPOT_FIELDS), "f4")
    spots[..., :2] = rng.uniform(12, np.subtract(SHAPE[::-1], 13), (2, 5, 2))
    spots[..., LIGHT], spots[..., NODE] = rng.uniform(0.5, 2, (2, 5)), [[0], [1]]
    spots[:, :2, BLUR:] = rng.uniform(-0.05, 0.1, (2, 2, 3))
    spots[:, 4, :2] = [[1, 20], [np.nan, -1e6]]  # no room for a window
    sums = np.zeros((2, SHAPE[0], 2))
    rendering.draw_and_compare(spots, table.planes, images, 1, sums)
    whole = images.model.copy()
    rendering.draw_and_compare(spots, table.planes, images, 3, sums)
    assert np.array_equal(images.model, whole)

    gaps, m = gaps_of(images, least=0), np.maximum(images.model, 0)
    weights = 1 / (m + images.floors[:, None, None] * np.abs(images.variance))
    assert np.allclose(images.weighted_residual, weights * gaps, atol=1e-5)
    products = [(images.light - gaps) ** 2, (images.light - gaps) * images.light]
    assert np.allclose(sums, np.stack(products, axis=-1).sum(axis=2), atol=1e-5)
    filled = np.empty_like(m)
    for own in zip(images.model, images.variance, images.floors, filled, strict=True):
        residuals._fill_weights(*own)
    assert np.allclose(filled, weights) and filled.min() > 0

    moments, information = np.ones((2, 5, 7), "f4"), np.ones((2, 5, 6), "f4")
    rendering.read_moments(spots, table.planes, images.weighted_residual, whole, True, moments)
    rendering.read_information(spots, table.planes, filled, images, information)
    assert not moments[:, 4].any() and not information[:, 4].any()
    for camera, model in enumerate(models):
        spline = cropped(model.at(np.zeros((1, 3)))[0], table.rows, columns)
        drawn, w, r = np.zeros(SHAPE), weights[camera], gaps[camera]
        for n, own in enumerate(spots[camera, :4]):
            h, u, v, uu, uv, vv = (
                plain.spot(spline, own, SHAPE, *order)
                for order in ((0, 0), (1, 0), (0, 1), *SECOND_DERIVATIVES)
            )
            drawn += own[LIGHT] * (h + np.tensordot(own[BLUR:] * [0.5, 1, 0.5], [uu, uv, vv], 1))
            wanted = [np.sum(w * r * each) for each in (u, v, h, uu, uv, vv)]
            assert np.allclose(np.delete(moments[camera, n], 3), wanted, atol=1e-3)
            mean = np.sum(h * whole[camera])
            assert moments[camera, n, rendering.MEAN_MODEL] == pytest.approx(mean, rel=0.1)
            terms = (u * u, u * v, v * v, h * h, h * whole[camera], h * r * r)
            assert np.allclose(information[camera, n], [np.sum(w * t) for t in terms], 1e-3, 1e-5)
        assert np.allclose(whole[camera], drawn, atol=1e-5)


def test_sharpening_filters_the_whitened_residual():
    images = noisy_images(np.random.default_rng(3))
    spreads = np.maximum(images.model, 0) + images.floors[:, None, None] * np.abs(images.variance)
    images.weighted_residual[:] = gaps_of(images, least=0) / spreads
    whitened, filters = gaps_of(images, least=0) / np.sqrt(spreads), np.array([[3, 2.5], [2, 1]])
    blurred = ndimage.convolve(whitened, np.outer([1, 2, 1], [1, 2, 1])[None] / 16)
    centre, around = filters.T[..., None, None]
    wanted = (centre * whitened - around * blurred) / np.sqrt(spreads)
    sharpening.sharpen_residual(images, filters.astype("f4"))
    inner = np.s_[:, 1:-1, 1:-1]
    assert np.allclose(images.weighted_residual[inner], wanted[inner], atol=1e-4)


@pytest.mark.parametrize("width", [0.8, 1.5])
def test_sharpening_leaves_a_lone_spot_s_light_its_weight(width):
    model = SpotModel.uniform(gaussian_spot(16, width**2 * np.eye(2)).astype("f4"))
    centre, around = sharpening.sharpening_filters(tabulate([model] * 4, np.full(4, 1e4)), 2.6)[0]
    spot = plain.spot(model.at(np.zeros((1, 3)))[0], np.array([20.3, 20.6]), SHAPE, 0, 0)
    blurred = ndimage.convolve(spot, np.outer([1, 2, 1], [1, 2, 1]) / 16)
    gain = np.sum(spot * (centre * spot - around * blurred)) / np.sum(spot**2)
    assert gain == pytest.approx(1, abs=0.15) and centre - around == pytest.approx(1 / 3.6)


def test_a_long_streak_is_drawn_and_read_as_two_halves():
    fit = fit_of(scene(20))
    rows = ParticleRows.at(np.array([[20, 20, 10], [40, 30, 12]]), np.array([1, 2]), 4)
    fit.rows = rows = replace(rows, labels=np.array([0, -1]))
    spots, whole = fit.draw()[0].copy(), fit.images.model.copy()
    fit.streak_offsets = np.tile(np.array([2, -1], "f4"), (1, 4, 1))
    fit.rows = rows
    moments, halves = fit.moments(), fit.images.model.copy()
    residual, planes = fit.images.weighted_residual.copy(), fit.imaging.table.planes
    drawn, read = [], np.zeros((2, 4, 2, 7), "f4")
    for sign, own in zip((1, -1), read, strict=True):
        moved = spots.copy()
        moved[:, fit.rows.labels == 0, :2] += sign * np.array([2, -1], "f4")
        rendering.read_moments(moved, planes, residual, halves, False, own)
        fit.images.draw(moved, planes)
        drawn.append(fit.images.model.copy())
    assert np.allclose(halves, np.mean(drawn, axis=0), atol=1e-6) and not np.allclose(halves, whole)
    assert np.allclose(moments[..., :4], read.mean(axis=0)[..., :4], atol=1e-5)


def fit_of(made):
    return start_schedule(made.cameras, views_of(made.images), GRID, None).fit


@pytest.fixture
def fit():
    made = scene(20, cameras=9)
    fit = fit_of(made)
    places = fit.optics.grid.to_voxels(made.points) * 0.999 + 0.1
    fit.rows = ParticleRows.at(places, made.light / fit.images.unit, 9)
    fit.rows.values[:, motion.LOG_GAIN :] = np.random.default_rng(2).normal(0, 0.05, (20, 9))
    return fit


def with_priors(fit, rng):
    priors = rng.uniform(0.01, 0.05, (len(fit.rows), fit.rows.priors.shape[1])).astype("f4")
    fit.rows = replace(fit.rows, priors=priors)
    fit.rows.priors[:, :3] = fit.rows.positions + rng.normal(0, 0.2, fit.rows.positions.shape)
    fit.rows.priors[:, motion.PLACE_PRECISION], fit.rows.priors[:, motion.SPARSITY_FACTOR] = (
        3e3,
        0.5,
    )
    return fit.rows.priors[:, motion.EXPECTED :].reshape(len(fit.rows), -1, 4).transpose(1, 0, 2)


def test_spots_follow_the_cameras_and_the_optics(fit):
    rng, optics = np.random.default_rng(3), fit.optics
    fit.optics = optics = replace(
        optics,
        gains=optics.gains + rng.normal(0, 0.03, optics.gains.shape),
        disparity=rng.normal(0, 0.3, optics.disparity.shape) * (np.arange(10) < 4)[:, None],
        spots=(*optics.spots[:7], *[plain.varying_model(optics.grid.size)] * 2),
    )
    fit.rows.values[:, motion.SIZE], fit.rows.values[::3, motion.DECOY] = rng.normal(0, 0.1, 20), 1
    fit.images.usable[2, :, :90] = False
    expected, table = with_priors(fit, rng), fit.imaging.table
    spots, seen = fit.draw()
    terms = plain.quadratic(fit.rows.positions * fit.imaging.scale - 1)
    pixels = np.array(
        [camera.project(optics.grid.to_world(fit.rows.positions)) for camera in ring(9)]
    )
    pixels += (terms @ optics.disparity).T + BORDER
    pixels += fit.decoys.offsets[:, None] * fit.rows.is_decoy[:, None]
    assert np.allclose(spots[..., :2], pixels, atol=0.03)
    columns, rows = spots[..., :2].round().astype(int).transpose(2, 0, 1)
    assert np.array_equal(seen, fit.images.usable[np.arange(9)[:, None], rows, columns])
    assert 0 < seen[2].sum() < 20
    light = (terms @ optics.gains).T * fit.rows.light * np.exp(fit.rows.values[:, -9:].T)
    assert np.allclose(spots[..., LIGHT], light, rtol=1e-3)
    for camera, (*counts, first) in enumerate(table.node_counts):
        cells = table.node_maps[..., camera] @ np.c_[fit.rows.positions, np.ones(20)].T
        nodes = first + np.ravel_multi_index(cells.astype(int), counts, mode="clip")
        assert np.array_equal(spots[camera, :, NODE], nodes)
        blur = fit.rows.values[:, motion.SIZE, None] * table.properties[nodes, COVARIANCE:][:, :3]
        assert np.allclose(spots[camera, :, BLUR:], blur + expected[camera, :, 1:], atol=1e-6)


@pytest.mark.parametrize("freedom", ["none", "size and gain", "priors"])
def test_a_step_is_the_gradient_over_the_bounded_curvature(fit, freedom):
    expected = with_priors(fit, np.random.default_rng(4)) if freedom == "priors" else None
    fit.is_free, spread = freedom != "none", np.sqrt(0.0099)
    fit.optics = replace(fit.optics, gain_spread=spread, size_spread=spread)
    fit.images.usable[2, :, :90] = False
    (spots, seen), moments, before = fit.draw(), fit.moments(with_blur=True), fit.rows.values.copy()
    widening = learning.take_samples(fit, np.arange(20), True).widening
    fit.step(momentum=0, sparsity_weights=(40, 0))
    for n, row in enumerate(before):
        around = fit.optics.grid.to_world(row[:3] + np.vstack([np.zeros(3), np.eye(3)]))
        pixels = np.array([camera.project(around) for camera in ring(9)])
        slopes, own = (pixels[:, 1:] - pixels[:, :1]).mT, moments[:, n]
        photons = seen[:, n] * spots[:, n, LIGHT] / fit.images.dispersion
        coverage = own[:, 3] / (own[:, 3] + fit.images.floors)
        shares, curvatures = 1 + own[:, 2] / coverage, photons * coverage
        shapes = fit.imaging.table.properties[spots[:, n, NODE].astype(int)][:, [[0, 1], [1, 2]]]
        normal = np.tensordot(curvatures * shares, slopes.mT @ shapes @ slopes, 1)
        pull = np.einsum("c,cij,ci->j", photons, slopes, own[:, :2])
        variance, penalty, usual = 0.01 * fit.is_free, 40 / curvatures.sum(), np.zeros(9)
        if expected is not None:
            normal, pull = normal + 3e3 * np.eye(3), pull + 3e3 * (fit.rows.priors[n, :3] - row[:3])
            variance, usual = fit.rows.priors[n, motion.GAIN_VARIANCE], expected[:, n, 0]
            penalty /= 2
        move = np.linalg.solve(normal + 0.003 * np.trace(normal) * np.eye(3), pull)
        assert np.allclose(fit.rows.positions[n] - row[:3], move, atol=2e-3)
        asked = np.log(shares) + (row[-9:] - usual if variance else 0)
        trust = variance * curvatures
        growth = np.average(asked, weights=curvatures / (1 + trust))
        assert np.log(fit.rows.light[n] / row[3]) == pytest.approx(growth - penalty, abs=3e-3)
        gains = usual + (asked - growth) * trust / (1 + trust) if variance else row[-9:]
        assert np.allclose(fit.rows.values[n, -9:], gains, atol=3e-3)
        size = widening[n] / (100 + 2 * curvatures.sum()) * (freedom != "none")
        assert fit.rows.values[n, motion.SIZE] == pytest.approx(np.clip(size, -0.1, 0.1), abs=1e-4)


def test_cells_sum_the_plain_residual_and_its_clipped_square():
    images = noisy_images(np.random.default_rng(5))
    light, model, variance = images.light[0], np.maximum(images.model[0], 0), images.variance[0]
    floor, dispersion, dark, _, faint, _ = noise = np.array([0.02, 0.01, 3e-4, 6, 0.03, 0.05], "f4")
    sums = np.zeros((5, 6, 7), "f4")
    residuals._sum_cells(light, images.model[0], variance, noise, sums)
    is_valid = (variance > 0) & np.isfinite(variance)
    variance, gaps = np.where(is_valid, variance, 1), light - model
    spread, expected = model + floor * variance, dispersion * model + dark * variance
    weights = is_valid * (gaps**2 < 6 * dispersion * spread) * floor / spread
    counts = is_valid * (faint / (faint + model)) ** 2
    terms = [
        gaps * weights,
        weights,
        counts * np.minimum(np.minimum(gaps, 0.05) ** 2 / expected, 6),
        counts,
        model,
    ]
    cells = np.pad(terms, ((0, 0), (0, 4), (0, 4))).reshape(5, 6, 8, 7, 8).sum(axis=(2, 4))
    assert np.allclose(sums, cells, atol=1e-4)


@pytest.mark.parametrize("variance", [0, 0.6])
def test_the_residual_is_smoothed_where_it_counts(variance):
    images, taps = noisy_images(np.random.default_rng(6)), seeds._taps(variance)
    found = np.empty(SHAPE, "f4")
    seeds._smooth_residual(images.light[0], images.model[0], images.variance[0], taps, found)
    wanted = ndimage.convolve(gaps_of(images)[0], np.outer(taps, taps))
    assert np.allclose(found[2:-2, 2:-2], wanted[2:-2, 2:-2], atol=1e-6)


def test_pixels_are_rated_against_the_level_and_their_noise():
    images = noisy_images(np.random.default_rng(7))
    model, variance, gaps = images.model[0], images.variance[0], images.light[0]
    levels = np.array([0.2, 0.05, 0.04, 0.3, 0.15, 1.2, 0.02], "f4")
    peak, lowest, noise, error, bright, sure, shot = levels
    heights, penalties, is_clear = gaps.copy(), np.empty(SHAPE, np.uint8), np.empty(SHAPE, bool)
    seeds._rate(model, variance, levels, heights, penalties, is_clear)
    is_lit = gaps > np.maximum(lowest, np.hypot(noise * np.sqrt(abs(variance)), error * model))
    whole = np.sqrt(noise**2 * abs(variance) + (error * model) ** 2 + shot * abs(model))
    assert np.array_equal(is_clear, is_lit & (gaps > sure * whole)) and is_clear.any()
    is_taken = (model > bright) | (variance < 0) | (variance > 9)
    cases = [np.isinf(variance), is_lit]
    assert np.array_equal(penalties, np.select([*cases, is_taken], [2, LIT, 3], DARK))
    dim = np.clip(gaps, lowest / 2, lowest) / peak
    assert np.allclose(heights, np.select(cases, [0.5, gaps / peak], dim))


def test_the_peaks_of_an_image_are_listed_between_its_pixels():
    rows, columns = np.indices((30, 40))
    wanted = np.array([[10.3, 8.0], [30.0, 12.4], [20.6, 21.8]])
    heights = np.max([9 - (columns - x) ** 2 - (rows - y) ** 2 for x, y in wanted], axis=0)
    assert np.allclose(rays.list_peaks(heights.astype("f4"), columns < 28), wanted[::2], atol=1e-4)


@pytest.mark.parametrize("separation", [(0, 0), (0.6, 0.3), (2.6, 1.3), (-2, 2.3)])
def test_only_a_spot_with_two_peaks_has_a_separation(separation):
    rows, columns = np.meshgrid(*[knot_offsets(16)] * 2, indexing="ij")
    halves = np.outer([0.5, -0.5], separation)
    spot = sum(np.exp(-((columns - x) ** 2 + (rows - y) ** 2)) for x, y in halves)
    wanted = np.abs(separation) * (np.hypot(*separation) > 2)
    assert np.abs(separation_of(spot)) == pytest.approx(wanted, abs=0.35)


def test_seeds_are_the_maxima_of_the_product_of_the_views():
    fit = fit_of(scene(300, lit=(0.9, 0.9, 0.9)))
    fit.optics = replace(fit.optics, margins=np.zeros((2, 3), int))
    found = finish(seeds.find_seeds(fit, 0.3))
    found = seeds.Seeds(*(each[~found.is_decoy] for each in found[:3]), found.decoys)
    heights, penalties, is_clear = seeds.rate_pixels(fit, 0.3, lenient=False)

    def product_at(places):
        product = np.ones(len(places))
        for camera, pixels in enumerate(fit.imaging.lattice.project(places).transpose(1, 2, 0)):
            at = pixels[::-1] + BORDER
            product *= ndimage.map_coordinates(penalties[camera], at, order=0) == LIT
            product *= ndimage.map_coordinates(heights[camera], at, order=1)
        return product

    assert np.allclose(found.heights, product_at(found.positions) ** 0.25, rtol=1e-3)
    lattice, wanted = fit.imaging.lattice, []
    for camera, slopes in enumerate(fit.imaging.jacobians[:2]):
        peaks, sight = (
            rays.list_peaks(heights[camera], is_clear[camera]) - BORDER,
            np.cross(*slopes),
        )
        for ends in shifts._ray_ends(lattice, camera, peaks, slopes, sight / np.linalg.norm(sight)):
            places = np.linspace(*ends, 200)[5:-5]
            product = product_at(places)
            wanted += [places[product.argmax()]] * int(product.max() > 0.5**4)
    assert len(wanted) > 250
    assert np.mean(KDTree(found.positions).query(wanted)[0] < TUNING.seeds_apart) > 0.99
    assert KDTree(found.positions).query(found.positions, 2)[0][:, 1].min() > 1.99


def test_rays_that_skip_all_but_the_bands_find_the_same_decoys(monkeypatch):
    fit = fit_of(scene(900, lit=(0.9, 0.9, 0.9)))
    quick = finish(seeds.find_seeds(fit, 0.3))
    monkeypatch.setattr(Decoys, "bands", (1.0, 1.0))
    plain = finish(seeds.find_seeds(fit, 0.3))
    one, other = (each.positions[each.is_decoy] for each in (quick, plain))
    assert len(other) > 50 and len(one) == pytest.approx(len(other), rel=0.03)
    assert np.mean(KDTree(one).query(other)[0] < 1) > 0.97


def test_no_size_and_streak_together_draw_a_spot_s_middle_dark(fit):
    expected = with_priors(fit, np.random.default_rng(0))
    own = fit.imaging.table.properties[0, COVARIANCE : COVARIANCE + 3]
    fit.rows.values[:, motion.SIZE], expected[..., 1:] = 0.8, 0.6 * own
    assert np.allclose(fit.draw()[0][0, :, BLUR:], 0.8 * own, atol=0.01)


def test_steps_on_the_tiles_near_spots_equal_those_on_whole_images(monkeypatch):
    def stepped():
        fit = fit_of(scene(6))
        fit.rows = ParticleRows.at(*finish(seeds.find_seeds(fit, 0.3))[:2], 4)
        for index in range(4):
            fit.rows = fit.rows[np.arange(len(fit.rows)) != index]
            fit.step(0.5, sharpness=2)
        fit.draw()
        return fit.rows.values, fit.images.model, [*fit.images.agreement().values()], fit.images

    *sparse, images = stepped()
    assert not images.arrays.tiles.all()
    whole = np.ones_like(images.arrays.tiles)
    monkeypatch.setattr(residuals, "tiles_of", lambda *_: whole)
    for own, other in zip(sparse, stepped(), strict=False):
        assert np.allclose(own, other, atol=1e-4)


def test_patches_are_summed_where_they_fit_in_the_image():
    rng = np.random.default_rng(8)
    image, pixels = rng.uniform(0, 2, SHAPE).astype("f4"), rng.uniform(4, 39, (9, 2)).astype("f4")
    sums, outside = np.zeros((7, 7), "f4"), np.array([[1, 20], [20, 43], [np.nan, 9]], "f4")
    shifts._sum_patches(image, np.vstack([pixels, outside]), 1.0, sums)
    patches = [image[y - 3 : y + 4, x - 3 : x + 4] for x, y in pixels.round().astype(int)]
    assert np.allclose(sums, np.minimum(patches, 1).sum(axis=0))


@pytest.mark.parametrize("cameras", [3, 4, 6])
def test_shifts_of_four_pixels_are_found_but_for_a_move_of_the_volume(cameras):
    true = np.random.default_rng(cameras).uniform(-4, 4, (cameras, 2)).round()
    made = scene(300, cameras)
    assert not shifts.find_shifts(fit_of(made), 0.03).any()
    made.images = [
        np.roll(i, by.astype(int), (1, 0)) for i, by in zip(made.images, true, strict=True)
    ]
    fit = fit_of(made)
    slopes = fit.imaging.jacobians.reshape(-1, 3)
    wanted = true.ravel() - slopes @ np.linalg.lstsq(slopes, true.ravel())[0]
    assert np.allclose(shifts.find_shifts(fit, 0.03).ravel(), wanted, atol=0.35)


def test_variances_invert_the_information_of_all_cameras():
    rng = np.random.default_rng(9)
    slopes, roots = rng.normal(size=(4, 2, 3)), rng.normal(0, 9, (6, 4, 2, 2))
    information = roots @ roots.mT
    normal = (slopes.mT @ information @ slopes).sum(axis=1) + np.eye(3) / 25
    found = quality._variances(slopes, information.reshape(6, 4, 4).T[[0, 1, 3]])
    assert np.allclose(found, np.linalg.inv(normal).diagonal(axis1=1, axis2=2))


@pytest.mark.parametrize("cameras", [2, 4, 9])
def test_no_two_spots_of_a_decoy_are_those_of_a_point(cameras):
    slopes = fit_of(scene(5, cameras)).imaging.jacobians
    offsets = Decoys.of(slopes).offsets
    for pair in map(list, zip(*np.triu_indices(min(cameras, 8), 1), strict=True)):
        misfit = np.linalg.lstsq(slopes[pair].reshape(4, 3), offsets[pair].ravel())[1]
        assert np.sqrt(misfit[0]) > (2 if cameras <= 4 else 0.5)


def test_brightest_neighbours_agree_with_all_pairs():
    rng = np.random.default_rng(4)
    points, values = rng.uniform(-6, 6, (500, 3)).astype("f4"), rng.integers(1, 9, 500)
    is_near = np.linalg.norm(points[:, None] - points, axis=2) <= 1.3
    assert np.array_equal(brightest_neighbours(points, values, 1.3), (is_near * values).argmax(1))


def test_peaks_are_centroids_to_a_fraction_of_a_voxel():
    particles = np.array([[-10.3, 4.2, 7.9, 100], [-6.1, 4.4, 7.2, 60], [20.5, -30.2, 1.1, 80]])
    dense = SparseVolume.of_particles(GRID, particles).dense()
    voxels = SparseVolume(GRID, np.argwhere(dense)[:, ::-1].astype("f4"), dense[dense > 0], 0)
    peaks = peaks_of(voxels)
    peaks = peaks[np.argsort(peaks[:, 0])]
    assert np.allclose(peaks[:, :3], particles[:, :3], atol=0.06)
    assert np.allclose(peaks[:, 3], particles[:, 3], rtol=0.03)


def test_light_that_a_blur_draws_negative_is_no_misfit():
    table = tabulate([SpotModel.uniform(gaussian_spot(16, np.eye(2)).astype("f4"))] * 2, np.ones(2))
    images = noisy_images(np.random.default_rng(0))
    images.light[:] = 0
    spots = np.zeros((2, 1, rendering.SPOT_FIELDS), "f4")
    spots[..., :2], spots[..., LIGHT], spots[..., BLUR:] = 20, 1e4, [-0.9, 0, -0.9]
    sums = np.zeros((2, SHAPE[0], 3))
    rendering.draw_and_compare(spots, table.planes, images, 1, sums)
    assert images.model.min() < -1 and images.weighted_residual.max() == 0


@pytest.mark.parametrize(("side", "widest"), [(1000, 160), (300, 80)])
def test_only_a_large_box_s_margin_grows_past_its_lines_of_sight(fit, side, widest):
    size, before = np.array([side, side, 60]), np.array([[80, 80, 8]] * 2)
    places = np.random.default_rng(0).uniform([-80, -80, 0], np.add(size, [80, 80, 0]), (60_000, 3))
    lit = SimpleNamespace(
        rows=ParticleRows.at(places, np.ones(len(places)), 4),
        well_seen=lambda: np.ones(len(places), bool),
        optics=SimpleNamespace(margins=before, grid=SimpleNamespace(size=size)),
        imaging=fit.imaging,
        decoys=fit.decoys,
    )
    assert margins.wider(lit, 0.6)[0].tolist() == [widest, widest, 8]
