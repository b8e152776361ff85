"""The one reader of text files, as editors and spreadsheets really save them."""

import csv
import json
import locale
import math
import os
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError
from tomogui.core.limits import MAX_TEXT_BYTES
from tomogui.core.numbers import NUMBER

_LEGACY_CODE_PAGE = locale.getencoding() if os.name == "nt" else "cp1252"
_ONLY_NUMBERS = re.compile(r"[-+\d.,;eE\s\"]+", re.ASCII)
_COMMENT = re.compile(r'"?#(?!(N/A|[A-Z/0]+[!?])\W+[\d.])')  # but no spreadsheet's error value
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u200b": None, "\ufeff": None})


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the system's errors into ours, and refuse what is no ordinary file."""
    try:
        if path.is_dir():
            raise TomoguiError(f"{path}: is a folder. Choose a file.")
        if not path.is_file():  # which also keeps us from waiting on a pipe
            raise TomoguiError(f"{path}: the file does not exist. Check the path.")
        yield
    except OSError as error:
        cause = error.strerror or error
        raise TomoguiError(f"{path}: cannot be read: {cause}. Check the file.") from None


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """Return a file's text with plain line ends, whatever its encoding."""
    with reading(path):
        if path.stat().st_size > limit:
            raise TomoguiError(
                f"{path}: is too large for a text file of this kind: the limit is "
                f"{limit // 2**20} MiB. Check that it is the right file."
            )
        text = decode(path.read_bytes())
    if "\0" in text:
        raise TomoguiError(f"{path}: is not a text file. Check that it is the right file.")
    return text


def decode(content: bytes) -> str:
    """Return the text of UTF-8, UTF-16 or UTF-32 bytes, or else of the legacy code page."""
    try:
        text = content.decode(json.detect_encoding(content))
    except UnicodeError:  # Statistical detectors take some sound tables in UTF-8 for such text.
        text = content.decode(_LEGACY_CODE_PAGE, errors="replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")


@dataclass(frozen=True)
class Row:
    """A line that is neither blank nor a comment."""

    line: int
    """Counted from 1."""
    text: str
    fields: list[str]
    """Numbers among them have a decimal point."""

    @property
    def is_numeric(self) -> bool:
        """Whether every field is a number."""
        return all(map(_is_number, self.fields))

    @property
    def is_title(self) -> bool:
        """Whether it is words, and not a line of numbers with a slip in it."""
        numbers = sum(_is_number(field) for field in self.fields)
        return numbers <= sum(map(bool, self.fields)) / 2

    def numbers(self, start: int = 0) -> list[float]:
        """Return the fields from `start` on; the error names the line, but not the file."""
        for field in self.fields[start:]:
            if not _is_number(field) or not math.isfinite(float(field)):
                what = f"'{field[:30]}' is not a finite number" if field else "a value is missing"
                raise TomoguiError(f"line {self.line}: {what}.")
        return [float(field) for field in self.fields[start:]]


def split_rows(text: str, comma_separates: bool = False) -> list[Row]:
    """Split at commas, semicolons, tabs or spaces, and drop blank lines and `#` comments.

    Commas are decimal marks where the file as a whole allows it. `comma_separates` settles the
    one doubtful case, in which no line has more than `1,5`.
    """
    lines = [
        (number, stripped)
        for number, line in enumerate(text.translate(_LOOKALIKES).split("\n"), 1)
        if not _COMMENT.match(stripped := line.strip())
        and (stripped := re.sub(r"\s#.*", "", stripped).strip()).strip(",;\"' \t")
    ]
    numeric: list[str] = []
    labelled = 0
    for _, line in lines:
        if _ONLY_NUMBERS.fullmatch(line):
            numeric.append(line)
        else:
            labelled += _is_labelled_comma_row(line)
    # A title may look like such a row, so they decide only where they are the greater part.
    is_decimal = labelled <= len(numeric) and _has_decimal_commas(numeric, comma_separates)
    return [Row(number, line, _fields(line, is_decimal)) for number, line in lines]


def _is_number(field: str) -> bool:
    return "," not in field and bool(NUMBER.fullmatch(field))


def _has_decimal_comma(word: str) -> bool:
    """A comma without a digit on both sides parts two numbers."""
    before, _, after = word.partition(",")
    return before[-1:].isdigit() and after[:1].isdigit() and bool(NUMBER.fullmatch(word))


