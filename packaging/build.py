"""Build this system's installers into `dist/`. Needs Python 3.11 or newer, and installs the rest.

Linux gets a .deb and a portable .tar.gz, Windows an Inno Setup installer, and macOS a .dmg.
"""

import argparse
import os
import platform
import runpy
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

from contents import needed_c_library, needed_packages
from environment import ROOT, prepare_environment
from system_libraries import provide_qt_libraries, provide_tools

VERSION: str = runpy.run_path(str(ROOT / "tomogui" / "core" / "version.py"))["__version__"]
RECIPES = ROOT / "packaging"
WORK = ROOT / "build"
DIST = ROOT / "dist"
ENVIRONMENT = ROOT / ".venv-build"  # Its own, so that nothing a developer installed is shipped.

MAX_DEB_BYTES = 230_000_000

_CONTROL = """\
Package: tomogui
Version: {version}
Architecture: {architecture}
Maintainer: The tomogui contributors
Installed-Size: {kibibytes}
Depends: {depends}
Section: science
Priority: optional
Description: tomographic PIV and optical tomography
 Reconstructs particles, volumes and velocity from several cameras' images,
 and the extinction of scattering media, in a window or from a command.
"""


def freeze() -> Path:
    """Return the folder of the frozen program."""
    python = prepare_environment(ENVIRONMENT, ["cluster", "installer"])
    _run(python, RECIPES / "shipped_kernels.py", _emptied(WORK / "kernels"))
    places = ["--workpath", WORK / "pyinstaller", "--distpath", WORK / "frozen"]
    options = ["--noconfirm", "--clean", "--log-level", "WARN"]
    _run(python, "-m", "PyInstaller", *options, *places, RECIPES / "tomogui.spec")
    program = WORK / "frozen" / "tomogui"
    if sys.platform == "linux":
        strip_python(program)
    return program


def strip_python(program: Path) -> None:
    """Drop Python's debug information. A wheel's libraries are patched, and may not survive it."""
    own = [*program.glob("_internal/libpython*"), *program.glob("_internal/*/lib-dynload/*.so")]
    _run("strip", "--strip-debug", *own)


def debian_package(program: Path) -> Path:
    """Put the program in /opt, with a command on the PATH, a menu entry and an icon."""
    tree = _emptied(WORK / "deb")
    shutil.copytree(program, tree / "opt/tomogui", symlinks=True, copy_function=os.link)
    for place, source in {
        "usr/share/applications/tomogui.desktop": RECIPES / "tomogui.desktop",
        "usr/share/icons/hicolor/scalable/apps/tomogui.svg": ROOT / "resources/tomogui.svg",
        "usr/share/doc/tomogui/copyright": ROOT / "LICENSE",
    }.items():
        (tree / place).parent.mkdir(parents=True)
        shutil.copyfile(source, tree / place)
    (tree / "usr/share/doc/tomogui/licences").symlink_to("/opt/tomogui/_internal/licences")
    (tree / "usr/bin").mkdir()
    (tree / "usr/bin/tomogui").symlink_to("/opt/tomogui/tomogui")

    architecture = subprocess.check_output(["dpkg", "--print-architecture"], text=True).strip()
    control = _CONTROL.format(
        version=VERSION,
        architecture=architecture,
        kibibytes=sum(path.lstat().st_size for path in tree.rglob("*")) // 1024,
        depends=", ".join([f"libc6 (>= {needed_c_library(program)})", *needed_packages(program)]),
    )
    (tree / "DEBIAN").mkdir()
    (tree / "DEBIAN/control").write_text(control)
    package = DIST / f"tomogui_{VERSION}_{architecture}.deb"
    # zstd is several times faster, but makes the package a tenth larger.
    _run("dpkg-deb", "--root-owner-group", "-Zxz", "-z3", "--build", tree, package)
    if package.stat().st_size > MAX_DEB_BYTES:
        sys.exit(f"{package} is over {MAX_DEB_BYTES / 1e6:.0f} MB. See packaging/contents.py.")
    return package


def portable_archive(program: Path) -> Path:
    """Pack a folder that runs wherever it is unpacked."""

    def without_owner(member: tarfile.TarInfo) -> tarfile.TarInfo:
        member.uid = member.gid = 0
        member.uname = member.gname = ""
        return member

    path = DIST / f"tomogui-{VERSION}-linux-{platform.machine()}.tar.gz"
    with tarfile.open(path, "w:gz", compresslevel=5) as archive:
        archive.add(program, f"tomogui-{VERSION}", filter=without_owner)
    return path


def windows_installer(program: Path) -> Path:
    """Compile `tomogui.iss`."""
    name = f"tomogui-{VERSION}-setup"
    icon = WORK / "pyinstaller" / "tomogui" / "tomogui.ico"
    values = [f"/DVersion={VERSION}", f"/DProgram={program}", f"/DIcon={icon}"]
    _run(_inno_setup(), "/Q", *values, f"/O{DIST}", f"/F{name}", RECIPES / "tomogui.iss")
    return DIST / f"{name}.exe"


def disk_image(program: Path) -> Path:
    """Put the application beside a link to /Applications, to drag it onto."""
    tree = _emptied(WORK / "dmg")
    _run("ditto", program.with_name("tomogui.app"), tree / "tomogui.app")
    (tree / "Applications").symlink_to("/Applications")
    image = DIST / f"tomogui-{VERSION}-macos-{platform.machine()}.dmg"
    options = ["-volname", "tomogui", "-format", "ULMO", "-ov"]
    _run("hdiutil", "create", *options, "-srcfolder", tree, image)
    return image


def _inno_setup() -> str:
    """Return Inno Setup's compiler, which winget installs if it is missing."""
    homes = [
        os.environ.get("PROGRAMFILES(X86)", ""),
        os.path.expandvars(r"%LOCALAPPDATA%\Programs"),
    ]
    folders = [os.environ["PATH"], *(str(Path(home, "Inno Setup 6")) for home in homes)]
    search = os.pathsep.join(folders)
    if not shutil.which("ISCC", path=search) and shutil.which("winget"):
        subprocess.call(["winget", "install", "--exact", "--id", "JRSoftware.InnoSetup"])
    return shutil.which("ISCC", path=search) or sys.exit("Install Inno Setup 6.3 or newer.")


def _emptied(folder: Path) -> Path:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    return folder


def _run(*command: object) -> None:
    words = [str(word) for word in command]
    if subprocess.call(words):
        sys.exit(f"This failed, as it says above: {' '.join(words)}")


def main() -> None:
    """Freeze the program and pack it."""
    argparse.ArgumentParser(description=__doc__).parse_args()
    os.umask(0o022)  # The files keep their modes in the packages, and every user must read them.
    recipes = {"win32": [windows_installer], "darwin": [disk_image]}
    if sys.platform == "linux":
        provide_tools({"objdump": "binutils", "dpkg-deb": "dpkg"})
        provide_qt_libraries()
    program = freeze()
    DIST.mkdir(exist_ok=True)
    for recipe in recipes.get(sys.platform, [debian_package, portable_archive]):
        path = recipe(program)
        print(f"{path.relative_to(ROOT)}: {path.stat().st_size / 1e6:.0f} MB", flush=True)


if __name__ == "__main__":
    main()
