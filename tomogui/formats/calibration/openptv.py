"""OpenPTV's `.ori` and `.addpar`, with `ptv.par` or pyptv's YAML."""

import re
import warnings
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from tomogui.cameras.checks import checked_size
from tomogui.cameras.photogrammetric import OpenPtvCamera
from tomogui.cameras.refraction import Wall
from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError, TomoguiWarning
from tomogui.core.limits import MAX_CAMERAS
from tomogui.formats.calibration.positional import Cursor
from tomogui.formats.paths import resolve
from tomogui.formats.text import Row, naming, read_text, split_rows, without_titles
from tomogui.formats.trees import MAX_SETTINGS_BYTES, numbers_of, parse_yaml

ORI_NUMBERS = (18, 21)
"""Files from before about 2010 lack the last three: the glass vector."""

_YAML_KEYS = ("imx", "imy", "pix_x", "pix_y", "chfield", "mmp_n1", "mmp_n2", "mmp_n3", "mmp_d")


@dataclass(frozen=True)
class Parameters:
    """What all cameras of a project share."""

    size: tuple[int, int]
    pixel_size: Doubles
    indices: Doubles
    thickness: float
    tree: dict[str, Any]
    """All of the YAML, or the names in `ptv.par` laid out in the same way."""


def parse(rows: list[Row], path: Path, parameters: Path | None) -> OpenPtvCamera:
    """Return the camera of an `.ori` file's rows."""
    ori = _numbers(rows, ORI_NUMBERS)
    shared = read_parameters(parameters or find_parameters(path))
    distortion = _read_distortion(path)
    if distortion[5] != 1:
        warnings.warn(
            f"{path}: its .addpar scales x by {distortion[5]:g}. Older releases of OpenPTV apply "
            "that scale in another way than the newer ones, which tomogui follows. If the cameras "
            "disagree, refine them on the particles.",
            TomoguiWarning,
            stacklevel=2,
        )
    glass, wall = ori[18:], None
    if np.ptp(shared.indices) != 0:
        # Without a vector, the wall's wet face is the plane z = 0.
        point, normal = (glass, -glass) if len(glass) else (np.zeros(3), -ori[:3] * (0, 0, 1))
        wall = Wall(point, normal, shared.indices, np.array([shared.thickness]))
    return OpenPtvCamera(
        ori[:3], ori[3:6], ori[15:18], distortion, shared.pixel_size, shared.size, wall
    )


def _numbers(rows: list[Row], counts: tuple[int, ...]) -> Doubles:
    values = [value for row in rows for value in row.numbers()]
    if len(values) not in counts:
        count = max(counts)
        cause = "is truncated: it has" if len(values) < count else "has"
        raise TomoguiError(f"{cause} {len(values)} numbers, and OpenPTV writes {count}.")
    return np.array(values)


def _read_distortion(ori: Path) -> Doubles:
    path = resolve(f"{ori.stem}.addpar", ori.parent)
    if not path.exists():
        return np.array([0, 0, 0, 0, 0, 1.0, 0])
    with naming(path, "Restore it, or remove it if the lens has no distortion."):
        return _numbers(without_titles(split_rows(read_text(path, MAX_SETTINGS_BYTES))), (7,))


def parameter_files(folder: Path) -> list[Path]:
    """Return the parameter files of a project's folder: pyptv's YAML files, or else `ptv.par`."""
    for patterns in (("parameters*.y*ml",), ("ptv.par", "parameters/ptv.par")):
        found = [path for each in patterns for path in _in_any_case(folder, each)]
        if found:
            return found
    return _in_any_case(folder, "parameters*/ptv.par")


def _in_any_case(folder: Path, pattern: str) -> list[Path]:
    return sorted(folder.glob(re.sub("[a-z]", lambda m: f"[{m[0]}{m[0].upper()}]", pattern)))


def find_parameters(ori: Path) -> Path:
    """Return the parameter file of the project that an `.ori` lies in, if there is just one."""
    folder = ori.absolute().parent
    found = parameter_files(folder) or parameter_files(folder.parent)
    if len(found) != 1:
        raise TomoguiError(
            f"{ori}: an OpenPTV calibration needs the sensor and the wall from ptv.par or pyptv's "
            f"YAML, and there {'are several' if found else 'is none'} nearby. Name it as "
            "`parameters`.",
            "parameters",
        )
    return found[0]


def read_parameters(path: Path) -> Parameters:
    """Read `ptv.par` or pyptv's YAML."""
    try:
        with naming(path, "Choose OpenPTV's ptv.par or pyptv's YAML."):
            text = read_text(path, MAX_SETTINGS_BYTES)
            is_yaml = re.search(r"(?m)^\s*[\"']?ptv[\"']?:", text) or "ml" in path.suffix.lower()
            values, tree = _parse_yaml(text) if is_yaml else _parse_par(text)
            if values[4]:
                raise TomoguiError("is for interlaced fields, which are not supported.")
            if not (np.isfinite(values).all() and values[[2, 3, 5, 6, 7]].min() > 0):
                raise TomoguiError("pixel sizes and refractive indices should be positive.")
            return Parameters(checked_size(values[:2]), values[2:4], values[5:8], values[8], tree)
    except TomoguiError as error:
        error.field = "parameters"
        raise


def _parse_yaml(text: str) -> tuple[Doubles, dict[str, Any]]:
    tree = parse_yaml(text)
    if not isinstance(tree, dict) or not isinstance(tree.get("ptv"), dict):
        raise TomoguiError("has no section 'ptv'.")
    section = {"chfield": 0} | tree["ptv"]
    values = [
        numbers_of([[section.get(key)]] if key in section else None, f"ptv.{key}")[0]
        for key in _YAML_KEYS
    ]
    return np.array(values), tree


def _parse_par(text: str) -> tuple[Doubles, dict[str, Any]]:
    rows = without_titles(split_rows(text))
    cursor = Cursor(rows)
    count = cursor.count("the number of cameras", MAX_CAMERAS)
    # Some releases list four cameras whatever their number, and leave unused names blank.
    ending = sum(1 for _ in takewhile(lambda row: row.is_numeric, reversed(rows[1:])))
    # Those from before about 2010 have two flags, not three. A file that is cut short after its
    # third index has as many numbers, but another flag where the width should be.
    is_old = ending == 11 and rows[-9].numbers()[0] > 1
    flags = 2 if is_old else 3
    listed = len(rows) - 10 - flags if ending >= 9 + flags else 2 * count
    names = [cursor.row("a file name").text for _ in range(max(listed, 2 * count))]
    values = cursor.matrix("the sensor and the wall", flags + 9, 1)[flags:, 0]
    ptv = {"img_name": names[0 : 2 * count : 2], "img_cal": names[1 : 2 * count : 2]}
    return values, {"num_cams": count, "ptv": ptv}
