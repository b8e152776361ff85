"""What goes into the frozen program, and what stays out."""

import py_compile
import re
import subprocess
from collections.abc import Iterable
from importlib.metadata import distribution
from importlib.util import cache_from_source
from pathlib import Path, PurePath

from environment import ROOT
from system_libraries import QT_LIBRARIES

Entry = tuple[str, str, str]
"""As PyInstaller lists a file: its place in the program, where it comes from, and its kind."""

EXCLUDED_MODULES = [
    # Not ours to hand on: closed (lvpyio) or linked to GPL libraries (readline, gdbm).
    *("lvpyio", "readline", "_gdbm", "_dbm"),
    *("_curses", "_curses_panel", "tkinter", "_tkinter", "setuptools", "pkg_resources", "pip"),
    *("pandas", "xarray"),  # extras, too large to carry
    *("PIL._avif", "numba.np.ufunc.tbbpool", "pyqtgraph.examples", "pyqtgraph.opengl"),
    *("PySide6.QtDBus", "PySide6.QtNetwork", "PySide6.QtTest", "PySide6.QtUiTools"),
    # The codecs that no TIFF file uses.
    *(f"imagecodecs._{name}" for name in ("avif", "blosc", "blosc2", "lzham", "meshopt", "pcodec")),
    *(f"imagecodecs._{name}" for name in ("sperr", "sz3", "ultrahdr", "zfp")),
]

GPL_LIBRARY = re.compile(
    r"(lib)?(x264|x265|xvidcore|postproc|rubberband|vidstab)\b.*\.(so|dylib|dll)\b"
)
"""Parts of FFmpeg that a wheel may carry without stating their licence."""

# All under the LGPL. Qt's wheel also has modules under the GPL alone, so this lists what stays.
# pyqtgraph imports the OpenGL modules, although no view uses them.
_QT_MODULES = {"Core", "DBus", "Gui", "OpenGL", "OpenGLWidgets", "Svg", "Widgets"}
_QT_MODULES |= {"WaylandClient", "XcbQpa"}
_QT_PLUGINS = re.compile(
    r"platforms/(lib)?q(xcb|wayland|offscreen|windows|cocoa)\."
    r"|imageformats/(lib)?q(svg|jpeg|tiff)\."
    r"|platforminputcontexts/lib(compose|ibus)"
    r"|platformthemes/libqxdgdesktopportal"
    r"|wayland-shell-integration/libxdg-shell"
    r"|(iconengines|styles|wayland-decoration-client)/"
)

# Of the build machine's own libraries only these are taken: those of Python, whose versions differ
# among distributions, and those that desktops often lack, so that the archive needs no root.
_CARRIED = re.compile(
    r"lib(python3[\d.]*|bz2|crypto|expat|ffi|gomp|lzma|mpdec|sqlite3|ssl|uuid|xkbcommon(-x11)?"
    r"|xcb-(cursor|icccm|image|keysyms|render-util|util|xkb))\.so"
)

_C_LIBRARY = re.compile(r"ld-linux|lib(c|dl|m|mvec|pthread|resolv|rt|util)\.so")
_DEBIAN_PACKAGES = {name: packages[0] for name, packages in QT_LIBRARIES.items()} | {
    "libgcc_s.so.1": "libgcc-s1",
    "libgthread-2.0.so.0": "libglib2.0-0",
    "libstdc++.so.6": "libstdc++6",
    "libXau.so.6": "libxau6",
    "libz.so.1": "zlib1g",
    "libzstd.so.1": "libzstd1",
}


def own_modules() -> list[str]:
    """Return every module of the package; commands and pages are imported by their names."""
    files = (path.relative_to(ROOT) for path in sorted((ROOT / "tomogui").rglob("*.py")))
    return [".".join(path.with_suffix("").parts).removesuffix(".__init__") for path in files]


def own_bytecode(folder: Path) -> list[Entry]:
    """Compile the package into `folder`.

    It ships as source, which numba's cache needs. In a read-only folder Python could not keep the
    bytecode, and would compile that source at every start.
    """
    entries = []
    for source in (ROOT / "tomogui").rglob("*.py"):
        name = str(source.relative_to(ROOT))
        place = cache_from_source(name)
        mode = py_compile.PycInvalidationMode.UNCHECKED_HASH
        py_compile.compile(str(source), str(folder / place), name, True, invalidation_mode=mode)
        entries.append((place, str(folder / place), "DATA"))
    return entries


def opencv_holds_gpl_code() -> bool:
    """Tell whether OpenCV's wheel brings an FFmpeg with GPL codecs, as on macOS before 5.1."""
    files = distribution("opencv-python-headless").files or ()
    return any(GPL_LIBRARY.match(file.name) for file in files)


def is_wanted(place: str, source: str) -> bool:
    """Tell whether a file that PyInstaller found is to be shipped."""
    place = PurePath(place).as_posix()
    if is_system_library(source):
        return bool(_CARRIED.match(PurePath(place).name))
    if plugin := re.match(r"PySide6/(?:Qt/)?plugins/(.*)", place):
        return bool(_QT_PLUGINS.match(plugin[1]))
    if module := re.match(r"(?:PySide6/(?:Qt/lib/)?)?(?:lib)?Qt6?([A-Z]\w*)", place):
        return module[1] in _QT_MODULES
    return not re.match(r"PySide6/((Qt/)?translations/|opengl32sw)", place)


def is_system_library(source: str) -> bool:
    """Tell whether a file is a Linux library of the build machine, and not of a Python package."""
    path = PurePath(source)
    is_library = path.is_absolute() and re.match(r"lib.*\.so", path.name) is not None
    return is_library and "site-packages" not in path.parts


def wanted(entries: Iterable[Entry]) -> list[Entry]:
    """Return the entries that are to be shipped."""
    return [entry for entry in entries if is_wanted(entry[0], entry[1])]


def needed_c_library(program: Path) -> str:
    """Return the oldest release of glibc that has all that `program` links to."""
    releases = re.findall(r"\bGLIBC_(\d+)\.(\d+)", _headers(program))
    return "{}.{}".format(*max((int(major), int(minor)) for major, minor in releases))


def _libraries(program: Path) -> list[Path]:
    return [path for path in program.rglob("*.so*") if path.is_file()]


def _headers(program: Path) -> str:
    call = ["objdump", "-p", str(program / "tomogui"), *map(str, _libraries(program))]
    return subprocess.run(call, capture_output=True, text=True).stdout


def needed_packages(program: Path) -> list[str]:
    """Return the Debian packages of all libraries that `program` links to and does not hold."""
    linked = set(re.findall(r"NEEDED\s+(\S+)", _headers(program)))
    linked -= {path.name for path in _libraries(program)}
    linked = {name for name in linked if not _C_LIBRARY.match(name)}
    if unknown := linked - set(_DEBIAN_PACKAGES):
        raise SystemExit(
            f"The program needs {', '.join(sorted(unknown))}, which it neither carries nor "
            "declares. Add each to a list in packaging/contents.py."
        )
    return sorted({_DEBIAN_PACKAGES[name] for name in linked})
