"""DaVis's Calibration.xml, which holds all cameras. `Calibration.xml#2` names camera 2 of it."""

import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tomogui.cameras.base import Camera
from tomogui.cameras.checks import checked_size
from tomogui.cameras.fitting.marks import Marks
from tomogui.cameras.pinhole import PinholeCamera
from tomogui.cameras.planes import POWERS, PlanesCamera
from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError, TomoguiWarning
from tomogui.formats.calibration.opencv import rodrigues
from tomogui.formats.marks import davis_marks
from tomogui.formats.paths import resolve
from tomogui.formats.trees import numbers_of, parse_xml

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

_PLACES = (
    "Calibration.xml",
    "Calibration/Calibration.xml",
    "Properties/Calibration/Calibration.xml",
)
_TERMS = ("o", "s", "s2", "s3", "t", "t2", "t3", "st", "s2t", "st2")  # as `planes.POWERS`
_MOST_PLANES = 100


def recognises(text: str) -> bool:
    """Tell whether a text is such a file."""
    return "<CoordinateMapper" in text


def calibration_of(path: Path) -> Path:
    """Return the calibration of a project's folder or `.exp` file; of any other path, itself."""
    if path.suffix.lower() == ".exp" and path.with_suffix("").is_dir():
        path = path.with_suffix("")
    files = (resolve(place, path) for place in _PLACES) if path.is_dir() else ()
    return next((file for file in files if file.is_file()), path)


def marks_beside(file: Path) -> dict[int, Marks]:
    """Return the marks that DaVis keeps beside a calibration, by their camera's number."""
    name = "[Mm]ark[Pp]osition[Tt]able.xml"
    found: dict[int, Marks] = {}
    for table in [*file.parent.glob(name), *sorted(file.parent.glob(f"[Cc]amera*/{name}"))]:
        found |= davis_marks(table)
    return dict(sorted(found.items()))


def parse(text: str, path: Path, number: int, size: tuple[int, int] | None) -> Camera:
    """Return a camera, checked against its marks where those lie beside the file."""
    mapper, marks = cameras(text)[number], None
    kind = mapper.get("Type", "")
    if kind not in ("PinholeOpenCV", "Polynomial3rdOrder"):
        raise TomoguiError(
            f"{path}: camera {number} is of the type '{kind[:40]}', which is not read. Fit "
            "cameras to DaVis's MarkPositionTable.xml with `tomogui calibrate`."
        )
    if mapper.find(".//OriginalImageSize") is not None:
        size = checked_size(_numbers(mapper, "OriginalImageSize", "Width", "Height"))
    with np.errstate(all="ignore"):
        readings = _pinholes(mapper, size) if kind == "PinholeOpenCV" else [_cubic(mapper, size)]
    with suppress(TomoguiError):
        marks = marks_beside(path).get(number)
    errors = [_rms(camera, marks) if marks else 0.0 for camera in readings]
    stated = _numbers(mapper, "FitError", "RMS")[0] if mapper.find(".//FitError") is not None else 0
    fitting = 2 * stated + 1
    # Marks that fit neither reading are stale, and cannot choose. Where both fit, the better
    # attested one stays.
    best = int(errors[-1] < min(0.8 * errors[0], fitting))
    doubt = ""
    if marks is None:
        what = "the order of its rotation angles" if len(readings) > 1 else "its polynomial"
        doubt = (
            f"no MarkPositionTable.xml lies beside it, so the reading of {what}, and of any sensor "
            "region or frame rotation, is unconfirmed. Confirm it by volume self-calibration."
        )
    elif errors[best] > fitting:
        doubt = (
            f"camera {number} is {errors[best]:.3g} px RMS from its marks. If the origin was "
            "moved in DaVis they are stale, and the camera is unconfirmed. Otherwise it is "
            "misread: fit cameras to the marks with `tomogui calibrate`."
        )
    for each in filter(None, [doubt, *_left_out(path)]):
        warnings.warn(f"{path}: {each}", TomoguiWarning, stacklevel=2)
    return readings[best]


def _left_out(path: Path) -> Iterator[str]:
    """Yield what else the project holds of its calibration."""
    if any(resolve("Correction field", path.parent).glob("*")):
        yield (
            "DaVis's self-calibration, in the folder 'Correction field', is not applied, and the "
            "cameras may be many pixels off without it. Run volume self-calibration."
        )
    history = resolve("../Calibration History", path.parent)
    if earlier := sorted(each.name for each in history.glob("*") if each.is_dir()):
        yield (
            f"is the project's latest calibration, and is used whatever the recording's age. For "
            f"an older recording, name its own in {history}: {', '.join(earlier[-5:])}."
        )


