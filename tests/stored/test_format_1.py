"""Files of format 1 open, whole, for ever. Never write them anew: add a folder."""

import json
import shutil
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest

import tomogui
from tomogui.formats.calibration.native import MODELS
from tomogui.formats.optical_files import load_optical_data, load_optical_result
from tomogui.formats.optics_file import read_optics_file
from tomogui.formats.settings_file import load_settings
from tomogui.synthetic.settings import SceneSettings
from tomogui.workflows.studies import trials as study_trials
from tomogui.workflows.studies.settings import StudySettings

STORED = Path(__file__).parent / "format_1"
POINT = [0.7, -0.4, 0.3]
PIXELS = {
    "corrected": [34.0365972, 34.1008406],
    "openptv_wall": [27.6288872, 53.1091175],
    "pinhole": [38.5222164, 27.3840868],
    "pinhole_wall": [44.7473826, 27.9159891],
    "polynomial": [38.6705, 27.7],
    "tsai": [25.4471554, 30.5009654],
}
READERS = {
    "frame_000000.h5": tomogui.load_result,
    "tracked_frame.h5": tomogui.load_result,
    "velocity_000000.h5": tomogui.load_velocity,
    "mean.h5": tomogui.load_velocity,
    "optics.h5": read_optics_file,
    "optical_data.h5": load_optical_data,
    "optical_result.h5": load_optical_result,
    "scene/experiment.toml": tomogui.load_experiment,
    "scene/scene.toml": lambda path: load_settings(path, SceneSettings),
    "study.toml": lambda path: load_settings(path, StudySettings),
    "cameras/pinhole.toml": tomogui.load_camera,
    "trial.json": study_trials._read,
}


def part(holder, name):
    return holder[name] if isinstance(holder, dict) else getattr(holder, name)


def assert_holds(loaded, stored):
    """Every stored value is in what was loaded, which may have more."""
    if isinstance(stored, dict):
        for name, value in stored.items():
            assert_holds(part(loaded, name), value)
    elif isinstance(stored, list) and stored and isinstance(stored[0], dict):
        for each, value in zip(loaded, stored, strict=True):
            assert_holds(each, value)
    else:
        np.testing.assert_array_equal(loaded, stored)


def contents(name):
    """The datasets and attributes of an HDF5 file, read without tomogui."""

    def tree(group):
        return {k: tree(v) if isinstance(v, h5py.Group) else v[()] for k, v in group.items()}

    with h5py.File(STORED / name) as file:
        attributes = {
            key: json.loads(value)
            if isinstance(value, str) and value.startswith(("[", "{"))
            else value
            for key, value in file.attrs.items()
            if key not in ("format", "kind", "version", "origin")
        }
        return tree(file) | attributes


def tables(name):
    stored = tomllib.loads((STORED / name).read_text(encoding="utf-8"))
    assert stored.pop("format") == 1
    return stored


@pytest.mark.parametrize("name", PIXELS)
def test_a_camera_projects_as_it_did(name):
    camera = tomogui.load_camera(STORED / "cameras" / f"{name}.toml")
    assert camera.project(POINT) == pytest.approx(PIXELS[name], abs=1e-6)
    assert list(camera.size) == tables(f"cameras/{name}.toml")["size"]


def test_every_model_has_a_stored_camera():
    files = STORED.parent.glob("**/cameras*/*.toml")
    assert {tomllib.loads(file.read_text())["model"] for file in files} == set(MODELS)


def test_the_models_of_release_0_3_project_as_they_did():
    for name, pixel in {"planes": [44.2, 28], "reframed": [16.16, 7.95]}.items():
        camera = tomogui.load_camera(STORED.parent / "cameras_0_3" / f"{name}.toml")
        assert camera.project(POINT) == pytest.approx(pixel)


