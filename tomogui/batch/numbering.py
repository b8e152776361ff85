"""Numbered result files, and the ranges of numbers that users ask for."""

import operator
import re
from collections.abc import Sequence
from pathlib import Path

from tomogui.core.errors import TomoguiError

_NAME = re.compile(r"(frame|velocity)_([0-9]{6}|[1-9][0-9]{6,})\.h5")


def series_path(folder: Path, stem: str, number: int) -> Path:
    """Return the path of one file of a series."""
    return folder / f"{stem}_{number:06d}.h5"


def is_series_name(name: str) -> bool:
    """Tell whether a batch would take a file of this name for one of its own."""
    return bool(_NAME.fullmatch(name))


def series_files(folder: Path, stem: str, suffix: str = "") -> dict[int, Path]:
    """Return a folder's files of one series by rising number; or those renamed with a `suffix`."""
    try:
        names = [path.name for path in folder.iterdir() if path.name.endswith(suffix)]
    except OSError as error:
        raise TomoguiError(
            f"{folder}: {error.strerror}. Give the folder that holds {stem}_000000.h5, ..."
        ) from None
    matches = (_NAME.fullmatch(name.removesuffix(suffix)) for name in names)
    return dict(
        sorted((int(m[2]), folder / (m[0] + suffix)) for m in matches if m and m[1] == stem)
    )


def parse_range(asked: str | Sequence[int], count: int, noun: str = "frame") -> Sequence[int]:
    """Return the numbers, below `count`, that are listed or named by `A:B`, `A:`, `:B` or `A`."""
    numbers: Sequence[int]
    field = f"{noun}s"
    if isinstance(asked, str):
        match = re.fullmatch(r"([0-9]{0,18})\s?(:?)\s?([0-9]{0,18})", " ".join(asked.split()))
        if not match or (match[3] and not match[2]):
            raise TomoguiError(
                f"{field}: '{asked[:40]}' is no range. Write A:B for {field} A to B-1, as in 0:10.",
                field,
            )
        first = int(match[1] or 0)
        single = match[1] and not match[2]
        numbers = range(first, first + 1 if single else int(match[3] or max(count, first + 1)))
    elif isinstance(asked, range) and asked.step > 0:
        numbers = asked
    else:
        try:
            numbers = sorted({operator.index(number) for number in asked})
        except TypeError:
            message = f'{field}: should be "A:B" or a list of whole numbers, not {asked!r:.40}.'
            raise TomoguiError(message, field) from None
    if not numbers:
        raise TomoguiError(f"{field}: the range is empty. In A:B, make B larger than A.", field)
    if numbers[0] < 0 or numbers[-1] >= count:
        raise TomoguiError(
            f"{field}: there is no {noun} {numbers[0] if numbers[0] < 0 else numbers[-1]}; "
            f"the last is {count - 1}. Stay within 0:{count}.",
            field,
        )
    return numbers
