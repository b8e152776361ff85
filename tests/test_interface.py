"""A program that follows the released manual keeps working.

stored/interface.txt lists what the manual documents: a line for each call, command or table of
settings. `1:frame=0` is a second parameter with its default. A word is removed only where users
gain, and with its upgrade step in the changelog.
"""

import inspect
import re
from dataclasses import fields, is_dataclass
from importlib import import_module
from pathlib import Path

import pytest
import typer

import tomogui
from tomogui.cameras.editing import Adjustment, PinholeNumbers
from tomogui.cli.app import build_app
from tomogui.core.grid import Grid
from tomogui.experiment.campaign import RecordingSettings
from tomogui.experiment.process_settings import ProcessSettings
from tomogui.experiment.settings import CameraSettings, ExperimentSettings, SolidSettings
from tomogui.images.settings import ImageSettings
from tomogui.optical.settings import OPTICAL_SOLVERS, OpticalSimulation
from tomogui.projection.settings import ModelSettings
from tomogui.solvers.table import SOLVERS
from tomogui.synthetic.settings import scene_fields
from tomogui.velocity.settings import AssimilationSettings, VelocitySettings
from tomogui.workflows.analysis.figures import FigureSettings
from tomogui.workflows.analysis.settings import LagrangianSettings, ProbeSettings, ProfileSettings
from tomogui.workflows.pictures.picture import Shot
from tomogui.workflows.pictures.settings import PictureSettings
from tomogui.workflows.studies.settings import StudySettings

TESTS = Path(__file__).parent
MANUAL = TESTS.parent / "docs" / "python.md"

# What the calls return. Only the members that the manual's table lists are promised.
RETURNED = {
    "Experiment": "experiment.loading",
    "Camera": "cameras.base",
    "Grid": "core.grid",
    "Result": "core.result",
    "VelocityField": "velocity.field",
    "Report": "batch.series",
    "Outcome": "batch.series",
    "Calibration": "workflows.calibration.calibrate",
    "Refinement": "workflows.calibration.self_calibration",
    "OpticalData": "optical.data",
    "OpticalResult": "optical.result",
}


def parameters(function):
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind is each.VAR_KEYWORD:
            yield "**"
            continue
        default = "" if each.default is each.empty else f"={each.default!r}"
        yield f"{place}:" * (each.kind is not each.KEYWORD_ONLY) + each.name + default


def commands(command, name):
    words = []
    for place, each in enumerate(command.params):
        flags = [flag for flag in each.opts + each.secondary_opts if flag.startswith("-")]
        words += flags or [f"{place}:argument"]
    yield name, words
    for word, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, f"{name} {word}")


def surface():
    found = dict(commands(typer.main.get_command(build_app()), "tomogui"))
    for name in tomogui.__all__:
        value = getattr(tomogui, name)
        # Users receive a Result, and do not build one.
        is_called = name not in ("Result", "TomoguiError", "TomoguiWarning")
        found[f"tomogui.{name}"] = list(parameters(value)) if is_called else []
    tables = {
        "experiment": ExperimentSettings,
        "volume": Grid,
        "images": ImageSettings,
        "model": ModelSettings,
        "camera": CameraSettings,
        "solid": SolidSettings,
        "velocity": VelocitySettings,
        "assimilation": AssimilationSettings,
        "process": ProcessSettings,
        "recording": RecordingSettings,
        "camera edit": Adjustment,
        "pinhole edit": PinholeNumbers,
        "profile": ProfileSettings,
        "probe": ProbeSettings,
        "lagrangian": LagrangianSettings,
        "figure": FigureSettings,
        "picture": PictureSettings,
        "view": Shot,
        "study": StudySettings,
        "optical simulation": OpticalSimulation,
        **{f"solver {name}": kind for name, kind in SOLVERS.items()},
        **{f"optical solver {name}": kind for name, kind in OPTICAL_SOLVERS.items()},
    }
    found |= {f"settings of {name}": list(kind.model_fields) for name, kind in tables.items()}
    return found | {"settings of scene": list(scene_fields())}


def promised():
    """A later line of the same name adds to an earlier one."""
    words = {}
    for line in (TESTS / "stored" / "interface.txt").read_text(encoding="utf-8").splitlines():
        name, _, rest = line.partition(" |")
        words.setdefault(name, []).extend(rest.split())
    return words


def beyond(one, other):
    """The lines, and the words of lines, that only `one` has."""
    extra = {
        name: [w for w in words if w not in other.get(name, ())] for name, words in one.items()
    }
    return {name: words for name, words in extra.items() if words or name not in other}


def test_nothing_that_was_promised_is_gone():
    assert beyond(promised(), surface()) == {}


def test_nothing_becomes_public_unnoticed():
    assert beyond(surface(), promised()) == {}, "Document it, and add it to stored/interface.txt."


def test_all_that_is_promised_is_in_the_manual():
    """A flag counts if its setting does: `--no-fit-box` is `fit_box`."""
    text = "".join(page.read_text(encoding="utf-8") for page in MANUAL.parent.glob("*.md"))
    code = " ".join(inside for _, inside in re.findall(r"(`+)(.+?)\1", text, re.S))
    known = {*re.findall(r"[\w-]+", code), "argument", "**"}
    for name, words in promised().items():
        for word in (re.sub(r"^\d+:|=.*", "", each) for each in words):
            keys = {re.sub(lead, "", word).replace("-", "_") for lead in ("^--", "^--no-")}
            assert known & {word, *keys}, f"{name}: {word}"


def test_the_comparison_notices_a_lost_name_and_a_moved_parameter():
    before = {"a": list(parameters(lambda x, y=1: 0)), "b": []}
    assert beyond(before, {"a": list(parameters(lambda x, z=0, y=1: 0))}) == {
        "a": ["1:y=1"],
        "b": [],
    }


def test_the_manual_names_every_public_name():
    text = MANUAL.read_text(encoding="utf-8")
    assert [name for name in tomogui.__all__ if not re.search(rf"`{name}[(`]", text)] == []


@pytest.mark.parametrize("name", RETURNED)
def test_returned_objects_have_the_members_that_the_manual_lists(name):
    kind = getattr(import_module(f"tomogui.{RETURNED[name]}"), name)
    members = {*dir(kind), *inspect.get_annotations(kind)}
    members |= {each.name for each in fields(kind)} if is_dataclass(kind) else set()
    (row,) = re.findall(rf"^\| `{name}` \|(.*)", MANUAL.read_text(encoding="utf-8"), re.M)
    listed = set(re.findall(r"`\.(\w+)", row))
    assert listed and listed <= members


def test_the_manuals_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (example,) = re.findall(r"```python\n(.*?)```", MANUAL.read_text(encoding="utf-8"), re.S)
    names = {}
    exec(example, names)
    assert names["first"].scores["found"] > 0.9 and (tmp_path / "flow.vti").is_file()


@pytest.mark.parametrize("group", [[], ["optical"]])
def test_help_shows_whole_summaries(command, group):
    listed = command(*group, "--help").out.partition("Commands:")[2]
    assert "reconstruct" in listed and "..." not in listed
