import shutil
import subprocess
from dataclasses import replace

import cv2
import numpy as np
import pytest
from PIL import Image

import tomogui
from tests.rendering.flows import DT, turn_rate, vortex_field, write_vortex
from tomogui.core.jobs import finish
from tomogui.formats.movies import saving_movie
from tomogui.workflows.pictures.results import FlowResults
from tomogui.workflows.pictures.scenes import SceneMaker
from tomogui.workflows.pictures.settings import PictureSettings


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_vortex(tmp_path_factory.mktemp("vortex"))


def scene_of(folder, number=3, **settings):
    maker = SceneMaker(FlowResults.in_folder(folder))
    return finish(maker.making(number, PictureSettings.parse(settings)))


@pytest.mark.parametrize("color", ["speed", "acceleration", "time"])
def test_tracks_are_coloured_by_what_the_bar_says(folder, color):
    scene = scene_of(folder, track_color=color, trail=3, most_tracks=25)
    tracks = scene.layers["tracks"]
    x, y, _ = tracks.points.T
    speed = np.hypot(x, y) * turn_rate(x, y)
    wanted = {"speed": speed, "acceleration": speed * turn_rate(x, y), "time": [2 * DT, DT, 0] * 25}
    assert tracks.values == pytest.approx(wanted[color]) and color in tracks.scale.label.lower()
    assert (np.diff(tracks.starts) == 3).all()
    assert scene.legend[0] == "25 of 60 tracks over 3 frames" and "t = 0.03 s" in scene.title


@pytest.mark.parametrize("surface", ["q_criterion", "lambda2", "vorticity", "pressure"])
def test_every_iso_surface_wraps_the_vortex_core(folder, surface):
    points = scene_of(folder, surface=surface, surface_share=0.04).layers["surface"].points
    assert 0.25 < np.hypot(points[:, 0], points[:, 1]).max() < 0.5
    assert np.ptp(points[:, 2]) == pytest.approx(1.8)


def test_a_given_level_is_used_and_named(folder):
    scene = scene_of(folder, surface="pressure", level=-15, tracks=False, streamlines=False)
    x, y, z = scene.layers["surface"].points.T
    assert turn_rate(x, y)[np.abs(z) < 0.8] == pytest.approx(15, rel=0.01)
    assert scene.legend == ("Iso-surface p = −15 mm²/s²",)


def test_scales_stay_through_time_and_invalid_vectors_are_left_out(tmp_path):
    field = vortex_field()
    faster = replace(field, u=5 * field.u, frame=1, valid=field.valid & (field.x > 0))
    for number, each in enumerate((field, faster)):
        tomogui.save_velocity(each, tmp_path / f"velocity_{number:06d}.h5")
    maker, settings = SceneMaker(FlowResults.in_folder(tmp_path)), PictureSettings(vectors=True)
    first, second = (finish(maker.making(number, settings)) for number in (0, 1))
    assert first.layers["streamlines"].scale == second.layers["streamlines"].scale
    assert first.legend[::2] == second.legend[::2]
    assert first.layers["streamlines"].points[:, 0].min() < -1
    assert second.layers["streamlines"].points[:, 0].min() > 0


def test_the_command_draws_a_picture_and_a_movie(folder, command, tmp_path):
    options = ["--set", "size=240,160", "--set", "background=white", "--set", "plane=z"]
    assert command("picture", folder, "--out", tmp_path / "a.png", *options).code == 0
    with Image.open(tmp_path / "a.png") as picture:
        assert picture.size == (240, 160) and picture.getpixel((0, 159)) == (255, 255, 255)
        assert len(picture.getcolors(2**24)) > 1000
    assert command("picture", folder, "--out", tmp_path / "a.gif", *options).code == 0
    with Image.open(tmp_path / "a.gif") as movie:
        assert movie.n_frames == 4


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("--out a.pdf", "no kind of picture"),
        ("--out a.png --set surfase=none", "Did you mean 'surface'"),
        ("--out a.png --set color=uv", "has no uv"),
        ("--out a.png --set color_range=2,1", "low end first"),
        ("--out a.png --set size=0,5", "16 to"),
        ("--out a.png --set trail", "KEY=VALUE"),
        ("--out a.png --frame 9", "Choose 0 to 3"),
        ("--out a.png --fields nowhere", "holds no velocity"),
    ],
)
def test_bad_options_are_named(folder, command, tmp_path, monkeypatch, words, said):
    monkeypatch.chdir(tmp_path)
    ended = command("picture", folder, *words.split())
    assert ended.code == 2 and said in ended.err and not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", ["mp4", "avi"])
@pytest.mark.parametrize("decoder", ["opencv", "ffmpeg"])
def test_a_video_is_read_back(tmp_path, suffix, decoder):
    path = tmp_path / f"é.{suffix}"
    pictures = (Image.new("RGB", (65, 49), (40 * n, 0, 200)) for n in range(5))
    finish(saving_movie(pictures, 5, path, 12.5))
    assert list(tmp_path.iterdir()) == [path]
    if decoder == "opencv":
        video = cv2.VideoCapture(str(path))
        assert (video.get(cv2.CAP_PROP_FRAME_COUNT), video.get(cv2.CAP_PROP_FPS)) == (5, 12.5)
        frames = np.array([video.read()[1] for _ in range(5)])[..., ::-1]
    elif not shutil.which(decoder):
        pytest.skip("the program ffmpeg is not installed")
    else:
        words = ["-v", "error", "-i", path, "-f", "rawvideo", "-pix_fmt", "rgb24", "-"]
        frames = np.frombuffer(subprocess.check_output([decoder, *words]), np.uint8)
    colors = frames.reshape(5, 48, 64, 3)[:, 9, 9]
    assert colors == pytest.approx(np.array([(40 * n, 0, 200) for n in range(5)]), abs=6)
