import pickle
import shutil

import numpy as np
import pytest
import tifffile
from hypothesis import given
from PIL import Image

from tests.formats.samples import damaged, im7
from tests.recordings import record, stamped, stamps
from tomogui import TomoguiError, import_experiment, load_experiment
from tomogui.experiment.loading import save_experiment
from tomogui.experiment.project_tables import assign_images, draft_sequence
from tomogui.experiment.views import load_views
from tomogui.formats.images import tiff


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def assert_in_order(experiment, count):
    assert [stamps(experiment, n) for n in range(experiment.frame_count)] == [
        [frame] * 3 for frame in range(count)
    ]


@pytest.mark.parametrize(
    ("names", "images"),
    [
        (["0.tif", "6.TIF", "10.tif"], "cam{}/*.tif"),
        (["cam{}.9999", "cam{}.10000", "cam{}.10001"], "cam{0}/cam{0}.*"),
        (["a", "b", "c"], "cam{}"),
        (["c{}_1a.tif", "c{}_1b.tif", "c{}_2a.tif"], "CAM{}\\*"),
        (["[粒子] (1).tif", "[粒子] (2).tif", "[粒子] (11).tif"], "cam{}\\\\[粒子] *.tif"),
        (["t1.tif", "t2.tif", "t3.tif"], "./**/cam{}/t[0-9].tif"),
        (["{}007.tif", "{}008.tif", "{}009.tif"], "cam{}/*"),
    ],
)
def test_files_as_people_have_them_give_the_same_frames(tmp_path, names, images):
    path = record(tmp_path / "run [2] 实验", names, images)
    for stray in ("Thumbs.db", "._0.tif", ".DS_Store", "notes.txt", "cam2.10000_targets"):
        (path.parent / "cam2" / stray).write_bytes(b"\0\5\x16\7")
    path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode("utf-16"))
    assert_in_order(load_experiment(path), 3)


@pytest.mark.parametrize(
    "pattern", ["f{1}.tif", "cam{0}_{1}.tif", "f{1}_cam{0}.tif", "{0}00{1}.tif"]
)
@pytest.mark.parametrize("lost", [1, 3])
def test_a_missing_frame_is_named_and_shifts_nothing(tmp_path, pattern, lost):
    path = record(tmp_path, [pattern.format("{}", frame) for frame in range(4)])
    (tmp_path / "cam2" / pattern.format(2, lost)).unlink()
    message = f"Camera 2: frame {lost} is missing.*{pattern.format(1, lost)}"
    with pytest.raises(TomoguiError, match=message) as error:
        load_experiment(path)
    assert error.value.field == "cameras.1.images"
    edit(path, "format", 'pairing = "name-with-gaps"\nformat')
    experiment = load_experiment(path)
    assert stamps(experiment, 2) == [2, 2, 2]
    with pytest.raises(TomoguiError, match=message):
        experiment.read_frame(lost)


def test_equal_counts_do_not_hide_missing_frames(tmp_path):
    path = record(tmp_path)
    for camera, frame in ((1, 2), (2, 0), (3, 2)):
        (tmp_path / f"cam{camera}/{frame}.tif").unlink()
    with pytest.raises(TomoguiError, match=r'Camera 2: frame 0 is missing.*pairing = "order"'):
        load_experiment(path)
    edit(path, "format", 'pairing = "order"\nformat')
    assert stamps(load_experiment(path), 0) == [0, 1, 0]


def test_a_missing_first_frame_is_not_taken_for_the_last(tmp_path):
    path = record(
        tmp_path, ["{}000.tif", "{}001.tif", "{}002.tif"], top='pairing = "name-with-gaps"'
    )
    (tmp_path / "cam2/2000.tif").unlink()
    assert stamps(load_experiment(path), 1) == [1, 1, 1]
    path = record(tmp_path / "offset", ["{}0.tif", "{}1.tif", "{}2.tif"])
    assert_in_order(load_experiment(path), 3)
    (path.parent / "cam2/20.tif").unlink()
    with pytest.raises(TomoguiError, match=r"Camera 2: .*do not tell which"):
        load_experiment(path)


def test_a_camera_with_one_file_left_keeps_its_place(tmp_path):
    path = record(tmp_path, ["1a.tif", "1b.tif"])
    (tmp_path / "cam3/1a.tif").unlink()
    with pytest.raises(TomoguiError, match="Camera 3: frame 0 is missing"):
        load_experiment(path)


