import os
import subprocess
import sys

import tomogui

# Runs the real command, presses Run, and closes the window once slices are on show.
CLOSE_IN_MID_RUN = """
import sys
from PySide6.QtCore import QTimer
from PySide6.QtWidgets import QApplication
from tomogui.cli.app import main
from tomogui.gui.kit import dialogs

def act():
    page = QApplication.activeWindow() and QApplication.activeWindow().pages.get("reconstruct")
    if page and page.bar.task.running and not page.results.slices.figure.is_empty:
        page.window().close()
    elif page:
        page.bar.run_button.click()

def run_loop(app, loop=QApplication.exec):
    timer = QTimer(interval=50, timeout=act)
    timer.start()
    return loop()

dialogs.show = lambda question, _: print(question) or "Close"
QApplication.exec = run_loop
main(sys.argv[1:])
"""


def python(program, *arguments, home):
    homes = {"XDG_CONFIG_HOME": str(home), "XDG_STATE_HOME": str(home)}
    env = os.environ | homes | {"QT_QPA_PLATFORM": "offscreen"}
    call = [sys.executable, "-X", "faulthandler", "-c", program, *map(str, arguments)]
    return subprocess.run(call, env=env, capture_output=True, text=True, timeout=600)


def test_closing_in_mid_run_ends_with_code_zero(tmp_path):
    scene = tomogui.synthesize(tmp_path / "scene", size=(48, 36, 14), ppp=0.01)
    endless = '\n[solver]\nname = "smart"\niterations = 10000000\ntolerance = 0\n'
    scene.path.write_text(scene.path.read_text() + endless)
    ended = python(CLOSE_IN_MID_RUN, scene.path, home=tmp_path)
    assert ended.returncode == 0, ended.stderr
    assert ended.stdout == "You will lose the run under Reconstruct.\n"
    assert "Traceback" not in ended.stderr


def test_the_window_appears_before_anything_heavy_is_loaded(tmp_path):
    program = (
        "import sys; from tomogui.cli.app import build_app; from tomogui.gui import app;"
        "build_app(); app.create_application(); window = app.MainWindow(); print(*sys.modules)"
    )
    loaded = set(python(program, home=tmp_path).stdout.split())
    assert "tomogui.gui.start.page" in loaded
    assert not loaded & {"numba", "scipy", "pyqtgraph", "h5py", "matplotlib"}


def test_a_missing_file_is_refused_before_the_window_opens(command, tmp_path):
    ended = command(tmp_path / "absent.toml")
    assert ended.code == 2
    assert "absent.toml: no such file" in ended.err


def test_without_a_display_the_command_says_so(command, monkeypatch):
    monkeypatch.setattr(sys, "platform", "linux")
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    ended = command()
    assert ended.code == 2
    assert "no display" in ended.err
