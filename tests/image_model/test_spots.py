"""The spot's spline, its table, its first guess and its learning, against plain numpy."""

import numpy as np
import pytest

from tests.image_model import plain
from tests.particles.scenes import SIZE, spots, tilted, views_of
from tomogui.image_model import fields, spot_learning, table
from tomogui.image_model.autocorrelation import SpotGuess, guess_spot
from tomogui.image_model.spline import cropped, gaussian_spot, spot_image
from tomogui.image_model.spots import SpotModel

BOX = (100, 80, 50)
TILTED = np.array([[0.785, 0.425], [0.425, 0.785]]) + np.eye(2) / 12
"""The covariance of `tilted` spots in their pixels."""


def test_a_gaussian_spline_is_the_gaussian_that_pixels_integrate():
    spline = gaussian_spot(16, TILTED)
    wanted = tilted(np.array([[7.3, 6.6]]), np.ones(1))[:15, :15]
    assert np.abs(spot_image(spline, 0.3, -0.4) - wanted).max() < 0.02 * wanted.max()
    assert np.allclose(spot_image(spline, 0.3, -0.4), plain.spot(spline, (7.3, 6.6), (15, 15)))


def test_properties_are_the_information_height_and_energy_of_a_gaussian():
    own = table.properties_of(gaussian_spot(16, TILTED)[None])[0]
    area = 2 * np.pi * np.sqrt(np.linalg.det(TILTED))
    assert own[:3] == pytest.approx(np.linalg.inv(TILTED).ravel()[[0, 1, 3]], rel=0.1)
    assert own[3:6] == pytest.approx(TILTED.ravel()[[0, 1, 3]], rel=0.1)
    assert own[6:] == pytest.approx([1 / area, 1 / (2 * area)], rel=0.05)


def test_the_table_holds_each_place_s_spot_at_the_nearest_node():
    models = [SpotModel.uniform(gaussian_spot(16, TILTED)), plain.varying_model(BOX)]
    made = table.tabulate(models, np.array([300, 300]))
    assert made.node_counts[0].tolist() == [1, 1, 1, 0]
    assert (made.node_counts[1, :3] > 1).tolist() == [True, True, False]
    for position in np.random.default_rng(0).uniform(0, BOX, (20, 3)):
        for camera, model in enumerate(models):
            *counts, first = made.node_counts[camera]
            cell = (made.node_maps[..., camera] @ np.r_[position, 1]).astype(int)
            planes = made.planes[first + np.ravel_multi_index(cell, counts)]
            planes = np.concatenate(planes, axis=2).swapaxes(0, 1)
            wanted = cropped(model.at(position[None])[0], made.rows, planes.shape[2])
            for knot, plane in enumerate(planes):
                own = wanted[:, knot::3][:, : plane.shape[1]]
                assert np.linalg.norm(plane - own) < 0.04 * np.linalg.norm(own)


def test_the_window_grows_with_the_spot_and_with_the_signal():
    def rows(variance, signal_to_noise):
        model = SpotModel.uniform(gaussian_spot(16, variance * np.eye(2)))
        return table.tabulate([model], np.array([signal_to_noise])).rows

    assert rows(0.5, 3000) < rows(3, 3000) > rows(3, 30)


def test_fields_are_added_on_nodes_and_go_on_linearly_beyond_the_box():
    rng = np.random.default_rng(0)
    coefficients, nodes = rng.normal(size=(10, 16)), rng.normal(size=(3, 4, 5, 16))
    corner, steps = np.array([-1.3, -0.4, -1.1]), np.array([0.9, 0.8, 0.6])
    places = corner + steps * np.indices((3, 4, 5)).reshape(3, -1).T[:, [1, 0, 2]]
    terms = plain.quadratic(places)
    assert np.allclose(fields.quadratic_terms(places + 1, (1, 1, 1)), terms)
    terms[:, 1:4] = places
    assert np.allclose(fields.quadratic_terms(places + 1, (1, 1, 1), True), terms)
    found = nodes.astype("f4")
    fields.add_on_nodes(found, *(each.astype("f4") for each in (corner, steps, coefficients)))
    assert np.allclose(found, nodes + (terms @ coefficients).reshape(nodes.shape), atol=1e-4)


