"""Our own calibration file: TOML that holds a camera of any model to the last bit."""

import re
from dataclasses import MISSING, fields
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from tomogui.cameras.base import Camera
from tomogui.cameras.checks import check_rotation, keep_arrays, keep_size
from tomogui.cameras.corrected import ORDERS, CorrectedCamera
from tomogui.cameras.photogrammetric import OpenPtvCamera, TsaiCamera
from tomogui.cameras.pinhole import PinholeCamera
from tomogui.cameras.planes import PlanesCamera
from tomogui.cameras.polynomial import PolynomialCamera
from tomogui.cameras.refraction import Wall
from tomogui.cameras.reframed import ReframedCamera
from tomogui.core.errors import TomoguiError, suggestion
from tomogui.formats.atomic import write_text
from tomogui.formats.trees import check_format, parse_toml

FORMAT = 1
MODELS: dict[str, type[Camera]] = {
    "pinhole": PinholeCamera,
    "polynomial": PolynomialCamera,
    "planes": PlanesCamera,
    "openptv": OpenPtvCamera,
    "tsai": TsaiCamera,
    "corrected": CorrectedCamera,
    "reframed": ReframedCamera,
}
"""The keys of a model's table are the fields of its class, so those keep their names."""

_MOST_CORRECTIONS = 32


def save_camera(camera: Camera, path: str | PathLike[str]) -> None:
    """Write a camera in tomogui's own format."""
    heading = f"# A tomogui camera. Lengths are in mm.\nformat = {FORMAT}\n"
    write_text(Path(path), heading + _toml(camera, ""))


def model_name(camera: object) -> str:
    """Return the name of a camera's model in our files."""
    return next(name for name, kind in MODELS.items() if isinstance(camera, kind))


def _toml(holder: Any, prefix: str) -> str:
    """Write a matrix row by row, where a TOML library would give each number a line."""
    keys = f'model = "{model_name(holder)}"\n' if isinstance(holder, Camera) else ""
    tables = ""
    for name in (field.name for field in fields(holder)):
        value = getattr(holder, name)
        if isinstance(value, Camera | Wall):
            tables += f"\n[{prefix}{name}]\n{_toml(value, f'{prefix}{name}.')}"
        elif np.ndim(value) >= 2:
            keys += f"{name} = [\n" + "".join(f"    {row},\n" for row in value.tolist()) + "]\n"
        elif value is not None:
            keys += f"{name} = {np.asarray(value).tolist()}\n"
    return keys + tables


def recognises(text: str) -> bool:
    """Tell whether a text names a camera's model as our files do."""
    return bool(re.search(r"""(?m)^[ \t]*model[ \t]*=[ \t]*["']""", text))


def parse(text: str, path: Path) -> Camera:
    """Return the camera of one of our files."""
    tables = parse_toml(text)
    check_format(path, tables.pop("format", FORMAT), FORMAT)
    return _camera(tables, 0)


def _camera(table: Any, depth: int) -> Camera:
    name = table.pop("model", None) if isinstance(table, dict) else None
    if not isinstance(name, str) or name not in MODELS:
        raise TomoguiError(f"model: {name!r:.40} is unknown. {suggestion(str(name), MODELS)}")
    if depth > _MOST_CORRECTIONS:
        raise TomoguiError(f"base: more than {_MOST_CORRECTIONS} corrections are nested.")
    _check_keys(table, MODELS[name])
    if "wall" in table:
        _check_keys(table["wall"], Wall)
        table["wall"] = Wall(**table["wall"])
    if "base" in table:
        table["base"] = _camera(table["base"], depth + 1)
    camera = MODELS[name](**table)
    if isinstance(camera, CorrectedCamera):
        keep_arrays(camera, rotation=(3, 3), translation=(3,), box=(2, 3), shift=(len(ORDERS), 2))
        keep_size(camera)
        check_rotation(camera.rotation)
        if (camera.box[1] <= camera.box[0]).any():
            raise TomoguiError("box: should be the low corner, then the high one.")
    return camera


def _check_keys(table: Any, kind: Any) -> None:
    if not isinstance(table, dict):
        raise TomoguiError(f"{kind.__name__.lower()}: should be a table.")
    known = {field.name: field for field in fields(kind)}
    for key in table.keys() - known.keys():
        raise TomoguiError(f"unknown key '{key[:40]}'. {suggestion(key, known)}")
    for key, field in known.items():
        if key not in table and field.default is MISSING and field.default_factory is MISSING:
            raise TomoguiError(f"{key}: is missing.")
