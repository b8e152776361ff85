"""Set tomogui up in `.venv` and run it. Needs nothing but Python 3.11 or newer.

python packaging/launch.py                       open the window on the built-in example
python packaging/launch.py ARGUMENTS             run `tomogui ARGUMENTS`
python packaging/launch.py --test [ARGUMENTS]    run the tests; the arguments go to pytest
"""

import sys

if sys.version_info < (3, 11):  # noqa: UP036 - an older Python must get as far as this message
    sys.exit("tomogui needs Python 3.11 or newer, and this is " + sys.version.split()[0] + ".")

import os
import subprocess

from environment import ROOT, prepare_environment
from system_libraries import provide_qt_libraries

FOLDER = ROOT / ".venv"


def launch(arguments: list[str]) -> None:
    """Install what is missing, then become the program or the tests."""
    testing = arguments[:1] == ["--test"]
    if testing or not arguments or not FOLDER.is_dir():
        provide_qt_libraries()
    python = str(prepare_environment(FOLDER, ["cluster", "test"] if testing else ["cluster"]))
    if testing:
        os.chdir(ROOT)
        _become([python, "-m", "pytest", "-n", "2", "--dist", "loadfile", *arguments[1:]])
    else:
        # -P keeps a user's own `signal.py`, say, in the working directory from being imported.
        _become([python, "-P", "-m", "tomogui", *(arguments or ["window", "--example"])])


def _become(command: list[str]) -> None:
    if sys.platform == "win32":  # There, exec returns to the shell at once and loses the exit code.
        sys.exit(subprocess.call(command))
    os.execv(command[0], command)


if __name__ == "__main__":
    try:
        launch(sys.argv[1:])
    except KeyboardInterrupt:
        sys.exit(130)
