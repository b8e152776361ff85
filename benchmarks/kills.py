"""Kills commands and workers at random moments, and compares what is resumed with an unbroken run.

Only processes that this module started are killed, and the scheduler listens on loopback alone.
"""

import json
import random
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import astuple, dataclass
from hashlib import sha256
from pathlib import Path

import h5py
from distributed import Client

from benchmarks.harness import print_table, run_tomogui
from tomogui.batch.numbering import is_series_name

PATIENCE = 600
"""Seconds, after which a command counts as hanging."""

_POLL = 0.003
_SWAPS_IN_A_RUN = 3  # Dask gives up on a task whose worker dies a fourth time.
_NOT_REPEATABLE = {"history/seconds"}
_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@dataclass
class Tally:
    """What a series of disturbances did."""

    disturbances: int = 0
    completed: int = 0
    """Folders that were resumed to their end."""
    partial: int = 0
    """Kills that struck while a file was being written."""
    hung: int = 0
    lost: int = 0
    """Finished files that vanished."""
    wrong: int = 0
    """Files that cannot be read, differ from the unbroken run's or are absent; and failed runs."""
    rewritten: int = 0
    """Finished files that were written again, as those of a half-written block of tracks are."""
    left_over: int = 0
    """Temporary files in a completed folder."""


class Subject:
    """One command, and what it writes when nothing disturbs it."""

    def __init__(self, work: Path, name: str, arguments: Sequence[object]) -> None:
        self.name, self.reference, self.out = name, work / name, work / f"{name}-disturbed"
        self._arguments = [sys.executable, "-m", "tomogui", *map(str, arguments)]
        self._finished: dict[str, int] = {}
        run_tomogui(*arguments, "--out", self.reference)  # which also compiles
        self.expected = {path.name: _content(path) for path in self.reference.glob("*.h5")}
        self.seconds = run_tomogui(*arguments, "--out", self.out).seconds
        self.clear()

    def start(self, *options: object, prelude: str = "") -> subprocess.Popen[bytes]:
        """Start the command, or resume it."""
        call = [*self._arguments, "--out", str(self.out), *map(str, options)]
        if prelude:
            call[1:3] = ["-c", f"{prelude}; from tomogui.cli.app import main; main()"]
        errors = subprocess.PIPE if prelude else subprocess.DEVNULL
        return subprocess.Popen(call, stdout=subprocess.DEVNULL, stderr=errors)

    def files(self) -> set[str]:
        """Return the names of the results in the output folder, whole or not."""
        return {path.name for path in self.out.glob("*.h5*")}

    def audit(self, tally: Tally) -> None:
        """Check that every finished file is still there, untouched, and that each is right."""
        now = {path.name: path.stat().st_mtime_ns for path in self.out.glob("*.h5")}
        tally.lost += len(self._finished.keys() - now.keys())
        for name, _ in now.items() - self._finished.items():
            tally.rewritten += name in self._finished
            tally.wrong += _content(self.out / name) != self.expected.get(name, "")
        self._finished = now

    def conclude(self, process: subprocess.Popen[bytes], tally: Tally) -> None:
        """Let a run end, check that the folder is that of the unbroken run, and clear it."""
        try:
            tally.wrong += process.wait(PATIENCE) != 0
        except subprocess.TimeoutExpired:
            tally.hung += 1
            _kill(process)
        self.audit(tally)
        tally.wrong += len(self.expected.keys() - self.files())
        tally.left_over += len({path.name for path in self.out.glob("*")} - self.expected.keys())
        tally.completed += 1
        self.clear()

    def clear(self) -> None:
        """Start afresh."""
        shutil.rmtree(self.out, ignore_errors=True)
        self._finished = {}


def run(work: Path, quick: bool) -> None:
    """Print a row for each command and kind of disturbance."""
    work = work / "kills"
    scene = work / "scene" / "experiment.toml"
    run_tomogui("synthesize", "--out", scene.parent, "--size", 48, 48, 24, "--frames", 8)
    commands = {
        "reconstruct": ["reconstruct", scene],
        "track": ["track", scene, "--dt", 1],
        "assimilate": ["assimilate", work / "track"],
    }
    offered = run_tomogui("--help").output.split()
    if absent := [name for name in commands if name not in offered]:
        print(f"NOT RUN, since this version lacks them: {', '.join(absent)}")
    subjects = [Subject(work, *each) for each in commands.items() if each[0] not in absent]
    header = ["Command", "Disturbance", "Times", "Folders completed", "While writing"]
    rows = _rows(subjects, work, *((6, 2) if quick else (100, 20)))
    header += ["Hung", "Files lost", "Files wrong", "Rewritten", "Left over"]
    print_table("Kills and a full disk", header, rows)


