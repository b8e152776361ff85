"""What every benchmark shares: timing a command, making a scene and printing a table."""

import compileall
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("TOMOGUI_SHARED", ROOT.parent / "shared"))


class UnavailableError(Exception):
    """A table needs something that this machine lacks."""


@dataclass(frozen=True)
class Run:
    """One finished process."""

    seconds: float
    gigabytes: float
    """Peak resident memory."""
    output: str


class FailedRunError(RuntimeError):
    """A process ended with an error."""

    def __init__(self, message: str, run: Run) -> None:
        super().__init__(message)
        self.run = run


def run_python(*arguments: object, env: Mapping[str, str] | None = None) -> Run:
    """Run Python with these arguments in a process of its own, and measure the whole of it."""
    command = [sys.executable, *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        start = time.perf_counter()
        process = subprocess.Popen(
            command, stdout=out, stderr=err, env={**os.environ, **(env or {})}
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        out.seek(0)
        err.seek(0)
        unit = 1 if sys.platform == "darwin" else 1024
        run = Run(seconds, usage.ru_maxrss * unit / 1e9, out.read())
        if process.returncode:
            raise FailedRunError(f"{' '.join(command)} failed:\n{err.read()}", run)
        return run


def run_tomogui(*arguments: object, env: Mapping[str, str] | None = None) -> Run:
    """Run and measure a `tomogui` command: this tree's, unless `env` names another PYTHONPATH."""
    chosen = {"PYTHONPATH": str(ROOT), **(env or {})}
    return run_python("-P", "-m", "tomogui", *arguments, env=chosen)


def shared_path(*parts: str) -> Path:
    """Return a public recording or a tool of `../shared`."""
    if not (path := SHARED.joinpath(*parts)).exists():
        raise UnavailableError(f"it needs {path}")
    return path


def shared_tool(name: str, *arguments: object) -> dict[str, float]:
    """Run a tool of `../shared`, or else our stand-in for it, and return its scores."""
    if not (SHARED / "tools" / name).exists():
        from benchmarks._own_tools import stand_in

        if (scores := stand_in(name, list(map(str, arguments)))) is not None:
            return scores
    printed = run_python(shared_path("tools", name), *arguments).output
    return dict(json.loads(printed)) if printed else {}


def announce_scenes() -> None:
    """Say so if the scenes are not those of the manual's tables."""
    if not (SHARED / "tools").is_dir():
        print(
            f"{SHARED} is absent. So the scenes and scores are tomogui's own, which are easier "
            "than those of the manual, and tables of real recordings and of OpenLPT are skipped."
        )


def released_tree(work: Path, commit: str) -> Path:
    """Return a folder with the source of a release, from this repository's history."""
    folder = work / f"release_{commit[:7]}"
    if not folder.exists():
        archived = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
        if archived.returncode:
            raise UnavailableError("it needs the repository's whole history")
        with tarfile.open(fileobj=io.BytesIO(archived.stdout)) as archive:
            archive.extractall(folder, filter="data")
        for tree in (folder, ROOT):  # Both start as an installed program does.
            compileall.compile_dir(tree / "tomogui", quiet=1)
    return folder


def make_scene(work: Path, options: str = "") -> Path:
    """Return the folder of the scene that `scene.py make OPTIONS` writes."""
    folder = work / ("scene" + options.replace(" ", "_").replace("--", ""))
    if not folder.exists():
        shared_tool("scene.py", "make", folder, *options.split())
    return folder


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    with skipping():
        for row in rows:
            cells = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row)
            print(f"| {' | '.join(cells)} |", flush=True)


@contextmanager
def skipping() -> Iterator[None]:
    """Go on after work that cannot be done here, and say why."""
    try:
        yield
    except UnavailableError as error:
        print(f"\nThe rest is skipped: {error}.", flush=True)
