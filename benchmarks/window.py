"""How quickly the window appears, and how it behaves during a large reconstruction and in 3-D.

It uses the display if there is one, and else draws off screen.
"""

import os
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from benchmarks.harness import make_scene, print_table, run_python

# Replaces the event loop by one that ends the process as soon as a window has been painted.
_UNTIL_PAINTED = """
import os
from PySide6.QtWidgets import QApplication

def until_painted(*_):
    while not any(window.isExposed() for window in QApplication.topLevelWindows()):
        QApplication.processEvents()
    QApplication.processEvents()
    os._exit(0)

QApplication.exec = until_painted
"""
_PROGRAMS = {
    "Empty PySide6 and pyqtgraph window": "import pyqtgraph\napp = QApplication([])\n"
    "window = pyqtgraph.PlotWidget()\nwindow.show()\napp.exec()",
    "tomogui": "from tomogui.cli.app import main\nmain([])",
}
_CANCEL_AT = (0.02, 0.1, 0.25, 0.5, 0.8)
"""Shares of a run's time after which Cancel is pressed."""
_CANCEL_AFTER = (0.5, 1.5, 3, 5, 9, 14)  # seconds


def start_times(repeats: int = 5) -> Iterator[list[object]]:
    """Time each program from the start of its process to its first painted window."""
    rounds = [
        [run_python("-c", _UNTIL_PAINTED + program).seconds for program in _PROGRAMS.values()]
        for _ in range(repeats)
    ]
    medians = [statistics.median(times) for times in zip(*rounds, strict=True)]
    for name, seconds in zip(_PROGRAMS, medians, strict=True):
        yield [name, seconds, seconds / medians[0]]


class Driver:
    """The real window on an experiment, with a timer that notices every stall of its loop."""

    def __init__(self, experiment: Path) -> None:
        from PySide6.QtCore import Qt, QTimer

        from tomogui.gui.app import create_application, warm_up
        from tomogui.gui.kit.task import running_tasks
        from tomogui.gui.main_window import MainWindow

        self.app, self.window = create_application(), MainWindow()
        self.window.showNormal()
        self.window.resize(1366, 740)
        self.longest_stall, self._last_tick = 0.0, time.perf_counter()
        self._timer = QTimer(interval=15, timerType=Qt.TimerType.PreciseTimer)
        self._timer.timeout.connect(self._tick)
        self._timer.start()
        self.is_idle = lambda: not running_tasks()
        warm_up(self.window)
        self.window.open(experiment)
        self.window.show_page("reconstruct")
        self.wait(self.is_idle)
        self.page = self.window.pages["reconstruct"]

    def wait(self, is_over: Callable[[], bool]) -> None:
        """Run the event loop until something holds."""
        from PySide6.QtCore import QEventLoop

        loop = QEventLoop()
        self._timer.timeout.connect(check := lambda: is_over() and loop.quit())
        loop.exec()
        self._timer.timeout.disconnect(check)

    def run(self, tab: int, cancel_after: float | None = None) -> float | None:
        """Press Run, and return the seconds to its end, or from Cancel to the stop."""
        bar = self.page.bar
        self.page.results.clear()
        self.page.results.tabs.setCurrentIndex(tab)
        self.wait(self.is_idle)
        self.longest_stall = 0.0
        started = self._last_tick = time.perf_counter()
        bar.run_button.click()
        if cancel_after is not None:
            self.wait(lambda: time.perf_counter() > started + cancel_after)
            if not bar.task.running:
                return None
            started = time.perf_counter()
            bar.cancel_button.click()
        self.wait(lambda: not bar.task.running)
        seconds = time.perf_counter() - started
        self.wait(self.is_idle)
        if self.page.results.current.state == "failed":
            raise RuntimeError(bar.notice.text())
        return seconds

    def turn(self, folder: Path, seconds: float) -> list[object]:
        """Drag the 3-D view around; return the scene, its rate, and the time to a still picture."""
        from PySide6.QtCore import QPoint, Qt
        from PySide6.QtTest import QTest

        self.window.show_page("flow")
        self.wait(self.is_idle)
        page = self.window.pages["flow"]
        most, area = page.layers.editor("most_tracks"), page.view.area
        most.setText("50000")
        self.window.document.take_frames(folder)
        self.wait(lambda: self.is_idle() and not page.is_drawing())
        self.longest_stall, before, started = 0.0, area.pictures_drawn, time.perf_counter()
        QTest.mousePress(area, Qt.MouseButton.LeftButton, pos=QPoint(50, 200))

        def drag() -> bool:
            share = (time.perf_counter() - started) / seconds
            QTest.mouseMove(area, QPoint(50 + int(700 * share), 200))
            return share > 1

        self.wait(drag)
        QTest.mouseRelease(area, Qt.MouseButton.LeftButton)
        rate, released = (area.pictures_drawn - before) / seconds, time.perf_counter()
        self.wait(lambda: not page.is_drawing())
        size = f"{area.width()}×{area.height()}"
        legend = "; ".join(area.scene.legend)
        return [legend, size, rate, time.perf_counter() - released, 1000 * self.longest_stall]

    def open_pages(self) -> Iterator[list[object]]:
        """Yield each page, and the longest stall in ms while it is first opened."""
        for key in self.window.sidebar.buttons:
            if key not in self.window.pages:
                self.longest_stall, self._last_tick = 0.0, time.perf_counter()
                self.window.show_page(key)
                self.wait(self.is_idle)
                yield [key, 1000 * self.longest_stall]
        self.window.show_page("reconstruct")
        self.wait(self.is_idle)

    def cancel_job(self, key: str, folder: Path, after: float) -> float | str:
        """Start a page's batch, and return the seconds from Cancel to its stop."""
        self.window.document.set("dt", 1.0)
        self.window.show_page(key)
        self.wait(self.is_idle)
        page, started = self.window.pages[key], time.perf_counter()
        self.window.document.set("process.out", folder)
        page.bar.run_button.click()
        self.wait(lambda: time.perf_counter() > started + after)
        if not page.bar.task.running:
            return "had ended"
        started = time.perf_counter()
        page.bar.cancel_button.click()
        self.wait(lambda: not page.bar.task.running)
        return time.perf_counter() - started

    def stall_of(self, action: Callable[[], object], patience: float = 20) -> float:
        """Return the longest stall in ms from an action until its work is done, or for a while."""
        self.longest_stall = 0.0
        started = self._last_tick = time.perf_counter()
        action()
        self.wait(lambda: time.perf_counter() > started + (0.3 if self.is_idle() else patience))
        return 1000 * self.longest_stall

    def change_theme(self) -> float:
        """Return the longest stall of a change of the theme, in ms."""
        from tomogui.gui.kit.theme import apply_theme

        self.longest_stall, self._last_tick = 0.0, time.perf_counter()
        for name in ("dark", "light"):
            apply_theme(name)
            until = time.perf_counter() + 0.5
            self.wait(lambda until=until: time.perf_counter() > until)
        return 1000 * self.longest_stall

    def close(self) -> None:
        """Destroy the window."""
        from tomogui.gui.app import dispose

        self.window.document.close()
        dispose(self.window)

    def _tick(self) -> None:
        before, self._last_tick = self._last_tick, time.perf_counter()
        self.longest_stall = max(self.longest_stall, self._last_tick - before)


