"""What each camera is calibrated from: images of a target, or a list of marks."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tomogui.cameras.fitting.marks import Marks
from tomogui.cameras.target.boards import find_checkerboard
from tomogui.cameras.target.charuco import find_charuco
from tomogui.cameras.target.dots import Dots, find_dots
from tomogui.cameras.target.known_points import FEWEST_ANCHORS, find_points
from tomogui.cameras.target.two_level import find_two_levels
from tomogui.core.arrays import Array, Doubles
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step
from tomogui.formats.calibration import camera_paths, davis
from tomogui.formats.images import open_recording, read_image
from tomogui.formats.marks import read_marks, read_points
from tomogui.formats.paths import find_files, resolve
from tomogui.formats.text import decode, reading
from tomogui.workflows.calibration.settings import Pattern

Crop = tuple[int, int, int, int]
Clicks = Sequence[Sequence[float]]

MAX_TARGET_IMAGES = 200
"""Of one camera."""

_LIST_SUFFIXES = (".txt", ".csv", ".tsv", ".dat", ".xml")
_NUMBER = r"(\d+(?:[.,p]\d+)?)"
# In cam1-3mm the dash may be a sign or a separator; in cam1_-3mm and z-3 it is a sign.
_DEPTHS = (
    re.compile(rf"(?<![a-z])z[ _=]?([-+mp]?){_NUMBER}"),
    re.compile(rf"(?<![a-z\d.,+-])([-+mp]?){_NUMBER} ?mm(?![a-z])"),
)


@dataclass(frozen=True)
class TargetImage:
    """The target at one depth."""

    path: Path
    page: int | None = None
    """Its frame, in a file of several."""
    depth: float | None = None
    crop: Crop | None = None
    dots: Dots | None = None
    """Those of a flat plate."""
    is_corrected: bool = False
    """Whether the user has changed the dots."""
    found: Marks | None = None
    """The marks of any other target, in its own units."""
    anchors: Marks | None = None
    """Rough marks of a target with known points."""
    anchors_file: Path | None = None
    pattern: Pattern | None = None
    """What it was searched for."""
    problem: str = ""
    """Why the search found nothing."""

    @property
    def pixels(self) -> Doubles:
        """Of all that was found."""
        marks = self.dots or self.found
        return np.empty((0, 2)) if marks is None else marks.pixels

    @property
    def name(self) -> str:
        """The file's name, and the page if it has several."""
        return self.path.name if self.page is None else f"{self.path.name}#{self.page}"

    def read(self) -> Array:
        """Return the cropped image."""
        image = read_image(self.path, self.page or 0)
        left, top, width, height = self.crop or (0, 0, *image.shape[::-1])
        return image[top : top + height, left : left + width]

    def known_depth(self) -> float:
        """Return the depth, or say how to give it."""
        if self.depth is None:
            raise TomoguiError(
                f"{self.path}: its depth is not known. Give the depths, or put them in the names, "
                "as in cam1_-3mm.tif.",
                "depths",
            )
        return self.depth

    def searched(self, pattern: Pattern, clicks: Clicks = ()) -> Job["TargetImage"]:
        """Look for the target, helped by any clicks. If it is not found, `problem` says why."""
        image = self.read()
        blank = replace(
            self, dots=None, found=None, pattern=pattern, problem="", is_corrected=False
        )
        if pattern.is_board:
            yield Step("Finding corners")
            find = find_charuco if pattern.kind == "charuco" else find_checkerboard
            found = find(image, pattern.count) if pattern.count else None
            return replace(blank, found=found, problem="" if found else "no board was found.")
        points = read_points(pattern.points) if pattern.points else None
        try:
            if pattern.kind == "dots":
                return replace(blank, dots=(yield from find_dots(image, clicks)))
            if pattern.kind == "step":
                return replace(blank, found=(yield from find_two_levels(image, clicks)))
            if points is None or self.anchors is None or len(self.anchors) < FEWEST_ANCHORS:
                raise TomoguiError(f"it needs {FEWEST_ANCHORS} anchors, on more than one level.")
            return replace(blank, found=(yield from find_points(image, points, self.anchors)))
        except TomoguiError as error:
            return replace(blank, problem=str(error))

    def with_anchor(self, pixel: Sequence[float], point: Doubles) -> "TargetImage":
        """Add or move the anchor of a point."""
        parts = [Marks(np.array([pixel], float), point[None])]
        if self.anchors is not None:
            parts.insert(0, self.anchors[(self.anchors.points != point).any(axis=1)])
        return replace(self, anchors=Marks.joined(parts), anchors_file=None)


