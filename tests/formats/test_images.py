import struct
import sys
import tracemalloc
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given
from PIL import Image

from tests.formats import samples
from tomogui import TomoguiError, TomoguiWarning, read_image
from tomogui.formats.images import open_recording, read_time_stamp

FRAMES = np.random.default_rng(0).integers(0, 4096, (5, 6, 8)).astype(np.uint16)
FRAMES[:, 2:4] = np.random.default_rng(1).integers(0, 10, (5, 2, 8))
IMAGE, BYTES = FRAMES[0], (FRAMES[0] >> 4).astype(np.uint8)


def tiff(pixels, **options):
    return lambda path: tifffile.imwrite(path, pixels, **options)


def twelve_bits(pixels, **options):
    """Pack the pixels here, since older releases of imagecodecs can only unpack them."""

    def write(path):
        rows = np.frombuffer(samples.packed(pixels, 12), "u1").reshape(len(pixels), -1)
        tifffile.imwrite(path, rows, metadata=None, **options)
        with tifffile.TiffFile(path, mode="r+") as file:
            file.pages.first.tags["ImageWidth"].overwrite(pixels.shape[1])
            file.pages.first.tags["BitsPerSample"].overwrite(12)

    return write


def picture(pixels, kind, mode=None):
    return lambda path: Image.fromarray(pixels).convert(mode).save(path, kind)


def content(data):
    return lambda path: path.write_bytes(data)


def mraw(bits, header=".cihx"):
    def write(path):
        path.write_bytes(samples.packed(FRAMES, 12) if bits == 12 else FRAMES.tobytes())
        text = f"Total Frame : 5\r\nImage Width : 8\r\nImage Height : 6\r\nColor Bit : {bits}\r\n"
        described = text.encode() if header == ".cih" else samples.cihx(5, 6, 8, bits)
        path.with_suffix(header).write_bytes(described)

    return write


def with_thumbnail(path):
    with tifffile.TiffWriter(path) as file:
        file.write(IMAGE)
        file.write(BYTES[::2, ::2], subfiletype=1)


FILES = {
    "plain.TIF": (tiff(IMAGE), IMAGE),
    "cam1.10001": (tiff(BYTES, compression="lzw"), BYTES),
    "big-endian.tif": (tiff(IMAGE, byteorder=">"), IMAGE),
    "float.tif": (tiff(IMAGE / np.float32(7)), IMAGE / np.float32(7)),
    "twelve.tif": (twelve_bits(IMAGE), IMAGE),
    "tiled.tif": (tiff(IMAGE, tile=(16, 16), compression="zlib"), IMAGE),
    "colour.tif": (tiff(np.dstack([IMAGE] * 3), photometric="rgb"), IMAGE),
    "planes.tif": (
        tiff(np.stack([IMAGE] * 3), photometric="rgb", planarconfig="separate", metadata=None),
        IMAGE,
    ),
    "thumbnail.tif": (with_thumbnail, IMAGE),
    "pages.tif": (tiff(FRAMES), FRAMES),
    "three.tif": (tiff(FRAMES[:3]), FRAMES[:3]),
    "bigtiff.tif": (tiff(FRAMES, bigtiff=True, compression="zlib"), FRAMES),
    "imagej.tif": (tiff(FRAMES, imagej=True, truncate=True), FRAMES),
    "one-header.tif": (tiff(FRAMES, truncate=True), FRAMES),
    "zero-is-white.tif": (tiff(255 - BYTES, photometric="miniswhite"), BYTES),
    "white-twelve.tif": (twelve_bits(4095 - IMAGE, photometric="miniswhite"), IMAGE),
    "twelve.pgm": (content(b"P5\n# 12 bits\n8 6\n4095\n" + IMAGE.astype(">u2").tobytes()), IMAGE),
    "sixteen.ppm": (content(b"P6 8 6 65535 " + IMAGE.repeat(3).astype(">u2").tobytes()), IMAGE),
    "twelve.im7": (content(samples.im7(FRAMES, 3)), FRAMES),
    "grey.png": (picture(IMAGE, "PNG"), IMAGE),
    "alpha.png": (picture(BYTES, "PNG", "RGBA"), BYTES),
    "colour.png": (content(imagecodecs.png_encode(np.dstack([IMAGE] * 3))), IMAGE),
    "palette.bmp": (picture(BYTES, "BMP", "P"), BYTES),
    "misnamed.tif": (picture(BYTES, "BMP", "RGB"), BYTES),
    "grey.pgm": (picture(BYTES, "PPM"), BYTES),
    "flat.jpg": (picture(BYTES * 0 + 90, "JPEG"), BYTES * 0 + 90),
    "pco.b16": (content(samples.b16(IMAGE)), IMAGE),
    "words.mraw": (mraw(16, ".cih"), FRAMES),
    "packed.MRAW": (mraw(12), FRAMES),
    "words.cine": (content(samples.cine(FRAMES)), FRAMES),
    "bytes.cine": (content(samples.cine(BYTES[None], 8)), BYTES),
    "packed.cine": (content(samples.cine(FRAMES, 12)), FRAMES),
    "plain.im7": (content(samples.im7(FRAMES)), FRAMES),
    "imx.im7": (content(samples.im7(FRAMES, 1)), FRAMES),
    "lz4.im7": (content(samples.im7(FRAMES, 20)), FRAMES),
    "zlib.im7": (content(samples.im7(FRAMES, 2)), FRAMES),
}


