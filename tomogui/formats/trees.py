"""TOML, YAML, JSON and XML, read without running or fetching anything.

The `parse_` functions name the cause of an error, and leave the file's name to `text.naming`.
"""

import json
import re
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tomogui.core.errors import TomoguiError
from tomogui.formats.text import naming, read_text

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

MAX_SETTINGS_BYTES = 2**22
"""Of an experiment, calibration or parameter file."""

_MOST_YAML_NODES = 200_000
_MOST_YAML_DEPTH = 50
_MOST_KEY_PARTS = 50
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_LONG_KEY = re.compile(
    rf"(?m)(?:^|[\[{{,])[ \t]*+(?:{_KEY_PART}[ \t]*+\.[ \t]*+){{{_MOST_KEY_PARTS}}}"
)
_QUOTED = re.compile(r"""'[^'\n]*'|#.*|"((?:[^"\\\n]|\\.)*\\?)\"""")
_MEANT_ESCAPE = re.compile(r'\\(\\|"|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})')


def read_toml(path: Path, newest_format: int) -> dict[str, Any]:
    """Return the tables of one of our files, less its `format`, which may not be a newer one."""
    text = read_text(path, MAX_SETTINGS_BYTES)
    with naming(path, "Correct the file."):
        tables = parse_toml(text)
    check_format(path, tables.pop("format", 1), newest_format)
    return tables


def check_format(path: Path, found: object, newest: int) -> None:
    """Refuse a format number that this release does not know."""
    if type(found) is not int or found < 1:
        raise TomoguiError(f"{path}: format: should be {newest}, not {found!r:.40}.", "format")
    if found > newest:
        raise TomoguiError(
            f"{path}: format: {found} is newer than this tomogui, which reads up to {newest}. "
            "Update tomogui.",
            "format",
        )


def parse_toml(text: str) -> dict[str, Any]:
    """Parse TOML, in which a Windows path may stand between double quotes as it is."""

    def keep_backslashes(match: re.Match[str]) -> str:
        has_lone_one = match[1] and "\\" in _MEANT_ESCAPE.sub("", match[1])
        return match[0].replace("\\", "\\\\") if has_lone_one else match[0]

    text = re.sub("\u00a0?=\u00a0|\u00a0=", " = ", text)  # as pasted from a web page
    if _LONG_KEY.search(text):  # tomllib's time and memory grow with the square of its length.
        raise TomoguiError(f"has a dotted key of more than {_MOST_KEY_PARTS} parts, the limit.")
    try:
        return tomllib.loads(_QUOTED.sub(keep_backslashes, text) if "\\" in text else text)
    except (ValueError, RecursionError) as error:
        hint = " A number takes a decimal point." if re.search(r"= *-?\d+,\d", text) else ""
        raise TomoguiError(f"is not valid TOML: {error}.{hint}") from None


def parse_json(text: str) -> Any:
    """Parse JSON; OpenCV writes `//` comments and numbers such as `1.` into it."""
    text = re.sub(r"(?<=\d)\.(?=[\s,\]}eE])", ".0", re.sub(r"(?m)^[ \t]*//.*", "", text))
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise TomoguiError(f"is not valid JSON: {error}.") from None


def parse_yaml(text: str) -> Any:
    """Return dicts, lists and strings. Tags are ignored, so nothing is ever constructed."""
    import yaml

    text = re.sub(r"(?m)^%YAML.*|[\x80-\x9f]", "", text).replace(":\u00a0", ": ")
    try:
        depth = 0
        for count, event in enumerate(yaml.parse(text, yaml.BaseLoader)):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > _MOST_YAML_DEPTH or count > _MOST_YAML_NODES:
                raise TomoguiError("is nested too deeply, or too long, for a file of parameters.")
        return yaml.load(text, yaml.BaseLoader)
    except TomoguiError:
        raise
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise TomoguiError(f"is not valid YAML: {' '.join(str(error).split())[:200]}.") from None


def parse_xml(text: str) -> "Element":
    """Return the root element. Entities are refused, and nothing outside is read."""
    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import ParseError, fromstring

    try:
        return fromstring(re.sub(r"\A\s*<\?xml[^>]*>", "", text))
    except DefusedXmlException:
        raise TomoguiError("defines XML entities, which are not read.") from None
    except (ParseError, ValueError) as error:
        raise TomoguiError(f"is not valid XML: {error}.") from None


def numbers_of(value: Any, name: str) -> list[float]:
    """Return a number, or a list or matrix of them, flat.

    It goes no deeper than a matrix, since YAML's aliases can fold a huge tree into a small file.
    """
    rows = value if isinstance(value, list) else [value]
    items = [item for row in rows[:100] for item in (row[:100] if isinstance(row, list) else [row])]
    try:
        if all(isinstance(item, str | int | float) for item in items):
            return [float(str(item).replace(",", ".")) for item in items]
    except ValueError:
        pass
    raise TomoguiError(f"{name}: {'is missing' if value is None else 'should be numbers'}.")


def toml_text(tables: dict[str, Any]) -> str:
    """Write keys, tables and lists of tables, with each list of numbers on one line."""
    import tomli_w

    def inline(value: Any) -> str:
        if isinstance(value, list | tuple):
            return f"[{', '.join(map(inline, value))}]"
        if isinstance(value, dict):
            return f"{{{lines(value).strip().replace(chr(10), ', ')}}}"
        return tomli_w.dumps({"v": value})[4:-1]

    def quoted(key: str) -> str:
        return tomli_w.dumps({key: 0})[:-5]

    def lines(table: dict[str, Any]) -> str:
        return "".join(f"{quoted(key)} = {inline(value)}\n" for key, value in table.items())

    plain, sections = {}, ""
    for key, value in tables.items():
        if isinstance(value, dict):
            sections += f"\n[{quoted(key)}]\n{lines(value)}"
        elif value and isinstance(value, list) and all(isinstance(each, dict) for each in value):
            sections += "".join(f"\n[[{quoted(key)}]]\n{lines(each)}" for each in value)
        else:
            plain[key] = value
    return lines(plain) + sections