def test_an_experiment_opens_with_its_cameras_images_and_truth():
    experiment = tomogui.load_experiment(STORED / "scene/experiment.toml")
    assert_holds(experiment.settings, tables("scene/experiment.toml"))
    truth = experiment.read_truth(0)
    for camera, image in zip(experiment.cameras, experiment.read_frame(0), strict=True):
        columns, rows = camera.project(truth[:, :3]).round().astype(int).T
        assert image[rows, columns].min() > 2 * np.median(image)


@pytest.mark.parametrize("name", ["scene/scene.toml", "study.toml"])
def test_settings_open_whole(name):
    assert_holds(READERS[name](STORED / name), tables(name))


def test_a_trial_opens_whole():
    stored = json.loads((STORED / "trial.json").read_text())
    outcome = READERS["trial.json"](STORED / "trial.json")
    assert_holds(outcome, {name: stored[name] for name in ("scores", "history")})


def test_a_frame_opens_whole():
    result, stored = tomogui.load_result(STORED / "frame_000000.h5"), contents("frame_000000.h5")
    assert_holds(result.sparse, stored.pop("volume"))
    assert_holds(result, stored)
    assert result.volume().shape == (12, 24, 28)
    assert result.volume().sum() == pytest.approx(75633.0, rel=1e-4)


def test_a_tracked_frame_opens_whole(tmp_path):
    result, stored = tomogui.load_result(STORED / "tracked_frame.h5"), contents("tracked_frame.h5")
    assert {"track", "velocity", "velocity_uncertainty", "time"} <= stored.keys()
    assert_holds(result.sparse, stored.pop("volume"))
    assert_holds(result, stored)
    shutil.copy(STORED / "tracked_frame.h5", tmp_path / "frame_000001.h5")
    tracks, order = tomogui.load_tracks(tmp_path), np.argsort(stored["track"])
    for name in ("track", "velocity", "acceleration", "uncertainty"):
        np.testing.assert_array_equal(tracks[name], stored[name][order])


@pytest.mark.parametrize("name", ["velocity_000000.h5", "mean.h5"])
def test_a_velocity_field_opens_whole(name):
    field = tomogui.load_velocity(STORED / name)
    stored = contents(name)
    if "uncertainty" in stored:  # It was the vector's, and is now a component's.
        stored["uncertainty"] = stored["uncertainty"] / np.sqrt(3)
    assert_holds({**vars(field), **field.statistics, "warnings": field.warnings}, stored)


def test_optics_open_whole():
    learnt, stored = read_optics_file(STORED / "optics.h5"), contents("optics.h5")
    assert learnt.origin["settings"] == stored.pop("settings")
    assert_holds(learnt, {name: stored.pop(name) for name in ("sample", "cameras")})
    for camera, spot in enumerate(learnt.optics.spots):
        guess = learnt.optics.guesses[camera]
        own = {"spot": spot.coefficients, "axes": spot.axes, **guess._asdict()}
        assert_holds(own, stored.pop(f"camera_{camera + 1}"))
    assert_holds(learnt.optics, stored)
    spot = learnt.optics.spot_at(0, (0, 0, 0))
    assert spot.sum() == pytest.approx(1, abs=0.01) and spot[7, 7] == pytest.approx(0.27, abs=0.03)


def test_optical_data_open_whole():
    stored = contents("optical_data.h5")
    stored["model"] = stored.pop("settings")["model"]
    assert_holds(load_optical_data(STORED / "optical_data.h5"), stored)


def test_an_optical_result_opens_whole():
    assert_holds(load_optical_result(STORED / "optical_result.h5"), contents("optical_result.h5"))


@pytest.mark.parametrize("name", READERS)
def test_a_newer_format_is_refused_by_name(name, tmp_path):
    path = Path(shutil.copy(STORED / name, tmp_path))
    if path.suffix == ".h5":
        with h5py.File(path, "r+") as file:
            file.attrs["format"] = 99
    else:
        text = path.read_text().replace("format = 1", "format = 99")
        path.write_text(text.replace('"format": 1', '"format": 99'))
    with pytest.raises(tomogui.TomoguiError, match=rf"{path.name}.*[Uu]pdate"):
        READERS[name](path)
