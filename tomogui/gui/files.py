"""New, Open and Save, with the questions that keep work from being lost."""

import json
from contextlib import suppress
from pathlib import Path

from PySide6.QtWidgets import QWidget

from tomogui.core.errors import TomoguiError
from tomogui.gui.document import Document
from tomogui.gui.kit import dialogs

_EXPERIMENTS = "Experiments (*.toml)"
_MOST_RECENT = 8


def recent_files() -> list[Path]:
    """Return the files that were opened or saved last, newest first."""
    with suppress(ValueError, TypeError):
        return [Path(text) for text in json.loads(str(dialogs.preferences().value("recent", "[]")))]
    return []


def set_recent(path: Path, keep: bool = True) -> None:
    """Put a file first in the list, or take it out."""
    paths = [path.absolute()] * keep + [old for old in recent_files() if old != path.absolute()]
    dialogs.preferences().setValue("recent", json.dumps(list(map(str, paths[:_MOST_RECENT]))))


def save(parent: QWidget, document: Document, ask_name: bool = False) -> bool:
    """Save, asking for a name if there is none. Tell whether it happened."""
    path = document.path
    if path is None or ask_name:
        name = str(path or "experiment.toml")
        path = dialogs.save_file(parent, "Save the experiment", _EXPERIMENTS, name)
    if path is None:
        return False
    try:
        set_recent(path)
        document.save(path)
    except TomoguiError as error:
        set_recent(path, keep=path.exists())
        dialogs.ask(parent, str(error), ["OK"])
        return False
    return True


def may_lose(parent: QWidget, losses: list[str], verb: str) -> bool:
    """Ask before work is lost. Enter keeps it."""
    if not losses:
        return True
    question = f"You will lose {' and '.join(losses)}."
    return dialogs.ask(parent, question, [verb, "Cancel"]) == verb


def may_discard(parent: QWidget, document: Document) -> bool:
    """Ask about runs and unsaved changes. Tell whether the experiment may now be replaced."""
    return may_lose(parent, document.work_at_stake(), "Continue") and offer_to_save(
        parent, document
    )


def offer_to_save(parent: QWidget, document: Document) -> bool:
    """Offer to save any changes. Tell whether they are saved or given up."""
    if not document.is_dirty or not document.draft:
        return True
    question = f"Save the changes to {document.name}?"
    answer = dialogs.ask(parent, question, ["Save", "Discard", "Cancel"])
    return answer == "Discard" or (answer == "Save" and save(parent, document))


def saved_path(
    parent: QWidget,
    document: Document,
    reason: str = "A command reads the experiment from its file.",
) -> Path | None:
    """Return a file that holds the draft as it is, for a command; the user may decline."""
    if document.path and not document.is_dirty:
        return document.path
    question = f"{reason} Save it now?"
    agreed = dialogs.ask(parent, question, ["Save", "Cancel"]) == "Save"
    return document.path if agreed and save(parent, document) else None
