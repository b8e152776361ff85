"""Putting the marks that each camera's images show into one world, in mm."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from tomogui.cameras.fitting.marks import Marks
from tomogui.cameras.fitting.planes import plane_shifts, sideways_steps
from tomogui.cameras.fitting.projective import is_mirrored
from tomogui.cameras.fitting.waved import place_boards
from tomogui.cameras.target.charuco import CharucoMarks, renumbered, usual_numbering
from tomogui.core.arrays import Array, Doubles
from tomogui.core.errors import TomoguiError, TomoguiWarning
from tomogui.core.jobs import Job
from tomogui.workflows.calibration.settings import CalibrationSettings
from tomogui.workflows.calibration.targets import Target, TargetImage

ImageMarks = dict[int, Marks]
"""One camera's marks, by the number of their image. A list of marks counts as image 0."""

# The eight ways to turn or flip a square grid, the identity first.
_SYMMETRIES = [
    np.diag(signs) @ order
    for order in (np.eye(2), np.eye(2)[::-1])
    for signs in product((1, -1), repeat=2)
]


def warn(message: str) -> None:
    """Tell the user of a doubt."""
    warnings.warn(message, TomoguiWarning, stacklevel=3)


def world_marks(targets: Sequence[Target], settings: CalibrationSettings) -> Job[list[ImageMarks]]:
    """Return each camera's marks. Images that cannot be used are named, and left out."""
    imaged = {n: target for n, target in enumerate(targets, 1) if target.images}
    kind, found = settings.pattern.kind, []
    if imaged and settings.pattern.is_board:
        if len(imaged) < len(targets):
            raise TomoguiError("A waved board has a world of its own. Give no lists of marks too.")
        found = yield from _waved(targets, settings)
    elif kind == "points":
        found = [_known_points(target) for target in imaged.values()]
    elif imaged and kind == "step":
        found = _two_levels(imaged, settings)
    elif imaged:
        found = _flat(imaged, settings, may_flip=len(imaged) == len(targets))
    rest = iter(found)
    return [next(rest) if target.listed is None else {0: target.listed} for target in targets]


def _mapped(marks: ImageMarks, matrix: Array) -> ImageMarks:
    """Turn or flip x and y."""
    turn = np.eye(3)
    turn[:2, :2] = matrix
    return {n: Marks(own.pixels, own.points @ turn + 0.0) for n, own in marks.items()}


def _whole(marks: ImageMarks) -> Marks:
    return Marks.joined(list(marks.values()))


def _found(image: TargetImage) -> Marks:
    if image.found is None:
        raise TomoguiError(f"{image.path}: {image.problem or 'the target was not found.'}")
    return image.found


def _known_points(target: Target) -> ImageMarks:
    if len(target.images) > 1:
        raise TomoguiError(
            f"{target.source}: holds {len(target.images)} images. A target with known points "
            "takes one for each camera."
        )
    return {0: _found(target.images[0])}


def _flat(
    targets: dict[int, Target], settings: CalibrationSettings, may_flip: bool
) -> list[ImageMarks]:
    pitch = np.array([settings.pitch, settings.pitch_y or settings.pitch], float)
    numbered = {number: target.numbered() for number, target in targets.items()}
    marks = [
        _checked(dict(enumerate(target.planes(pitch))), target, number, pitch)
        for number, target in numbered.items()
    ]
    dots = [[image.dots for image in target.images if image.dots] for target in numbered.values()]
    if any(each.has_axes for own in dots for each in own):
        return marks
    legs = [max((each.legs for each in own), key=len) for own in dots]
    if all(map(len, legs)) and pitch[0] == pitch[1]:
        marks = [_along_legs(*each, marks[0], legs[0]) for each in zip(marks, legs, strict=True)]
    mirrored = [is_mirrored(_whole(own)) for own in marks]
    if may_flip and True in mirrored and False not in mirrored:
        warn(
            "The depths rise away from the cameras, so y was made to run down the images, which "
            "keeps the world right-handed. Click the axes to choose otherwise."
        )
        return [_mapped(own, np.diag([1, -1])) for own in marks]
    return marks


def _along_legs(marks: ImageMarks, legs: Array, first: ImageMarks, first_legs: Array) -> ImageMarks:
    """Turn a camera's axes so that the plate's three large dots are where camera 1 has them."""
    fitting = [s for s in _SYMMETRIES if sorted((legs @ s).tolist()) == sorted(first_legs.tolist())]
    handedness = is_mirrored(_whole(first))
    options = [_mapped(marks, symmetry) for symmetry in fitting] or [marks]
    return max(options, key=lambda own: is_mirrored(_whole(own)) == handedness)


