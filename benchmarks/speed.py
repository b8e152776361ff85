"""One table of every feature's time, and the speed beside OpenLPT and beside earlier commits.

One part alone: `python -m benchmarks.speed ratios --rows 2 3 --baseline DIR`. `--seeds` sets the
runs of which `ratios` takes the median. The parts `small`, `large` and `real` are the table.
"""

import shlex
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from statistics import median

from benchmarks._parts import QUICK_SCENE, Bench, Parts, chains, main, scores
from benchmarks.harness import (
    ROOT,
    FailedRunError,
    UnavailableError,
    make_scene,
    print_table,
    released_tree,
    run_python,
    run_tomogui,
    shared_path,
    shared_tool,
)
from benchmarks.reconstruction import LARGE
from benchmarks.release import starts

BASELINE, RELEASE_1 = "dd55fa4", "3726512954ea13752401311fe3a587548ff5a0d1"


@dataclass(frozen=True)
class Feature:
    """A command and its Python call. Their `{names}` are paths: `out`, an input, or a `keeps`."""

    command: str
    call: str = ""
    reads: str = ""
    """The name of the files that it cannot do without."""
    in_window: bool = False
    keeps: str = ""
    """The name under which later features take its result."""

    @property
    def name(self) -> str:
        """The command, without its paths."""
        words = shlex.split(self.command.partition("--out")[0])
        return " ".join(word for word in words if "{" not in word)


# fmt: off
OF_RECORDINGS = (
    Feature("check {experiment}", "", "images"),
    Feature("refine-calibration {experiment} --out {out}/refined.toml",
            "refine_calibration({experiment}).save({out} + '/refined.toml')", "images"),
    Feature("reconstruct {experiment} --frames 0:2 --out {out}",
            "reconstruct_batch({experiment}, {out}, '0:2')", "pair", True, "frames"),
    Feature("track {experiment} --out {out} --dt 1",
            "track({experiment}, {out}, 1)", "images", keeps="tracks"),
    Feature("run {experiment} --out {out} --dt 1",
            "process({experiment}, {out}, 1)", "images", True),
    Feature("velocity {frames} --out {out} --dt 1",
            "velocity_batch({frames}, {out}, 1)", "frames"),
    Feature("assimilate {tracks} --out {out}",
            "assimilate({tracks}, {out})", "tracks", keeps="fields"),
    Feature("smooth {tracks} --out {out}", "smooth({tracks}, {out})", "tracks"),
    Feature("statistics {fields} --out {out}/mean.h5",
            "save_velocity(velocity_statistics({fields}), {out} + '/mean.h5')", "fields"),
    Feature("profile {tracks} --out {out}/profile.csv --along z",
            "profile({tracks}, 'z')", "tracks", True),
    Feature("probe {fields} --out {out}/probe.csv --at {point}",
            "probe({fields}, [float(x) for x in {point}.split(',')])", "fields"),
    Feature("lagrangian {tracks} --out {out}/table.csv", "lagrangian({tracks})", "tracks"),
    Feature("modes {fields} --out {out} --count 2", "modes({fields}, 2, out={out})", "fields"),
    Feature("phases {fields} --out {out} --count 2 --frequency 0.3",
            "phase_averages({fields}, 2, 0.3, out={out})", "fields"),
    Feature("picture {tracks} --out {out}/flow.png --fields {fields}",
            "save_picture({tracks}, {out} + '/flow.png', fields={fields})", "fields", True),
    Feature("export {fields} {out}/flow.vti", "export({fields}, {out} + '/flow.vti')", "fields"),
    Feature("export {tracks} {out}/tracks.csv --tracks",
            "export({tracks}, {out} + '/tracks.csv', tracks=True)", "tracks", keeps="table"),
    Feature("import-tracks {table}/tracks.csv --out {out}",
            "import_tracks({table} + '/tracks.csv', {out})", "table"),
)
OF_NO_RECORDING = (
    Feature("synthesize --out {out}", "synthesize({out})", in_window=True),
    Feature("optical medium shepp-logan --out {out}/medium.csv", keeps="medium"),
    Feature("optical simulate {medium}/medium.csv --out {out}/data.h5",
            "optical_simulate({medium} + '/medium.csv', out={out} + '/data.h5')", "medium",
            keeps="data"),
    Feature("optical reconstruct {data}/data.h5 --out {out}/result.h5",
            "optical_reconstruct({data} + '/data.h5', out={out} + '/result.h5')", "data", True),
)
OF_TARGETS = (
    Feature("calibrate {target} --out {out} --pitch 5",
            "calibrate({target}, pitch=5).save({out})", "target", True),
)
# fmt: on

