from collections.abc import Mapping
from importlib import import_module

from contents import own_modules
from settings_page import PAGE, SECTIONS, settings_page
from tomogui.batch.series import FollowingRun
from tomogui.core.settings import Settings
from tomogui.image_model.working_grid import WorkingGrid  # which no user writes


def descendants(kind):
    return {each for child in kind.__subclasses__() for each in (child, *descendants(child))}


def test_the_page_is_current():
    is_current = PAGE.read_text(encoding="utf-8") == settings_page()
    assert is_current, "docs/settings.md is out of date. Run: python packaging/settings_page.py"


def test_every_table_of_settings_is_on_the_page():
    for name in own_modules():
        import_module(name)
    families = (kinds.values() if isinstance(kinds, Mapping) else [kinds] for *_, kinds in SECTIONS)
    listed = {base for family in families for kind in family for base in kind.__mro__}
    listed.add(FollowingRun)  # It adds no setting.
    declared = {
        kind
        for kind in descendants(Settings)
        if kind.__module__.startswith("tomogui.") and not kind.__module__.startswith("tomogui.gui.")
    }
    assert declared - listed == {WorkingGrid}, "Add these to SECTIONS in packaging/settings_page.py"


def test_a_row_gives_default_limits_and_unit():
    page = settings_page()
    assert "| `voxel` | *required*; >0 mm | Edge of a voxel." in page
    assert "| `spot_sigma` | [2 × 0.2–4] px |" in page
    assert "| `window` | **`11`**; integer 3–1001 frames |" in page


def test_a_shared_setting_is_explained_once():
    assert settings_page().count("Use only this range of x.") == 1