def _checked(planes: ImageMarks, target: Target, camera: int, pitch: Doubles) -> ImageMarks:
    """Mend a wrong origin in one image, and leave out an image at a wrong depth."""
    shifts = plane_shifts(list(planes.values()), pitch)
    if shifts is None:
        names = ", ".join(f"{image.name} at z = {image.depth:g}" for image in target.images[:8])
        raise TomoguiError(
            f"Camera {camera} ({target.source}): its images disagree, and too few agree to tell "
            f"which are wrong. Check the depth and the origin of each: {names}."
        )
    kept = {n: plane for n, plane in planes.items() if not shifts[n].any()}
    trusted = _whole(kept)
    for n in sorted(planes.keys() - kept.keys()):
        image, plane = target.images[n], planes[n]
        steps = sideways_steps(plane, trusted, pitch)
        if steps is not None:
            kept[n] = replace(plane, points=plane.points + np.append(steps * pitch, 0))
            warn(
                f"Camera {camera}: the origin of {image.name} was off by {abs(steps[0]):g} dots "
                f"along x and {abs(steps[1]):g} along y, and was moved to fit the other images."
            )
            continue
        hint = "Check its depth, its origin and its axes."
        if (np.abs(shifts[n, :2]) < 0.3 * pitch).all():
            depth = round((image.depth or 0) + shifts[n, 2], 1)
            hint = f"It is given z = {image.depth:g} mm, and would fit at about {depth:g}."
        warn(f"Camera {camera}: the dots of {image.name} were rejected. {hint}")
    return dict(sorted(kept.items()))


def _two_levels(targets: dict[int, Target], settings: CalibrationSettings) -> list[ImageMarks]:
    """Take camera 1's face for the front, at z = 0, with x to its right and y upwards."""
    scale = np.array([settings.pitch, settings.pitch, settings.step], float)
    first = _steps(_found(next(iter(targets.values())).images[0]))
    upright = max(_SYMMETRIES, key=lambda each: np.trace(each.T @ first * (1, -1)))
    marks = []
    for number, target in targets.items():
        planes = {}
        for n, image in enumerate(target.images):
            found = _found(image)
            points = found.points * scale
            if np.linalg.det(_steps(found)) * np.linalg.det(first) < 0:
                if settings.thickness is None:
                    raise TomoguiError(
                        f"thickness: camera {number} sees the other face of the plate, or sees it "
                        "in a mirror. Give the plate's thickness, from ridge to ridge.",
                        "thickness",
                    )
                points[:, 2] = -settings.thickness - points[:, 2]
            points[:, 2] += image.known_depth() if len(target.images) > 1 else image.depth or 0
            planes[n] = Marks(found.pixels, points)
        marks.append(_mapped(planes, upright))
    lone = {t.images[0].depth or 0 for t in targets.values() if len(t.images) == 1}
    if len(lone) > 1:
        warn(f"The cameras' images put the plate at different depths: {sorted(lone)} mm.")
    return marks


def _steps(marks: Marks) -> Doubles:
    """Return the mean pixel steps for x and for y, as rows."""
    design = np.column_stack([marks.points, np.ones(len(marks))])
    return np.asarray(np.linalg.lstsq(design, marks.pixels, rcond=None)[0][:2], float)


def _waved(targets: Sequence[Target], settings: CalibrationSettings) -> Job[list[ImageMarks]]:
    instants, pitch = _instants(targets), settings.pitch or 1
    found = (image.found for target in targets for image in target.images)
    numbering = usual_numbering([each for each in found if isinstance(each, CharucoMarks)])

    def view_of(target: Target, marks: Marks | None) -> Marks | None:
        if isinstance(marks, CharucoMarks):
            # The adjustment knows no mirror, so it is given the image that there would be without.
            pixels = marks.pixels
            if marks.is_mirrored and target.size:
                pixels = (target.size[0] - 1, 0) + pixels * (-1, 1)
            marks = renumbered(replace(marks, pixels=pixels), numbering)
        return marks and Marks(marks.pixels, marks.points * pitch)

    views = [
        {
            instant: view
            for instant, image in zip(own, target.images, strict=True)
            if (view := view_of(target, image.found))
        }
        for own, target in zip(instants, targets, strict=True)
    ]
    corners = settings.checkerboard
    turns = 1 if corners is None else 4 if corners[0] == corners[1] else 2
    placed = yield from place_boards(views, [target.size or (1, 1) for target in targets], turns)
    names = {
        instant: target.images[own.index(instant)].name
        for target, own, seen, kept in reversed(
            [*zip(targets, instants, views, placed, strict=True)]
        )
        for instant in seen.keys() - kept.keys()
    }
    if names:
        warn(
            f"The cameras disagree on where the board was in {', '.join(sorted(names.values()))}, "
            "so those images were left out in all. The board may have moved between exposures."
        )
    return [
        {
            n: Marks(target.images[n].pixels, kept[instant].points)
            for n, instant in enumerate(own)
            if instant in kept
        }
        for target, own, kept in zip(targets, instants, placed, strict=True)
    ]


def _instants(targets: Sequence[Target]) -> list[list[int]]:
    """Pair the cameras' images by the number that counts in their names, or else by their order."""
    counters = [_counter([image.name for image in target.images]) for target in targets]
    counts = [len(target.images) for target in targets]
    numbers = sorted({number for own in counters for number in own})
    if all(counters) and len(numbers) < 1.5 * max(counts):
        return [[numbers.index(number) for number in own] for own in counters]
    if len(set(counts)) > 1:
        raise TomoguiError(
            f"The cameras have {', '.join(map(str, counts))} images of the board. Give each the "
            "same instants, or number the files by their instant."
        )
    return [list(range(count)) for count in counts]


def _counter(names: Sequence[str]) -> list[int]:
    """Return the last number in the names that tells them all apart, if there is one."""
    numbers = [[int(digits) for digits in re.findall(r"\d+", name)][::-1] for name in names]
    columns = zip(*numbers, strict=False)
    return next((list(column) for column in columns if len(set(column)) == len(names)), [])
