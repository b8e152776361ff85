"""Run the tests on the lowest versions that `pyproject.toml` allows, in `.venv-lowest`.

python packaging/lowest.py [ARGUMENTS]    the arguments go to pytest

uv's lowest-direct resolution chooses the versions of what users install. The tools that only the
tests need are the newest that go with those.
"""

import os
import re
import subprocess
import sys
import tomllib
from collections.abc import Sequence

from environment import ROOT, create_environment, python_of
from system_libraries import provide_qt_libraries

FOLDER = ROOT / ".venv-lowest"
OLDEST_LINUX = "x86_64-manylinux_2_28"  # RHEL 8
USERS_EXTRAS = ("cluster", "tables")


def claims() -> list[str]:
    """Return the requirements whose lower bounds are put to the test."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    return [*project["dependencies"], *(each for name in USERS_EXTRAS for each in extras[name])]


def direct_pins(resolved: str, requirements: Sequence[str]) -> list[str]:
    """Return those lines of a resolution that pin one of the requirements."""

    def name(line: str) -> str:
        return re.sub(r"[-_.]+", "-", re.split(r"[^\w.-]", line)[0]).lower()

    wanted = set(map(name, requirements))
    return [line for line in resolved.splitlines() if name(line) in wanted]


def install() -> str:
    """Bring the environment to the lowest versions, and return its Python."""
    python = str(python_of(FOLDER) if python_of(FOLDER).exists() else create_environment(FOLDER))
    pip = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    subprocess.run([*pip, "uv>=0.5"], check=True)
    uv = [python, "-m", "uv", "--quiet", "pip"]
    os.environ.setdefault("UV_HTTP_TIMEOUT", "300")

    def resolved(*options: str) -> str:
        # A release may have no wheel for this Python, and nothing may need a compiler.
        call = [*uv, "compile", "-", "--only-binary", ":all:", "--python", python, *options]
        return subprocess.check_output(call, input="\n".join(claims()), text=True)

    resolved("--python-platform", OLDEST_LINUX)  # fails if pip could not install there
    pins = direct_pins(resolved("--resolution", "lowest-direct"), claims())
    print("Lowest versions:", *pins, flush=True)
    (FOLDER / "pins.txt").write_text("\n".join(pins), encoding="utf-8")
    options = ["--python", python, "--constraint", f"{FOLDER.name}/pins.txt", "--compile-bytecode"]
    subprocess.run([*uv, "install", *options, "--editable", ".[test]"], check=True, cwd=ROOT)
    return python


def main() -> None:
    """Install, and run the tests."""
    provide_qt_libraries()
    python = install()
    # Two releases of numba would each throw away what the other has compiled.
    os.environ.setdefault("NUMBA_CACHE_DIR", str(FOLDER / "kernels"))
    tests = [python, "-m", "pytest", "-n", "2", "--dist", "loadfile", *sys.argv[1:]]
    sys.exit(subprocess.call(tests, cwd=ROOT))


if __name__ == "__main__":
    main()