_IN_PYTHON = """
import time
from tomogui import {functions}
started = time.perf_counter()
{call}
print(time.perf_counter() - started)
"""
_IN_WINDOW = """
import os, time
from tomogui import {functions}
from tomogui.gui.app import create_application
from tomogui.gui.kit.task import wait_for
from tomogui.gui.main_window import MainWindow
app, window = create_application(), MainWindow()
window.show()
started = time.perf_counter()
wait_for(lambda: {call})
print(time.perf_counter() - started, flush=True)
os._exit(0)
"""
_FLOOR = """
import sys, h5py, numpy, tifffile
for name in sys.argv[3:]:
    tifffile.imread(name) if name.endswith(".tif") else numpy.fromfile(name, "u1")
numpy.ones(int(sys.argv[2]), "u1").tofile(sys.argv[1])
"""
_LOOK = """
import sys, tomogui
own = tomogui.load_experiment(sys.argv[1])
print(*(own.grid.low + own.grid.high) / 2, sep=",")
for frame in range(own.frame_count):
    print(*own.frame_files(frame), sep="\\t")
"""


class _Table:
    """The features on one input. A row's input is made, if no earlier row has made it."""

    def __init__(self, bench: Bench, features: Sequence[Feature], experiment: Path) -> None:
        self._bench, self._features = bench, features
        point, *frames = run_python("-c", _LOOK, experiment, env=_OWN).output.splitlines()
        files = [[Path(name) for name in line.split("\t")] for line in frames]
        self._names: dict[str, object] = {"experiment": experiment, "point": point}
        self._files = {"": [], "images": sum(files, []), "pair": sum(files[:2], [])}  # noqa: RUF017

    def add(self, name: str, folder: Path) -> None:
        """Give a folder of files a name."""
        self._names[name], self._files[name] = folder, _files_in(folder)

    def print(self, title: str) -> None:
        """Print seconds. Python's and the window's leave out starting and the first imports."""
        header = ["", "Feature", "Command", "GB", "Python", "Window's worker", "Floor", "Ratio"]
        bench = self._bench
        chosen = bench.chosen(self._features) if bench.rows else self._features
        print_table(title, header, map(self._row, chosen))
        print("\nThe floor starts Python with NumPy and h5py, reads the input and writes as much.")

    def _row(self, feature: Feature) -> list[object]:
        head = [self._features.index(feature) + 1, f"`{feature.name}`"]
        try:
            seconds, gigabytes, written = self._command(feature)
            python = self._call(_IN_PYTHON, feature) if feature.call else ""
            window = self._call(_IN_WINDOW, feature) if feature.in_window else ""
        except FailedRunError as error:
            return [*head, f"failed: {str(error).splitlines()[-1]}"]
        files = dict.fromkeys(self._files[feature.reads])
        floor = run_python("-c", _FLOOR, self._bench.work / "floor", written, *files).seconds
        return [*head, seconds, gigabytes, python, window, floor, seconds / floor]

    def _command(self, feature: Feature) -> tuple[float, float, int]:
        for other in self._features:
            if f"{{{other.keeps}}}" in feature.command and other.keeps not in self._names:
                self._command(other)
        out = self._out(feature.keeps or "out")
        words = (word.format(out=out, **self._names) for word in shlex.split(feature.command))
        measured = run_tomogui(*words)
        if feature.keeps:
            self.add(feature.keeps, out)
        return measured.seconds, measured.gigabytes, sum(f.stat().st_size for f in _files_in(out))

    def _call(self, program: str, feature: Feature) -> float:
        import tomogui

        names = self._names | {"out": self._out("out")}
        call = feature.call.format(**{key: repr(str(value)) for key, value in names.items()})
        functions = ", ".join(name for name in tomogui.__all__ if f"{name}(" in feature.call)
        code = program.format(functions=functions, call=call)
        return float(run_python("-c", code, env=_OWN).output.split()[-1])

    def _out(self, name: str) -> Path:
        (out := self._bench.empty(f"table_{name}")).mkdir()
        return out