def write_flow(folder: Path, tracks: int, nodes: int) -> None:
    """Write frames of tracks, and a field of `nodes`³ with vortices eight nodes across."""
    import numpy as np
    from scipy.ndimage import gaussian_filter, map_coordinates

    import tomogui
    from tomogui.core.grid import Grid
    from tomogui.core.volume import SparseVolume
    from tomogui.velocity.field import VelocityField

    random, axis = np.random.default_rng(0), np.arange(nodes, dtype=float)
    parts = gaussian_filter(random.normal(size=(3, *[nodes] * 3)), (0, 4, 4, 4))
    parts /= parts.std()
    field = VelocityField(axis, axis, axis, *parts, np.ones(parts.shape[1:], bool), frame=0)
    tomogui.save_velocity(field, folder / "fields" / "velocity_000000.h5")
    grid = Grid(x=(0, nodes), y=(0, nodes), z=(0, nodes), voxel=1)
    points = random.uniform(0, nodes, (tracks, 3))
    for frame in range(28):
        velocity = np.transpose([map_coordinates(part, points.T[::-1], order=1) for part in parts])
        particles, points = np.c_[points, np.ones(tracks)], points + nodes / 256 * velocity
        volume = SparseVolume.of_particles(grid, particles)
        result = tomogui.Result(
            particles, volume, frame, track=np.arange(tracks), velocity=velocity
        )
        tomogui.save_result(result, folder / "frames" / f"frame_{frame:06d}.h5")


def measure_turning(driver: Driver, work: Path, quick: bool) -> None:
    """Print how quickly tracks and an iso-surface turn."""
    write_flow(work, *((2000, 32) if quick else (50_000, 128)))
    folders = work / "frames", work / "fields"
    header = [
        "Scene",
        "Pixels",
        "Pictures a second",
        "Seconds to a still one",
        "Longest stall (ms)",
    ]
    print_table(
        "Turning in 3-D", header, (driver.turn(each, 1 if quick else 5) for each in folders)
    )


def plain_seconds(path: Path) -> float:
    """Time the same reconstruction as a Python call, while no event loop runs."""
    import tomogui

    experiment = tomogui.load_experiment(path)
    started = time.perf_counter()
    tomogui.reconstruct(experiment)
    return time.perf_counter() - started