def _is_labelled_comma_row(line: str) -> bool:
    """Tell whether commas part text from numbers, as in `P1,0.5,2` but not in `P1 0,5 2`."""
    bare = re.sub(r'"[^"]*"', "text", line)
    has_number = any(_is_number(field.strip()) for field in bare.split(","))
    return has_number and not _has_decimal_commas([bare], comma_separates=False)


def _has_decimal_commas(lines: list[str], comma_separates: bool) -> bool:
    if any(";" in line.rstrip("; \t") for line in lines):
        return True
    words = [line.replace(";", " ").split() for line in lines if '"' not in line]
    if comma_separates and all(len(each) == 1 for each in words):
        return False
    return all(_has_decimal_comma(word) for each in words for word in each if "," in word)


def _fields(line: str, is_decimal: bool) -> list[str]:
    mark = ";" if ";" in line else "," if not is_decimal or '",' in line or ',"' in line else ""
    if not mark or mark not in line:
        fields = line.replace('"', " ").split()
    elif '"' in line and len(line) < csv.field_size_limit():
        fields = next(csv.reader([line.replace("\0", "")], delimiter=mark, skipinitialspace=True))
    else:
        fields = line.split(mark)
    fields = [field.strip() for field in fields]
    while len(fields) > 1 and not fields[-1]:
        fields.pop()
    if len(fields) == 1 and mark and mark in line:  # a spreadsheet's padding after plain words
        fields = fields[0].split() or fields
    return [
        field.replace(",", ".") if "," in field and _has_decimal_comma(field) else field
        for field in fields
    ]


def without_titles(rows: list[Row]) -> list[Row]:
    """Drop the lines of words that stand before the first line of numbers."""
    first = next((index for index, row in enumerate(rows) if not row.is_title), len(rows))
    return rows[first:]


@contextmanager
def naming(path: Path, remedy: str) -> Iterator[None]:
    """Add the file and a remedy to the errors of a parser that knows neither."""
    try:
        yield
    except TomoguiError as error:
        if getattr(error, "is_named", False) or str(error).startswith(f"{path}: "):
            named = error
        else:
            named = TomoguiError(f"{path}: {error} {remedy}", error.field)
        named.is_named = True  # type: ignore[attr-defined]
        raise named from None


def read_table(path: Path, columns: Collection[int] | None = None) -> Doubles:
    """Return a file of numbers as a 2-D array. `columns` holds the widths that are allowed."""
    text = read_text(path)
    with naming(path, "Correct the file."):
        rows = without_titles(split_rows(text, columns is not None and 1 not in columns))
        if not rows:
            raise TomoguiError("holds no rows of numbers.")
        values = [row.numbers() for row in rows]
        width = len(values[0])
        if columns is not None and width not in columns:
            allowed = " or ".join(map(str, list(columns)[:4]))
            raise TomoguiError(f"line {rows[0].line}: has {width} numbers, and needs {allowed}.")
        for row in rows:
            if len(row.fields) != width:
                raise TomoguiError(
                    f"line {row.line}: has {len(row.fields)} numbers, and line {rows[0].line} "
                    f"has {width}."
                )
    return np.array(values)


def read_columns(path: Path, names: Sequence[str], required: int) -> Doubles:
    """Return the first `required` of the named columns, and as many more as the file has.

    A title row that names them gives their order, and other columns are then ignored.
    """
    rows = split_rows(read_text(path), comma_separates=True)
    body = without_titles(rows)
    titles = rows[: len(rows) - len(body)]
    written = [each.lower() for row in titles[-1:] for each in row.fields]
    # A unit may stand apart from its name. A column without a name keeps its place.
    header = [name for each in written if (name := re.sub(r"\s*[(\[].*", "", each)) or not each]
    if not set(names[:required]) <= set(header):
        return read_table(path, range(required, len(names) + 1))
    places = [header.index(name) for name in takewhile(header.__contains__, names)]
    cells = (
        replace(row, fields=[(row.fields + [""] * len(header))[at] for at in places])
        for row in body
    )
    with naming(path, "Correct the file."):
        return np.array([row.numbers() for row in cells]).reshape(-1, len(places))