@dataclass(frozen=True)
class Target:
    """One camera's images of the target, or else its marks."""

    source: str
    images: tuple[TargetImage, ...] = ()
    listed: Marks | None = None
    size: tuple[int, int] | None = None

    def with_image(self, number: int, image: TargetImage | None) -> "Target":
        """Replace an image; None removes it."""
        middle = () if image is None else (image,)
        return replace(self, images=(*self.images[:number], *middle, *self.images[number + 1 :]))

    def split(self) -> list["Target"]:
        """Make a camera of each image, unless their names put them at different depths."""
        if len({image.depth for image in self.images}) != 1:
            return [self]
        return [replace(self, source=str(image.path), images=(image,)) for image in self.images]

    def at_depths(self, depths: Sequence[float]) -> "Target":
        """Give each image its depth."""
        if self.images and len(depths) != len(self.images):
            raise TomoguiError(
                f"depths: {len(depths)} are given for the {len(self.images)} images of "
                f"{self.source}. Give one for each, in the order of their names.",
                "depths",
            )
        images = (replace(image, depth=z) for image, z in zip(self.images, depths, strict=False))
        return replace(self, images=tuple(images))

    def cropped(self, crop: Crop | None) -> "Target":
        """Use a part of the images, or the whole. Their dots have to be found anew."""
        file = self.images[0].path
        width, height = open_recording(file).size
        left, top, across, down = crop or (0, 0, width, height)
        if not (0 <= left < left + across <= width and 0 <= top < top + down <= height):
            raise TomoguiError(
                f"crop: {[left, top, across, down]} is not within {file}, which is {width} × "
                f"{height} pixels. Give left, top, width and height.",
                "crop",
            )
        images = tuple(
            replace(image, crop=crop, dots=None, found=None, pattern=None) for image in self.images
        )
        return replace(self, images=images, size=(across, down))

    def numbered(self) -> "Target":
        """Pass what is known of axes and origin from some images on to the others.

        One image's axes hold for all. The origin needs two, since it moves with depth, often by
        more than half a pitch.
        """
        found = [(image.depth, image.dots) for image in self.images if image.dots]
        if not found:
            return self
        guide = max((dots for _, dots in found), key=lambda dots: dots.has_axes)
        steps = guide.grid_at(np.median(guide.index, axis=0))[1]
        known = [
            (z, dots.grid_at((0, 0))[0]) for z, dots in found if dots.has_origin and z is not None
        ]

        def completed(image: TargetImage) -> TargetImage:
            dots = image.dots
            if dots and not dots.has_axes:
                dots = dots.stepping_by(steps)
            if dots and not dots.has_origin and image.depth is not None:
                origin = _origin_at(image.depth, known)
                dots = dots if origin is None else dots.with_origin(origin)
            return replace(image, dots=dots)

        return replace(self, images=tuple(map(completed, self.images)))

    def planes(self, pitch: Doubles) -> list[Marks]:
        """Return the marks of each image of a flat plate. `pitch` is in mm along x and y."""
        planes = []
        for image in self.images:
            if image.dots is None:
                raise TomoguiError(f"{image.path.with_name(image.name)}: {image.problem}")
            depth = image.known_depth()
            if not image.dots.has_origin:
                raise TomoguiError(
                    f"{image.path}: no origin mark was found. Click the origin dot in two of this "
                    "camera's images; on the command line, use --click."
                )
            planes.append(
                Marks(image.pixels, np.insert(image.dots.index * pitch, 2, depth, axis=1))
            )
        return planes


def _origin_at(depth: float, known: Sequence[tuple[float, Array]]) -> Array | None:
    depths = [z for z, _ in known]
    if len(set(depths)) < 2:
        return None
    slope, level = np.polyfit(depths, [pixel for _, pixel in known], 1)
    return np.asarray(level + slope * depth)


def depth_in_name(name: str) -> float | None:
    """Return the depth that a name such as `-3mm_cam0`, `z=1.5` or `zm2p5` states."""
    for pattern in _DEPTHS:
        if match := pattern.search(name.lower().replace("−", "-")):
            depth = float(re.sub("[,p]", ".", match[2]))
            return -depth if depth and match[1] in ("-", "m") else depth
    return None


def open_targets(source: str | Path, crop: Crop | None = None) -> list[Target]:
    """Open a folder, a pattern or a file of images, or a list of one or more cameras' marks."""
    path = resolve(str(source), Path.cwd())
    if _is_davis(path):
        if not (listed := davis.marks_beside(davis.calibration_of(path))):
            raise TomoguiError(
                f"{path}: is DaVis's calibration, without marks to fit. Use its cameras as they "
                "are: add it under Cameras, or run `tomogui import`."
            )
        return [Target(str(path), listed=marks) for marks in listed.values()]
    if path.suffix.lower() in _LIST_SUFFIXES or _is_text(path):
        return [Target(str(path), listed=marks) for marks in read_marks(path)]
    files = find_files(path)
    if not files:
        raise TomoguiError(f"{path}: no such images or list of marks. Check the path.")
    return [target_of(files, str(path)).cropped(crop)]


def target_of(files: Sequence[Path], source: str) -> Target:
    """Return one camera's target images: by depth if their names state it, else as given."""
    recordings = [open_recording(file) for file in files[: MAX_TARGET_IMAGES + 1]]
    if sum(recording.count for recording in recordings) > MAX_TARGET_IMAGES:
        raise TomoguiError(
            f"{source}: holds more than {MAX_TARGET_IMAGES} images. Choose only the target's."
        )
    images, (width, height) = [], recordings[0].size
    for file, recording in zip(files, recordings, strict=True):
        if recording.size != (width, height):
            raise TomoguiError(f"{file}: its size differs from that of {files[0].name}. Remove it.")
        if recording.count == 1:
            images.append(TargetImage(file, None, depth_in_name(file.name)))
        else:
            images += [TargetImage(file, page) for page in range(recording.count)]
    if all(image.depth is not None for image in images):
        images.sort(key=lambda image: image.depth or 0)
    return Target(source, tuple(images), None, (width, height))


def _is_davis(path: Path) -> bool:
    return any(".xml#" in each.name.lower() for each in camera_paths(path))


def _is_text(path: Path) -> bool:
    """Tell whether a file without an extension, as MyPTV writes them, starts as text."""
    if path.suffix or not path.is_file():
        return False
    with reading(path), path.open("rb") as file:
        start = decode(file.read(200))
    return all(letter.isprintable() or letter.isspace() for letter in start)