def measure_runs(driver: Driver, experiment: Path, size: str, rounds: int) -> None:
    """Print the cost of each live view, the longest stalls and the time to cancel."""
    plain_seconds(experiment)
    tabs = driver.page.results.tabs
    plain, stalls = [], [0.0] * 3
    times: list[list[float]] = [[] for _ in stalls]
    for _ in range(rounds):
        plain.append(plain_seconds(experiment))
        for tab, seconds in enumerate(times):
            seconds.append(driver.run(tab))
            stalls[tab] = max(stalls[tab], driver.longest_stall)
    rows: list[list[object]] = [["None: a Python call", min(plain), "", ""]]
    rows += [
        [tabs.tabText(tab), min(each), f"{min(each) / min(plain) - 1:+.1%}", 1000 * stalls[tab]]
        for tab, each in enumerate(times)
    ]
    header = ["Live view", f"Seconds, best of {rounds}", "Added", "Longest stall (ms)"]
    print_table(f"A run of {size} voxels", header, rows)
    cancels = ([f"{at:.0%}", driver.run(0, at * min(plain)) or "had ended"] for at in _CANCEL_AT)
    print_table("Cancel", ["Pressed at", "Seconds to stop"], cancels)


def measure_cancels(driver: Driver, scene: Path) -> None:
    """Print how soon the jobs of a whole recording stop, at several moments of each."""
    import tomogui

    tomogui.process(scene / "experiment.toml", scene / "compiled", 1, "0:4")
    driver.window.document.open(scene / "experiment.toml")
    driver.wait(driver.is_idle)
    rows = [
        ["Process", *(driver.cancel_job("process", scene / f"{at}", at) for at in _CANCEL_AFTER)]
    ]
    print_table("Seconds to stop", ["Page", *(f"After {at} s" for at in _CANCEL_AFTER)], rows)


def write_campaign(work: Path, recordings: int, frames: int) -> Path:
    """Write a campaign whose recordings and results are all links to those of one small run."""
    import tomogui
    from tomogui.experiment.campaign import with_recordings
    from tomogui.formats.trees import read_toml, toml_text

    scene = tomogui.synthesize(work / "one", size=(48, 40, 24), ppp=0.02, frames=4)
    folders = sorted(each for each in scene.folder.glob("cam*") if each.is_dir())

    def extend(folder: Path, pattern: str, name: str) -> None:
        files = sorted(folder.glob(pattern))
        for number in range(len(files), frames):
            (folder / name.format(number)).hardlink_to(files[number % len(files)])

    for folder in folders:
        extend(folder, "*.tif", "frame_{:06d}.tif")
    run = tomogui.process(scene.path, work / "out/run0", 1, "0:4", self_calibrate=False).folder
    extend(run / "frames", "frame_*.h5", "frame_{:06d}.h5")
    extend(run / "fields", "velocity_*.h5", "velocity_{:06d}.h5")
    added = []
    for number in range(1, recordings):
        (scene.folder / f"run{number}").symlink_to(scene.folder)
        run.with_name(f"run{number}").symlink_to(run)
        added.append(
            {
                "name": f"run{number}",
                "images": [f"run{number}/{each.images}" for each in scene.settings.cameras],
            }
        )
    process = {"self_calibrate": False, "out": "../out"}
    tables = with_recordings(read_toml(scene.path, 1), added, "run0")
    scene.path.write_text(toml_text(tables | {"dt": 1.0, "process": process}), encoding="utf-8")
    return scene.path


def measure_campaign(driver: Driver, work: Path, recordings: int, frames: int) -> None:
    """Print the longest stall of each action on a large campaign."""
    from tomogui.gui.kit.task import stop_all_tasks

    path, window = write_campaign(work, recordings, frames), driver.window
    document = window.document
    document.undo_stack.setClean()
    driver.stall_of(list)  # Collects the garbage of writing the campaign.

    def step(key: str) -> Callable[[], object]:
        return lambda: window.show_page("process", lambda page: page.choose(key))

    actions: dict[str, Callable[[], object]] = {
        "Open": lambda: window.open(path),
        "Turn to another recording": lambda: document.show_recording(1),
        "Change dt, and undo": lambda: (document.set("dt", 2.0), document.undo_stack.undo()),
        **{f"Step {key}": step(key) for key in ("particles", "flow", "report")},
        **{f"Page {key}": partial(window.show_page, key) for key in ("browse", "flow", "analyse")},
    }
    rows = ([name, driver.stall_of(action, 6)] for name, action in actions.items())
    title = f"A campaign of {recordings} recordings of {frames:,} frames"
    print_table(title, ["Action", "Longest stall (ms)"], rows)
    stop_all_tasks()


def run(work: Path, quick: bool) -> None:
    """Print the tables."""
    if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys():
        os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    os.environ["XDG_CONFIG_HOME"] = str(work)  # Leaves the user's recent files and layout alone.
    print_table("Start", ["Program", "Seconds to appear", "Ratio"], start_times())
    size = "200 200 40" if quick else "1000 1000 200"
    scene = make_scene(work, f"--size {size}")
    driver = Driver(scene / "experiment.toml")
    measure_runs(driver, scene / "experiment.toml", size.replace(" ", "×"), 1 if quick else 3)
    print_table("Opening a page", ["Page", "Longest stall (ms)"], driver.open_pages())
    measure_turning(driver, work, quick)
    print_table("Changing the theme", ["Longest stall (ms)"], [[driver.change_theme()]])
    measure_cancels(driver, make_scene(work, f"--frames 6 {'--size 80 80 30' * quick}"))
    measure_campaign(driver, work / "campaign", *((5, 100) if quick else (50, 10_000)))
    driver.close()
