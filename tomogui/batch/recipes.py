"""The settings that all files of a folder share. Whoever reads a folder refuses a mixture."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from tomogui.batch.changes import changed_setting, file_stamp, flattened
from tomogui.batch.numbering import series_files
from tomogui.core.errors import TomoguiError
from tomogui.core.findings import FindingKind
from tomogui.formats.hdf5 import read_provenance

T = TypeVar("T")

Recipe = Mapping[str, Any]
"""Flat JSON values. It is empty for a file that no batch wrote."""

SAME_PIXEL = 1e-6
_SAMPLED_FILES = 32

MIXED_FOLDER = FindingKind(
    "mixed_folder",
    "{folder}: mixes results of different settings. From {first} to {other}, {change}. Compute "
    "all of them again with one set of settings (--overwrite), or move one kind away.",
    "error",
)


def recipe_of(origin: Mapping[str, Any], dt: float | None, from_tracks: bool) -> Recipe:
    """Return the part of a file's origin that does not depend on its number."""
    shared = {name: origin[name] for name in ("cameras", "masks") if name in origin}
    method = {"method name": "tracks" if from_tracks else "single frames", "dt": dt}
    return flattened(origin.get("settings", {})) | method | shared


def read_recipe(path: Path) -> Recipe:
    """Return a result file's recipe. An unreadable file has none, and fails where it is used."""
    with suppress(TomoguiError):
        return _stored_recipe(path, file_stamp(path))
    return {}


@lru_cache(maxsize=4 * _SAMPLED_FILES)
def _stored_recipe(path: Path, stamp: str) -> Recipe:
    origin, settings, from_tracks = read_provenance(path)
    return recipe_of(origin, settings.get("dt"), from_tracks) if origin else {}


def recipe_change(old: Recipe, new: Recipe) -> str:
    """Return in words how two recipes differ, or "". What one of them lacks does not count."""
    keys = old.keys() & new.keys()
    plain = keys - {"cameras", "masks"} - ({"dt"} if new.get("dt") is None else set())
    if change := changed_setting({k: old[k] for k in plain}, {k: new[k] for k in plain}):
        return change
    if "cameras" in keys and (change := camera_change(old["cameras"], new["cameras"])):
        return change
    return "a mask has changed" if "masks" in keys and old["masks"] != new["masks"] else ""


def camera_change(old: Sequence[Any], new: Sequence[Any]) -> str:
    """Return in words how two rigs differ, each given as its images of the same points."""
    if len(old) != len(new):
        return "the number of cameras has changed"
    for number, (one, other) in enumerate(zip(old, new, strict=True), 1):
        if np.shape(one) != np.shape(other) or np.abs(np.subtract(one, other)).max() > SAME_PIXEL:
            return f"the calibration of camera {number} has changed"
    return ""


def result_files(folder: Path, stem: str, *, quickly: bool = False) -> dict[int, Path]:
    """Return a folder's files of one series by rising number, unless their settings differ.

    A view that shows one file at a time asks `quickly`, which compares only a sample.
    """
    files = series_files(folder, stem)
    paths = list(files.values())
    first, shared = None, dict[str, Any]()
    for path in sample_of(paths) if quickly else paths:
        recipe = read_recipe(path)
        if first and (change := recipe_change(shared, recipe)):
            mixed = MIXED_FOLDER(
                folder=str(folder), first=first.name, other=path.name, change=change
            )
            raise TomoguiError(mixed)
        if recipe and (first is None or (shared["dt"] is None and recipe["dt"] is not None)):
            first, shared = path, dict(recipe)
    return files


def sample_of(items: Sequence[T]) -> list[T]:
    """Return some items, evenly spread, with the first and the last."""
    places = np.linspace(0, len(items) - 1, min(len(items), _SAMPLED_FILES))
    return [items[round(place)] for place in places]
