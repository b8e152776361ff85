# PyInstaller's recipe for the program's folder. `python packaging/build.py` runs it.
# ruff: noqa: F821 - PyInstaller defines the names that are not imported

import platform
import sys
from pathlib import Path

sys.path.insert(0, SPECPATH)
from PyInstaller.utils.hooks import collect_data_files, collect_submodules

from contents import EXCLUDED_MODULES, opencv_holds_gpl_code, own_bytecode, own_modules, wanted
from environment import ROOT
from icons import draw_icons
from licences import collect_licences
from tomogui import __version__

sys.path.remove(SPECPATH)
work = Path(workpath)

codecs = [name for name in collect_submodules("imagecodecs") if name not in EXCLUDED_MODULES]
analysis = Analysis(
    [str(ROOT / "packaging" / "frozen" / "entry.py")],
    hiddenimports=["kernel_cache", *own_modules(), *codecs],
    datas=[
        *((str(ROOT / name), f"tomogui/_data/{name}") for name in ("resources", "docs")),
        (str(ROOT / "build" / "kernels"), "tomogui/_data/kernels"),
        (str(ROOT / "tomogui" / "core" / "kernels.json"), "tomogui/core"),
        *collect_data_files("trimesh"),
    ],
    excludes=EXCLUDED_MODULES + ["cv2"] * opencv_holds_gpl_code(),
    hooksconfig={"matplotlib": {"backends": ["Agg", "SVG", "PDF"]}},
    module_collection_mode={"tomogui": "py"},
)
files = wanted(analysis.binaries + analysis.datas) + own_bytecode(work / "bytecode")
collect_licences((source for _, source, _ in files + analysis.pure), work / "licences")
files += Tree(str(work / "licences"), "licences")
draw_icons(work)

archive = PYZ(analysis.pure)


def executable(name, console):
    icon = str(work / "tomogui.ico") if sys.platform == "win32" else None
    return EXE(
        archive, analysis.scripts, name=name, console=console, icon=icon, exclude_binaries=True
    )


# On Windows a program has a console or has none, so the Start menu gets one of its own.
programs = [executable("tomogui", console=sys.platform != "darwin")]
if sys.platform == "win32":
    programs.append(executable("tomogui-window", console=False))
folder = COLLECT(*programs, files, name="tomogui")

if sys.platform == "darwin":
    BUNDLE(
        folder,
        name="tomogui.app",
        icon=str(work / "tomogui.icns"),
        bundle_identifier="org.tomogui.tomogui",
        version=__version__,
        info_plist={
            "NSHighResolutionCapable": True,
            "LSMinimumSystemVersion": platform.mac_ver()[0].partition(".")[0] + ".0",
        },
    )
