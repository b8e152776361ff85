import numpy as np
import pytest

import tomogui
from tomogui.synthetic.scene import SyntheticScene
from tomogui.synthetic.settings import SceneSettings
from tomogui.workflows import synthesize as workflow

SMALL = {"size": (32, 24, 10), "ppp": 0.02}


def files_of(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def test_the_experiment_holds_the_scene(tmp_path):
    changes = SMALL | {"cameras": 3, "frames": 2, "distortion": 0.5, "double_frame": True}
    experiment = tomogui.synthesize(tmp_path / "a [b]", **changes)
    scene = SyntheticScene(SceneSettings().changed(changes))
    *_, frame = scene.frames()
    assert (experiment.frame_count, experiment.grid) == (2, scene.grid)
    assert experiment.settings.double_frame
    assert experiment.read_truth(1) == pytest.approx(frame.particles, abs=1e-8)
    assert np.array_equal(experiment.read_frame(1), list(scene.images(frame)))
    for read, made in zip(experiment.cameras, scene.cameras, strict=True):
        corners = scene.grid.corners()
        assert read.project(corners) == pytest.approx(made.project(corners), abs=1e-9)


def test_the_command_the_call_and_the_scene_file_give_the_same_files(tmp_path, command):
    tomogui.synthesize(tmp_path / "call", **SMALL, distortion=-0.1, shot_noise=False, disclose=True)
    options = "--size 32 24 10 --ppp=0.02 --disclose --distortion -0.1 --shot-noise false"
    ran = command("synthesize", *options.split(), "--out", tmp_path / "flags")
    assert (ran.code, ran.out.strip()) == (0, str(tmp_path / "flags" / "experiment.toml"))
    command("synthesize", "--scene", tmp_path / "call" / "scene.toml", "--out", tmp_path / "file")
    assert (
        files_of(tmp_path / "call") == files_of(tmp_path / "flags") == files_of(tmp_path / "file")
    )


def test_the_help_lists_every_setting(command):
    listed = command("synthesize", "--help").out
    assert all(f"--{name.replace('_', '-')}" in listed for name in SceneSettings().flat())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--pp 0.1", "Did you mean '--ppp'"),
        ("--ppp", "--ppp has no value"),
        ("--ppp 0,1", "particles.ppp"),
        ("--ppp nan", "particles.ppp"),
        ("--size 10 10", "volume.size"),
        ("stray", "belongs to no option"),
        ("--preset publish", "Did you mean 'published'"),
        ("--scene missing.toml", "missing.toml"),
    ],
)
def test_bad_options_write_nothing(tmp_path, command, options, words):
    ran = command("synthesize", "--out", tmp_path / "scene", *options.split())
    assert ran.code == 2 and words in ran.err
    assert not (tmp_path / "scene").exists()


@pytest.mark.parametrize(("text", "words"), [("format = 2", "is newer"), ("", "no settings")])
def test_a_newer_or_empty_scene_file_is_refused(tmp_path, text, words):
    (tmp_path / "scene.toml").write_text(text)
    with pytest.raises(tomogui.TomoguiError, match=words):
        tomogui.synthesize(tmp_path / "out", tmp_path / "scene.toml")


def test_only_a_scene_is_replaced_and_only_when_asked(tmp_path):
    (tmp_path / "experiment.toml").write_text("a real experiment")
    with pytest.raises(tomogui.TomoguiError, match="in the way"):
        tomogui.synthesize(tmp_path, overwrite=True, **SMALL)
    (tmp_path / "experiment.toml").rename(tmp_path / "mine.toml")
    tomogui.synthesize(tmp_path, frames=3, **SMALL)
    with pytest.raises(tomogui.TomoguiError, match="--overwrite"):
        tomogui.synthesize(tmp_path, **SMALL)
    assert tomogui.synthesize(tmp_path, overwrite=True, cameras=2, **SMALL).frame_count == 1
    assert not (tmp_path / "cam3").exists()
    assert (tmp_path / "mine.toml").read_text() == "a real experiment"


def test_a_cancelled_scene_leaves_the_old_one(tmp_path):
    tomogui.synthesize(tmp_path, **SMALL)
    before = files_of(tmp_path)
    job = workflow.synthesis(SceneSettings().changed(SMALL | {"seed": 5}), tmp_path, True)
    assert [next(job).done for _ in range(3)] == [0, 1, 2]
    job.close()
    assert files_of(tmp_path) == before


def test_a_scene_file_is_made_in_its_own_folder_and_stays_as_written(tmp_path):
    path = tmp_path / "scene.toml"
    path.write_text(text := "# mine\n[volume]\nsize = [20, 20, 8]\n[particles]\ncount = 7\n")
    assert len(tomogui.synthesize(tmp_path, path).read_truth(0)) == 7
    with pytest.raises(tomogui.TomoguiError, match="would be replaced"):
        tomogui.synthesize(tmp_path, path, overwrite=True, count=8)
    assert path.read_text() == text


@pytest.mark.parametrize(
    ("options", "words"), [("--depth 8-bit", "saturated"), ("--sensor 20 20", "outside the images")]
)
def test_a_scene_that_is_hard_to_reconstruct_gets_a_warning(tmp_path, command, options, words):
    small = ["synthesize", "--size", "32x24x10", "--overwrite", "--out", tmp_path]
    assert "Warning" not in command(*small).err
    ran = command(*small, *options.split())
    assert ran.code == 0 and words in ran.err
