"""Write docs/settings.md from the settings' own declarations. Run it after changing one."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from environment import ROOT
from tomogui.batch.series import RunSettings
from tomogui.cameras.editing import Adjustment, PinholeNumbers
from tomogui.cameras.rigs import Rig
from tomogui.core.grid import Grid
from tomogui.core.settings import Settings
from tomogui.experiment.campaign import RecordingSettings
from tomogui.experiment.process_settings import ProcessSettings
from tomogui.experiment.settings import CameraSettings, ExperimentSettings, SolidSettings
from tomogui.images.settings import ImageSettings
from tomogui.optical.model import OpticalModel
from tomogui.optical.settings import OPTICAL_SOLVERS, OpticalSimulation
from tomogui.projection.settings import ModelSettings
from tomogui.solvers.table import SOLVERS
from tomogui.synthetic.settings import (
    Box,
    Flaws,
    Motion,
    SceneSettings,
    Seeding,
    SensorSettings,
    SpotShape,
)
from tomogui.velocity.settings import AssimilationSettings, VelocitySettings
from tomogui.workflows.analysis.figures import FigureSettings
from tomogui.workflows.analysis.settings import (
    LagrangianSettings,
    ModeSettings,
    PhaseSettings,
    ProbeSettings,
    ProfileSettings,
)
from tomogui.workflows.calibration.calibrate import CalibrationSettings
from tomogui.workflows.flow.track_settings import SmoothingSettings, TrackImportSettings
from tomogui.workflows.pictures.picture import Shot
from tomogui.workflows.pictures.settings import PictureSettings
from tomogui.workflows.solids.alignment import AlignmentSettings
from tomogui.workflows.studies.settings import StudySettings

PAGE = ROOT / "docs" / "settings.md"

Kind = type[Settings]
Family = Mapping[str, Kind]
"""Solvers by name, which share one table."""

_PREFACE = """\
# Settings