def test_a_field_follows_many_particles_and_not_few():
    rng = np.random.default_rng(0)
    terms, true = plain.quadratic(rng.uniform(-1, 1, (20_000, 3))), rng.normal(size=(2, 10, 3))
    weights = (np.arange(20_000) < np.array([[20_000], [8], [4]])).astype(float)
    found = fields.regress(terms, (terms @ true).mT, weights)
    assert np.allclose(found[..., 0], true[..., 0], atol=0.06)
    assert np.abs(found[:, 4:, 1]).max() < 0.2 * np.abs(true[:, 4:, 1]).max()
    assert not found[..., 2].any()


@pytest.mark.parametrize("is_pair", [False, True])
def test_the_autocorrelation_tells_a_tilt_and_a_pair(is_pair):
    rng, half = np.random.default_rng(0), np.array([1.5, -1.0])
    pixels, light = rng.uniform(0, SIZE, (500, 2)), np.full(500, 2000)
    pair = spots(pixels + half, light / 2) + spots(pixels - half, light / 2)
    guess = guess_spot(views_of([rng.normal(pair if is_pair else tilted(pixels, light), 6)])[0])
    wanted = np.eye(2) * (0.49 + 1 / 12) if is_pair else TILTED
    assert np.allclose(guess.covariance, wanted, atol=0.12)
    assert np.allclose(
        guess.separation * np.sign(guess.separation[0]), 2 * half * is_pair, atol=0.2
    )


def test_windows_are_spread_onto_the_knots():
    rng = np.random.default_rng(0)
    pixels, light = rng.uniform(9, 30, (6, 2)).astype("f4"), rng.uniform(1, 2, 6).astype("f4")
    factors, images = rng.normal(size=(6, 3)).astype("f4"), rng.random((2, 40, 44)).astype("f4")
    sums, influence = np.zeros((4, 50 * 50), "f4"), np.empty(6, "f4")
    spot_learning._sum_windows(pixels, light, factors, *images, sums, influence)
    spread = np.zeros((6, 2, 50 * 50))
    for own, (u, v) in zip(spread, pixels, strict=True):
        window = images[:, int(v) - 7 : int(v) + 9, int(u) - 7 : int(u) + 9]
        gaps, weights = window.sum(axis=(1, 2)) - window[:, 1:-1, 1:-1].sum(axis=(1, 2))
        own[:] = (plain.basis(40, v, 50).T @ images @ plain.basis(44, u, 50)).reshape(2, -1)
        own[0] -= gaps / weights * own[1]
    assert np.allclose(sums[:3], factors.T @ spread[:, 0], atol=1e-4)
    assert np.allclose(sums[3], factors[:, 0] * light @ spread[:, 1], atol=1e-4)
    assert np.allclose(influence, factors[:, 0] * light * images[1][*pixels.astype(int).T[::-1]])


def test_a_learner_finds_a_tilted_spot_from_a_round_one():
    rng = np.random.default_rng(0)
    pixels = rng.uniform(10, np.subtract(SIZE, 10), (50, 2)).astype("f4")
    ones = np.ones(50, "f4")
    image = rng.normal(tilted(pixels, ones), 1e-3)
    guess = SpotGuess(0.7 * np.eye(2), np.zeros(2))
    learner = spot_learning.SpotLearner(guess, SpotModel.uniform(guess.coefficients(16)))
    samples = spot_learning.SpotSamples(
        rng.uniform(0, 50, (50, 3)).astype("f4"), pixels, ones, ones
    )
    true, errors = spot_image(gaussian_spot(16, TILTED)), []
    for _ in range(5):
        now = learner.model.at(np.zeros((1, 3)))[0]
        errors.append(np.linalg.norm(spot_image(now) - true) / np.linalg.norm(true))
        residual = image - sum(plain.spot(now, place, image.shape) for place in pixels)
        learner.update(samples, residual.astype("f4"), np.ones(image.shape, "f4"))
    assert errors[0] > 0.25 and errors[-1] < 0.07
