"""Finding the recordings in a folder of folders."""

from collections.abc import Iterator
from pathlib import Path

from tomogui.core.errors import TomoguiError
from tomogui.core.findings import Finding, FindingKind
from tomogui.core.jobs import Job, Step
from tomogui.experiment.campaign import Tables
from tomogui.experiment.project_tables import assign_images, draft_sequence
from tomogui.formats.paths import in_natural_order, is_stray, resolve

_LEFT_OUT = FindingKind(
    "no_recording", "Left out, since they hold no frames of {count} cameras: {names}."
)


def finding_recordings(folder: Path, cameras: int) -> Job[tuple[list[Tables], list[Finding]]]:
    """Return a table for each folder in `folder` that holds a recording, or else for itself."""
    if cameras < 2:
        raise TomoguiError("Add the cameras first, so that each gets its images.", "cameras")
    inner, found, others = _folders_in(folder.absolute()), [], []
    for done, each in enumerate(inner):
        yield Step("Looking for recordings", done, len(inner))
        if images := _images_in(each, cameras):
            found.append({"name": each.name, "images": images})
        else:
            others.append(each.name)
    if found:
        return found, [_LEFT_OUT(count=cameras, names=", ".join(others))] * bool(others)
    if images := _images_in(folder.absolute(), cameras):
        return [{"name": folder.resolve().name, "images": images}], []
    raise TomoguiError(
        f"{folder}: holds no recording of {cameras} cameras. Choose a folder with a folder for "
        "each recording, such as run1/cam1, run1/cam2, ..."
    )


def _folders_in(folder: Path) -> list[Path]:
    return in_natural_order(
        [each for each in folder.glob("*/") if each.is_dir() and not is_stray(each.name)]
    )


def _ways_to_read(folder: Path, cameras: int) -> Iterator[list[Path]]:
    inner = _folders_in(folder)
    named = [each for each in inner if "cam" in each.name.lower()]
    yield from (each for each in (named, inner) if len(each) == cameras)
    yield [folder]


def _images_in(folder: Path, cameras: int) -> list[str | list[str]]:
    """Return each camera's images, if all have two frames or more."""
    for paths in _ways_to_read(folder, cameras):
        try:
            tables = assign_images([{}] * cameras, 0, paths)
            # Otherwise one camera's folder would find its neighbours, and pass for a recording.
            is_inside = all(_lies_in(each.get("images", ""), folder) for each in tables)
            sequences = (draft_sequence(each, at, folder) for at, each in enumerate(tables))
            if is_inside and all(len(each.frames) > 1 for each in sequences):
                return [each["images"] for each in tables]
        except TomoguiError:
            continue
    return []


def _lies_in(images: str | list[str], folder: Path) -> bool:
    first = images if isinstance(images, str) else images[0]
    return bool(first) and resolve(first, folder).is_relative_to(resolve(".", folder))