Under **Values** stand the default, in bold, and the limits. A setting without a default is measured
or chosen from the data, or not used. A command's option of the same name is that setting, as
`--pitch-y` is `pitch_y`. `python packaging/settings_page.py` writes this page.
"""

# A heading, the sentence under it, and the settings that it lists.
SECTIONS: list[tuple[str, str, Kind | Family]] = [
    ("## Experiment file", "These keys stand above the first table.", ExperimentSettings),
    ("### `[volume]`", "", Grid),
    ("### `[[cameras]]`", "", CameraSettings),
    ("### `[[solids]]`", "One table for each [wall or body](solids.md).", SolidSettings),
    ("### `[images]`", "", ImageSettings),
    ("### `[model]`", "The solver `auto` needs none.", ModelSettings),
    ("### `[solver]`", "", SOLVERS),
    (
        "### `[process]`",
        "Options of [`tomogui run`](process.md). `pairs` has the keys of [Velocity](#velocity).",
        ProcessSettings,
    ),
    (
        "### `[[recordings]]`",
        "One table for each recording of a [campaign](process.md#campaigns).",
        RecordingSettings,
    ),
    ("## Calibration", "", CalibrationSettings),
    ("## Editing a camera", "On the window's Cameras page, for any model.", Adjustment),
    ("### A pinhole camera's numbers", "", PinholeNumbers),
    ("## Aligning the axes", "", AlignmentSettings),
    ("## Batches", "Options of every [batch](batches.md).", RunSettings),
    ("## Importing tracks", "", TrackImportSettings),
    ("### Smoothing them again", "", SmoothingSettings),
    ("## Velocity", "", VelocitySettings),
    ("## Assimilation", "", AssimilationSettings),
    ("## Profiles", "Of [`tomogui profile`](analysis.md).", ProfileSettings),
    ("### Probes", "", ProbeSettings),
    ("### Modes", "", ModeSettings),
    ("### Phases", "", PhaseSettings),
    ("### Along tracks", "", LagrangianSettings),
    ("### Figures", "", FigureSettings),
    ("## Pictures", "Options of `tomogui picture`: what it shows.", PictureSettings),
    ("### The view", "", Shot),
    (
        "## Synthetic scenes",
        "The keys of `scene.toml`, and options of `tomogui synthesize` and `tomogui study`.",
        SceneSettings,
    ),
    ("### Scene `[volume]`", "", Box),
    ("### Scene `[rig]`", "", Rig),
    ("### Scene `[particles]`", "", Seeding),
    ("### Scene `[recording]`", "", SensorSettings),
    ("### Scene `[motion]`", "", Motion),
    ("### Scene `[spots]`", "", SpotShape),
    ("### Scene `[flaws]`", "", Flaws),
    (
        "## Studies",
        "The keys of `study.toml`. Its `[model]` is an experiment's, and its `[scene]` a scene's.",
        StudySettings,
    ),
    ("## Optical tomography", "How light travels in the medium.", OpticalModel),
    ("### Optical simulation", "", OpticalSimulation),
    ("### Optical solvers", "", OPTICAL_SOLVERS),
]

_NOUNS = {int: "integer", float: "", str: "text", dict: "table", Path: "path"}
_SIGNS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}
_GROUPS = {
    "SIRT": "sirt",
    "SMART": "smart",
    "ADMM": "admm",
    "primal-dual": "primal-dual",
    "log-barrier": "log-barrier",
    "diffuse": "diffuse",
}
"""A word for all solvers whose names have that part."""

Row = tuple[str, ...]


def settings_page() -> str:
    """Return the page as Markdown."""
    parts = [_PREFACE.strip()]
    homes: dict[Row, str] = {}
    for heading, lead, kinds in SECTIONS:
        parts += [heading, lead]
        if isinstance(kinds, Mapping):
            parts.append(
                f"`name` is {_names(kinds)}; the first is the default. "
                "Below, a method's plain name stands for all its variants."
            )
            parts.append(_table(["Key", "Solvers"], _family_rows(kinds)))
            continue
        own, shared = [], defaultdict(list)
        for key, default, values, meaning in _rows(kinds):
            row = key, _join(default, values), meaning
            if homes.setdefault(row, heading) == heading:
                own.append(row)
            else:
                shared[homes[row]].append(key)
        parts += [f"{', '.join(keys)}: as under {_link(home)}." for home, keys in shared.items()]
        parts.append(_table(["Key"], own) if own else "")
    return "\n\n".join(filter(None, parts)) + "\n"


def _rows(kind: Kind) -> list[Row]:
    fields = sorted(kind.model_fields.items(), key=lambda item: not item[1].is_required())
    return [
        (f"`{key}`", _default(field), _values(field), field.description or "")
        for key, field in fields
        if not _is_table(field.annotation)
    ]


def _family_rows(family: Family) -> Iterator[Row]:
    """Yield a row for each setting, shared among the solvers that mean the same by it."""
    owners: dict[str, dict[Row, dict[str, str]]] = defaultdict(lambda: defaultdict(dict))
    for name, kind in family.items():
        for key, default, *cells in _rows(kind):
            owners[key][tuple(cells)][name] = default
    del owners["`name`"]
    for key, variants in owners.items():
        for (values, meaning), defaults in variants.items():
            takers = defaultdict(list)
            for name, default in defaults.items():
                takers[default].append(name)
            each = (f"{default} for {_who(names, family)}" for default, names in takers.items())
            default = "; ".join(each if len(takers) > 1 else takers)
            yield key, _who(list(defaults), family), _join(default, values), meaning


def _who(names: list[str], family: Family) -> str:
    others = [name for name in family if name not in names]
    if len(others) <= 1:
        return f"all but {_names(others)}" if others else "all"
    words = {name: f"`{name}`" for name in names}
    for word, part in _GROUPS.items():
        if not any(part in name for name in others):
            words |= {name: word for name in names if part in name}
    return ", ".join(dict.fromkeys(words.values()))


def _table(first_columns: list[str], rows: Iterable[Row]) -> str:
    header = (*first_columns, "Values", "Meaning")
    lines = [
        "| " + " | ".join(c.replace("|", r"\|") for c in row) + " |" for row in (header, *rows)
    ]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def _names(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _join(*parts: str) -> str:
    return "; ".join(filter(None, parts))


def _link(heading: str) -> str:
    title = heading.lstrip("# ")
    return f"[{title}](#{re.sub(r'[][`]', '', title).lower().replace(' ', '-')})"


def _is_table(annotation: Any) -> bool:
    is_settings = isinstance(annotation, type) and issubclass(annotation, Settings)
    return is_settings or any(map(_is_table, get_args(annotation)))


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "*required*"
    return "" if field.default is None else f"**`{_as_toml(field.default)}`**"


def _as_toml(value: Any) -> str:
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_as_toml, value))}]"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_as_toml(each)}" for key, each in value.items()) + "}"
    return f"{value:g}" if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def _values(field: FieldInfo) -> str:
    """Return what the setting may be, as far as its default does not show that."""
    extra = field.json_schema_extra if isinstance(field.json_schema_extra, dict) else {}
    if field.annotation is bool or (field.annotation is str and not field.is_required()):
        return ""
    words = _type_in_words(field.annotation, field.metadata, field.default)
    if unit := extra.get("unit"):
        return f"{words} {unit}".removeprefix("number ")
    return words


def _type_in_words(annotation: Any, limits: Iterable[Any] = (), default: Any = None) -> str:
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        own = [limit for part in parts[1:] for limit in getattr(part, "metadata", [part])]
        return _type_in_words(parts[0], [*limits, *own])
    if origin is Literal:
        return _names(_as_toml(part) for part in parts if part != default)
    if origin in (Union, UnionType):
        return " or ".join(_type_in_words(part, limits) for part in parts if part is not NoneType)
    if origin is tuple and parts[-1] is ...:
        return "list" if parts[0] is Any else f"[{_type_in_words(parts[0])}, …]"
    if origin is tuple:
        words = [_type_in_words(part) for part in parts]
        return f"[{len(words)} × {words[0]}]" if len(set(words)) == 1 else f"[{', '.join(words)}]"
    if annotation is bool:
        return "`true`, `false`"
    return f"{_NOUNS[origin or annotation]} {_limits(limits)}".strip() or "number"


def _number(value: float) -> str:
    mantissa, _, exponent = f"{value:.2g}".partition("e")
    if abs(int(exponent or 0)) < 5:
        return f"{value:g}"
    power = "10" + str(int(exponent)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return power if mantissa == "1" else f"{mantissa}·{power}"


def _limits(constraints: Iterable[Any]) -> str:
    bounds = {key: getattr(c, key) for c in constraints for key in _SIGNS if hasattr(c, key)}
    texts = {key: _number(bounds[key]) for key in _SIGNS if key in bounds}
    if texts.keys() == {"ge", "le"}:
        is_symmetric = bounds["ge"] == -bounds["le"]
        return f"±{texts['le']}" if is_symmetric else f"{texts['ge']}–{texts['le']}"
    return ", ".join(_SIGNS[key] + text for key, text in texts.items())


if __name__ == "__main__":
    PAGE.write_text(settings_page(), encoding="utf-8", newline="\n")
