"""Try `pip install` from this repository's git URL, and from its wheel, outside the checkout.

Both come from the last commit, and so lack what has not been committed.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import trial
from environment import ROOT, create_environment

_URL = f"git+{ROOT.as_uri()}"
_PRINT_DATA_FOLDERS = (
    "from tomogui.core.resources import *; print(resources_folder()); print(docs_folder())"
)


def try_python(base: str, folder: Path) -> None:
    """Install into a new environment of the Python `base`, both ways, and use the program."""
    python = create_environment(folder / "environment", base)
    pip = [str(python), "-m", "pip", "--quiet", "--disable-pip-version-check"]
    user = trial.User(python.with_name("tomogui"), folder / "home")

    options = ["--prefer-binary", "--no-compile"]  # Bytecode is most of the time of an install.
    subprocess.run([*pip, "install", *options, _URL], check=True)
    _expect_data(python, folder)
    trial.reconstruct_a_scene(user)
    trial.track_to_pressure(user)
    trial.use_every_format(user)

    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", folder, _URL], check=True)
    subprocess.run([*pip, "uninstall", "--yes", "tomogui"], check=True)
    subprocess.run([*pip, "install", *folder.glob("*.whl")], check=True)
    _expect_data(python, folder)
    trial.track_to_pressure(user)
    trial.use_every_format(user)
    trial.open_the_window(user)


def find_python(version: str) -> str | None:
    """Return the interpreter of a version such as 3.13, from the PATH or from pyenv."""
    call = [f"python{version}", "-c", "import sys; print(sys.executable)"]
    if not shutil.which(call[0]):
        return None
    environment = os.environ | {"PYENV_VERSION": version}
    printed = subprocess.run(call, env=environment, capture_output=True, text=True).stdout
    return printed.strip() or None


def _expect_data(python: Path, folder: Path) -> None:
    """Every committed icon, style and page of the manual must be where the program looks."""
    printed = subprocess.check_output([python, "-c", _PRINT_DATA_FOLDERS], cwd=folder, text=True)
    for installed in map(Path, printed.splitlines()):
        listing = ["git", "ls-tree", "-r", "--name-only", f"HEAD:{installed.name}"]
        for name in subprocess.check_output(listing, cwd=ROOT, text=True).splitlines():
            if not (installed / name).is_file():
                sys.exit(f"FAILED: {installed / name} was not installed")


def main() -> None:
    """Try each version of Python that this machine has, and name the others."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("versions", nargs="*", default=["3.11", "3.13"], metavar="VERSION")
    pythons = {version: find_python(version) for version in parser.parse_args().versions}
    for version, base in pythons.items():
        if base is None:
            print(f"Python {version}: NOT TRIED, since python{version} is not on the PATH.")
            continue
        with tempfile.TemporaryDirectory(prefix="tomogui-pip-") as name:
            try_python(base, Path(name))
        print(f"Python {version}: the git URL and the wheel work.", flush=True)
    if not any(pythons.values()):
        sys.exit("FAILED: none of these versions of Python is here.")


if __name__ == "__main__":
    main()