def test_films_and_single_files_line_up(tmp_path):
    path = record(tmp_path, [f"{frame}.tif" for frame in range(7)])
    for camera, parts in ((1, [range(7)]), (2, [range(2), range(2, 7)])):
        shutil.rmtree(tmp_path / f"cam{camera}")
        (tmp_path / f"cam{camera}").mkdir()
        for index, part in enumerate(parts):
            film = np.array([stamped(camera, frame) for frame in part])
            tifffile.imwrite(tmp_path / f"cam{camera}/part{index}.tif", film)
    assert_in_order(load_experiment(path), 7)
    (tmp_path / "cam3/2.tif").unlink()
    with pytest.raises(TomoguiError, match=r"7, 7, 6 frames.*3\.tif"):
        load_experiment(path)


def test_a_damaged_file_fails_alone(tmp_path):
    path = record(tmp_path)
    (tmp_path / "cam1/0.tif").write_bytes(b"")
    tifffile.imwrite(tmp_path / "cam3/1.tif", stamped(3, 1, (60, 48)))
    experiment = load_experiment(path)
    assert stamps(experiment, 2) == [2, 2, 2]
    for frame, cause in enumerate(
        [r"Camera 1: .*0\.tif: is empty", r"1\.tif: its size is 60 × 48"]
    ):
        with pytest.raises(TomoguiError, match=cause):
            experiment.read_frame(frame)


def test_loading_decodes_no_pixels_and_opens_one_file_of_each_camera(tmp_path, monkeypatch):
    path, opened = record(tmp_path, [f"{frame}.tif" for frame in range(20)]), []
    follow = tiff._page_offsets
    monkeypatch.setattr(tiff, "_page_offsets", lambda file: opened.append(file) or follow(file))
    monkeypatch.setattr(tiff, "_pixels", None)
    assert (load_experiment(path).frame_count, len(opened)) == (20, 3)


def test_double_frames_come_in_pairs_however_they_are_stored(tmp_path):
    top = "double_frame = true"
    names = ["A_1.tif", "B_1.tif", "A_2.tif", "B_2.tif"]
    assert_in_order(load_experiment(record(tmp_path / "letters", names, top=top)), 4)

    path = record(tmp_path / "stacked", [], top=top, each="stacked = true")
    for camera, pair in np.ndindex(3, 2):
        both = np.vstack([stamped(camera, 2 * pair), stamped(camera, 2 * pair + 1)])
        tifffile.imwrite(path.parent / f"cam{camera + 1}/{pair}.tif", both)
    assert_in_order(load_experiment(path), 4)

    path = record(tmp_path / "davis", [], "*.im7", top, "pages = ?")
    for pair in range(2):
        frames = [stamped(camera, 2 * pair + half) for camera, half in np.ndindex(3, 2)]
        (path.parent / f"B{pair}.im7").write_bytes(im7(np.array(frames)))
    for camera in range(3):
        edit(path, "?", str([2 * camera, 2 * camera + 1]))
    assert_in_order(load_experiment(path), 4)
    assert [image[0, 0] for image in load_experiment(path).read_frame(3)] == [0, 1, 2]


def test_crops_and_masks_are_in_pixels_of_the_whole_image(tmp_path):
    shapes = "include = [[[0, 0], [99, 0], [99, 39.5], [0, 39.5]]]\n"
    shapes += "exclude = [[[11.5, 5.5], [14.5, 5.5], [14.5, 7.5], [11.5, 7.5]]]"
    path = record(tmp_path, [], each=f'crop = [10, 5, 64, 48]\nmask = "mask.png"\n{shapes}')
    for camera in (1, 2, 3):
        tifffile.imwrite(tmp_path / f"cam{camera}/0.tif", stamped(camera, 0, (80, 60)))
    picture = Image.new("L", (80, 60), 255)
    picture.putpixel((30, 20), 0)
    picture.save(tmp_path / "mask.png")
    experiment, expected = load_experiment(path), np.zeros((48, 64), bool)
    expected[35:] = expected[1:3, 2:5] = expected[15, 20] = True
    assert np.array_equal(experiment.masks[1], expected)
    assert np.array_equal(experiment.read_frame(0)[1], stamped(2, 0, (80, 60))[5:53, 10:74])


