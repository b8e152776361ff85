"""The errors and warnings that users are meant to read."""

import warnings
from collections.abc import Iterable
from difflib import get_close_matches

from tomogui.core.findings import UNCLASSIFIED, Finding


class TomoguiError(ValueError):
    """Bad input. The message names the file or field, the cause and the remedy.

    `field` is the dotted setting at fault, such as `cameras.0.images`, so that the window can
    show the message beside it. An error that a caller must recognise is made from a `Finding`.
    """

    def __init__(self, cause: str | Finding, field: str | None = None) -> None:
        self.finding = (
            UNCLASSIFIED(text=cause, severity="error") if isinstance(cause, str) else cause
        )
        self.field = field
        super().__init__(self.finding.message)


class TomoguiWarning(UserWarning):
    """A result was produced, but something about it deserves a look."""


def warn_about(findings: Iterable[Finding], depth: int = 1) -> None:
    """Raise a Python warning for each finding. The public call lies `depth` calls above this."""
    for finding in findings:
        warnings.warn(finding.message, TomoguiWarning, stacklevel=2 + depth)


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known word, or else all of them."""
    words = list(known)
    nearest = get_close_matches(word.lower(), words, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(words)}."
