"""Use an installed `tomogui` as a new user would, and end with a message at the first fault."""

import csv
import math
import os
import pwd
import signal
import struct
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from system_libraries import provide_qt_libraries, provide_tools

_PATIENCE_SECONDS = 900  # Only a hang takes this long, even while kernels compile.
_SCENE = "--size 80 80 30 --voxel 0.05 --ppp 0.02 --frames 4"
_VOXEL = 0.05


class User:
    """Someone with an empty home folder, an empty PATH, and nothing of the caller's environment."""

    def __init__(self, program: Path, home: Path, unprivileged: bool = False) -> None:
        """With `unprivileged`, root runs the program as `nobody`."""
        self.program, self.home = program, home
        (home / "bin").mkdir(parents=True)
        self._environment = {"HOME": str(home), "PATH": str(home / "bin"), "LANG": "C.UTF-8"}
        # These describe the processor, and some machines need them for right results.
        self._environment |= {k: v for k, v in os.environ.items() if k.startswith("OPENBLAS_")}
        self._account = pwd.getpwnam("nobody") if unprivileged and os.geteuid() == 0 else None
        if self._account:
            os.chown(home, self._account.pw_uid, self._account.pw_gid)

    @contextmanager
    def running(
        self, arguments: str, folder: str = ".", **variables: str
    ) -> Iterator[subprocess.Popen[str]]:
        """Start `tomogui ARGUMENTS`, and leave none of its processes behind."""
        print(f"tomogui {arguments}", flush=True)
        account = self._account
        with (self.home / "output.txt").open("w") as output:
            process = subprocess.Popen(
                [self.program, *arguments.split()],
                cwd=self.home / folder,
                env=self._environment | variables,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                text=True,
                user=account.pw_uid if account else None,
                group=account.pw_gid if account else None,
                extra_groups=[] if account else None,
                start_new_session=True,
            )
        try:
            yield process
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()

    def run(self, arguments: str, folder: str = ".", code: int = 0) -> None:
        """Run a command to its end, which must be `code`."""
        with self.running(arguments, folder) as process:
            self.expect_end(process, code)

    def expect_end(self, process: subprocess.Popen[str], code: int) -> None:
        """Wait for a command, which must end with `code` and print no traceback."""
        ended = process.wait(_PATIENCE_SECONDS)
        self.expect(ended == code, f"the exit code is {ended}, not {code}")
        self.expect("Traceback" not in self.output(), "it printed a traceback")

    def output(self) -> str:
        """Return what the last command printed."""
        return (self.home / "output.txt").read_text(errors="replace")

    def expect(self, holds: object, fault: str) -> None:
        """End the trial unless something holds."""
        if not holds:
            sys.exit(f"{self.output()}\nFAILED: {fault}")

    def kernels(self) -> dict[Path, int]:
        """Return the compiled kernels in the home folder, each with the time it was written."""
        return {path: path.stat().st_mtime_ns for path in self.home.rglob("*.nbc")}


def reconstruct_a_scene(user: User, ships_kernels: bool = False) -> None:
    """The particles must be the true ones, and a second folder must not compile anything."""
    user.run(f"synthesize --out scene {_SCENE} --overwrite")
    user.run("reconstruct scene/experiment.toml --out first --frames 0:1")
    compiled = user.kernels()
    if ships_kernels:
        user.expect(not compiled, f"it compiled {[path.name for path in compiled]}")
    else:
        user.expect(compiled, "no kernel was kept in the user's cache")
    user.run("reconstruct experiment.toml --out ../second --frames 0:1", folder="scene")
    user.expect(user.kernels() == compiled, "kernels compiled again in another working directory")
    _expect_true_particles(user, "second", 0)
    user.run("reconstruct missing.toml --out nowhere", code=2)


def run_a_batch(user: User) -> None:
    """Two worker processes reconstruct every frame of the scene."""
    user.run("reconstruct scene/experiment.toml --out batch --workers 2")
    for frame in range(4):
        _expect_true_particles(user, "batch", frame)


def track_to_pressure(user: User) -> None:
    """The tracks must hold the true particles, and their field a pressure."""
    user.run(f"synthesize --out scene {_SCENE} --overwrite")
    user.run("track scene/experiment.toml --dt 1ms --out tracks --overwrite")
    _expect_true_particles(user, "tracks", 1)
    user.run("assimilate tracks --frames 1:2 --density 998 --out fitted --overwrite")
    user.run("export fitted/velocity_000001.h5 fitted.csv")
    rows = list(csv.DictReader((user.home / "fitted.csv").read_text(encoding="utf-8").splitlines()))
    column = next((name for name in rows[0] if name.startswith(("p", "P"))), "")
    pressures = {row.get(column) for row in rows} - {None, "", "nan"}
    user.expect(len(pressures) > len(rows) / 2, "the field has no pressure")


def use_every_library(user: User) -> None:
    """Reach the libraries that load parts of themselves by name, which freezing can miss."""
    user.run("velocity batch --dt 0.001 --out flow")
    for suffix in ("vti", "tif", "mat", "dat"):
        user.run(f"export batch/frame_000000.h5 frame.{suffix}")
    for suffix in ("png", "svg"):
        user.run(f"reconstruct scene/experiment.toml --out batch --quality quality.{suffix}")
    (user.home / "medium.csv").write_text("1,1,1,1\n1,1.2,1,1\n1,1,1,1\n1,1,1,1\n")
    user.run("optical simulate medium.csv --out light.h5")
    user.run("optical reconstruct light.h5 --out medium.h5 --solver diffuse-tikhonov")


