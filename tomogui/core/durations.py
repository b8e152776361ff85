"""Durations as people type them."""

from decimal import Decimal

from tomogui.core.errors import TomoguiError
from tomogui.core.findings import FindingKind
from tomogui.core.numbers import split_quantity

_PREFIXES = {"": 0, "m": -3, "milli": -3, "u": -6, "μ": -6, "micro": -6, "n": -9, "nano": -9}
_EXPONENTS = {
    prefix + unit: exponent
    for prefix, exponent in _PREFIXES.items()
    for unit in ("s", "sec", "secs", "second", "seconds")
} | {"": 0}
_RATES = {"hz": 1, "fps": 1, "khz": 1000}

_NO_DURATION = FindingKind(
    "no_duration",
    "'{text}' is no time between two frames. Give it in seconds, above 0, or with a unit, as in "
    "0.002, 2 ms or 500 us.",
    "error",
)


def parse_duration(given: str | float, field: str = "dt") -> float:
    """Return a positive duration in seconds.

    Parameters
    ----------
    given : str or float
        Seconds, with a decimal point or comma; a number with `s`, `ms`, `us`, `µs` or `ns`; a
        fraction; or a rate in `Hz`, `kHz` or `fps`, whose period is meant.
    field : str
        The setting that an error names.

    Examples
    --------
    >>> [parse_duration(text) for text in ("0,002", "2ms", "2000 us", "1/500", "500 Hz")]
    [0.002, 0.002, 0.002, 0.002, 0.002]
    """
    text, seconds = " ".join(str(given).split()), 0.0
    try:
        value, unit = split_quantity(text)
        divisor, unit = split_quantity(unit[1:]) if unit[:1] == "/" else (Decimal(1), unit)
    except TomoguiError as error:
        raise TomoguiError(error.finding.taken_from(field), field) from None
    if value and divisor and divisor > 0:
        if unit in _RATES:
            seconds = float(divisor / value / _RATES[unit])
        elif unit in _EXPONENTS:
            seconds = float((value / divisor).scaleb(_EXPONENTS[unit]))
    if not 1e-15 <= seconds <= 1e15:
        raise TomoguiError(_NO_DURATION(text=text[:40]).taken_from(field), field)
    return seconds


def format_duration(seconds: float) -> str:
    """Return a duration as people write it, and as `parse_duration` reads it."""
    unit, size = ("s", 1.0) if seconds >= 1 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    return f"{seconds / size:.6g} {unit}"


def time_step(given: str | float | None, recorded: float | None) -> float:
    """Return the time between frames in seconds: the one `given`, or else the experiment's."""
    if given is not None:
        return parse_duration(given)
    if recorded is None:
        raise TomoguiError(
            "dt: the time between frames is not known. Give it, as in --dt 2ms, or set `dt` at "
            "the top of the experiment file.",
            "dt",
        )
    return parse_duration(recorded)
