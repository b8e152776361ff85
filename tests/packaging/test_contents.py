import sys
from importlib.metadata import distribution

import pytest

from contents import GPL_LIBRARY, is_wanted, opencv_holds_gpl_code, own_modules
from licences import is_gpl, licence_of


@pytest.mark.parametrize(
    ("place", "shipped"),
    [
        ("PySide6/Qt/lib/libQt6Widgets.so.6", True),
        ("PySide6/Qt/lib/libicudata.so.73", True),
        ("PySide6/QtSvg.abi3.so", True),
        ("PySide6/Qt6Gui.dll", True),
        ("PySide6/Qt/lib/QtCore.framework/Versions/A/QtCore", True),
        ("PySide6/Qt/plugins/platforms/libqxcb.so", True),
        ("PySide6/plugins/platforms/qwindows.dll", True),
        ("pyqtgraph/Qt/QtCore/__init__.pyi", True),
        ("PySide6/Qt/lib/libQt6VirtualKeyboard.so.6", False),
        ("libQt6WaylandCompositor.so.6", False),
        ("PySide6/Qt6Qml.dll", False),
        ("PySide6/Qt/plugins/platforminputcontexts/libqtvirtualkeyboardplugin.so", False),
        ("PySide6/Qt/translations/qtbase_de.qm", False),
    ],
)
def test_only_the_used_parts_of_qt_are_shipped(place, shipped):
    assert is_wanted(place, f"/environment/site-packages/{place}") == shipped


@pytest.mark.parametrize(
    ("name", "shipped"),
    [
        ("libxcb-cursor.so.0", True),
        ("libpython3.13.so.1.0", True),
        ("libreadline.so.8", False),
        ("libstdc++.so.6", False),
    ],
)
def test_few_libraries_of_the_build_machine_are_shipped(name, shipped):
    assert is_wanted(name, f"/usr/lib/{name}") == shipped


def test_modules_that_are_imported_by_name_are_listed():
    assert {"tomogui", "tomogui.cli.window", "tomogui.gui.start.page"} <= set(own_modules())


@pytest.mark.parametrize(
    ("licence", "refused"),
    [
        ("GPL-3.0-only", True),
        ("MIT AND GPL-2.0-or-later", True),
        ("GNU Affero General Public License v3", True),
        ("GNU General Public License v2 (GPLv2) OR GPL-3.0-only", True),
        ("GNU Lesser General Public License v3 (LGPLv3)", False),
        ("BSD-3-Clause", False),
        (licence_of(distribution("PySide6-Essentials")), False),
    ],
)
def test_the_gpl_is_refused_unless_there_is_a_choice(licence, refused):
    assert is_gpl(licence) == refused


@pytest.mark.skipif(sys.platform == "darwin", reason="OpenCV's older wheels there hold GPL code")
def test_films_bring_no_gpl_code():
    assert GPL_LIBRARY.match("libx264-3d1f6fe9.so.165") and GPL_LIBRARY.match("libx265.215.dylib")
    assert not GPL_LIBRARY.match("postproc.py")  # a module of numba
    assert not opencv_holds_gpl_code()
