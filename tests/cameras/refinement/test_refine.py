from dataclasses import dataclass

import numpy as np
import pytest

from tests.cameras.knocks import knocked, true_disagreement
from tomogui.cameras.base import Camera
from tomogui.cameras.corrected import ORDERS, CorrectedCamera, smooth_terms
from tomogui.cameras.geometry import triangulate
from tomogui.cameras.pinhole import PinholeCamera
from tomogui.cameras.refinement.refine import correct_cameras, touch_up
from tomogui.cameras.rigs import Rig, lay_out
from tomogui.core.errors import TomoguiError
from tomogui.core.grid import Grid
from tomogui.core.jobs import finish

GRID = Grid(x=(-7, 7), y=(-6, 6), z=(-2, 2), voxel=0.05)


def peaks_of(cameras, seed=0):
    """One frame, in which each camera misses a tenth of the particles."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(GRID.low, GRID.high, (700, 3))
    noisy = (camera.project(points) + rng.normal(0, 0.05, (700, 2)) for camera in cameras)
    return [rng.permutation(pixels)[:630] for pixels in noisy]


def corrected(cameras, true):
    return finish(correct_cameras(cameras, [peaks_of(true, seed) for seed in (0, 1)], GRID))


def around(angles):
    places = [400 * np.array([np.sin(a), 0.02, np.cos(a)]) for a in np.radians(angles)]
    return [PinholeCamera.looking_at(place, (0, 0, 0), 8000, (340, 300)) for place in places]


@pytest.mark.parametrize(
    "true",
    [
        lay_out(Rig(), GRID),
        lay_out(Rig(cameras=2), GRID),
        lay_out(Rig(cameras=3, layout="line"), GRID),
        lay_out(Rig(cameras=5), GRID),
        around([-30, 30, 150, 210]),
    ],
    ids=["square", "two", "line", "five", "opposite"],
)
def test_six_pixels_are_corrected_and_reported(true):
    cameras = knocked(true, 6)
    correction = corrected(cameras, true)
    assert true_disagreement(correction.cameras, true, GRID) < 0.04
    assert correction.before.worst == pytest.approx(true_disagreement(cameras, true, GRID), rel=0.1)
    assert correction.after.worst < 0.05


@dataclass
class BehindGlass(Camera):
    inner: Camera
    size = None

    def _project(self, points):
        x, y, z = (points / GRID.high).T
        return self.inner.project(points) + np.c_[1.5 * x**3 + x * z, y * x - 0.8 * y**2]


def test_a_distortion_that_the_model_lacks_is_followed():
    cameras = lay_out(Rig(), GRID)
    true = [*cameras[:3], BehindGlass(cameras[3])]
    assert true_disagreement(cameras, true, GRID) > 0.4
    assert true_disagreement(corrected(cameras, true).cameras, true, GRID) < 0.04


def test_good_cameras_stay_and_refining_again_does_not_nest():
    true = lay_out(Rig(), GRID)
    cameras = corrected(corrected(true, true).cameras, true).cameras
    assert [camera.base for camera in cameras] == true
    pixels = np.stack([camera.project(GRID.corners()) for camera in true], axis=1)
    moved = triangulate(cameras, pixels, GRID.corners())[0] - GRID.corners()
    assert np.abs(moved).max() < 0.1 * GRID.voxel


def test_a_camera_that_shows_another_instant_is_named():
    cameras = lay_out(Rig(), GRID)
    peaks = peaks_of(cameras)
    peaks[2] = peaks_of(cameras, seed=1)[2]
    with pytest.raises(TomoguiError, match="Camera 3 shares no particles"):
        finish(correct_cameras(cameras, [peaks], GRID))


def test_a_box_that_no_camera_sees_is_refused():
    cameras = lay_out(Rig(), GRID)
    with pytest.raises(TomoguiError, match="box holds the particles"):
        finish(correct_cameras(cameras, [peaks_of(cameras)], GRID.replace(z=(2000, 2004))))


def test_a_corrected_camera_adds_its_terms():
    rng, base = np.random.default_rng(0), lay_out(Rig(), GRID)[0]
    box, shift = np.array([GRID.low, GRID.high]), rng.normal(size=(len(ORDERS), 2))
    points = rng.uniform(-8, 8, (5000, 3))
    pixels = CorrectedCamera(base, np.eye(3), np.zeros(3), box, shift).project(points)
    assert np.allclose(pixels, base.project(points) + smooth_terms(points, box) @ shift)


DEEP = Grid(x=(-17, 17), y=(-12, 12), z=(-12, 12), voxel=0.05)


def sparse_peaks(cameras, count, noise, rng, grid=DEEP):
    """One frame, in which each camera lacks a fifth of the particles and has as many false."""
    points, frame = rng.uniform(grid.low, grid.high, (count, 3)), []
    for camera in cameras:
        pixels = camera.project(points) + rng.normal(0, noise, (count, 2))
        false = rng.random(count) < 0.2
        pixels[false] = rng.uniform(0, camera.size, (false.sum(), 2))
        frame.append(rng.permutation(pixels))
    return frame


@pytest.mark.parametrize(("count", "pixels"), [(750, 1), (200, 2), (500, 12)])
def test_one_sparse_frame_is_enough(count, pixels):
    true = lay_out(Rig(), DEEP)
    frame = sparse_peaks(true, count, 0.1, np.random.default_rng(0))
    correction = finish(correct_cameras(knocked(true, pixels), [frame], DEEP))
    assert true_disagreement(correction.cameras, true, DEEP) < 0.07


def test_a_correction_from_a_thin_sheet_among_noise_holds_in_the_whole_box():
    cameras, rng = lay_out(Rig(), DEEP), np.random.default_rng(0)
    true = [*cameras[:3], Bowed(cameras[3])]
    points = rng.uniform(DEEP.low, DEEP.high, (1500, 3)) * (1, 1, 0.1) + (0, 0, 6)
    frame = [
        np.vstack([
            own.project(points) + rng.normal(0, 0.25, (1500, 2)),
            rng.uniform(0, camera.size, (9000, 2)),
        ])
        for own, camera in zip(true, cameras, strict=True)
    ]  # fmt: skip
    correction = finish(correct_cameras(knocked(cameras, 2), [frame], DEEP))
    assert true_disagreement(correction.cameras, true, DEEP.replace(z=(5, 7))) < 0.07
    assert true_disagreement(correction.cameras, true, DEEP) < 0.5


@dataclass
class Bowed(Camera):
    inner: Camera
    size = None

    def _project(self, points):
        pixels = self.inner.project(points)
        return pixels + (pixels[:, ::-1] / 500 - 1) ** 2


def test_one_round_serves_only_cameras_that_nearly_agree():
    true = lay_out(Rig(), GRID)
    frames = [peaks_of(true, seed) for seed in range(4)]
    correction = finish(touch_up(knocked(true, 0.15), frames, GRID))
    assert true_disagreement(correction.cameras, true, GRID) < 0.02
    assert finish(touch_up(knocked(true, 0.8), frames, GRID)) is None
    assert finish(touch_up(true, frames[:1], GRID)) is None
    # An earlier correction is replaced by one as good.
    refined = corrected(knocked(true, 6), true).cameras
    assert true_disagreement(finish(touch_up(refined, frames, GRID)).cameras, true, GRID) < 0.04


def test_chance_matches_do_not_pass_for_agreement():
    cameras, rng = lay_out(Rig(), GRID), np.random.default_rng(0)
    frames = [[rng.uniform(0, each.size, (6000, 2)) for each in cameras] for _ in range(2)]
    assert finish(touch_up(cameras, frames, GRID)) is None