_OWN = {"PYTHONPATH": str(ROOT), "QT_QPA_PLATFORM": "offscreen"}


def _files_in(folder: Path) -> list[Path]:
    return [path for path in folder.rglob("*") if path.is_file()]


def small(bench: Bench) -> None:
    """Print the table for a small recording, and for what needs none."""
    options = QUICK_SCENE if bench.quick else "--size 100 100 40 --frames 8 --seed 21"
    _warm_up(bench.work, ROOT)
    table = _Table(bench, OF_RECORDINGS + OF_NO_RECORDING, bench.campaign(options))
    table.print(f"Every feature: `{options}`")


def large(bench: Bench) -> None:
    """Print the table for a large recording."""
    if not bench.quick:
        options = "--size 500 400 120 --frames 8 --seed 22"
        _warm_up(bench.work, ROOT)
        _Table(bench, OF_RECORDINGS, bench.campaign(options)).print(f"Every feature: `{options}`")


def real(bench: Bench) -> None:
    """Print the table for a real recording, as far as its fields, and for a real target."""
    _warm_up(bench.work, ROOT)
    features = OF_RECORDINGS[: 1 if bench.quick else 7] + OF_TARGETS
    table = _Table(bench, features, bench.real("splitter"))
    table.add("target", shared_path("data", "targets", "traverse", "cam1"))
    table.print("Real images: `splitter` and `traverse`")


Trial = Callable[[], tuple[float, str]]
"""Runs once, and returns the seconds and the scores."""


def ratios(bench: Bench) -> None:
    """Print how many times faster whole commands are, as medians of alternating runs."""
    known: dict[Trial, list[tuple[float, str]]] = {}

    def rows() -> Iterator[list[object]]:
        cases = _cases(bench)
        for case in bench.chosen(cases):
            name, goal, *trials = case
            head = [cases.index(case) + 1, name]
            try:
                new = [trial for trial in trials if trial not in known]
                rounds = [[run() for run in new] for _ in range(1 if bench.quick else bench.seeds)]
            except UnavailableError as error:
                yield [*head, f"skipped: {error}"]
                continue
            known.update(zip(new, map(list, zip(*rounds, strict=True)), strict=True))
            own, other = (median(seconds for seconds, _ in known[trial]) for trial in trials)
            yield [*head, own, other, other / own, goal, *(known[t][0][1] for t in trials)]

    header = ["", "Case", "Seconds", "The other's", "Ratio", "Goal", "Scores", "The other's"]
    print_table("Times faster", header, rows())


