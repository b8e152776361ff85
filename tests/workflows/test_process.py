import shutil
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
import tifffile
from PIL import Image

import tomogui
from tests.cameras.knocks import knocked_scene, true_disagreement
from tests.tracking.scenes import record
from tomogui.batch.series import RunSettings
from tomogui.core.findings import FindingKind
from tomogui.core.jobs import finish
from tomogui.experiment.memory import fingerprint, load_records
from tomogui.workflows.calibration import self_calibration
from tomogui.workflows.calibration.camera_editing import edit_camera
from tomogui.workflows.flow import track_series
from tomogui.workflows.process import lit_box
from tomogui.workflows.process.lit_box import fitting_box
from tomogui.workflows.process.run import process, processing, with_options
from tomogui.workflows.reconstruction import diagnosis
from tomogui.workflows.reconstruction.preview import preview_slab

pytestmark = pytest.mark.filterwarnings("ignore::tomogui.TomoguiWarning")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A recording whose cameras are 3 px off, its true cameras, and its finished run."""
    folder = tmp_path_factory.mktemp("run") / "<b>&"
    experiment, true = knocked_scene(folder)
    return experiment, true, process(experiment.path, folder / "out", "2 ms")


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished[0].folder, tmp_path / "copy")


def stamps(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("*/*.h5")}


def test_a_run_mends_the_cameras_and_measures_the_flow(finished):
    experiment, true, done = finished
    assert {each.level for each in done.verdicts} == {"good"}
    processed = tomogui.load_experiment(done.folder / "processed.toml")
    assert true_disagreement(processed.cameras, true, experiment.grid) < 0.1
    assert (
        tomogui.load_result(done.folder / "frames/frame_000001.h5").history["correlation"][-1]
        > 0.97
    )
    field = tomogui.load_velocity(done.folder / "fields/velocity_000000.h5")
    assert field.valid.mean() > 0.9 and field.settings["dt"] == processed.settings.dt == 0.002
    records = load_records(processed.path)
    assert list(records) == ["refine", "batch", "velocity", "process"]
    assert not any(each.changed_part(key, fingerprint(processed)) for key, each in records.items())


def test_the_report_stands_alone_and_keeps_names_as_text(finished):
    done, tags, texts, page = finished[2], [], [], HTMLParser()
    page.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    page.handle_data = texts.append
    page.feed(done.report.read_text(encoding="utf-8"))
    sources = [attributes["src"] for tag, attributes in tags if tag == "img"]
    assert len(sources) == 2 and all(each.startswith("data:image/png") for each in sources)
    assert "<b>&" in texts and "2 ms" in texts
    assert all(each.text in texts for each in done.verdicts[:-1])


@pytest.mark.parametrize("name", ["experiment.toml", "out/processed.toml"])
def test_a_moved_run_resumes_from_either_experiment(copy, command, name):
    (copy / "out/fields/velocity_000000.h5").unlink()
    before = stamps(copy / "out")
    ended = command("run", copy / name, "--dt", "0,002", "--out", copy / "out")
    assert ended.code == 0 and "Volume self-calibration (good)" in ended.err
    assert before.items() < stamps(copy / "out").items()


def test_other_input_replaces_results_only_when_allowed(copy, command):
    words, before = ["run", copy / "experiment.toml", "--out", copy / "out"], stamps(copy / "out")
    for options, said in (
        ([], "dt"),
        (["--dt", "4ms"], "another time step"),
        (["--dt", "2ms", "--no-self-calibrate"], "another choice of steps"),
        (["--dt", "2ms", "--frames", "0:1"], "two frames"),
    ):
        ended = command(*words, *options)
        assert ended.code == 2 and said in ended.err and stamps(copy / "out") == before
    old = tomogui.load_velocity(copy / "out/fields/velocity_000000.h5")
    assert command(*words, "--dt", "4ms", "--overwrite").code == 0
    new = tomogui.load_velocity(copy / "out/fields/velocity_000000.h5")
    assert 2 * new.u == pytest.approx(old.u, nan_ok=True)


def test_swapped_cameras_stop_the_run_before_anything_is_written(tmp_path):
    scene = tomogui.synthesize(tmp_path / "scene", size=(140, 120, 40), ppp=0.015, frames=2)
    one, other, *rest = scene.settings.cameras
    swapped = [one.replace(images=other.images), other.replace(images=one.images), *rest]
    with pytest.raises(tomogui.TomoguiError, match="swapped"):
        process(scene.with_settings(cameras=swapped), tmp_path / "out", 1)
    assert not (tmp_path / "out").exists()


def test_a_camera_is_edited_by_a_command(finished, command, tmp_path):
    experiment, points = finished[0], np.array([[1.0, 2, 0.5]])
    camera, out = experiment.cameras[0], tmp_path / "new.toml"
    words = [
        "edit-camera",
        experiment.folder / experiment.settings.cameras[0].calibration,
        "--out",
        out,
    ]
    assert command(*words, "--set", "move=1,0,-2", "--set", "shift=0,3").code == 0
    moved = tomogui.load_camera(out).project(points + np.array([1, 0, -2]))
    assert moved - camera.project(points) == pytest.approx(np.array([[0, 3]]), abs=1e-6)
    assert "exists" in command(*words).err
    assert edit_camera(camera, position=(0, 0, 300)).position == pytest.approx([0, 0, 300])
    with pytest.raises(tomogui.TomoguiError, match="only a pinhole"):
        edit_camera(tomogui.load_camera(out), position=(0, 0, 300))


def test_a_slab_is_previewed_by_a_call(finished):
    result = preview_slab(finished[2].experiment)
    assert 32 in result.grid.size and result.grid.contains(result.particles[:, :3]).all()
    assert len(result.particles) > 20


def test_a_box_that_is_too_deep_shrinks_to_the_light_and_never_grows(finished):
    experiment = finished[2].experiment
    deep = experiment.with_settings(volume=experiment.grid.replace(x=(-2, 2), z=(-3, 4)))
    fitted = finish(fitting_box(deep))[0].grid
    assert fitted.z == pytest.approx((-1.1, 1.1), abs=0.3) and fitted.x == (-2, 2)
    beside = experiment.with_settings(volume=experiment.grid.replace(z=(0.8, 2)))
    kept, verdict = finish(fitting_box(beside))
    assert kept.grid == beside.grid and "outside the box" in verdict.warnings[0]


@pytest.mark.parametrize(
    ("order", "said"), [((0, 0, 0, 0), "Tracked"), ((0, 1, 2, 3), "Too few particles")]
)
def test_a_recording_is_tracked_if_its_frames_follow_each_other(tmp_path, order, said):
    """Each frame comes from the scene of that seed."""
    scenes = {
        seed: tomogui.synthesize(
            tmp_path / str(seed), size=(64, 56, 24), ppp=0.02, frames=4, shift=2, seed=seed
        )
        for seed in set(order)
    }
    for frame, seed in enumerate(order):
        for source, target in zip(*(scenes[n].frame_files(frame) for n in (seed, 0)), strict=True):
            source.replace(target)
    # So small a box cannot tell friction from pressure.
    options = {"self_calibrate": False, "fit_box": False, "viscosity": 0}
    done = process(scenes[0].path, tmp_path / "out", 1, **options)
    assert done.verdicts[3].text.startswith(said)
    assert (tomogui.load_result(done.folder / "frames/frame_000002.h5").track is None) == any(order)
    field = tomogui.load_velocity(done.folder / "fields/velocity_000001.h5")
    assert (field.pressure is None) == any(order)


def test_tracks_that_follow_few_particles_give_way_to_pairs(tmp_path, monkeypatch):
    monkeypatch.setattr("tomogui.workflows.flow.track_verdict.WELL_FOLLOWED", 2)
    monkeypatch.setattr("tomogui.core.findings.Finding.sentence", "In other words.")
    scene = tomogui.synthesize(tmp_path / "s", size=(48, 40, 16), ppp=0.02, frames=4, shift=2)
    done = process(scene, tmp_path / "out", 1, self_calibrate=False, fit_box=False)
    assert done.verdicts[3].text.startswith("Too few particles")
    assert list(load_records(done.folder / "processed.toml")) == ["batch", "velocity", "process"]
    assert len(tomogui.load_velocity(done.folder / "fields/velocity_000001.h5").pairs) > 10


PLAIN = {"self_calibrate": False, "fit_box": False}


def test_double_frames_are_tracked_and_give_one_field_a_pair(tmp_path):
    experiment = record(tmp_path, frames=4, double_frame=True)
    done = process(experiment, tmp_path / "out", 1, viscosity="water", density="water", **PLAIN)
    assert done.verdicts[3].text.startswith("Tracked") and done.verdicts[4].level == "good"
    fields = [tomogui.load_velocity(path) for path in sorted(done.folder.glob("fields/v*"))]
    assert [field.frame for field in fields] == [0, 2] and fields[0].valid.mean() > 0.5
    assert (fields[0].settings["viscosity"], fields[0].density) == (1.004, 998.2)
    with pytest.raises(tomogui.TomoguiError, match="m²/s"):
        process(experiment, tmp_path / "other", 1, viscosity=1e-6)


def test_the_box_holds_a_puff_all_the_way_across(tmp_path):
    scene = tomogui.synthesize(tmp_path, size=(160, 60, 24), ppp=0.03, frames=5, shift=0.5)
    grid = scene.grid
    centres = np.linspace(grid.x[0] * 0.7, grid.x[1] * 0.7, 5)
    for frame, centre in enumerate(centres):
        for camera, file in zip(scene.cameras, scene.frame_files(frame), strict=True):
            ends = [[centre + side * 0.3 * grid.x[1], 0, 0] for side in (-1, 1)]
            left, right = np.sort(camera.project(np.array(ends))[:, 0]).clip(0).astype(int)
            image = tifffile.imread(file)
            image[:, :left] = image[:, right:] = np.percentile(image, 20)
            tifffile.imwrite(file, image)
    wide = scene.with_settings(volume=grid.replace(z=(3 * grid.z[0], 3 * grid.z[1])))
    fitted = finish(fitting_box(wide))[0].grid
    assert fitted.x == grid.x and grid.z[1] <= fitted.z[1] < wide.grid.z[1]


def test_a_loss_is_not_called_good_and_its_place_is_drawn(tmp_path, monkeypatch):
    hole, result_of = FindingKind("hole", "Particles are missing."), track_series.result_of

    def with_a_hole(*arguments):
        found = hole(place=([-0.5, -0.5, -0.25], [0.5, 1, 0.25]))
        return replace(result_of(*arguments), missed_share=0.3, findings=(found,))

    monkeypatch.setattr(track_series, "result_of", with_a_hole)
    done = process(record(tmp_path, frames=4), tmp_path / "out", 1, **PLAIN)
    assert done.verdicts[3].level == "warning" and "Poor" in done.verdicts[3].text
    assert "x = -0.5 to 0.5, y = -0.5 to 1" in done.report.read_text(encoding="utf-8")
    red, green, blue = np.array(Image.open(done.picture).convert("RGB")).T
    assert np.count_nonzero((red > 200) & (green < 110) & (blue > 200)) > 1000


def test_a_sound_recording_is_diagnosed_and_searched_for_its_light_only_once(tmp_path, monkeypatch):
    experiment = tomogui.synthesize(tmp_path / "scene", size=(140, 140, 100), ppp=0.03, frames=4)
    calls, of_images = [], diagnosis._of_images
    monkeypatch.setattr(diagnosis, "_of_images", lambda *a: calls.append(a) or of_images(*a))
    monkeypatch.setattr(self_calibration, "correct_cameras", None)
    monkeypatch.setattr(lit_box, "finding_light", None)
    job = processing(with_options(experiment, 1, {}), tmp_path / "out", RunSettings(), "particles")
    done = finish(job)
    assert {each.level for each in done.verdicts} == {"good"}
    assert len(calls) == 1
    assert not diagnosis.is_known_sound(done.experiment)  # Its files may change from now on.


@pytest.mark.parametrize("depth", [0.5, 1.08])
def test_matches_that_leave_the_box_dark_or_go_beyond_it_settle_nothing(finished, depth):
    grid = finished[0].grid
    half = (grid.high - grid.low) / 2 * (1, 1, depth)
    points = (grid.low + grid.high) / 2 + np.random.default_rng(0).uniform(-half, half, (5000, 3))
    assert not lit_box._just_fill(grid, points)
