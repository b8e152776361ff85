"""Writing a file so that it is either whole or not there."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from tomogui.core.errors import TomoguiError

PARTIAL_SUFFIX = ".partial"


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and rename it to `path` if all goes well."""
    temporary = path.with_name(f".{path.name[:64]}.{uuid4().hex[:8]}{PARTIAL_SUFFIX}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise TomoguiError(
            f"{path}: cannot be written: {cause}. Check the folder, its rights and its free space."
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def remove_partial_files(folder: Path, names: set[str]) -> None:
    """Remove what a killed run left of these files. Other runs may be writing other ones."""
    for path in folder.glob(f".*{PARTIAL_SUFFIX}"):
        if path.name[1:].rsplit(".", 2)[0] in names:
            with suppress(OSError):
                path.unlink()


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text, whole or not at all."""
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace", newline="")
