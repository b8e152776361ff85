"""The examples in the last release's manual still run. A break needs its step in the changelog."""

import doctest
import inspect
import re
import shutil
import subprocess

import numpy as np
import pytest

import tomogui
from tests.test_docs import ROOT, commands_in, run_lesson, unknown_words
from tests.test_examples import prepared  # noqa: F401

RELEASE = "dd55fa4"


def git(*arguments):
    call = ["git", *arguments]
    return subprocess.run(call, cwd=ROOT, check=True, capture_output=True, encoding="utf-8").stdout


@pytest.fixture(scope="module")
def manual(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    try:
        names = git("ls-tree", "--name-only", RELEASE, "README.md", "docs/").split()
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("it needs git and the repository's whole history")
    for name in (each for each in names if each.endswith(".md")):
        text = git("show", f"{RELEASE}:{name}")
        (folder / name.removeprefix("docs/")).write_text(text, encoding="utf-8")
    return folder


def test_its_commands_and_their_options_exist(manual):
    lines = [words for page in manual.iterdir() for words in commands_in(page)]
    assert len(lines) > 50 and [words for words in lines if unknown_words(words)] == []


@pytest.mark.parametrize("name", ["tutorial-first.md", "tutorial-own-data.md"])
def test_its_tutorials_run(name, manual, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_lesson(manual / name, command)


def test_its_python_examples_print_what_they_did(manual, prepared, tmp_path, monkeypatch):  # noqa: F811
    monkeypatch.chdir(shutil.copytree(prepared, tmp_path / "work"))
    text = (manual / "reference.md").read_text(encoding="utf-8")
    examples = re.findall(r"^## (\w+)$.*?^```pycon\n(.*?)\n```", text, re.M | re.S)
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS), []
    for name, example in examples:
        if example not in inspect.getdoc(getattr(tomogui, name)):  # Else it is run as today's.
            names = {"tomogui": tomogui, "np": np}
            test = doctest.DocTestParser().get_doctest(example, names, name, None, 0)
            runner.run(test, out=report.append)
    assert len(examples) > 25 and not report, "".join(report)
