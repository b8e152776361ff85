"""Campaigns: an experiment file whose `[[recordings]]` share its cameras, solids and settings.

These functions work on plain tables, complete or not. A file without recordings is a campaign of
one, which has no name.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import field_validator

from tomogui.core.errors import TomoguiError, suggestion
from tomogui.core.settings import REQUIRED, Settings, setting

MOST_RECORDINGS = 1000

Tables = dict[str, Any]

_UNFIT_FOR_A_FOLDER = re.compile(r'[\x00-\x1f<>:"/\\|?*#]|^[. ]|[. ]$')


class RecordingSettings(Settings):
    """One `[[recordings]]` table."""

    name: str = setting(
        REQUIRED, "Also the name of its folder of results.", min_length=1, max_length=100
    )
    images: tuple[str | tuple[str, ...], ...] = setting(
        REQUIRED, "For each camera, in their order, what its key `images` would be."
    )
    dt: float | str | None = setting(None, "Its own time step. Unset, the file's.", unit="s")

    @field_validator("name")
    @classmethod
    def _check_name(cls, name: str) -> str:
        if _UNFIT_FOR_A_FOLDER.search(name):
            raise ValueError(f"{name!r} cannot name a folder. Use letters, digits, - and _.")
        return name


def recording_names(tables: Mapping[str, Any], source: str = "") -> list[str]:
    """Check the recordings' tables, and return their names."""
    recordings, where = tables.get("recordings", []), f"{source}: " * bool(source) + "recordings"
    if not isinstance(recordings, list) or not all(isinstance(each, dict) for each in recordings):
        raise TomoguiError(f"{where}: give each a table headed [[recordings]].", "recordings")
    if len(recordings) > MOST_RECORDINGS:
        raise TomoguiError(f"{where}: the limit is {MOST_RECORDINGS:,}. Split the campaign.")
    names: dict[str, str] = {}
    for number, table in enumerate(recordings, 1):
        name = RecordingSettings.parse(table, f"{where} #{number}").name
        if name.casefold() in names:
            raise TomoguiError(f"{where}: two are called {name}. Rename one.", "recordings")
        names[name.casefold()] = name
    return list(names.values())


def free_name(wanted: str, taken: list[str]) -> str:
    """Return a name for a recording that is like `wanted`, and that no other has."""
    stem = _UNFIT_FOR_A_FOLDER.sub("_", wanted[:90]) or "recording"
    names = (f"{stem}-{number}" if number > 1 else stem for number in range(1, len(taken) + 2))
    return next(name for name in names if name.casefold() not in map(str.casefold, taken))


def recording_tables(tables: Tables, index: int) -> Tables:
    """Return the tables of one recording, as an experiment file of its own would have them."""
    shared = {key: value for key, value in tables.items() if key != "recordings"}
    if not tables.get("recordings"):
        return shared
    own, cameras = tables["recordings"][index], shared.get("cameras")
    if isinstance(cameras, list) and all(isinstance(each, dict) for each in cameras):
        images = dict(enumerate(own["images"]))
        shared["cameras"] = [
            _without_images(camera) | ({"images": images[at]} if images.get(at) else {})
            for at, camera in enumerate(cameras)
        ]
    return shared | ({"dt": own["dt"]} if "dt" in own else {})


def with_recording(tables: Tables, index: int, edited: Tables) -> Tables:
    """Return a campaign after an edit of `recording_tables(tables, index)`.

    Images stay the recording's own, and so does dt if it was. All else is shared.
    """
    if not tables.get("recordings") or "recordings" in edited:
        return edited
    before, cameras = recording_tables(tables, index).get("cameras", []), edited.get("cameras", [])
    # A camera that has moved in the list takes its images along, in every recording.
    is_moved = [
        each in before and each not in before[at : at + 1] for at, each in enumerate(cameras)
    ]
    order = [before.index(each) if is_moved[at] else at for at, each in enumerate(cameras)]
    recordings = [
        each | {"images": [dict(enumerate(each["images"])).get(at, "") for at in order]}
        for each in tables["recordings"]
    ]
    own = recordings[index]
    own["images"] = [each.get("images", "") for each in cameras]
    shared = edited | {"cameras": list(map(_without_images, cameras)), "recordings": recordings}
    if own.pop("dt", None) is not None:
        own |= {"dt": shared.pop("dt")} if "dt" in shared else {}
        shared |= {"dt": tables["dt"]} if "dt" in tables else {}
    return shared


def with_recordings(tables: Tables, added: list[Tables], own_name: str) -> Tables:
    """Return a campaign with more recordings. An experiment's own images become `own_name`."""
    cameras, recordings = tables.get("cameras", []), list(tables.get("recordings", []))
    own = [each.get("images", "") for each in cameras]
    if not recordings and any(own):
        recordings.append({"name": free_name(own_name, []), "images": own})
    for table in added:
        if table["images"] not in [each["images"] for each in recordings]:
            name = free_name(table["name"], [each["name"] for each in recordings])
            recordings.append(table | {"name": name})
    campaign = tables | {"cameras": list(map(_without_images, cameras)), "recordings": recordings}
    recording_names(campaign)
    return campaign


def split_recording(path: Path) -> tuple[Path, str]:
    """Return the file of a path such as `campaign.toml#run3`, and the recording that it names."""
    file, mark, name = path.name.rpartition("#")
    return (path.with_name(file), name) if file and mark and not path.exists() else (path, "")


def chosen_recording(tables: Tables, name: str, path: Path) -> Tables:
    """Return the tables of the recording of this name. A campaign of one needs no name."""
    names = recording_names(tables, str(path))
    if name and name not in names:
        raise TomoguiError(f"{path}: has no recording '{name}'. {suggestion(name, names)}")
    if not name and len(names) > 1:
        raise TomoguiError(
            f"{path}: is a campaign of {len(names)} recordings. Name one, as in "
            f"'{path.name}#{names[0]}', or process all with tomogui run or process_campaign."
        )
    index = names.index(name) if name else 0
    count = len(tables["cameras"]) if isinstance(tables.get("cameras"), list) else 0
    if names and count and count != len(given := tables["recordings"][index]["images"]):
        raise TomoguiError(
            f"{path}: recordings #{index + 1}: images: has {len(given)} entries, for {count} "
            "cameras. Give one for each."
        )
    own, process = recording_tables(tables, index), tables.get("process")
    if names and isinstance(process, dict) and isinstance(process.get("out"), str):
        own["process"] = process | {"out": f"{process['out']}/{names[index]}"}
    return own


def _without_images(camera: Tables) -> Tables:
    return {key: value for key, value in camera.items() if key != "images"}
