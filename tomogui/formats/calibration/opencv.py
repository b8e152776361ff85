"""OpenCV's `FileStorage` as YAML, JSON or XML, plain or gzipped, and NumPy's `.npz`."""

import base64
import gzip
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from tomogui.cameras.checks import checked_size
from tomogui.cameras.pinhole import PinholeCamera
from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError, TomoguiWarning
from tomogui.formats.text import decode, reading
from tomogui.formats.trees import MAX_SETTINGS_BYTES, numbers_of, parse_json, parse_xml, parse_yaml

Tree = dict[str, Any]

# Keys are only custom. They are compared without case, underscores and a camera's number.
_MATRIX = ("camera_matrix", "K", "mtx", "intrinsic_matrix", "intrinsics", "M", "KK", "cam_matrix")
_DISTORTION = (
    "distortion_coefficients",
    "D",
    "dist_coeffs",
    "dist",
    "distortion",
    "dist_coeff",
    "kc",
)
_ROTATION = ("R", "rvec", "rotation_matrix", "rotation_vector", "rotation", "rvecs", "Rc", "omc")
_TRANSLATION = ("T", "tvec", "translation_vector", "translation", "tvecs", "Tc")
_COEFFICIENTS = "k1 k2 p1 p2 k3 k4 k5 k6 s1 s2 s3 s4 taux tauy".split()  # noqa: SIM905
_COUNTS = (4, 5, 8, 12, 14)
_BINARY_TYPES = {"d": "<f8", "f": "<f4", "i": "<i4"}
_BINARY_HEADER = 24  # bytes


def recognises(text: str) -> bool:
    """Tell whether the text is such a file, or YAML or JSON with the same keys."""
    names = "|".join(name.replace("_", "_?") for name in _MATRIX)
    has_matrix = re.search(rf"(?im)(^|[{{,\"])({names})_?\d?\"? *:", text)
    return bool(has_matrix) or "<opencv_storage" in text or text.lstrip().startswith("%YAML")


def read_packed(path: Path) -> PinholeCamera | None:
    """Return the camera of a gzipped file or an `.npz`, or None if the file is neither."""
    with reading(path), path.open("rb") as file:
        start = file.read(4)
    try:
        if start.startswith(b"\x1f\x8b"):
            with gzip.open(path) as packed:
                content = packed.read(MAX_SETTINGS_BYTES + 1)
            if len(content) > MAX_SETTINGS_BYTES:
                raise TomoguiError("unpacks to more than a calibration can be.")
            return parse(decode(content), path)
        return camera_of(_arrays(path), path) if start == b"PK\3\4" else None
    except TomoguiError:
        raise
    except (OSError, EOFError, ValueError, RuntimeError, zlib.error, zipfile.BadZipFile):
        raise TomoguiError("is a damaged archive, or holds more than plain numbers.") from None


def _arrays(path: Path) -> Tree:
    """Read the small arrays by their headers, so that nothing is unpickled or over-allocated."""
    tree, npy = {}, np.lib.format
    with zipfile.ZipFile(path) as archive:
        for name in [name for name in archive.namelist() if name.endswith(".npy")][:100]:
            with archive.open(name) as file:
                is_old = npy.read_magic(file) == (1, 0)
                header = npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0
                shape, is_fortran, dtype = header(file)
                values = None
                if dtype.kind in "fiub" and np.prod(shape, dtype=float) <= 1000:
                    flat = np.frombuffer(file.read(8 * 2000), dtype).astype(float)
                    values = flat.reshape(shape, order="F" if is_fortran else "C").ravel().tolist()
                tree[name.removesuffix(".npy")] = values
    return tree


def parse(text: str, path: Path) -> PinholeCamera:
    """Return the camera of a file with intrinsics and a pose in mm."""
    start = text.lstrip()[:1]
    tree: Any
    if start == "<":
        tree = {n.tag: (n.findtext("data") or n.text or "").split() for n in parse_xml(text)}
    elif start == "{":
        comments = r'("(?:[^"\\\n]|\\.)*")|//.*|/\*[^*]*\*/'
        tree = parse_json(re.sub(comments, lambda match: match[1] or "", text))
    else:
        tree = parse_yaml(text)
    if not isinstance(tree, dict):
        raise TomoguiError("holds no named matrices.")
    return camera_of({str(key): value for key, value in tree.items()}, path)


def without_skew(matrix: Doubles, path: Path) -> Doubles:
    """Return a camera matrix as OpenCV and OpenLPT use it: they read only fx, fy, cx and cy."""
    if matrix[0, 1] or matrix[1, 0]:
        message = f"{path}: the camera matrix has a skew, which is ignored, as its own tool does."
        warnings.warn(message, TomoguiWarning, stacklevel=2)
    return np.where([[0, 1, 0], [1, 0, 0], [0, 0, 0]], 0.0, matrix)