@pytest.mark.parametrize("mask", ["masks/*.tif", "film.tif"])
def test_a_series_of_masks_follows_its_cameras_images(tmp_path, mask):
    shape = "exclude = [[[-1, -1], [0.5, -1], [0.5, 0.5], [-1, 0.5]]]"
    path = record(tmp_path, each=f'mask = "{mask}"\n{shape}')
    edit(path, 'cam1/*.tif"', 'cam1/*.tif"\nframe_offset = 1')
    pictures = np.ones((3, 48, 64), np.uint8)
    pictures[range(3), 9, range(3)] = 0
    tifffile.imwrite(tmp_path / "film.tif", pictures, photometric="minisblack")
    (tmp_path / "masks").mkdir()
    for number, picture in enumerate(pictures):
        tifffile.imwrite(tmp_path / f"masks/{9 + number}.tif", picture)
    experiment = load_experiment(path)
    for frame in range(2):
        hidden = [np.argwhere(view.masked).tolist() for view in load_views(experiment, frame)]
        assert hidden == [[[0, 0], [9, frame + offset]] for offset in (1, 0, 0)]


def test_masks_that_are_not_as_many_as_the_images_are_refused(tmp_path):
    path = record(tmp_path, each='mask = "mask*.tif"')
    for number in range(2):
        tifffile.imwrite(tmp_path / f"mask{number}.tif", np.ones((48, 64), np.uint8))
    with pytest.raises(TomoguiError, match="2 masks for 3 images") as error:
        load_experiment(path)
    assert error.value.field == "cameras.0.mask"


@pytest.mark.parametrize(
    ("old", "new", "message", "field"),
    [
        ("cam2.toml", "gone.toml", r"gone\.toml: the file does not exist", "cameras.1.calibration"),
        ("cam2.toml", "cam2/0.tif", r"0\.tif: is not a text file", "cameras.1.calibration"),
        ("cam3/*.tif", "cam3/*.png", r"\*\.png: no such image", "cameras.2.images"),
        ('tif"', 'tif"\ncrop = [0, 0, 32, 48]', "32 × 48 pixels.*64 × 48 pixels", "cameras.0.crop"),
        ('tif"', 'tif"\ncrop = [1, 0, 64, 48]', "reaches outside", "cameras.0.crop"),
        ('tif"', 'tif"\nimage = "a"', "Did you mean 'images'", "cameras.0"),
        ('tif"', 'tif"\npages = [1]', "no page 1", "cameras.0.pages"),
        ('tif"', 'tif"\nmask = "no.png"', r"no\.png", "cameras.0.mask"),
        ("0.1\n", "0.1\n[solver]\nname = 'smrt'\n", "Did you mean 'smart'", "solver"),
        ("0.1\n", "0,1\n", "line 7.*decimal point", None),
        ("0.1\n", "1e-6\n", "limit", "volume"),
        ("format = 1", "format = 2", "newer", "format"),
        ("format = 1", "double_frame = true", "3 frames", "double_frame"),
        ("[[cameras]]", "[[cameras]]\n" * 31, "limit is 32", "cameras"),
    ],
)
def test_an_error_names_its_cause_and_its_field(tmp_path, old, new, message, field):
    edit(path := record(tmp_path), old, new)
    with pytest.raises(TomoguiError, match=message) as error:
        load_experiment(path)
    assert error.value.field == field


def test_any_damage_gives_an_experiment_or_our_error(tmp_path):
    each = "crop = [0, 0, 64, 48]\nexclude = [[[1, 1], [9, 1], [5, 7]]]\nnoise = 2"
    path = record(tmp_path, ["0.tif"], top="solver = {name = 'smart'}", each=each)

    @given(damaged(path.read_bytes()))
    def check(content):
        path.write_bytes(content)
        try:
            assert len(load_experiment(path).read_frame(0)) > 1
        except TomoguiError as error:
            assert str(error)

    check()


def test_a_saved_experiment_holds_from_its_new_place_and_moves_with_its_files(tmp_path):
    experiment = load_experiment(record(tmp_path / "a" / "run", each="gain = 2"))
    experiment = experiment.with_settings(solver={"name": "smart", "iterations": 7})
    save_experiment(experiment.settings, tmp_path / "a/out/new.toml", experiment.folder)
    (tmp_path / "a").rename(tmp_path / "b")
    copy = pickle.loads(pickle.dumps(load_experiment(tmp_path / "b/out/new.toml")))
    assert copy.settings.solver == experiment.settings.solver
    assert copy.settings.cameras[2].gain == 2
    assert_in_order(copy, 3)


