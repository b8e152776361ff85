import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from tests.particles.scenes import spots
from tomogui.images import background
from tomogui.images import spots as measuring
from tomogui.images.measure import measure_view, with_gains
from tomogui.images.settings import Overrides

SIZE = (300, 260)


def image(ppp=0.03, sigma=(0.7, 0.7), light=2000.0, noise=8.0, background=100.0):
    rng = np.random.default_rng(0)
    pixels = rng.uniform(-3, np.add(SIZE, 3), (round(ppp * 306 * 266), 2))
    return rng.normal(spots(pixels, light, sigma, SIZE) + background, noise), pixels


@pytest.mark.parametrize(
    ("ppp", "sigma"), [(0.002, (1.3, 1.3)), (0.03, (0.9, 0.6)), (0.12, (0.7, 0.7))]
)
def test_measures_background_noise_and_spots_at_any_density(ppp, sigma):
    glow = np.linspace(100, 220, SIZE[0])
    recorded, pixels = image(ppp, sigma, background=glow)
    view = measure_view(recorded.round().astype(np.uint16), Overrides())
    assert abs(np.mean(view.light - spots(pixels, 2000.0, sigma, SIZE))) < 4
    assert view.noise == pytest.approx(8, rel=0.2)
    assert view.sigma == pytest.approx(sigma, rel=0.08)
    assert view.brightness == pytest.approx(2000, rel=0.15)
    assert not view.saturated.any()


@pytest.mark.parametrize("scale", [1e-25, 1e-5, 1e25])
def test_the_scale_of_the_pixels_does_not_matter(scale):
    recorded = image()[0]
    plain, scaled = (measure_view(each, Overrides()) for each in (recorded, recorded * scale))
    assert scaled.sigma == pytest.approx(plain.sigma, rel=1e-3)
    assert scaled.brightness == pytest.approx(scale * plain.brightness, rel=1e-3, abs=0)


@pytest.mark.parametrize(
    "blank", [np.zeros((40, 50), "u1"), np.full((40, 50), 255, "u1"), image(0)[0]]
)
def test_a_blank_image_has_no_brightness(blank):
    assert measure_view(blank, Overrides()).brightness == 0


def test_clipped_pixels_are_saturated_and_long_runs_of_them_are_masked():
    recorded = np.clip(image(background=20, noise=2)[0], 0, 255).astype(np.uint8)
    recorded[:, 100] = 255
    view = measure_view(recorded, Overrides())
    assert view.masked[:, 98:103].all()
    assert not view.masked[:, :98].any()
    assert np.array_equal(view.saturated, (recorded == 255) & ~view.masked)


def test_pixels_that_are_no_numbers_are_masked():
    recorded = image()[0]
    recorded[5, 7], recorded[9, 9] = np.nan, np.inf
    view = measure_view(recorded, Overrides())
    assert np.argwhere(view.masked).tolist() == [[5, 7], [9, 9]]
    assert np.isfinite(view.light).all()


def test_gains_are_relative_and_overrides_win():
    given = Overrides(background=90, noise=3, spot_sigma=(1, 2), gain=5)
    recorded = image()[0]
    view = measure_view(recorded, given)
    assert (view.noise, view.sigma) == (3, (1, 2))
    assert np.allclose(view.light, recorded - 90, atol=1e-3)
    views = [measure_view(image(light=light)[0], Overrides()) for light in (1000, 4000)]
    assert [v.gain for v in with_gains(views, [Overrides()] * 2)] == pytest.approx([0.5, 2], 0.03)
    assert with_gains(views, [given] * 2)[0].gain == 5


def test_the_background_s_kernels_do_as_numpy_does():
    rng = np.random.default_rng(0)
    pixels, ground = rng.integers(0, 30, (2, 21, 37)).astype("f4")
    usable, padded = rng.random(pixels.shape) < 0.9, np.pad(pixels, 1, "reflect")
    pixels[3, 4] = 500
    ring = np.delete(sliding_window_view(padded, (3, 3)).reshape(21, 37, 9), 4, axis=2)
    level, roughness = np.empty((2, 21, 37), "f4")
    background._neighbourhood(padded, level, roughness)
    assert np.array_equal([level, roughness], [ring.mean(axis=2), np.ptp(ring, axis=2)])
    chosen, strips = np.empty_like(usable), np.ones((2, 3, 37), "f4")
    background._choose_flat(pixels, level, roughness, usable, 25.0, ground, 2.0, chosen, strips)
    plain = usable & (roughness <= 25) & (level <= ground + 2) & (pixels < 500)
    assert np.array_equal(chosen, plain)
    sums = [background.cell_sums(each) for each in (pixels * plain, 1.0 * plain)]
    assert np.array_equal(background.over_columns(strips, background.CELL), sums)


@pytest.mark.parametrize("shape", [(70, 131), (2, 3)])
def test_the_spots_kernel_does_as_numpy_does(shape):
    light = np.random.default_rng(0).integers(-4, 9, shape).astype("f4")
    is_spot, strips = np.empty(shape, bool), np.zeros((9, -(-shape[0] // 64), shape[1]), "f4")
    measuring._sum_strips(2 * light, 0.5, 3.1, is_spot, strips)
    around = sliding_window_view(np.pad(light, 1), (3, 3)).sum(axis=(2, 3))
    assert np.array_equal(is_spot, around > 7 * 3.1)
    products = [light * np.roll(light, lag, axis) for lag in (1, 2, 5) for axis in (1, 0)]
    plain = [1.0 * is_spot, light**0, light * (around > 2.5 * 3.1), *products]
    sums = [background.cell_sums(each, 64) for each in plain]
    assert np.array_equal(background.over_columns(strips, 64), sums)
