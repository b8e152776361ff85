"""Steady light goes, and tracers stay, however slow they are and however short the recording."""

import numpy as np
import pytest
from scipy import ndimage

from tests.image_model.recorded import (
    HEIGHT,
    NOISE,
    SIZE,
    hot_pixels,
    light_left,
    pattern,
    recording,
    stuck,
    wall,
)
from tomogui.image_model import slow_tracers, steady
from tomogui.image_model.filters import box_sums, dilated

FLICKER = np.random.default_rng(0).lognormal(0, 0.2, 16)
STRAY = {
    "wall": wall,
    "faint wall along the rows": lambda: wall((0, 60), (163, 60), HEIGHT / 4),
    "hot pixels": hot_pixels,
    "fixed pattern": pattern,
}
SPEEDS = {
    "at rest": 0.0,
    "creeping": 0.1,
    "slow": 0.7,
    "fast": 3.0,
    "boundary layer": lambda places: 3 * (places[:, 1] / SIZE[1]) ** 2,
    "jet in still water": lambda places: 3.0 * (places[:, 1] > 70),
}


def share_of(part, image):
    return np.vdot(image, part) / np.vdot(part, part)


@pytest.mark.parametrize(
    ("name", "frames", "speed"),
    [
        *((name, 16, 3) for name in STRAY),
        *(("wall", frames, speed) for frames in (2, 5) for speed in (0.1, 3)),
        ("faint wall along the rows", 5, 3),
        ("hot pixels", 3, 3),
    ],
)
def test_stray_light_goes(name, frames, speed):
    stray = STRAY[name]()
    made = recording(frames, speed, stray=lambda _: stray)
    left, per_frame = (share_of(stray, light - made.clean[1]) for light in light_left(made))
    assert abs(left) < 0.12 and per_frame > 0.8


def test_a_flickering_reflection_is_followed_from_frame_to_frame():
    stray = wall()
    made = recording(stray=lambda frame: stray * FLICKER[frame])
    for frame in (FLICKER.argmin(), FLICKER.argmax()):
        assert abs(share_of(stray, light_left(made, frame)[0] - made.clean[frame])) < 0.08


def test_a_shaken_reflection_is_followed_and_may_tell_its_shift():
    stray = wall(height=500) + wall((20, 130), (90, 10), 500)
    light = steady.measure_steady_light(recording(stray=lambda _: stray).images, None)
    moved = ndimage.shift(stray, (-0.2, 0.3))
    image = recording(1, stray=lambda _: moved, seed=1).images[0].astype("f4")
    found, shift = light.in_frame(image, image > 0)
    assert abs(share_of(moved - stray, found - moved)) < 0.25
    assert shift == (0, 0)  # Two short lines are too little to place particles by.
    grain = 3000 * np.maximum(ndimage.gaussian_filter(pattern(1), 1.5), 0)
    light = steady.measure_steady_light(recording(ppp=0.005, stray=lambda _: grain).images, None)
    image = ndimage.shift(grain, (-0.2, 0.3), mode="nearest").astype("f4")
    assert light.in_frame(image, image > -99)[1] == pytest.approx((0.3, -0.2), abs=0.07)


@pytest.mark.parametrize("speed", SPEEDS)
@pytest.mark.parametrize(("frames", "ppp"), [(2, 0.1), (3, 0.02), (5, 0.1), (16, 0.02)])
def test_tracers_keep_their_light(frames, ppp, speed):
    made = recording(frames, SPEEDS[speed], ppp)
    light, per_frame = light_left(made)
    assert abs(share_of(made.clean[1], per_frame - light)) < 0.012


def test_tracers_that_rest_while_others_pass_keep_their_light():
    resting = stuck()
    made = recording(stray=lambda _: resting)
    assert share_of(resting, light_left(made)[0] - made.clean[1]) > 0.95


def test_the_speckle_of_a_lit_surface_goes():
    grain = ndimage.gaussian_filter(np.random.default_rng(5).normal(size=SIZE[::-1]), 1.2)
    stray = HEIGHT / 2 * np.exp(0.5 * grain / grain.std())
    made = recording(stray=lambda _: stray)
    left = light_left(made)[0] - made.clean[1]
    assert abs(share_of(stray - stray.mean(), left)) < 0.12


def test_a_clean_recording_is_left_alone_without_the_full_measurement(monkeypatch):
    monkeypatch.delattr(steady, "_lowest")
    assert steady.measure_steady_light(recording(speed=5).images, None) is None


def test_one_hot_pixel_is_not_clean():
    hot = hot_pixels(1)
    images = recording(speed=5, stray=lambda _: hot).images
    light = steady.measure_steady_light(images, None).in_frame(images[0], hot >= 0)[0]
    assert light.argmax() == hot.argmax() and light.max() == pytest.approx(hot.max(), rel=0.1)