def test_truth_is_read_only_where_the_file_names_it(tmp_path):
    (tmp_path / "truth").mkdir()
    (tmp_path / "truth/0.csv").write_text("x;y;z\n1,5;2;3\n")
    (tmp_path / "truth/1.csv").write_text("x,y,z,intensity\n")
    experiment = load_experiment(record(tmp_path))
    assert experiment.read_truth(0) is None
    known = experiment.with_settings(truth="truth")
    assert known.read_truth(0).tolist() == [[1.5, 2, 3, 1]]
    assert known.read_truth(1).shape == (0, 4) and known.read_truth(2) is None


@pytest.mark.parametrize("number", ["%d", "%04d", "####", "{{:04d}}", "{{frame}}"])
def test_a_pattern_may_spell_the_frames_number(tmp_path, number):
    path = record(
        tmp_path, [f"c{{}}_{n:04}.tif" for n in range(3)], f"cam{{0}}/c{{0}}_{number}.tif"
    )
    shutil.copy(tmp_path / "cam1/c1_0000.tif", tmp_path / "cam1/c1_mean.tif")
    assert_in_order(load_experiment(path), 3)


@pytest.mark.parametrize("name", ["cam{}_#.tif", "f#_Camera {}.tif", "C00{}H1S#.tif", "x{}_#.tif"])
def test_a_folder_of_all_cameras_is_shared_out(tmp_path, name):
    path = record(tmp_path, [name.replace("#", str(n)) for n in range(4)], "all")
    (tmp_path / "all").mkdir()
    for file in tmp_path.glob("cam?/*"):
        file.rename(tmp_path / "all" / file.name)
    assert_in_order(experiment := load_experiment(path), 4)
    assert [image[0, 0] for image in experiment.read_frame(2)] == [1, 2, 3]
    tables = assign_images([{}] * 3, 0, [tmp_path / "all"])
    assert [draft_sequence(each, 0, tmp_path).read(3)[0, 0] for each in tables] == [1, 2, 3]
    calibrations = sorted(tmp_path.glob("cam?.toml"))
    imported = import_experiment(calibrations, tmp_path / "new.toml", images=[tmp_path / "all"])
    assert_in_order(load_experiment(imported), 4)


def test_one_camera_is_not_given_the_files_of_several(tmp_path):
    path = record(tmp_path)
    edit(path, "cam1/*.tif", "cam*/*.tif")
    with pytest.raises(TomoguiError, match=r"Camera 1: .*files of 3 cameras.*cam1"):
        load_experiment(path)


@pytest.mark.parametrize("kind", ["u1", "u2", "f4"])
def test_inverted_images_have_one_white(tmp_path, kind):
    path = record(tmp_path)
    recorded = [(stamped(1, frame) + 9 * frame).astype(kind) for frame in range(3)]
    for frame, image in enumerate(recorded):
        tifffile.imwrite(tmp_path / f"cam1/{frame}.tif", image)
    inverted = load_experiment(path).with_settings(images={"invert": True})
    sums = [inverted.read_frame(n)[0].astype(float) + image for n, image in enumerate(recorded)]
    assert np.ptp(sums) == 0


def test_a_mask_turns_with_its_image(tmp_path):
    each = "turn = 90\nmirror = true\nexclude = [[[-1, -1], [2.5, -1], [2.5, 0.5], [-1, 0.5]]]"
    path = record(tmp_path, [], each=each)
    stored = stamped(1, 0, (48, 64))
    for camera in (1, 2, 3):
        tifffile.imwrite(tmp_path / f"cam{camera}/0.tif", stored)
    experiment = load_experiment(path)
    assert np.array_equal(experiment.read_frame(0)[0], stored[::-1, ::-1].T)
    assert np.array_equal(experiment.read_frame(0)[0][experiment.masks[0]], stored[0, 2::-1])
    edit(path, "turn = 90", "")
    with pytest.raises(TomoguiError, match="turn = 90"):
        load_experiment(path)


@pytest.mark.parametrize("typed", ["0.002", '"2 ms"', '"0,002"'])
def test_the_time_step_may_have_a_unit(tmp_path, typed):
    assert load_experiment(record(tmp_path, top=f"dt = {typed}")).settings.dt == 0.002
