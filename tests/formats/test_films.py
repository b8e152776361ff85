import struct

import cv2
import numpy as np
import pytest

from tests.formats.samples import film
from tomogui import TomoguiError, read_image
from tomogui.formats.images import open_recording, read_time_stamp

STRIP = np.kron(np.random.default_rng(0).integers(0, 256, (8, 40)), np.ones((4, 4), int))
FRAMES = np.array([STRIP[:, n : n + 48] for n in range(100)], np.uint8)
ORDER = [99, 0, 1, 57, 56, 56, 13, 98, 3, 70]


def played(path):
    capture = cv2.VideoCapture(str(path))
    return [capture.retrieve()[1].mean(axis=2).round() for _ in iter(capture.grab, False)]


@pytest.mark.parametrize(
    ("name", "codec"), [("a.avi", "Y800"), ("a.avi", "FFV1"), ("a.mov", "png ")]
)
def test_a_lossless_film_gives_its_frames_and_their_times(tmp_path, name, codec):
    path = film(tmp_path / name, FRAMES, codec).rename(tmp_path / "no extension")
    assert open_recording(path).count == 100
    assert np.array_equal([read_image(path, frame) for frame in ORDER], FRAMES[ORDER])
    assert read_time_stamp(path, 70) == pytest.approx(70 / 500)


def test_two_blocks_of_a_film_are_read_in_turn_without_seeking(tmp_path, monkeypatch):
    path = film(tmp_path / "a.avi", FRAMES, "FFV1")
    read_image(path, 0), read_image(path, 50)
    monkeypatch.setattr("tomogui.formats.images.films._Decoder._go_before", None)
    assert all(np.array_equal(read_image(path, n), FRAMES[n]) for n in (1, 51, 2, 52, 53, 3))


def test_sixteen_bits_are_kept(tmp_path):
    frames = FRAMES[:3].astype(np.uint16) * 16
    assert np.array_equal(read_image(film(tmp_path / "a.avi", frames, "FFV1"), 2), frames[2])


@pytest.mark.parametrize(
    ("name", "codec"), [("a.mp4", "mp4v"), ("a.avi", "XVID"), ("a.mkv", "MJPG")]
)
def test_seeking_gives_what_playing_gives(tmp_path, name, codec):
    frames = played(path := film(tmp_path / name, FRAMES, codec))
    assert all(np.array_equal(read_image(path, frame), frames[frame]) for frame in ORDER)


def test_seeking_is_exact_across_a_long_pause(tmp_path):
    content = bytearray(film(path := tmp_path / "a.mp4", FRAMES, "mp4v").read_bytes())
    frames, at = played(path), content.rindex(b"stts") - 4
    (tick,) = struct.unpack_from(">I", content, at + 20)
    durations = struct.pack(">I4s8I", 40, b"stts", 0, 3, 20, tick, 1, 150 * tick, 79, tick)
    content[at : at + 24] = durations
    for box in (b"moov", b"trak", b"mdia", b"minf", b"stbl"):
        start = content.rindex(box) - 4
        struct.pack_into(">I", content, start, struct.unpack_from(">I", content, start)[0] + 16)
    path.write_bytes(content.replace(b"edts", b"free"))
    assert all(np.array_equal(read_image(path, frame), frames[frame]) for frame in ORDER)
    assert read_time_stamp(path, 21) - read_time_stamp(path, 20) == pytest.approx(150 / 500)


def test_a_film_that_was_never_closed_is_refused_by_name(tmp_path):
    path = film(tmp_path / "a.mp4", FRAMES, "mp4v")
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(TomoguiError, match=r"a\.mp4: is truncated"):
        read_image(path)
