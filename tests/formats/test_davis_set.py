"""DaVis's recordings. Files that `samples.davis_set` writes are read alike by lvpyio 1.5."""

import numpy as np
import pytest

from tests.formats import samples
from tests.recordings import record, stamped
from tomogui import TomoguiError, import_experiment, load_experiment, read_image
from tomogui.experiment.project_tables import assign_images, draft_sequence
from tomogui.formats.images import open_recording

PAIRS = np.random.default_rng(0).integers(0, 256, (3, 2, 6, 8))
SINGLES = np.random.default_rng(1).integers(0, 8, (3, 1, 4, 12))


@pytest.mark.parametrize(
    ("coding", "compression"),
    [
        *[(f"mono-{bits}p{order}", "") for bits in (10, 12) for order in ("", "msb")],
        *[("raw-16-bit", each) for each in ("", "Zlib", "LZ4", "IMX")],
        ("raw-8-bit", ""),
        ("mono-12p", "IMX"),
    ],
)
def test_frames_run_buffer_by_buffer(tmp_path, coding, compression):
    samples.davis_set(path := tmp_path / "run.set", [PAIRS, SINGLES], coding, compression)
    assert open_recording(path).count == 9
    for frame, image in {0: PAIRS[0, 0], 4: PAIRS[1, 1], 8: SINGLES[2, 0]}.items():
        assert np.array_equal(read_image(path, frame), image)


@pytest.mark.parametrize("name", ["run.set", "run", "run/StreamSet.xml"])
def test_pages_choose_a_camera_in_every_buffer(tmp_path, name):
    samples.davis_set(tmp_path / "run.set", [PAIRS, SINGLES])
    for pages, stream in (([0, 1], PAIRS), ([2], SINGLES)):
        sequence = draft_sequence({"images": name, "pages": pages}, 0, tmp_path)
        frames = [sequence.read(frame) for frame in range(len(sequence.frames))]
        assert np.array_equal(frames, np.concatenate(stream))


def test_one_recording_is_shared_out_among_the_cameras(tmp_path):
    record(tmp_path, [])
    streams = [np.array([[stamped(camera, n)] for n in range(2)]) for camera in range(3)]
    samples.davis_set(path := tmp_path / "run.set", streams)
    files = [tmp_path / f"cam{number}.toml" for number in (1, 2, 3)]
    experiment = load_experiment(import_experiment(files, tmp_path / "new.toml", images=[path]))
    assert [tuple(image[0, :2]) for image in experiment.read_frame(1)] == [(0, 1), (1, 1), (2, 1)]
    dropped = assign_images([{}] * 3, 0, [tmp_path / "run"])
    assert [table["pages"] for table in dropped] == [[0], [1], [2]]


def test_a_set_of_im7_files_stands_for_them(tmp_path):
    (tmp_path / "run").mkdir()
    for number, pair in enumerate(PAIRS):
        (tmp_path / f"run/B{number}.im7").write_bytes(samples.im7(pair))
    assert np.array_equal(draft_sequence({"images": "run.set"}, 0, tmp_path).read(3), PAIRS[1, 1])


def test_what_davis_does_on_reading_is_done(tmp_path):
    steps = ["rotate-cw-90", "dark-image-subtraction"]
    samples.davis_set(tmp_path / "run.set", [PAIRS], transformers=steps, scale=(0.5, 3))
    (tmp_path / "run/T-dark.im7").write_bytes(samples.im7(PAIRS[2, :1]))
    expected = 0.5 * np.rot90(np.maximum(PAIRS[0, 0] - PAIRS[2, 0], 0), -1) + 3
    assert np.array_equal(read_image(tmp_path / "run.set", 0), expected)
    assert np.array_equal(read_image(tmp_path / "run.set", 1), PAIRS[0, 1])


def test_what_cannot_be_read_is_named(tmp_path):
    samples.davis_set(tmp_path / "a.set", [PAIRS], transformers=["add-offset"])
    samples.davis_set(tmp_path / "b.set", [PAIRS], "rgb-24")
    samples.davis_set(tmp_path / "c.set", [PAIRS])
    (tmp_path / "c/Frame0-1.ims").write_bytes(bytes(10))
    (tmp_path / "d.set").write_text("#GROUP Sets")
    causes = {"a": "add-offset", "b": "rgb-24", "c": "1.ims: is truncated", "d": "the folder d"}
    for name, cause in causes.items():
        with pytest.raises(TomoguiError, match=cause):
            read_image(tmp_path / f"{name}.set")
