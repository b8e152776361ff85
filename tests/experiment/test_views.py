import numpy as np
import pytest
import tifffile

from tests.recordings import record, spotted
from tomogui import TomoguiError, load_experiment
from tomogui.experiment.views import background_frames, frames_used, load_views
from tomogui.images.measure import measure_view
from tomogui.images.normalisation import normalise_intensity
from tomogui.images.settings import ImageSettings, Overrides


def with_reflection(folder, glare, top=""):
    """Nine frames of moving spots, and a steady one whose brightness `glare(frame)` gives."""
    path = record(folder, [], top=top)
    for camera, frame in np.ndindex(3, 9):
        noise = np.random.default_rng([camera, frame]).normal(100, 2, (48, 64))
        image = noise + spotted(15, frame) + spotted(1, 99, height=glare(frame))
        tifffile.imwrite(folder / f"cam{camera + 1}/{frame}.tif", image.round().astype(np.uint16))
    return load_experiment(path)


def stray_light(experiment, frame, **images):
    light = load_views(experiment.with_settings(images=images), frame)[0].light
    return np.abs(light - spotted(15, frame)).max()


def test_the_minimum_removes_a_steady_reflection_and_keeps_the_particles(tmp_path):
    experiment = with_reflection(tmp_path, lambda frame: 900)
    assert stray_light(experiment, 4, background="per-frame") > 600
    assert stray_light(experiment, 4) > 600  # One camera cannot tell it from a tracer at rest.
    assert stray_light(experiment, 4, background="minimum") < 12
    with_reflection(tmp_path, lambda frame: 300)  # recorded again, under the same names
    assert stray_light(experiment, 4, background="minimum") < 12
    (tmp_path / "cam1/7.tif").write_bytes(b"damaged")
    assert stray_light(experiment, 3, background="sliding-minimum", window=9) < 12


def test_the_sliding_minimum_follows_a_reflection_that_changes(tmp_path):
    experiment = with_reflection(tmp_path, lambda frame: 900 * (frame > 2))
    assert stray_light(experiment, 7, background="minimum") > 600
    assert stray_light(experiment, 7, background="sliding-minimum", window=5) < 12
    sliding = experiment.with_settings(images={"background": "sliding-minimum", "window": 5})
    assert [frames_used(sliding, 0), frames_used(sliding, 4)] == [[0, 1, 2, 3, 4], [2, 3, 4, 5, 6]]


def test_each_exposure_of_a_double_frame_has_its_own_background():
    minimum = ImageSettings(background="minimum")
    assert background_frames(minimum, 3, 8, True) == [1, 3, 5, 7]
    spread = background_frames(minimum, 3, 100_000, False)
    assert (len(spread), spread[0], spread[-1]) == (100, 0, 99_999)
    with pytest.raises(TomoguiError, match="single frame"):
        background_frames(minimum, 0, 1, False)


def test_masks_and_overrides_reach_the_view(tmp_path):
    each = "noise = 7\ngain = 2\nexclude = [[[-1, -1], [9.5, -1], [9.5, 99], [-1, 99]]]"
    view = load_views(load_experiment(record(tmp_path, each=each)), 0)[1]
    assert (view.noise, view.gain, view.masked.sum()) == (7, 2, 480)
    assert not view.light[:, :10].any() and view.light[:, 10].any()


def test_evening_out_makes_particles_equally_bright_across_the_image():
    clean = spotted(900, size=(300, 200))
    image = clean * np.geomspace(0.4, 1.6, 300) + np.random.default_rng(0).normal(
        50, 2, clean.shape
    )
    view = measure_view(image, Overrides())

    def contrast(light):
        return (
            light[:, -60:].sum()
            / clean[:, -60:].sum()
            / (light[:, :60].sum() / clean[:, :60].sum())
        )

    assert contrast(view.light) > 2.8
    assert contrast(normalise_intensity(view).light) == pytest.approx(1, abs=0.15)
    assert normalise_intensity(view).noise > 1.4 * view.noise
    blank = measure_view(np.zeros((20, 20)), Overrides())
    assert normalise_intensity(blank) is blank
