"""Numbers as people type them: the one grammar of fields, options, settings and tables."""

import math
import re
import unicodedata
from decimal import Decimal

from tomogui.core.errors import TomoguiError

NUMBER = re.compile(r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d{1,4})?", re.ASCII)
"""With a decimal point or a decimal comma, and no mark for thousands."""

_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def parse_number(text: str, whole: bool = False) -> float:
    """Read a finite number with either decimal mark, whatever the locale."""
    text = _plain(text)
    if not NUMBER.fullmatch(text) or not math.isfinite(number := float(text.replace(",", "."))):
        raise TomoguiError(f"'{text[:30]}' is not a number. Write it like 0.5 or 0,5.")
    if whole and (not number.is_integer() or _GROUPED.fullmatch(text)):
        raise TomoguiError(f"'{text[:30]}' is not a whole number. Write only digits.")
    return int(number) if whole else number


def split_quantity(text: str) -> tuple[Decimal | None, str]:
    """Return the number with which a text begins, if any, and the rest in lower case.

    A quantity may well be a thousand times larger, so a comma before three digits is refused.
    """
    text = unicodedata.normalize("NFKC", _plain(text))  # µ is μ, and m² is m2.
    if not (match := NUMBER.match(text)):
        return None, text.lower()
    if "," in (number := match[0]) and _GROUPED.fullmatch(number):
        raise TomoguiError(
            f"the comma in '{text[:40]}' may mark decimals or thousands. Write "
            f"{number.replace(',', '.')} or {number.replace(',', '')}."
        )
    return Decimal(number.replace(",", ".")), text[match.end() :].strip().lower()


def _plain(text: str) -> str:
    return text.replace("−", "-").strip()
