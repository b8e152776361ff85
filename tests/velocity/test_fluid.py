import pytest

from tomogui import TomoguiError
from tomogui.velocity.settings import AssimilationSettings


@pytest.mark.parametrize(
    "name, given, value",
    [
        *(("viscosity", text, 1.5) for text in (1.5, "1,5", "1.5e-6 m²/s", "1.5cSt", "0.015 St")),
        ("viscosity", " Water", 1.004),
        ("viscosity", "0", 0),
        *(("density", text, 998) for text in (998, "998", "0,998 g/cm^3", "998 kg/m³")),
        ("density", "air", 1.204),
    ],
)
def test_the_fluid_takes_names_and_units(name, given, value):
    assert getattr(AssimilationSettings.parse({name: given}), name) == value


@pytest.mark.parametrize(
    "given, words",
    [
        ({"viscosity": "1e-6"}, "viscosity: .*'1e-06 m2/s'"),
        ({"viscosity": 1e-3}, "Pa s"),
        ({"viscosity": "1 cP"}, "not understood"),
        ({"density": "1.2.3"}, "not understood"),
        ({"density": "1,000"}, "decimals or thousands"),
        ({"viscosity": "water", "density": 0.998}, "'0.998 g/cm3'"),
    ],
)
def test_slips_of_units_are_refused(given, words):
    with pytest.raises(TomoguiError, match=words):
        AssimilationSettings.parse(given)
