from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.cameras.target.plates import plate_camera, through
from tomogui.core.errors import TomoguiError, TomoguiWarning
from tomogui.formats.marks import read_marks, read_points, write_marks

MARK = '<Mark><RawPos x="{}" y="20.25"/><WorldPos x="1" y="2" z="{}"/></Mark>'
DAVIS = (
    '<?xml version="1.0"?><MarkTable>'
    f'<Camera CameraNumber="2"><View>{MARK.format(99, 3)}</View></Camera>'
    f'<Camera CameraNumber="1"><View>{MARK.format(10.5, 3)}</View>'
    f"<View>{MARK.format(11, -3)}</View></Camera></MarkTable>"
)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("marks") / "marks.txt"

    def read_text(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return read_marks(path)

    return read_text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "10.5 20.25 1 2 3",
        "# x,y,X,Y,Z\n10.5 20.25 1 2 3",
        "Marks of Monday\r\n\r\nx;y;X;Y;Z\r\n10,5;20,25;1;2;3\r\n",
        "X (mm),Y (mm),Z (mm),x (px),y (px)\n1,2,3,10.5,20.25",
        "# X Y Z column row\n1 2 3 10.5 20.25",
        "1 2 3 10.5 20.25 7 8",
        "id,Z,Y,X,y,x,note\n7,3,2,1,20.25,10.5,good",
        "# the columns are x y X Y Z\n10.5 20.25 1 2 3",
        DAVIS,
    ],
)
def test_every_layout_gives_the_same_first_mark(read, text, encoding):
    marks = read(text, encoding)[0]
    assert marks.pixels[0].tolist() == [10.5, 20.25] and marks.points[0].tolist() == [1, 2, 3]


def test_davis_cameras_are_in_order_with_all_their_views(read):
    first, second = read(DAVIS)
    assert first.points[:, 2].tolist() == [3, -3] and second.pixels[:, 0].tolist() == [99]


def test_written_marks_are_read_exactly(read, tmp_path):
    (marks,) = read("0.1234567890123 -2 1e-7 2 3")
    write_marks(tmp_path / "out.csv", marks)
    (again,) = read_marks(tmp_path / "out.csv")
    assert np.array_equal(again.pixels, marks.pixels) and np.array_equal(again.points, marks.points)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 0 0 -55", "have 4 numbers"),
        (DAVIS[:150], "not valid XML"),
        (DAVIS.replace(' z="-3"', ""), "WorldPos z: is missing"),
        ("<Calibration/>", "lists 0 cameras"),
    ],
)
def test_a_wrong_file_is_named_with_its_cause(read, text, cause):
    with pytest.raises(TomoguiError, match=rf"marks\.txt: .*{cause}"):
        read(text)


@pytest.mark.parametrize(
    ("last", "cause"),
    [
        ("Total,460.4,80,10,0,0", "line 6: 'Total' is no mark"),
        ("Mean,115.1,20,2.5,0,0", "line 6: 'Mean' is no mark"),
        ("Summe,460,80,10,0,0", "sum of the others"),
        (",460.4,80,10,0,0", "sum of the others"),
    ],
)
def test_a_row_of_totals_is_not_taken_for_a_mark(read, last, cause):
    rows = "id,x,y,X,Y,Z\n" + "".join(f"P{n},{90.1 + 10 * n},20,{n},0,0\n" for n in range(1, 5))
    assert len(read(rows + "P5,140.1,20,5,0,0")[0]) == 5
    with pytest.raises(TomoguiError, match=cause):
        read(rows + last)


def test_totals_are_known_without_a_header(read):
    with pytest.raises(TomoguiError, match=r"marks\.txt: its last line is the sum"):
        read("10 20 1 2 3\n" * 4 + "40 80 4 8 12")


@given(
    st.sampled_from([DAVIS, "x y X Y Z\n1 2 3 4 5\n6 7 8 9 10"]),
    st.integers(0, len(DAVIS)),
    st.integers(0, 9),
    st.sampled_from(["nan", "1e999", '"', "<", ";", "\n"]) | st.text(max_size=6),
)
def test_any_damage_gives_marks_or_our_error(read, text, place, length, noise):
    place %= len(text)
    with suppress(TomoguiError):
        for marks in read(text[:place] + noise + text[place + length :]):
            assert np.isfinite(marks.pixels).all() and marks.points.shape == (len(marks), 3)


@pytest.mark.parametrize(
    "points",
    [
        np.mgrid[-4:5:2, -4:5:2, -2:3:2].reshape(3, -1).T,
        np.random.default_rng(0).uniform(-4, 4, (40, 3)),
        np.random.default_rng(0).uniform(0, 4, (40, 3)),
    ],
    ids=["grid", "scattered", "positive"],
)
def test_the_order_of_columns_without_a_header_is_told_by_their_values(read, points):
    pixels = through(plate_camera(20), points)

    def first(*columns):
        return read("\n".join(" ".join(map(str, row)) for row in np.hstack(columns)))[0]

    assert np.array_equal(first(pixels, points).points, points)
    with pytest.warns(TomoguiWarning, match="look like X Y Z x y"):
        assert np.array_equal(first(points, pixels).points, points)
    assert np.array_equal(first(points, pixels, pixels + 9).points, points)


def test_columns_that_could_be_either_way_are_refused(read):
    points = np.random.default_rng(0).uniform(0, 9, (40, 3))
    table = np.c_[points[:, :2] + points[:, 2:] / 2, points[:, ::-1]]
    table[:, 3:] = table[:, 3:][:, ::-1]
    with pytest.raises(TomoguiError, match="ambiguous"):
        read("\n".join(" ".join(map(str, row)) for row in table))


@pytest.mark.parametrize(
    ("header", "line"),
    [("", "{n}.5 2 3"), ("", "P{n},{n}.5,2,3"), ("Block\nZ;Y;X;id\n", "3;2;{n},5;{n}")],
)
def test_points_may_have_ids_and_a_header(tmp_path, header, line):
    (tmp_path / "p.txt").write_text(header + "\n".join(line.format(n=n) for n in range(7)))
    assert read_points(tmp_path / "p.txt").tolist() == [[n + 0.5, 2, 3] for n in range(7)]


@pytest.mark.parametrize(
    ("first", "cause"), [("id,X,Y", "no Z"), ("", "counts the lines"), ("1,(2),3", "line 1")]
)
def test_points_without_z_or_with_a_slip_are_refused(tmp_path, first, cause):
    (tmp_path / "p.txt").write_text(first + "".join(f"\n{n},2,3" for n in range(7)))
    with pytest.raises(TomoguiError, match=cause):
        read_points(tmp_path / "p.txt")
