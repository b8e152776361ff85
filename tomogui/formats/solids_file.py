"""`solids.h5`: the solids that a folder of frames or fields was measured with, whole."""

from pathlib import Path
from typing import Any

import numpy as np

from tomogui.formats.hdf5 import create_file, open_file, read_array, read_text
from tomogui.solids.base import Solid, Solids
from tomogui.solids.mask import CellMask
from tomogui.solids.mesh import Mesh
from tomogui.solids.plane import Plane

SOLIDS_FILE = "solids.h5"
FORMAT = 1

_Datasets = dict[str, tuple[tuple[int | None, ...], type]]
_KINDS: dict[str, tuple[type[Solid], _Datasets]] = {
    "plane": (Plane, {"point": ((3,), float), "normal": ((3,), float)}),
    "mesh": (Mesh, {"vertices": ((None, 3), float), "faces": ((None, 3), np.int32)}),
    "mask": (
        CellMask,
        {"is_solid": ((None,) * 3, bool), "origin": ((3,), float), "edges": ((3, 3), float)},
    ),
}


def write_solids(folder: Path, solids: Solids) -> None:
    """Make the folder's file hold these solids. With none, the folder has no such file."""
    if not solids:
        (folder / SOLIDS_FILE).unlink(missing_ok=True)
        return
    with create_file(folder / SOLIDS_FILE, "solids", FORMAT, {}) as file:
        for index, solid in enumerate(solids):
            kind = next(name for name, (own, _) in _KINDS.items() if isinstance(solid, own))
            group = file.create_group(str(index))
            group.attrs.update(kind=kind, slip=solid.slip, transparent=solid.transparent)
            for name in _KINDS[kind][1]:
                data = getattr(solid, name)
                group.create_dataset(name, data=data, compression=1 if data.size > 999 else None)


def read_solids(folder: Path) -> Solids:
    """Return the solids of a folder of frames or fields: none if it has no such file."""
    if not (folder / SOLIDS_FILE).exists():
        return Solids()
    parts = []
    with open_file(folder / SOLIDS_FILE, "solids", FORMAT) as file:
        for index in range(len(file)):
            group = file[str(index)]
            kind, datasets = _KINDS[read_text(group, "kind")]
            arrays: dict[str, Any] = {
                name: read_array(file, f"{index}/{name}", *datasets[name]) for name in datasets
            }
            flags = {name: bool(group.attrs[name]) for name in ("slip", "transparent")}
            parts.append(kind(**arrays, **flags))
    return Solids(tuple(parts))
