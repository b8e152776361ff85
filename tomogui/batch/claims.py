"""Which running command writes which files of a folder.

A claim is two hidden files: a description, and a lock that the system releases when its process
ends in any way. So a claim whose lock is free is void, and whoever finds it removes it.
"""

import json
import random
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

from filelock import FileLock, Timeout

from tomogui.batch.recipes import Recipe, recipe_change
from tomogui.core.errors import TomoguiError
from tomogui.core.findings import FindingKind

_CLAIMS = ".claim-*.lock"
_ATTEMPTS, _LONGEST_PAUSE = 5, 0.1  # seconds

FOLDER_IN_USE = FindingKind(
    "folder_in_use",
    "{folder}: another command is writing {what} there. Wait until it has ended, or choose "
    "another output folder.",
    "error",
)


@contextmanager
def claimed(folder: Path, stem: str, numbers: Sequence[int], recipe: Recipe) -> Iterator[None]:
    """Own some files of an output folder. Others may own other numbers of the same recipe."""
    claim = {"stem": stem, "numbers": list(numbers), "recipe": dict(recipe)}
    with output_folder(folder):
        what = "results"
        for attempt in range(_ATTEMPTS):
            # Two commands that start together see each other. Both step back; one returns first.
            time.sleep(random.SystemRandom().uniform(0, _LONGEST_PAUSE) * bool(attempt))
            with _announced(folder, claim) as own:
                if own is None:
                    continue
                conflicts = (_conflict(claim, other) for other in _live_claims(folder, own))
                if not (what := next(filter(None, conflicts), "")):
                    yield
                    return
        raise TomoguiError(FOLDER_IN_USE(folder=str(folder), what=what), "out")


def others_are_writing(folder: Path) -> bool:
    """Tell whether a folder has more claims than the caller's own."""
    return len(list(folder.glob(_CLAIMS))) > 1


@contextmanager
def output_folder(folder: Path) -> Iterator[None]:
    """Make sure that `folder` takes files, and take it away again if it was made for nothing."""
    made: list[Path] = []
    try:
        made = [path for path in (folder, *folder.parents) if not path.exists()]
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise TomoguiError(
            f"{folder}: cannot be the output folder: {cause}. Choose another.", "out"
        ) from None
    try:
        yield
    finally:
        with suppress(OSError):
            for path in made:
                path.rmdir()


@contextmanager
def _announced(folder: Path, claim: dict[str, Any]) -> Iterator[Path | None]:
    """Yield the claim's lock file, or None if another command took it for a void one meanwhile."""
    path = folder / f".claim-{uuid4().hex}.lock"
    with ExitStack() as stack:
        stack.callback(_remove, path)
        try:
            stack.enter_context(_lock_of(path))
            is_intact = path.exists()
            path.with_suffix(".json").write_text(json.dumps(claim), encoding="ascii")
        except Timeout:
            is_intact = False
        except (NotImplementedError, OSError):  # A file system without locks must still serve.
            is_intact = True
        yield path if is_intact else None


def _live_claims(folder: Path, own: Path) -> Iterator[dict[str, Any]]:
    for path in set(folder.glob(_CLAIMS)) - {own}:
        # One without a description has just ended, or has yet to look and will find this one.
        with suppress(NotImplementedError, OSError, ValueError):
            try:
                with _lock_of(path):
                    _remove(path)
            except Timeout:
                yield json.loads(path.with_suffix(".json").read_bytes())


def _conflict(own: dict[str, Any], other: dict[str, Any]) -> str:
    if own["stem"] != other["stem"]:
        return ""
    if change := recipe_change(other["recipe"], own["recipe"]):
        return f"results of other settings ({change})"
    return "the same results" if set(own["numbers"]) & set(other["numbers"]) else ""


def _lock_of(claim: Path) -> FileLock:
    # The window may cancel a job from another thread than the one that began it.
    return FileLock(claim, timeout=0, thread_local=False)


def _remove(claim: Path) -> None:
    for path in (claim.with_suffix(".json"), claim):
        with suppress(OSError):
            path.unlink()