def cameras(text: str) -> dict[int, "Element"]:
    """Return each camera's element by its number."""
    mappers: dict[int, Element] = {}
    for mapper in parse_xml(text).iter("CoordinateMapper"):
        digits = re.search(r"\d{1,6}", mapper.get("CameraIdentifier", ""))
        if not digits:
            raise TomoguiError("a CoordinateMapper has no CameraIdentifier.")
        if int(digits[0]) in mappers:
            raise TomoguiError(f"camera {digits[0]} is in several coordinate systems.")
        mappers[int(digits[0])] = mapper
    return mappers


def _numbers(parent: "Element", tag: str, *names: str) -> Doubles:
    found = parent.find(f".//{tag}")
    given = {} if found is None else found.attrib
    values = np.array([numbers_of(given.get(name), f"{tag} {name}")[0] for name in names])
    if not (np.abs(values) < 1e12).all():
        raise TomoguiError(f"{tag}: holds a number that is infinite or undefined.")
    return values


def _rms(camera: Camera, marks: Marks) -> float:
    squares = ((camera.project(marks.points) - marks.pixels) ** 2).sum(axis=1)
    return float(np.sqrt(np.nan_to_num(squares, nan=1e12).mean()))


def _pinholes(mapper: "Element", size: tuple[int, int] | None) -> list[Camera]:
    """Return the camera with its angles taken as Euler's, and as a rotation vector."""
    # Despite its name, the focal length is in mm.
    focal = _numbers(mapper, "FocalLengthPixel", "x", "y")
    matrix = np.diag([*focal / _numbers(mapper, "SensorPixelSizeMm", "Value"), 1])
    matrix[:2, 2] = _numbers(mapper, "PrincipalPoint", "x", "y")
    distortion = np.concatenate(
        [
            _numbers(
                mapper,
                f"{kind.title()}Distortion",
                *(f"{kind}DistortionCoefficient{n}" for n in "12"),
            )
            for kind in ("radial", "tangential")
        ]
    )
    translation = _numbers(mapper, "TranslationMm", "Tx", "Ty", "Tz")
    angles = _numbers(mapper, "RotationAngles", "Rx", "Ry", "Rz")
    about_x, about_y, about_z = map(rodrigues, np.diag(angles))
    rotations = about_z @ about_y @ about_x, rodrigues(angles)
    return [PinholeCamera(matrix, each, translation, distortion, size) for each in rotations]


def _cubic(mapper: "Element", size: tuple[int, int] | None) -> Camera:
    """Return the camera of the planes' cubics, which give a pixel's distance from its ideal."""
    (per_mm,) = _numbers(mapper, "PixelPerMmFactor", "Value")
    planes = {}
    for plane in list(mapper.iter("PolynomialMapping"))[:_MOST_PLANES]:
        scales = plane if plane.find(".//LinearScaleX") is not None else mapper
        factor, offset = np.transpose(
            [
                _numbers(scales, f"LinearScale{axis}", "FactorMmPerPixel", "OffsetMm")
                for axis in "XY"
            ]
        )
        half = _numbers(plane, "NormalisationFactor", "nx", "ny") / 2
        origin = _numbers(plane, "Origin", "s_o", "t_o")
        weights = [
            _numbers(plane, f"Coefficients{row.upper()}", *(f"{row}_{term}" for term in _TERMS))
            for row in "ab"
        ]
        is_linear = POWERS.sum(axis=1, keepdims=True) == 1
        ideal = origin * ~POWERS.any(axis=1, keepdims=True) + half * POWERS * is_linear
        depth = float(_numbers(plane, "ZPosition", "Value")[0] / per_mm)
        planes[depth] = origin * factor + offset, half * factor, ideal - np.transpose(weights)
    if len(planes) < 2:
        raise TomoguiError("its polynomial is for one plane, which cannot give depth.")
    depths = sorted(planes)
    centres, spans, coefficients = map(np.array, zip(*map(planes.__getitem__, depths), strict=True))
    return PlanesCamera(np.array(depths), centres, spans, coefficients, size)