def use_every_format(user: User) -> None:
    """After `track_to_pressure`: write a profile, NetCDF and a film, and read films and bodies."""
    user.run("profile tracks --along z --out profile.pdf")
    user.run("export fitted fitted.nc")
    user.run("picture tracks --set size=160,120 --out film.mp4")
    # One frame of 64 × 48 words, in LZ4 without any match: 15 + 24 · 255 + 9 literal bytes.
    block = b"\xf0" + b"\xff" * 24 + b"\x09" + bytes(range(256)) * 24
    header = struct.pack("<4h4i", 0, 20, -4, 0, 64, 48, 1, 1).ljust(256, b"\0")
    (user.home / "packed.im7").write_bytes(header + struct.pack("<q", len(block)) + block)
    corners = ["0 0 0", "0.5 0 0", "0 0.5 0", "0 0 0.5"]
    facets = (
        "facet normal 0 0 0\nouter loop\n"
        + "".join(f"vertex {corners[int(corner)]}\n" for corner in face)
        + "endloop\nendfacet\n"
        for face in ("021", "013", "032", "123")
    )
    (user.home / "body.stl").write_text(f"solid body\n{''.join(facets)}endsolid body\n")
    for images in ("film.mp4", "packed.im7"):
        cameras = (
            f'[[cameras]]\ncalibration = "scene/cam{number}.toml"\nimages = "{images}"\n'
            "sensor_offset = [0, 0]\n"
            for number in (1, 2)
        )
        box = "[volume]\nx = [-1, 1]\ny = [-1, 1]\nz = [-0.7, 0.7]\nvoxel = 0.05\n"
        solids = '[[solids]]\nmesh = "body.stl"\n'
        (user.home / "formats.toml").write_text(box + solids + "".join(cameras))
        user.run("check formats.toml")


def open_the_window(user: User) -> None:
    """The window runs the example, opens its pages, logs no error and ends cleanly."""
    with (
        _virtual_display() as display,
        user.running("window --example", DISPLAY=display) as process,
    ):

        def xdotool(*words: str) -> str:
            call, environment = ["xdotool", *words], os.environ | {"DISPLAY": display}
            return subprocess.run(call, env=environment, capture_output=True, text=True).stdout

        def windows() -> list[str]:
            return xdotool("search", "--onlyvisible", "--name", "^Example.*tomogui$").split()

        def wait_until(holds: Callable[[], object], fault: str) -> None:
            deadline = time.monotonic() + _PATIENCE_SECONDS
            while not holds():
                user.expect(process.poll() is None and time.monotonic() < deadline, fault)
                time.sleep(0.2)

        wait_until(windows, "no window with the example appeared")
        wait_until(lambda: _is_idle(process.pid), "the example never finished")
        for page in range(1, 10):
            xdotool("windowfocus", *windows()[:1], "key", f"ctrl+{page}")
            wait_until(lambda: _is_idle(process.pid), f"page {page} never came to rest")
        process.send_signal(signal.SIGINT)
        user.expect_end(process, 128 + signal.SIGINT)
    logs = [path.read_text() for path in user.home.rglob("window.log")]
    user.expect(logs, "the window keeps no log")
    user.expect("Traceback" not in logs[0], f"the window logged an error:\n{logs[0]}")


def _expect_true_particles(user: User, results: str, frame: int) -> None:
    user.run(f"export {results}/frame_{frame:06d}.h5 {results}{frame}.csv")
    found = _positions(user.home / f"{results}{frame}.csv")
    truth = _positions(user.home / "scene" / "truth" / f"{frame}.csv")
    hits = sum(any(math.dist(true, each) < _VOXEL for each in found) for true in truth)
    report = f"{hits} of {len(truth)} particles are among the {len(found)} found"
    user.expect(hits >= 0.9 * max(len(truth), len(found), 1), f"only {report}")
    print(f"  {report}")


def _positions(path: Path) -> list[list[float]]:
    _, *rows = csv.reader(path.read_text(encoding="utf-8").splitlines())
    return [[float(value) for value in row[:3]] for row in rows]


@contextmanager
def _virtual_display() -> Iterator[str]:
    provide_qt_libraries()
    provide_tools({"Xvfb": "xvfb", "xdotool": "xdotool"})
    call = [
        "Xvfb",
        "-displayfd",
        "1",
        "-screen",
        "0",
        "1366x768x24",
        "-nolisten",
        "tcp",
        "-noreset",
    ]
    with subprocess.Popen(call, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout
            yield ":" + server.stdout.readline().strip()
        finally:
            server.terminate()


def _is_idle(pid: int) -> bool:
    """Tell whether a process slept for most of a second. Its timers wake it even at rest."""
    awake = 0
    for _ in range(10):
        time.sleep(0.1)
        try:
            threads = [path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/stat")]
        except OSError:  # A thread ended just now.
            return False
        awake += any(status.rpartition(") ")[2][0] in "RD" for status in threads)
    return awake <= 2
