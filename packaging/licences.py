"""The licences of everything in the frozen program."""

import re
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Iterable
from importlib.metadata import Distribution, distribution, distributions
from pathlib import Path, PurePath

from contents import GPL_LIBRARY, is_system_library
from environment import ROOT

_LICENCE_FILE = re.compile(r"(?i)(^|/)(licen[cs]e|copying|notice|patents)|\.dist-info/sboms/.*cdx")
_NO_TEXT = (".py", ".pyc", ".pyi")

_PREFACE = """\
tomogui is under the MIT licence, in LICENSE.txt. It is shipped with the software listed below,
whose licence texts are in the folders beside this file.

Qt, PySide6 and Shiboken are used, unchanged, under the GNU LGPL version 3, whose terms are in
Qt/LGPL-3.0.txt and Qt/GPL-3.0.txt. They are separate libraries in the folders PySide6 and
shiboken6, and you may replace them. Their source is at https://download.qt.io/official_releases/
and the components inside Qt are credited at https://doc.qt.io/qt-6/licenses-used-in-qt.html

FFmpeg comes with OpenCV, unchanged, under the GNU LGPL version 2.1 or later, whose terms are in
that package's folder. Its libraries are separate files, and you may replace them. Their source is
at https://ffmpeg.org/releases/

PyInstaller's start-up code and GCC's run-time libraries are under the GNU GPL with exceptions
that let programs under any licence include them.

"""


def collect_licences(sources: Iterable[str], folder: Path) -> None:
    """Fill `folder` with the licences of the files `sources`; stop if one is under the GPL."""
    shipped = set(sources)
    for source in (each for each in shipped if GPL_LIBRARY.match(PurePath(each).name)):
        raise SystemExit(f"{source} is under the GPL, and cannot be in the installer.")
    shutil.rmtree(folder, ignore_errors=True)
    _copy(ROOT / "LICENSE", folder / "LICENSE.txt")
    shutil.copytree(ROOT / "packaging" / "licence_texts", folder / "Qt")
    homes = (Path(sysconfig.get_path("stdlib")), Path(sys.base_prefix))
    texts = [home / "LICENSE.txt" for home in homes if (home / "LICENSE.txt").is_file()]
    _copy(texts[0], folder / "Python" / "LICENSE.txt")
    lines = [f"Python {sys.version.split()[0]}: PSF-2.0"]
    for package in _packages_of(shipped):
        licence = licence_of(package)
        if is_gpl(licence) and package.name.lower() != "pyinstaller":
            raise SystemExit(f"{package.name} is under {licence}, and cannot be in the installer.")
        for file in package.files or ():
            if _LICENCE_FILE.search(file.as_posix()) and file.suffix not in _NO_TEXT:
                _copy(Path(str(file.locate())), folder / package.name / _short(file))
        lines.append(f"{package.name} {package.version}: {licence}")
    libraries = (Path(source) for source in shipped if is_system_library(source))
    for name in sorted({_system_package(path) for path in libraries} - {""}):
        _copy(Path("/usr/share/doc", name, "copyright"), folder / name / "copyright.txt")
        lines.append(f"{name}: see its folder")
    (folder / "README.txt").write_text(_PREFACE + "\n".join(lines) + "\n", encoding="utf-8")


def licence_of(package: Distribution) -> str:
    """Return a package's licence in a few words, from whichever field states it."""
    metadata = package.metadata
    classified = [
        line.rpartition(" :: ")[2]
        for line in metadata.get_all("Classifier", [])
        if line.startswith("License ::")
    ]
    stated = metadata.get_all("License-Expression") or classified or metadata.get_all("License")
    return " OR ".join(stated or ["see its folder"]).splitlines()[0]


def is_gpl(licence: str) -> bool:
    """Tell whether a licence leaves no choice but the GPL or AGPL."""
    copyleft = re.compile(r"(?<!L)GPL|GNU (Affero )?General")
    return all(copyleft.search(choice) for choice in licence.split(" OR "))


def _packages_of(shipped: set[str]) -> list[Distribution]:
    holders = {
        package.name: package
        for package in distributions()
        if any(str(file.locate()) in shipped for file in package.files or ())
    }
    starter = distribution("pyinstaller")
    return sorted((holders | {starter.name: starter}).values(), key=lambda p: p.name.lower())


def _system_package(library: Path) -> str:
    """Return the Debian package that holds a library, or nothing if none does."""
    if not shutil.which("dpkg-query"):
        raise SystemExit("The licences of system libraries come from dpkg: build on Debian/Ubuntu.")
    # dpkg knows a file by one of /lib and /usr/lib, which are the same folder.
    pattern = f"*{str(library.resolve()).removeprefix('/usr')}"
    found = subprocess.run(["dpkg-query", "--search", pattern], capture_output=True, text=True)
    return found.stdout.partition(":")[0]


def _short(file: PurePath) -> str:
    return re.sub(r".*\.dist-info/(licenses/)?", "", file.as_posix())


def _copy(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source, target)