def _rows(
    subjects: Sequence[Subject], work: Path, kills: int, swaps: int
) -> Iterator[list[object]]:
    dice = random.Random(0)
    for place, subject in enumerate(subjects):
        share = len(range(place, kills, len(subjects)))
        yield [subject.name, "killed", *astuple(_killing(subject, share, dice))]
    shared = [each for each in subjects if each.name != "assimilate"]
    for place, subject in enumerate(shared):
        share = len(range(place, swaps, len(shared)))
        yield [subject.name, "worker replaced", *astuple(_replacing(subject, share, dice, work))]
    for subject in subjects:
        yield [subject.name, "disk full", *astuple(_filling(subject, dice))]


def _killing(subject: Subject, kills: int, dice: random.Random) -> Tally:
    """Kill at any moment; or soon after a file appears; or, every third time, as one is begun."""
    tally = Tally()
    while tally.disturbances < kills:
        before, process, kind = subject.files(), subject.start(), tally.disturbances % 3
        if kind:
            _await(lambda before=before: subject.files() - before, process, tally)
        delay = subject.seconds / (1 if kind == 0 else len(subject.expected)) * (kind != 2)
        with suppress(subprocess.TimeoutExpired):
            process.wait(dice.uniform(0, delay))
        if process.poll() is not None:
            subject.conclude(process, tally)
            continue
        _kill(process)
        tally.disturbances += 1
        tally.partial += any(name.endswith(".partial") for name in subject.files() - before)
        subject.audit(tally)
    subject.conclude(subject.start(), tally)
    return tally


def _replacing(subject: Subject, swaps: int, dice: random.Random, work: Path) -> Tally:
    """Kill a scheduler's only worker while it has a task, and start another."""
    tally, file = Tally(), work / f"{subject.name}-scheduler.json"
    with ExitStack() as stack:

        def start(kind: str, *options: object) -> subprocess.Popen[bytes]:
            call = [sys.executable, "-m", f"distributed.cli.dask_{kind}", "--scheduler-file", file]
            call += [*_LOOPBACK, *options]
            process = subprocess.Popen(list(map(str, call)), stderr=subprocess.DEVNULL)
            stack.callback(_kill, process)
            return process

        def start_worker() -> subprocess.Popen[bytes]:
            return start("worker", "--no-nanny", "--nthreads", 1, "--local-directory", work)

        address, worker = _address(start("scheduler", "--port", 0), file), start_worker()
        client = stack.enter_context(Client(address, set_as_default=False))
        while tally.disturbances < swaps and not tally.hung:
            process = subject.start("--scheduler", address)
            stack.callback(_kill, process)
            for _ in range(min(_SWAPS_IN_A_RUN, swaps - tally.disturbances)):
                _await(lambda: any(client.processing().values()), process, tally)
                time.sleep(dice.uniform(0, subject.seconds / 3))
                if process.poll() is not None or not any(client.processing().values()):
                    break
                _kill(worker)
                _await(lambda: not client.nthreads(), process, tally)
                worker = start_worker()
                tally.disturbances += 1
                subject.audit(tally)
            subject.conclude(process, tally)
    return tally


def _filling(subject: Subject, dice: random.Random) -> Tally:
    """Refuse writes beyond a part of a file, as a full disk does, with some files finished."""
    tally, names = Tally(), sorted(filter(is_series_name, subject.expected))
    for finished in (0, len(names) // 2, len(names) - 1):
        subject.out.mkdir()
        for name in names[:finished]:
            shutil.copy(subject.reference / name, subject.out)
        subject.audit(tally)
        room = int(dice.random() * min((subject.reference / n).stat().st_size for n in names))
        limit = f"import resource as r; r.setrlimit(r.RLIMIT_FSIZE, ({room}, {room}))"
        process = subject.start(prelude=limit)
        errors = process.communicate(timeout=PATIENCE)[1]
        tally.disturbances += 1
        tally.wrong += process.returncode != 2 or b"free space" not in errors
        subject.audit(tally)
        subject.conclude(subject.start(), tally)
    return tally


def _await(condition: Callable[[], object], process: subprocess.Popen[bytes], tally: Tally) -> None:
    """Wait until the condition holds or the command ends. One that hangs is counted and killed."""
    deadline = time.monotonic() + PATIENCE
    while process.poll() is None and not condition():
        if time.monotonic() > deadline:
            tally.hung += 1
            _kill(process)
        time.sleep(_POLL)


def _address(scheduler: subprocess.Popen[bytes], file: Path) -> str:
    while scheduler.poll() is None:
        with suppress(OSError, ValueError):
            return str(json.loads(file.read_text())["address"])
        time.sleep(0.05)
    raise RuntimeError("The scheduler did not start.")


def _kill(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    process.wait()


def _content(path: Path) -> str | None:
    """Return a digest of every dataset of a file, bit for bit; None if it cannot be read."""
    digest = sha256()

    def add(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and name not in _NOT_REPEATABLE:
            digest.update(name.encode() + item[()].tobytes())

    try:
        with h5py.File(path, "r") as file:
            file.visititems(add)
    except OSError:
        return None
    return digest.hexdigest()
