import pytest
from PySide6.QtCore import QLocale

from tomogui.core.errors import TomoguiError
from tomogui.core.numbers import parse_number
from tomogui.core.settings import Settings, setting
from tomogui.gui.kit.form import SettingsForm
from tomogui.gui.kit.run_bar import RunBar
from tomogui.gui.kit.widgets import column, holder


class Recipe(Settings):
    step: float = setting(1.0, "How far to go.", unit="mm", gt=0, le=2)
    count: int = setting(10, "How often.", ge=1, advanced=True)


@pytest.fixture
def form(shown):
    return shown(SettingsForm(Recipe))


@pytest.mark.parametrize("locale", ["en_US", "de_DE"])
@pytest.mark.parametrize("text", ["0,5", "0.5", " ,5", "5e-1"])
def test_either_decimal_mark_reads_as_a_half(shown, user, locale, text):
    before = QLocale()
    QLocale.setDefault(QLocale(locale))
    try:
        form = shown(SettingsForm(Recipe))
        user.type(form.editor("step"), text)
    finally:
        QLocale.setDefault(before)
    assert form.settings().step == 0.5


@pytest.mark.parametrize("text", ["1,000.5", "1.2.3", "nan", "1e999", "five", "1 2"])
def test_what_is_no_number_is_refused(text):
    with pytest.raises(TomoguiError, match="not a number"):
        parse_number(text)


@pytest.mark.parametrize("text", ["1,000", "1.000", "2.5"])
def test_a_thousands_mark_never_makes_a_count_small(text):
    with pytest.raises(TomoguiError, match="whole number"):
        parse_number(text, whole=True)


def test_a_value_out_of_range_is_explained_beside_its_field(form, user):
    user.type(form.editor("step"), "3")
    assert form.rows["step"].error.isVisible()
    assert "less than or equal to 2" in form.rows["step"].error.text()


def test_a_jobs_error_is_shown_beside_the_field_that_it_names(shown, user):
    def refuse():
        raise TomoguiError("step: is too long for this box.", "step")

    form, bar = SettingsForm(Recipe), RunBar("Run", lambda: refuse)
    shown(holder(column(form, bar)))
    user.click(bar.run_button)
    user.settle()
    assert form.rows["step"].error.text() == "Is too long for this box."


def test_reset_brings_the_default_back(form, user):
    assert not form.rows["step"].reset.isVisible()
    user.type(form.editor("step"), "0.001")
    assert form.values() == {"step": 0.001}
    user.click(form.rows["step"].reset)
    assert form.values() == {}
    assert form.editor("step").text() == "1"


def test_help_gives_the_range_and_the_default(form, user):
    user.click(form.rows["step"].help)
    shown = form.rows["step"].explanation
    assert shown.isVisible()
    assert shown.text() == "How far to go. Above 0 and at most 2. Default: 1."
    assert form.editor("step").accessibleName() == "Step (mm)"


def test_an_error_unfolds_an_advanced_field(form):
    assert not form.editor("count").isVisible()
    form.set_values({"count": 0})
    with pytest.raises(TomoguiError):
        form.settings()
    assert form.rows["count"].error.isVisible()
