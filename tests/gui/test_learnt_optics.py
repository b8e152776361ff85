"""The verdict, the spots, the residual of a stored frame, and the light."""

import numpy as np
import pytest

import tomogui


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    made = tomogui.synthesize(tmp_path_factory.mktemp("scene"), size=(80, 64, 24), ppp=0.02)
    tomogui.reconstruct_batch(made, made.folder / "frames")
    return made


def test_a_stored_frame_shows_its_verdict_and_each_cameras_spots(window, user, scene):
    window.open(scene.folder / "frames")
    user.settle()
    results = window.pages["reconstruct"].results
    assert results.summary.verdict.text().startswith("Good")
    results.tabs.setCurrentWidget(results.spots)
    user.settle()
    image, optics = results.spots.figure.image, results.current.result.optics
    spot = optics.spot_at(2, [0, 0, 0.45 * np.ptp(scene.grid.z)], 4)
    side = len(spot)
    assert image.shape == (4 * side, 7 * side)
    assert image[2 * side + 1 : 3 * side, -side + 1 :] == pytest.approx(spot[1:, 1:])


def test_the_residual_of_a_stored_frame_is_little_more_than_noise(open_page, user, scene):
    page, spreads = open_page("browse", scene), []
    page.document.take_frames(scene.folder / "frames")
    for kind in ("Without background", "Residual"):
        user.choose(page.kind, kind)
        user.settle()
        spreads.append(page.views[0].image.std())
    assert spreads[1] < 0.4 * spreads[0]


def test_the_suggested_box_follows_the_light(open_page, user, scene):
    page = open_page("cameras", scene)
    page.document.set("volume.z", [-2.5, 2.5])
    user.settle()
    page.scroller.ensureWidgetVisible(page.follow)
    user.click(page.follow)
    user.settle()
    particles = page.light.plot.series[0]
    assert abs(particles.x[particles.y.argmax()]) < scene.grid.z[1]
    user.click(page.light.use)
    user.settle()
    assert page.document.experiment.grid.z == pytest.approx(scene.grid.z, abs=0.2)
