import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tomogui import TomoguiError
from tomogui.formats.text import read_columns, read_table, read_text, split_rows
from tomogui.formats.trees import parse_json, parse_toml, parse_xml, parse_yaml, toml_text

TABLE = [[1.5, -2.0, 300.0], [0.25, 5.0, 6e-7]]


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("text") / "marks.txt"


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2,300\n0.25,5,6e-7\n",
        "1.5, -2, 300\r\n\r\n0.25, 5, 6E-07",
        "x;y;z\r1,5;-2;300\r0,25;5;6,0e-7\r;;\r",
        "Marks of run 3\nx\ty\tz\n1,5\t-2\t300\n0,25\t5\t6e-7\n",
        '"x","y","z"\n"1,5","-2","300"\n"0,25","5","6e-7"\n',
        "# a comment\n  1.5   −2  300  # another\n .25 5. 6e-7\n",
        "sep=;\n1.5;-2;300;;\n0.25;5;6e-7;;\n",
        "2024 results\nx,y,z\n1.5,-2,300,\n0.25,5,6e-7,\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_table_reads_the_same_however_it_was_saved(file, text, encoding):
    file.write_bytes(text.encode(encoding))
    assert read_table(file).tolist() == TABLE


def test_a_lone_comma_is_read_as_the_expected_width_asks(file):
    file.write_text("1,5\n2,25\n")
    assert read_table(file, [1]).tolist() == [[1.5], [2.25]]
    assert read_table(file, [2]).tolist() == [[1, 5], [2, 25]]


@pytest.mark.parametrize(
    "text",
    [
        "1,2,3",
        "id,x,y,z\nP1,1,2,3",
        "Z (mm);Y (mm);X (mm);note\n3;2;1;fine",
        ",x,y,z\n0,1,2,3",
        "x,,y,z\n1,9,2,3",
        "x [mm] y [mm] z [mm]\n1 2 3",
    ],
)
def test_columns_are_taken_by_their_names(file, text):
    file.write_text(text)
    assert read_columns(file, ["x", "y", "z", "intensity"], 3).tolist() == [[1, 2, 3]]


@pytest.mark.parametrize(
    "text",
    [
        "name,x,y\nP1,1.5,2\nP2,3,4",
        "name, x, y\nP1, 1.5, 2\nP2, 3, 4",
        'name,x,y\n"P1",1.5,2\n"P2",3,4',
        "name;x;y\nP1;1,5;2\nP2;3;4",
        "name\tx\ty\nP1\t1,5\t2\nP2\t3\t4",
    ],
)
@pytest.mark.parametrize("count", ["", "2\n"])
def test_rows_that_all_have_a_text_column_are_split(text, count):
    fields = [row.fields for row in split_rows(count + text)][-3:]
    assert fields == [["name", "x", "y"], ["P1", "1.5", "2"], ["P2", "3", "4"]]


def test_commas_in_a_title_leave_decimal_commas_alone(file):
    file.write_text("Marks of runs 3, 4, 5 in the water tunnel\n1,5 2,5\n")
    assert read_table(file).tolist() == [[1.5, 2.5]]


def test_a_legacy_code_page_is_read(file):
    file.write_bytes("µm °C".encode("cp1252"))
    assert read_text(file) == "µm °C"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"1,2,3\n4,5\n", "line 2: has 2 numbers"),
        (b"1,2,3\n4,,6\n", "line 2: a value is missing"),
        (b"1.5x 2 3\n4 5 6\n", "line 1: '1.5x'"),
        (b"nan 2 3\n4 5 6\n", "line 1: 'nan'"),
        (b"x,y,z\nn/a,2,3\n4,5,6\n", "line 2: 'n/a'"),
        (b"1,2,3\n#DIV/0!,5,6\n", "line 2: '#DIV/0!'"),
        (b"1 2 3\n4 1e999 6\n", "line 2"),
        (b"1.234,5;2;3\n", "line 1: '1.234,5'"),
        (b"x,y\n", "no rows"),
        (b"II*\0\x08\0\x01\x02\x03\x04\x05\x06\x07", "not a text file"),
    ],
)
def test_a_slip_is_named_and_never_skipped(file, content, cause):
    file.write_bytes(content)
    with pytest.raises(TomoguiError, match=rf"marks\.txt: .*{cause}"):
        read_table(file)


def test_a_file_past_the_limit_is_refused(file):
    file.write_bytes(b"1\n" * 2**20)
    with pytest.raises(TomoguiError, match="limit is 1 MiB"):
        read_text(file, 2**20)


@given(st.binary(max_size=60) | st.text('0123456789.,;"e-# \t\nx', max_size=40).map(str.encode))
def test_any_bytes_give_a_table_or_our_error(file, content):
    file.write_bytes(content)
    try:
        assert np.isfinite(read_table(file)).all()
    except TomoguiError as error:
        assert "marks.txt" in str(error)


@given(
    st.lists(st.lists(st.floats(-1e9, 1e9), min_size=3, max_size=3), min_size=1, max_size=4),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", ","), (" ", ".")]),
)
def test_numbers_survive_any_pair_of_marks(file, rows, marks):
    lines = (marks[0].join(repr(value).replace(".", marks[1]) for value in row) for row in rows)
    file.write_text("\n".join(lines))
    assert read_table(file, [3]).tolist() == rows


@pytest.mark.parametrize("path", [r"cam1\*.tif", r"run\frames\new\table.tif", r"C:\Users\u\a.tif"])
def test_a_windows_path_keeps_its_backslashes(path):
    escaped = path.replace("\\", "\\\\")
    tables = parse_toml(f'a = "{path}" # it\'s "\\x"\nb = \'{path}\'\nc = "{escaped}"')
    assert tables == dict.fromkeys("abc", path)


@given(st.text(st.characters(min_codepoint=32, exclude_categories=["Cs", "Cc"])), st.floats(0, 1))
def test_written_toml_reads_back(text, number):
    tables = {"a": text, "b": {"c": [[number, 2]], "d": {"e": True}}, "f": [{"g": [text, text]}]}
    assert parse_toml(toml_text(tables)) == tables


def test_yaml_constructs_nothing():
    assert parse_yaml("a: !!python/object/apply:builtins.sum [[1, 2]]") == {"a": [["1", "2"]]}


def test_xml_expands_no_entities(file):
    file.write_text("private")
    for entity in ('"word"', f'SYSTEM "{file.as_uri()}"'):
        with pytest.raises(TomoguiError, match="entities"):
            parse_xml(f"<!DOCTYPE a [<!ENTITY e {entity}>]><a>&e;</a>")


@pytest.mark.parametrize("parse", [parse_toml, parse_json, parse_yaml])
def test_endless_nesting_is_refused(parse):
    with pytest.raises(TomoguiError):
        parse("a = " * (parse is parse_toml) + "[" * 5000 + "]" * 5000)


@pytest.mark.parametrize("line", ["{} = 1", "[{}]", "a = {{b = 1, {} = 1}}"])
@pytest.mark.parametrize("part", ["a", '"a.b" ', "'a'"])
def test_a_long_dotted_key_is_refused_before_it_is_parsed(line, part):
    assert parse_toml(line.format(".".join([part] * 50)))
    with pytest.raises(TomoguiError, match="more than 50 parts"):
        parse_toml(line.format(".".join([part] * 30_000)))
