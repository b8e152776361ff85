"""Anipose's `calibration.toml`: a table of OpenCV's numbers for each camera."""

import re
from pathlib import Path
from typing import Any

from tomogui.cameras.pinhole import PinholeCamera
from tomogui.formats.calibration import opencv
from tomogui.formats.paths import natural_key
from tomogui.formats.trees import parse_toml

_OPENCV_NAMES = {"matrix": "camera_matrix", "distortions": "distortion", "size": "image_size"}


def recognises(text: str) -> bool:
    """Tell whether a text is such a file."""
    return bool(re.search(r"(?m)^[ \t]*distortions\s*=", text))


def cameras(text: str) -> dict[int, dict[str, Any]]:
    """Return each camera's table by its number, which is 1 for `cam_0`."""
    tables = {name: each for name, each in parse_toml(text).items() if isinstance(each, dict)}
    names = sorted((name for name in tables if "matrix" in tables[name]), key=natural_key)
    return {number: tables[name] for number, name in enumerate(names, 1)}


def parse(text: str, path: Path, number: int, size: tuple[int, int] | None) -> PinholeCamera:
    """Return a camera."""
    table = cameras(text)[number]
    tree = {_OPENCV_NAMES.get(key, key): value for key, value in table.items()}
    return opencv.camera_of(tree | {"fisheye_model": table.get("fisheye")}, path)
