"""The README and the manual: their links lead somewhere, and their commands work."""

import json
import re
import shlex
import textwrap
from pathlib import Path
from urllib.parse import unquote, urlsplit

import matplotlib.pyplot as plt
import pytest
import typer
import yaml
from markdown_it import MarkdownIt

from tomogui.cli.app import build_app
from tomogui.core.version import __version__

ROOT = Path(__file__).resolve().parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
LESSONS = [page for page in PAGES if page.name.startswith(("README", "tutorial"))]
LAUNCHERS = (["tomogui"], [".venv/bin/tomogui"], ["python", "packaging/launch.py"])


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def anchors(page):
    """The anchors that GitHub, and the window's manual, give to headings."""
    parts = tokens(page)
    titles = [parts[n + 1] for n, part in enumerate(parts) if part.type == "heading_open"]
    texts = ["".join(child.content for child in title.children) for title in titles]
    return {re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in texts}


def broken_links(page):
    inline = [child for part in tokens(page) for child in part.children or ()]
    broken = []
    for link in filter(None, (child.attrGet("href") or child.attrGet("src") for child in inline)):
        url = urlsplit(link)
        target = page.parent / unquote(url.path) if url.path else page
        if not url.scheme and not (
            target.exists() and (not url.fragment or unquote(url.fragment) in anchors(target))
        ):
            broken.append(link)
    return broken


def shell_lines(text):
    lines = (shlex.split(line, comments=True) for line in text.replace("\\\n", " ").splitlines())
    return [words for words in lines if words]


def arguments_of(words):
    """What a line hands to `tomogui`, or None if it runs something else."""
    for launcher in LAUNCHERS:
        if words[: len(launcher)] == launcher and "--test" not in words:
            return words[len(launcher) :]
    return None


def opens_the_window(arguments):
    return not arguments or arguments[0] == "window" or arguments[0].endswith((".toml", ".h5"))


def unknown_words(arguments):
    """The command, or the options, that `tomogui` does not have."""
    command = typer.main.get_command(build_app())
    while hasattr(command, "commands") and arguments and not arguments[0].startswith("-"):
        name, *arguments = arguments
        if name not in command.commands:
            return [name]
        command = command.commands[name]
    if command.context_settings.get("ignore_unknown_options"):  # Each setting of a scene is one.
        return []
    known = {flag for option in command.params for flag in option.opts + option.secondary_opts}
    flags = re.findall(r"(?<![\w-])--[a-z][\w-]*", " ".join(arguments))
    return [flag for flag in flags if flag not in {*known, "--help"}]


def commands_in(page):
    """What each line of the page's blocks hands to `tomogui`."""
    blocks = "".join(part.content for part in tokens(page) if part.type in ("fence", "code_block"))
    lines = re.findall(r"^tomogui ([a-z-]+(?: .*)?)$", blocks.replace("\\\n", " "), re.M)
    return [line.split("#")[0].split() for line in lines]


def run_lesson(page, command):
    """Run the blocks marked `sh` or `python`, and count them. Others need a user's files."""
    names, ran = {}, 0
    for block in (part for part in tokens(page) if part.type == "fence"):
        if block.info == "python":
            exec(compile(block.content, page.name, "exec"), names)
            ran += 1
        for words in shell_lines(block.content) if block.info in ("sh", "bash") else ():
            arguments = arguments_of(words)
            if arguments is not None and not opens_the_window(arguments):
                end = command(*arguments)
                assert end.code == 0, f"{shlex.join(words)}\n{end.err}"
                ran += 1
            for script in (word for word in words if word.startswith("packaging/")):
                assert (ROOT / script).is_file()
    return ran


@each(PAGES)
def test_links_lead_to_files_and_headings(page):
    assert broken_links(page) == []


@each(PAGES)
def test_commands_and_their_options_exist(page):
    for words in commands_in(page):
        assert unknown_words(words) == [], words


def test_the_index_and_the_site_list_every_page_in_one_order():
    listed = re.findall(r"[\w-]+\.md", (ROOT / "docs" / "index.md").read_text(encoding="utf-8"))
    site = re.findall(r"[\w-]+\.md", (ROOT / "mkdocs.yml").read_text(encoding="utf-8"))
    assert site == ["index.md", *listed]
    assert sorted(site) == sorted(page.name for page in (ROOT / "docs").glob("*.md"))


@each(LESSONS)
def test_lessons_run_in_an_empty_folder(page, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if not run_lesson(page, command):
        pytest.skip(f"{page.name} has no command that runs without the window")


def test_the_notebook_gets_from_images_to_the_true_pressure(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: (plt.gcf().canvas.draw(), plt.close()))
    notebook = json.loads((ROOT / "docs" / "images-to-pressure.ipynb").read_text(encoding="utf-8"))
    names = {}
    for cell in (each for each in notebook["cells"] if each["cell_type"] == "code"):
        exec("".join(cell["source"]), names)
    assert names["error"] < 0.15 and (tmp_path / "flow.vti").is_file()


def test_the_citation_and_the_changelog_name_this_version():
    cited = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))["version"]
    newest = re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(encoding="utf-8"), re.M)[1]
    assert cited == newest == __version__


def test_the_checks_notice_faults(tmp_path):
    page = tmp_path / "page.md"
    text = """\
        # The `auto` solver
        [a](#the-auto-solver) [b](page.md#other) ![c](gone.png) [d](https://example.org/x)
        """
    page.write_text(textwrap.dedent(text))
    assert broken_links(page) == ["page.md#other", "gone.png"]
    assert unknown_words(["rebuild", "--out", "x"]) == ["rebuild"]
    assert unknown_words(["reconstruct", "a.toml", "--out", "x", "--jobs=2"]) == ["--jobs"]
