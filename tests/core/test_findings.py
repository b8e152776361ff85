import ast
import pickle
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

import tomogui
from tomogui.batch.quality_plot import describe_quality
from tomogui.core.findings import FindingKind, FindingTally, Place, Remedy, describe_numbers
from tomogui.formats.frame_file import read_summary

STORED = Path(__file__).parents[1] / "stored/format_1/tracked_frame.h5"
KNOCKED = FindingKind("knocked", "Camera {cameras} of {name} moved {pixels:.1f} px at {place}.")


def knocked(camera, pixels=1.0, x=0, **parts):
    place = np.array([[x, 0, 0], [x + 1, 2, 3]])
    return KNOCKED(cameras=[camera], place=place, pixels=np.float32(pixels), name="{0}", **parts)


def test_merging_keeps_cameras_apart_and_joins_frames_and_places():
    tally = FindingTally()
    for frame in (0, 1, 2, 7):
        tally.add(frame, [knocked(0, frame + 1, x=frame), *[knocked(2)] * (frame == 1)])
    first, third = tally.merged()
    assert (first.cameras, first.frames, third.frames) == ((0,), (0, 1, 2, 7), (1,))
    assert first.place == Place((0, 0, 0), (8, 2, 3))
    assert first.message.startswith("Frames 0 to 2, 7: Camera 1 of {0} moved 1.0 px at x = 0 to 8")
    assert third.message.startswith("Frame 1: Camera 3")
    assert describe_numbers(range(0, 2000, 2)) == "0, 2, 4, 6, 8 and 995 more"


def test_a_frame_file_keeps_findings_and_what_was_missed(tmp_path):
    finding = knocked(1, frames=[4], remedy=Remedy("Mend", {"dt": 1})).taken_from("Before")
    result = tomogui.load_result(STORED)
    assert result.missed_share is None and result.measured_position is None
    positions = result.particles[:, :3] + 1
    changes = {"findings": (finding,), "missed_share": 0.3, "measured_position": positions}
    tomogui.save_result(replace(result, **changes), tmp_path / "frame.h5")
    again = tomogui.load_result(tmp_path / "frame.h5")
    assert again.findings == (finding,) and again.warnings == (finding.message,)
    assert again.missed_share == 0.3 and (again.measured_position == positions).all()
    quality = read_summary(tmp_path / "frame.h5").quality
    assert "poor" in describe_quality({**quality, "ghost_share": 0.0})


def test_a_released_file_keeps_its_warnings(tmp_path):
    (path := tmp_path / "old.h5").write_bytes(STORED.read_bytes())
    with h5py.File(path, "r+") as file:
        file.attrs["warnings"] = '["Camera 1 is {late}.", "Camera 3 is {late}."]'
    result, tally = tomogui.load_result(path), FindingTally()
    assert result.warnings == ("Camera 1 is {late}.", "Camera 3 is {late}.")
    tally.add(0, result.findings)
    assert len(tally.merged()) == 2


def test_an_error_carries_its_finding_to_another_process():
    error = pickle.loads(pickle.dumps(tomogui.TomoguiError(knocked(1), "cameras.1")))
    assert (error.finding.kind, error.field) == (KNOCKED, "cameras.1")
    assert str(error) == knocked(1).message


def is_message(node):
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "str" and node.args:
        return "error" in getattr(node.args[0], "id", "")
    return getattr(node, "attr", "") in ("message", "sentence", "warnings", "error", "wording")


def reads_wording(node):
    """Tell whether a message is searched, compared, cut up, or given to a regular expression."""
    if isinstance(node, ast.Compare):
        sides = [node.left, *node.comparators]
        has_words = any(isinstance(getattr(each, "value", 0), str) for each in sides)
        is_search = isinstance(node.ops[0], ast.In | ast.NotIn)
        return (has_words or is_search) and any(map(is_message, sides))
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)):
        return False
    if getattr(node.func.value, "id", "") == "re":
        return any(map(is_message, node.args))
    searches = ("startswith", "endswith", "find", "count", "index", "removesuffix")
    return node.func.attr in searches and is_message(node.func.value)


@pytest.mark.parametrize(
    "code", ['"apart" in str(error)', "each.message.startswith(A)", "re.sub(A, B, each.error)"]
)
def test_the_search_for_wording_finds_it(code):
    assert any(map(reads_wording, ast.walk(ast.parse(code))))


def test_no_decision_depends_on_wording_and_no_kind_stands_twice():
    package, readers, kinds = Path(tomogui.__file__).parent, [], []
    for path in package.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if reads_wording(node):
                readers.append(f"{path.relative_to(package).as_posix()}: {ast.unparse(node)}")
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "FindingKind":
                kinds += [each.value for each in node.args[:1] if isinstance(each, ast.Constant)]
    # These only keep a message from naming its file, or its place, twice.
    assert sorted(readers) == [
        "formats/text.py: str(error).startswith(f'{path}: ')",
        "workflows/process/places.py: '{place}' in finding.kind.wording",
    ]
    assert sorted(kinds) == sorted(set(kinds))
