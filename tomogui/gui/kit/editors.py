"""Which editor a setting's type calls for, and what its form says about it."""

import json
from collections.abc import Sequence
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from tomogui.core.errors import TomoguiError
from tomogui.core.numbers import parse_number
from tomogui.gui.kit import fields

_LIMITS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}


class _MixedField(fields.TextField):
    """For a setting of several types: a number, numbers, a JSON list or a word."""

    def set_value(self, value: Any) -> None:
        is_nested = isinstance(value, list | tuple) and any(
            isinstance(item, list | tuple | dict) for item in value
        )
        super().set_value(value)
        if is_nested or isinstance(value, dict):
            self._committed = json.dumps(value)
            self.setText(self._committed)

    def _parse(self, text: str) -> Any:
        try:
            if text.lstrip()[0] in "[{":
                return json.loads(text)
            numbers = [parse_number(word) for word in text.split()]
        except (TomoguiError, json.JSONDecodeError):
            return text.strip()
        return numbers if len(numbers) > 1 else numbers[0]


def bare_type(annotation: Any) -> tuple[Any, bool]:
    """Return a type without its constraints and without `| None`, and whether it had that."""
    if get_origin(annotation) is Annotated:
        return bare_type(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        others = [member for member in get_args(annotation) if member is not NoneType]
        is_optional = len(others) < len(get_args(annotation))
        return bare_type(others[0])[0] if len(others) == 1 else annotation, is_optional
    return annotation, False


def editor_for(info: FieldInfo, title: str) -> Any:
    """Return a new editor for a setting."""
    kind, is_optional = bare_type(info.annotation)
    origin, members = get_origin(kind), get_args(kind)
    placeholder = "required" if info.is_required() else "auto" if is_optional else ""
    if origin is Literal or (kind is bool and is_optional):
        return fields.ChoiceField([None] * is_optional + list(members or (True, False)))
    if kind is bool:
        return fields.FlagField()
    if kind is float and extra_of(info, "unit") == "s":
        return fields.DurationField(None, "such as 2 ms")
    if extra_of(info, "unit") in ("mm²/s", "kg/m³"):
        return _MixedField(None, "such as water")
    if kind in (int, float):
        return fields.NumberField(None, placeholder, kind is int)
    if kind is Path:
        return fields.PathField(title, placeholder=placeholder)
    if kind is str:
        return fields.TextField(None, placeholder)
    items = [bare_type(member)[0] for member in members if member is not ...]
    if origin is tuple and ... not in members and all(item in (int, float) for item in items):
        return fields.TupleField([item is int for item in items], "auto" * is_optional)
    if origin in (tuple, list, Sequence) and items in ([int], [float], [str]):
        return fields.ListField(None, placeholder, items[0])
    return _MixedField(None, placeholder)


def title_of(name: str, info: FieldInfo) -> str:
    """Return a setting's label, with its unit."""
    title = info.title or (name if len(name) == 1 else name.replace("_", " ").capitalize())
    unit = extra_of(info, "unit")
    return f"{title} ({unit})" if unit else title


def help_of(info: FieldInfo) -> str:
    """Return a setting's description, range and default."""
    limits = [
        f"{words} {getattr(rule, key):g}"
        for key, words in _LIMITS.items()
        for rule in info.metadata
        if getattr(rule, key, None) is not None
    ]
    sentences = [info.description or ""]
    if limits:
        sentences.append(f"{' and '.join(limits).capitalize()}.")
    if isinstance(info.default, bool):
        sentences.append(f"Default: {'on' if info.default else 'off'}.")
    elif not info.is_required() and (default := fields.format_value(info.default)):
        sentences.append(f"Default: {default}.")
    return " ".join(sentences).strip()


def extra_of(info: FieldInfo, key: str) -> Any:
    """Return the `unit` or `advanced` that `setting` gave a field."""
    return info.json_schema_extra.get(key) if isinstance(info.json_schema_extra, dict) else None
