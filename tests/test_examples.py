"""Every public call explains its parameters and has an example, which runs."""

import doctest
import inspect
import re
import runpy
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest

import tomogui
from tomogui.core.volume import SparseVolume

PYTHON_PAGE = runpy.run_path(str(Path(__file__).parents[1] / "packaging" / "python_page.py"))
CALLS = PYTHON_PAGE["public_calls"]()


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    """The folder that the examples assume. Its tracks are the true ones."""
    folder = tmp_path_factory.mktemp("examples")
    scene = tomogui.synthesize(folder / "scene", size=(64, 64, 32), ppp=0.03, frames=4, shift=2)
    with warnings.catch_warnings(action="ignore", category=tomogui.TomoguiWarning):
        tomogui.reconstruct_batch(scene, folder / "frames", "0:3")
        tomogui.velocity_batch(folder / "frames", folder / "fields", dt=1)
    for frame in range(4):
        rows = np.loadtxt(folder / f"scene/truth/{frame}.csv", delimiter=",", skiprows=1)
        particles, track, velocity, acceleration = np.split(rows, [4, 5, 8], axis=1)
        result = tomogui.Result(
            particles,
            SparseVolume.of_particles(scene.grid, particles),
            frame,
            uncertainty=np.full_like(velocity, 0.05 * scene.grid.voxel),
            track=track.ravel().astype(int),
            velocity=velocity,
            acceleration=acceleration,
            time=frame,
            settings={"dt": 1.0},
        )
        tomogui.save_result(result, folder / f"tracks/frame_{frame:06d}.h5")
    return folder


def section(text, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-+\n|\Z)", text, re.M | re.S)
    return found[1] if found else ""


def unexplained(call):
    lines = re.findall(r"^\S[^:\n]*", section(inspect.getdoc(call) or "", "Parameters"), re.M)
    explained = re.findall(r"\w+", " ".join(lines))
    return [name for name in inspect.signature(call).parameters if name not in explained]


def example_faults(name, call):
    text, names = section(inspect.getdoc(call) or "", "Examples"), {"tomogui": tomogui, "np": np}
    test = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    run = [each.source for each in test.examples if not each.options.get(doctest.SKIP)]
    if not any(f"{name}(" in source for source in run):
        return f"No example that runs calls {name}."
    report = []
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    doctest.DocTestRunner(verbose=False, optionflags=flags).run(test, out=report.append)
    return "".join(report)


@pytest.mark.parametrize("name", CALLS)
def test_a_public_call_is_explained_and_its_example_runs(name, prepared, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(prepared, tmp_path / "work"))
    assert unexplained(CALLS[name]) == []
    faults = example_faults(name, CALLS[name])
    assert not faults, faults


def test_the_checks_notice_faults():
    def call(first, second):
        """Summary.

        Parameters
        ----------
        first : int
            Not the second.

        Examples
        --------
        >>> abs(-1)
        2
        >>> call(1, 2)  # doctest: +SKIP
        """

    assert unexplained(call) == ["second"]
    assert "No example" in example_faults("call", call)
    assert "Got:" in example_faults("abs", call)


def test_the_manual_has_the_signatures_of_the_code():
    text = PYTHON_PAGE["PAGE"].read_text(encoding="utf-8")
    assert text == PYTHON_PAGE["page"](), "Run python packaging/python_page.py."
    assert "optical_simulate(medium, *, out=None, **settings)" in text
