import numpy as np
import pytest

import tomogui
from tomogui.experiment.views import load_views
from tomogui.workflows.reconstruction import cropping


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wide") / "scene"
    return tomogui.synthesize(folder, size=(260, 260, 20), ppp=0.004, frames=1)


@pytest.fixture
def _small_sensors_too(monkeypatch):
    monkeypatch.setattr(cropping, "_WORTH_IT", 1000)
    monkeypatch.setattr(cropping, "_NEAR", 10)
    monkeypatch.setattr(cropping, "_FAR", 30)
    cropping._crop.cache_clear()
    yield
    cropping._crop.cache_clear()


def part_of(scene):
    return scene.with_settings(volume=scene.grid.replace(x=(-1, 3), y=(-3, 0)), truth=None)


@pytest.mark.usefixtures("_small_sensors_too")
def test_light_around_the_box_stays_in_sight(scene):
    part, views = part_of(scene), load_views(scene, 0)
    wide = cropping.Crop.around(part.grid, part.cameras, views)
    for view in views:
        view.light[:] = 0
    near = cropping.Crop.around(part.grid, part.cameras, views)
    for camera, *others in zip(part.cameras, wide.cameras, near.cameras, strict=True):
        assert camera.size > others[0].size > others[1].size
        pixels = others[1].project(part.grid.corners())
        assert ((pixels > 0) & (pixels < others[1].size)).all()


def test_a_cropped_frame_gives_the_same_particles_and_whole_images(scene, request):
    whole = tomogui.reconstruct(part_of(scene))
    request.getfixturevalue("_small_sensors_too")
    cropped = tomogui.reconstruct(part_of(scene))
    apart = np.linalg.norm(whole.particles[:, None, :3] - cropped.particles[:, :3], axis=2)
    assert len(whole.particles) == len(cropped.particles) > 10
    assert apart.min(axis=1).max() < 0.2 * scene.grid.voxel
    for drawn, recorded in zip(cropped.reprojected, cropped.recorded, strict=True):
        assert not drawn[:, :30].any()
        assert np.corrcoef(drawn[drawn > 0], recorded[drawn > 0])[0, 1] > 0.9