def camera_of(tree: Tree, path: Path) -> PinholeCamera:
    """Return the camera of named matrices."""
    left = dict(tree)
    plain = {_plain(key): value for key, value in tree.items()}
    model = plain.get("distortionmodel")
    if plain.get("fisheyemodel") in (1, "1", [1], ["1"]) or model in ("equidistant", "fisheye"):
        raise TomoguiError("OpenCV's fisheye model is not supported.")
    matrix = _take(left, _MATRIX, (9,)).reshape(3, 3)
    rotation = _take(left, _ROTATION, (3, 9))
    rotation = rotation.reshape(3, 3) if len(rotation) == 9 else rodrigues(rotation)
    translation, size = _take(left, _TRANSLATION, (3,)), None
    if "imagewidth" in plain or "imageheight" in plain:
        size = checked_size([_take(left, (f"image_{n}",), (1,))[0] for n in ("width", "height")])
    elif "imagesize" in plain:
        size = checked_size(_take(left, ("image_size",), (2,)))
    distortion = _distortion(left)
    unread = [key[:40] for key, value in left.items() if _count(value) >= 2]
    if distortion is None and unread:
        warnings.warn(
            f"{path}: has no distortion under a known name, and {', '.join(unread[:5])} was not "
            "read. If that is the distortion, rename it to distortion_coefficients.",
            TomoguiWarning,
            stacklevel=2,
        )
    distortion = np.zeros(5) if distortion is None else distortion
    return PinholeCamera(without_skew(matrix, path), rotation, translation, distortion, size)


def _distortion(tree: Tree) -> Doubles | None:
    singles = {_plain(key): key for key in tree if _plain(key) in _COEFFICIENTS}
    is_other = re.compile("dist(?!ance|ortionmodel)").search
    if _keys(tree, _DISTORTION):
        return _take(tree, _DISTORTION, (0, *_COUNTS))
    if singles:
        values = np.zeros(len(_COEFFICIENTS))
        for name, key in singles.items():
            values[_COEFFICIENTS.index(name)] = _take(tree, (key,), (1,))[0]
        return values
    others = _keys_where(tree, is_other)
    # Radial and tangential terms apart are in no order that could be guessed.
    if len(others) > 1 or any(re.search("rad|tan|inv|undist", _plain(key)) for key in others):
        raise TomoguiError(
            f"its distortion is in {' and '.join(others)[:80]}. Join it into "
            "distortion_coefficients, as k1 k2 p1 p2 k3."
        )
    return _take(tree, (others[0],), (0, *_COUNTS)) if others else None


def _plain(key: str) -> str:
    return re.sub(r"[_ -]", "", key).lower()


def _keys_where(tree: Tree, test: Callable[[str], object]) -> list[str]:
    return [key for key in tree if test(_plain(key))]


def _keys(tree: Tree, names: tuple[str, ...]) -> list[str]:
    """Return the keys of the first name that is there, bare or else with a camera's number."""
    for suffix in ("", r"(\d|left|right)"):
        for name in names:
            keys = _keys_where(tree, re.compile(re.escape(_plain(name)) + suffix).fullmatch)
            if keys := [key for key in keys if not suffix or _count(tree[key]) != 1]:
                return keys
    return []


def _take(tree: Tree, names: tuple[str, ...], counts: tuple[int, ...]) -> Doubles:
    """Remove an entry from the tree, and return its numbers."""
    keys = _keys(tree, names)
    if not keys:
        raise TomoguiError(f"has no {' or '.join(names[:2])}, which a calibrated camera needs.")
    if len(keys) > 1:
        raise TomoguiError(f"holds {' and '.join(keys)[:80]}, and should hold one camera.")
    values = _values(tree.pop(keys[0]), keys[0][:40])
    if len(values) not in counts:
        wanted = " or ".join(str(count) for count in counts if count)
        raise TomoguiError(f"{keys[0][:40]}: has {len(values)} numbers, and needs {wanted}.")
    return np.array(values)


def _values(value: Any, name: str) -> list[float]:
    value = value.get("data") if isinstance(value, dict) else value
    words = value[:100] if isinstance(value, list) else [value]
    text = "".join(word for word in words if isinstance(word, str)).removeprefix("$base64$")
    # Base64 data starts with its type, such as "1d", padded with spaces.
    if "ICAgICAgICAg" not in text[:32]:
        return numbers_of(value, name)
    try:
        content = base64.b64decode(re.sub("#.*", "", text))
        kind = _BINARY_TYPES[content[:_BINARY_HEADER].decode().strip(" \0")[-1:]]
        return list(np.frombuffer(content[_BINARY_HEADER:], kind).tolist())
    except (ValueError, KeyError):
        raise TomoguiError(f"{name}: its base64 data is damaged.") from None


def _count(value: Any) -> int:
    try:
        return len(_values(value, ""))
    except TomoguiError:
        return 2 if isinstance(value, dict | list) else 0


def rodrigues(vector: Doubles) -> Doubles:
    """Return the matrix of a rotation vector."""
    with np.errstate(all="ignore"):
        angle = np.linalg.norm(vector)
        cross = np.cross(np.eye(3), vector / (angle or 1))
        return np.asarray(np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross)