def frames_of(path):
    return np.array([read_image(path, frame) for frame in range(open_recording(path).count)])


@pytest.mark.parametrize("name", FILES)
def test_a_file_gives_its_counts(tmp_path, name):
    write, expected = FILES[name]
    write(tmp_path / name)
    frames = frames_of(tmp_path / name)
    assert frames.dtype == expected.dtype
    assert np.array_equal(frames, expected.reshape(-1, 6, 8))


@pytest.mark.parametrize("name", FILES)
def test_half_a_file_is_refused_by_name(tmp_path, name):
    FILES[name][0](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(TomoguiError, match=f"{name}: .*(truncated|damaged)"):
        frames_of(path)


@pytest.mark.parametrize(
    "name",
    [
        *["plain.TIF", "bigtiff.tif", "imagej.tif", "grey.png", "palette.bmp", "pco.b16"],
        *["packed.cine", "imx.im7", "zlib.im7", "lz4.im7", "words.mraw", "packed.MRAW"],
    ],
)
def test_any_damage_gives_an_image_or_our_error(tmp_path, name):
    FILES[name][0](path := tmp_path / name)
    victim = next(tmp_path.glob("*.cih*"), path)

    @given(samples.damaged(victim.read_bytes()))
    def check(data):
        victim.write_bytes(data)
        try:
            assert read_image(path, open_recording(path).count - 1).ndim == 2
        except TomoguiError as error:
            assert path.stem in str(error)

    check()


def claiming(name, side):
    if name.endswith("tif"):
        tags = [(256, side), (257, side), (258, 16), (262, 1), (273, 8), (279, 16)]
        entries = b"".join(struct.pack("<HHII", tag, 4, 1, value) for tag, value in tags)
        return b"II*\0\x08\0\0\0\x06\0" + entries + bytes(4)
    if name.endswith("png"):
        head = b"IHDR" + struct.pack(">IIBBBBB", side, side, 16, 0, 0, 0, 0)
        rest = imagecodecs.png_encode(IMAGE)[33:]
        return b"\x89PNG\r\n\x1a\n\0\0\0\r" + head + struct.pack(">I", zlib.crc32(head)) + rest
    whole = {"b16": samples.b16(IMAGE), "cine": samples.cine(FRAMES), "im7": samples.im7(FRAMES, 1)}
    return whole[name[2:]].replace(struct.pack("<2i", 8, 6), struct.pack("<2i", side, side), 1)


@pytest.mark.parametrize("name", ["a.tif", "a.png", "a.b16", "a.cine", "a.im7"])
def test_a_header_that_claims_too_much_allocates_nothing(tmp_path, name):
    (tmp_path / name).write_bytes(claiming(name, 200_000))
    with pytest.raises(TomoguiError, match="200000 × 200000 pixels is too large"):
        read_image(tmp_path / name)
    (tmp_path / name).write_bytes(claiming(name, 16_000))
    tracemalloc.start()
    with pytest.raises(TomoguiError, match=r"truncated|damaged"):
        read_image(tmp_path / name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7


def test_a_coloured_image_gives_the_mean_of_its_channels(tmp_path):
    Image.new("RGB", (3, 2), (30, 240, 0)).save(tmp_path / "green.png")
    assert read_image(tmp_path / "green.png").tolist() == [[90] * 3] * 2


def test_twelve_bit_rows_of_any_length(tmp_path):
    (tmp_path / "a.im7").write_bytes(samples.im7(FRAMES[..., :7], 3))
    assert np.array_equal(frames_of(tmp_path / "a.im7"), FRAMES[..., :7])


def test_ten_bit_cines_are_made_linear(tmp_path):
    (tmp_path / "a.cine").write_bytes(samples.cine(np.array([[[64, 500, 1014, 1023]]]), 10))
    assert read_image(tmp_path / "a.cine")[0] == pytest.approx([64, 952, 4064, 4095], abs=2)


@pytest.mark.parametrize("bits", [12, 16])
@pytest.mark.parametrize(("flips", "axes"), [((1, 0), 2), ((0, 1), 1), ((1, 1), (1, 2))])
def test_a_cine_is_flipped_as_its_header_asks(tmp_path, bits, flips, axes):
    (tmp_path / "a.cine").write_bytes(samples.cine(FRAMES, bits, range(5), flips))
    assert np.array_equal(frames_of(tmp_path / "a.cine"), np.flip(FRAMES, axes))


def test_a_turn_in_a_cines_header_is_named(tmp_path):
    (tmp_path / "a.cine").write_bytes(samples.cine(FRAMES, 16, range(5), turn=-90))
    with pytest.warns(TomoguiWarning, match="turn it by -90°"):
        assert np.array_equal(read_image(tmp_path / "a.cine"), IMAGE)


def test_an_im7s_time_holds_the_pulses_delay_also_before_a_long_mask(tmp_path):
    times = "AcqTime1=700 µs\0AcqTime11=9 µs\0AcqTimeSeries1=2.5 ms\0".encode("latin-1")
    (tmp_path / "a.im7").write_bytes(samples.im7(FRAMES) + times + bytes(2**20))
    assert read_time_stamp(tmp_path / "a.im7", 1) == pytest.approx(0.0032)


def test_what_is_no_frame_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "lvpyio", None)
    (tmp_path / "notes.tif").write_text("These are my notes.")
    (tmp_path / "lone.mraw").write_bytes(bytes(96))
    (tmp_path / "new.im7").write_bytes(samples.im7(FRAMES, 21))
    tifffile.imwrite(tmp_path / "one.tif", IMAGE)
    causes = {
        "notes.tif": "not an image",
        "lone.mraw": "lone.cihx",
        "new.im7": "lvpyio",
        "absent.tif": "does not exist",
    }
    for name, cause in causes.items():
        with pytest.raises(TomoguiError, match=f"{name}: .*{cause}"):
            read_image(tmp_path / name)
    with pytest.raises(TomoguiError, match="has no frame 1"):
        read_image(tmp_path / "one.tif", frame=1)


@pytest.mark.parametrize(
    ("name", "count", "shape", "total"),
    [
        # The sums of the last frame, from lvpyio for DaVis, and else from numpy on the bytes.
        ("davis_im7/1camera.im7", 2, (1024, 1376), 42_741_117),
        ("davis_im7/2cameras.im7", 4, (1024, 1376), 570_960_936),
        ("phantom_cine_pims/cine_781.cine", 15, (256, 256), 176_944_635),
        ("pco_b16_pco_image/Cam1_0001B.b16", 1, (1040, 1392), 1_158_226_976),
        ("photron_mraw/ball_12bit.cihx", 15, (384, 384), 514_949_581),
        ("photron_mraw/beam.mraw", 4, (80, 1024), 63_477_990),
    ],
)
def test_real_files(shared, name, count, shape, total):
    path = shared / "data/formats" / name
    last = read_image(path, count - 1)
    assert (open_recording(path).count, last.shape, last.sum()) == (count, shape, total)


@pytest.mark.parametrize("kind", ["tif", "jpg", "png"])
def test_an_orientation_tag_is_named_and_not_applied(tmp_path, kind):
    exif, path = Image.Exif(), tmp_path / f"a.{kind}"
    Image.fromarray(BYTES).save(path)
    stored, exif[274] = read_image(path), 6
    Image.fromarray(BYTES).save(path := tmp_path / f"b.{kind}", exif=exif)
    with pytest.warns(TomoguiWarning, match="turned by 90°. It is read as it is stored"):
        assert np.array_equal(read_image(path), stored)


@pytest.mark.parametrize(
    ("name", "frame", "first", "total"),
    [
        ("p12.pgm", 0, 3484, None),
        ("c16.ppm", 0, 3484, None),
        ("miniswhite.tif", 0, 0, None),
        ("shaped_trunc.tif", 4, None, None),
        ("fixed12.im7", 0, 3484, 417_749),  # as lvpyio reads them
        ("lv_i4.im7", 1, 180, 23_398),
        ("lz4.im7", 3, None, 321_273),
    ],
)
def test_files_that_were_misread(shared, name, frame, first, total):
    path = shared / "data/mishaps/files" / name
    image = read_image(path, frame)
    assert open_recording(path).count == frame + 1
    assert first in (None, image[0, 0]) and total in (None, image.sum())


def test_real_time_stamps(shared):
    folder = shared / "data/formats"
    film = [read_time_stamp(folder / "phantom_cine_pims/cine_781.cine", n) for n in range(15)]
    assert np.diff(film) == pytest.approx(1 / 9000, rel=0.01)
    pair = [read_time_stamp(folder / "davis_im7/2cameras.im7", frame) for frame in (2, 3)]
    assert pair == pytest.approx([2.783042, 2.783242])
    first, second = (folder / f"pco_b16_pco_image/Cam1_0001{each}.b16" for each in "AB")
    assert read_time_stamp(first, 0) % 86_400 == pytest.approx(66_113.096318, abs=1e-6)
    assert read_time_stamp(second, 0) is None