def _cases(bench: Bench) -> list[tuple[str, float, Trial, Trial]]:
    def tree(is_baseline: bool) -> Path:
        chosen = (bench.baseline or released_tree(bench.work, BASELINE)) if is_baseline else ROOT
        _warm_up(bench.work, chosen.absolute())
        return chosen.absolute()

    def tracked(
        command: str, scene: str, is_baseline: bool = False, threads: int = 0
    ) -> tuple[float, str]:
        experiment, out = _recording(bench, scene), bench.empty("ratio")
        env = {"PYTHONPATH": str(tree(is_baseline))}
        env |= {"NUMBA_NUM_THREADS": str(threads)} if threads else {}
        seconds = run_tomogui(command, experiment, "--out", out, "--dt", 1, env=env).seconds
        return seconds, _scored(scene, experiment, out / "frames" if command == "run" else out)

    def tracked_by_peer() -> tuple[float, str]:
        experiment, out = _recording(bench, "default"), bench.empty("ratio")
        seconds = run_python(_peer("peer_stb.py"), experiment.parent, out).seconds
        return seconds, _scored("default", experiment, out)

    def single(is_own_frame: bool, by_peer: bool) -> tuple[float, str]:
        peer, out = _peer("peer_openlpt.py"), bench.empty("ratio")
        scene = shared_path("data", "openlpt", "single")
        if not is_own_frame:
            scene = make_scene(bench.work, "--size 200 200 40" if bench.quick else LARGE)
        out.mkdir()
        if by_peer:
            measured = run_python(peer, scene, out / "frame_000000.h5")
        else:
            _warm_up(bench.work, ROOT)
            measured = run_tomogui("reconstruct", scene / "experiment.toml", "--out", out)
        figures = shared_tool("scene.py", "score", scene, out / "frame_000000.h5")
        return measured.seconds, _listed(figures)

    def first(is_release: bool) -> tuple[float, str]:
        source = released_tree(bench.work, RELEASE_1) if is_release else ROOT
        return next(starts(bench, source)).seconds, ""

    def both(*given: object) -> tuple[Trial, Trial]:
        return partial(*given, False), partial(*given, True)

    track, track_before = both(tracked, "track", "default")
    on_two, on_one = (partial(tracked, "track", "long", threads=count) for count in (2, 1))
    return [
        ("`track`, over OpenLPT's tracker", 15, track, tracked_by_peer),
        (f"`track`, over {BASELINE}", 1.8, track, track_before),
        (f"`run`, over {BASELINE}", 3.5, *both(tracked, "run", "default")),
        *(
            (f"`track` on the {scene}, over {BASELINE}", 2.5, *both(tracked, "track", scene))
            for scene in ("jet", "cylinder", "cavity")
        ),
        ("One large ideal frame, over OpenLPT", 12, *both(single, False)),
        ("OpenLPT's own frame, over OpenLPT", 1.5, *both(single, True)),
        ("Two cores over one, on a long run", 1.75, on_two, on_one),
        ("The first result with no compiled kernels, over release 0.1", 2, *both(first)),
    ]


def _recording(bench: Bench, scene: str) -> Path:
    if scene == "cavity":
        return bench.real(scene)
    if scene in ("default", "long"):
        frames = " --frames 160" * (scene == "long")
        return bench.campaign(QUICK_SCENE if bench.quick else f"--seed 1{frames}")
    if not (folder := bench.work / f"{scene}{'_quick' * bench.quick}").exists():
        tiny = ("--size", 100, 100, 60, "--frames", 4) * bench.quick
        run_python(
            shared_path("tools", "experiments.py"), "make", scene, folder, "--seed", 1, *tiny
        )
    return folder / "experiment.toml"


def _scored(scene: str, experiment: Path, out: Path) -> str:
    if scene == "cavity":
        return "chains {1:.0f}, jitter {3:.3g}".format(*chains(scene, experiment, out))
    if scene in ("default", "long"):
        return _listed(scores(experiment, out))
    return _listed(shared_tool("experiments.py", "score", experiment.parent, out))


def _listed(figures: Mapping[str, float]) -> str:
    keys = ("found", "ghosts", "rms", "linked")
    return ", ".join(f"{key} {figures[key]:.4g}" for key in keys if key in figures)


def _peer(tool: str) -> Path:
    if find_spec("pyopenlpt") is None:
        raise UnavailableError("it needs `pip install --no-deps openlpt==2.2.4`")
    return shared_path("tools", tool)


@cache
def _warm_up(work: Path, tree: Path) -> None:
    """Fill a tree's compile cache."""
    experiment, out = Bench(work, True).campaign(QUICK_SCENE), work / "warm"
    for method in ("tracks", "pairs") if tree == ROOT else ("tracks",):
        shutil.rmtree(out, ignore_errors=True)
        words = "run", experiment, "--out", out, "--dt", 1, "--method", method
        run_tomogui(*words, env={"PYTHONPATH": str(tree)})


PARTS: Parts = {part.__name__: part for part in (small, large, real, ratios)}


def run(work: Path, quick: bool) -> None:
    """Run every part."""
    for part in PARTS.values():
        part(Bench(work, quick))


if __name__ == "__main__":
    main(PARTS, __doc__)
