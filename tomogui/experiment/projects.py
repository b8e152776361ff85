"""The projects of OpenPTV, OpenLPT and DaVis: which files each camera has, and the box."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError
from tomogui.core.limits import MAX_CAMERAS
from tomogui.experiment.rig_files import is_rig_file, rig_cameras
from tomogui.formats.calibration.openptv import parameter_files, read_parameters
from tomogui.formats.calibration.positional import Cursor
from tomogui.formats.paths import locate, pattern_for, resolve
from tomogui.formats.text import naming, read_text, split_rows, without_titles
from tomogui.formats.trees import MAX_SETTINGS_BYTES, numbers_of

_REMEDY = (
    "Choose OpenPTV's ptv.par, pyptv's YAML, OpenLPT's config.txt, or DaVis's project folder or "
    "Calibration.xml."
)
_SPLITTER_CORNERS = ((0, 0), (1, 0), (1, 1), (0, 1))


@dataclass
class Project:
    """What a project says, with absolute paths."""

    cameras: list[dict[str, Any]]
    """Tables of the experiment file."""
    box: Doubles = field(default_factory=lambda: np.full((3, 2), np.nan))
    """Low and high face along each axis; NaN where the project leaves it open."""
    voxel: float | None = None
    invert: bool = False
    """The particles are dark."""


def is_project(path: Path) -> bool:
    """Tell whether a path is a project, or a folder with one, and not a file of our own."""
    if is_rig_file(path):
        return True
    if path.is_dir():
        return bool(_project_files(path))
    if path.suffix.lower() == ".toml":
        return False
    try:
        text = read_text(path, MAX_SETTINGS_BYTES)
    except TomoguiError:
        return False
    return _is_openlpt(text) or path.suffix.lower() == ".par" or bool(re.search(r"(?m)^ptv:", text))


def read_project(path: Path) -> Project:
    """Read a project from its main file or its folder."""
    path = resolve(path.name, path.parent)
    if is_rig_file(path):
        return Project(rig_cameras(path))
    if path.is_dir():
        found = _project_files(path)
        if len(found) != 1:
            names = ", ".join(each.name for each in found)
            cause = f"holds several projects: {names}" if found else "holds no project"
            raise TomoguiError(f"{path}: {cause}. {_REMEDY}")
        path = found[0]
    text = read_text(path, MAX_SETTINGS_BYTES)
    with naming(path, _REMEDY):
        return _read_openlpt(text, path.parent) if _is_openlpt(text) else _read_openptv(path)


def _project_files(folder: Path) -> list[Path]:
    return parameter_files(folder) or sorted(folder.glob("[cC]onfig*.txt"))


def _is_openlpt(text: str) -> bool:
    rows = without_titles(split_rows(text[:20_000], comma_separates=True))[:5]
    return [row.is_numeric for row in rows] == [True] * 4 + [False] and len(rows[0].fields) == 2


def _read_openlpt(text: str, folder: Path) -> Project:
    cursor = Cursor(without_titles(split_rows(text, comma_separates=True)))
    for what in ("the frame range", "the frame rate", "the number of threads"):
        cursor.row(what)
    count = cursor.count("the number of cameras", MAX_CAMERAS)
    # Each camera's line ends with its largest intensity.
    files = [
        re.sub(r"\s*[,;\t]\s*\d+[\s,;]*$", "", cursor.row("a camera").text) for _ in range(count)
    ]
    lists = [cursor.row("a list of images").text.rstrip(",;") for _ in range(count)]
    box = cursor.numbers("the view volume", 6).reshape(3, 2)
    (voxel,) = cursor.numbers("the voxel size", 1)
    cameras = [
        {"calibration": str(locate(file, folder)), "images": _listed_images(names, folder)}
        for file, names in zip(files, lists, strict=True)
    ]
    return Project(cameras, box, float(voxel))


def _listed_images(name: str, folder: Path) -> str | list[str]:
    listing = locate(name, folder)
    if not listing.is_file():  # The images of cam1ImageNames.txt lie in cam1 by custom.
        return str(locate(re.sub(r"(?i)_?(ImageNames)?\.txt$", "", name), folder))
    lines = [line.strip() for line in read_text(listing).split("\n")]
    paths = [re.split(r"[\\/](?=[^\\/]*$)", line) for line in lines if line and line[0] != "#"]
    if not paths:
        raise TomoguiError(f"its list {listing} names no image.")
    homes: dict[str, Path] = {}
    for *parent, file in paths:
        if (key := "".join(parent)) not in homes:
            found = locate("/".join([*parent, file]), folder)
            if not found.exists():
                found = locate("/".join([*parent, file]), listing.parent)
            homes[key] = found.parent
    return pattern_for([homes["".join(parent)] / file for *parent, file in paths])


def _read_openptv(path: Path) -> Project:
    if path.suffix.lower() == ".par" and (sibling := resolve("ptv.par", path.parent)).exists():
        path = path if path.name.lower().startswith("ptv") else sibling
    parameters, folder = read_parameters(path), path.parent
    tree = parameters.tree
    if path.suffix.lower() == ".par":
        tree = tree | _read_other_pars(folder)
        folder = folder.parent if folder.name.lower().startswith("parameters") else folder
    bases = _texts(tree, "ptv", "img_cal")
    stated = tree.get("num_cams", tree["ptv"].get("n_img", len(bases)))
    count = numbers_of([[stated]], "num_cams")[0]
    if not 1 <= count <= min(len(bases), MAX_CAMERAS):
        raise TomoguiError(f"has {count:g} cameras and {len(bases)} calibrations in ptv.img_cal.")
    oris = _texts(tree, "cal_ori", "img_ori")
    names = [_as_pattern(name) for name in _texts(tree, "sequence", "base_name")]
    names = names or [
        re.sub(r"\d+(?=(\.[A-Za-z]+)?$)", "*", each) for each in _texts(tree, "ptv", "img_name")
    ]
    is_split = tree["ptv"].get("splitter") in ("true", "True") and count <= len(_SPLITTER_CORNERS)
    cameras = []
    for index, base in enumerate(bases[: int(count)]):
        ori = locate(f"{base}.ori", folder)
        if not ori.exists() and index < len(oris):
            ori = locate(oris[index], folder)
        camera: dict[str, Any] = {"calibration": str(ori), "parameters": str(path)}
        if (place := 0 if is_split else index) < len(names):
            camera["images"] = str(locate(names[place], folder))
        if is_split:
            (across, down), (width, height) = _SPLITTER_CORNERS[index], parameters.size
            camera["crop"] = [across * width, down * height, width, height]
        cameras.append(camera)
    invert = any(tree["ptv"].get(key) in ("true", "True", "1") for key in ("negative", "inverse"))
    return Project(cameras, _criteria_box(tree.get("criteria")), invert=invert)


def _read_other_pars(folder: Path) -> dict[str, Any]:
    """Return `sequence.par` and `criteria.par`, laid out as in the YAML."""
    tree: dict[str, Any] = {}
    if (path := resolve("sequence.par", folder)).exists():
        rows = split_rows(read_text(path, MAX_SETTINGS_BYTES))
        tree["sequence"] = {"base_name": [row.text for row in rows if not row.is_numeric]}
    if (path := resolve("criteria.par", folder)).exists():
        with naming(path, "Correct or remove it."):
            cursor = Cursor(without_titles(split_rows(read_text(path, MAX_SETTINGS_BYTES))))
            sides = cursor.matrix("the observed volume", 6, 1).reshape(2, 3).T.tolist()
        tree["criteria"] = dict(zip(("X_lay", "Zmin_lay", "Zmax_lay"), sides, strict=True))
    return tree


def _criteria_box(criteria: Any) -> Doubles:
    box = np.full((3, 2), np.nan)
    if isinstance(criteria, dict):
        x, low, high = (numbers_of(criteria.get(k), k) for k in ("X_lay", "Zmin_lay", "Zmax_lay"))
        if x and low and high:
            box[0], box[2] = (min(x), max(x)), (min(low + high), max(low + high))
    return box


def _texts(tree: dict[str, Any], section: str, key: str) -> list[str]:
    items = tree[section].get(key) if isinstance(tree.get(section), dict) else None
    return [item for item in items if isinstance(item, str)] if isinstance(items, list) else []


def _as_pattern(base_name: str) -> str:
    """OpenPTV puts the frame's number in place of `%d`, or else at the end."""
    pattern, replaced = re.subn(r"%\d*d", "*", base_name)
    return pattern if replaced else f"{base_name}*"