def test_hot_pixels_do_not_flicker_with_a_wall():
    line, hot = wall(), hot_pixels(150)
    made = recording(5, stray=lambda frame: line * FLICKER[frame + 8] + hot)
    left = (light_left(made, 4)[0] - made.clean[4])[(hot > 0) & (line < 1)]
    assert np.percentile(np.abs(left), 80) < 80


def test_a_hot_pixel_does_not_lift_the_background_around_it():
    made = recording(2, stray=lambda _: 10 * hot_pixels())
    assert np.percentile(light_left(made)[1] - made.clean[1], 5) > -3.5 * NOISE


def test_copies_and_frames_without_light_do_not_count():
    stray = wall()
    made = recording(6, stray=lambda _: stray)
    assert steady.measure_steady_light([made.images[0]] * 5, None) is None
    made.images[3] = np.random.default_rng(0).normal(100, NOISE, stray.shape).astype(np.uint16)
    assert abs(share_of(stray, light_left(made)[0] - made.clean[1])) < 0.1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(1, 1), (3, 40), (16, 16), (17, 33), (40, 2)])
@pytest.mark.parametrize("frames", [0, 1, 2, 3, 9])
def test_odd_images_give_finite_light_or_none(shape, frames):
    rng = np.random.default_rng(frames)
    texture, masked = rng.exponential(20, shape) ** 2, rng.random(shape) < 0.3
    images = rng.normal(texture, 3, (frames, *shape))
    images[:, 0, 0], images[::2, -1, -1] = np.nan, np.inf
    for own in (images, np.zeros_like(images, np.uint8)):
        if light := steady.measure_steady_light(list(own), masked):
            image = np.nan_to_num(own[0], posinf=0).astype("f4")
            assert np.isfinite(light.in_frame(image, ~masked)[0]).all()
            assert (light.variance >= 0).all()


def test_the_lowest_mean_is_that_of_the_values_near_the_minimum():
    rng = np.random.default_rng(0)
    frames = rng.normal(20, 3, (7, 9, 21)) + (rng.random((7, 9, 21)) < 0.3) * 200
    shifts, found = rng.integers(-30, 30, (7, 2)), np.empty((3, 9, 21), "f4")
    steady._lowest_mean(frames.astype("f4"), shifts, 3.0, found)
    moved = np.array([np.roll(f, -by, (1, 0)) for f, by in zip(frames, shifts, strict=True)])
    mean = moved.min(axis=0)
    for reach in (4, 2.5, 2.5):
        gaps = np.ma.masked_greater(moved - mean, reach * (3 + 0.08 * abs(mean)))
        mean = mean + gaps.mean(axis=0).data
    variance = (gaps**2).sum(axis=0) / np.maximum(gaps.count(axis=0) - 1, 1)
    assert np.allclose(found, [mean, variance, gaps.count(axis=0)], atol=1e-3)


def test_peaks_are_classed_by_their_upper_half():
    image = (recording(1, ppp=0.1).clean[0] + wall() + 3 * hot_pixels()).astype("f4")[:70, :90]
    kinds = slow_tracers.classify_peaks(image.copy(), 30 / 4)
    plain, padded = np.zeros_like(kinds), np.pad(image, 5)
    peaks = np.argwhere(((image == ndimage.maximum_filter(image, 3)) & (image > 30))[1:-1, 1:-1])
    for y, x in peaks + 1:
        patch = padded[y : y + 11, x : x + 11]
        labels = ndimage.label(patch > image[y, x] / 2, np.ones((3, 3)))[0]
        own = labels == labels[5, 5]
        if patch[[4, 6, 5, 5], [5, 5, 4, 6]].mean() < 0.1 * image[y, x]:
            plain[y, x] = slow_tracers.HOT_PIXEL
        elif own.sum() == own[1:-1, 1:-1].sum():
            plain[y, x] = slow_tracers.SPOT
    assert np.array_equal(kinds, plain) and set(kinds[*(peaks + 1).T]) == {0, 1, 2}


def test_lines_are_the_union_of_openings():
    is_lit = recording(1, ppp=0.05).clean[0] + wall() > 150
    plain, along = np.zeros_like(is_lit), np.arange(-12, 13)
    for turn in np.pi * np.arange(24) / 24:
        line = np.zeros((25, 25), bool)
        line[*(12 + np.outer([np.sin(turn), np.cos(turn)], along).round().astype(int))] = True
        plain |= ndimage.binary_opening(is_lit, line)
    assert np.array_equal(slow_tracers.on_lines(is_lit), plain) and 500 < plain.sum() < 2000


def test_filters_agree_with_scipy():
    image = np.random.default_rng(0).random((9, 14))
    assert np.allclose(box_sums(image, 5), 25 * ndimage.uniform_filter(image, 5, mode="nearest"))
    assert np.array_equal(dilated(image > 0.97, 2), ndimage.maximum_filter(image > 0.97, 5))
