"""From targets to cameras, and their files."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from tomogui.cameras.base import Camera
from tomogui.cameras.field_of_view import rounded_grid, seen_part, suggest_voxel
from tomogui.cameras.fitting.depth_scale import depth_factor
from tomogui.cameras.fitting.fit import CameraFit, Model, fit_camera, usual_box
from tomogui.cameras.fitting.marks import Marks
from tomogui.cameras.fitting.projective import is_mirrored
from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError
from tomogui.core.grid import Grid
from tomogui.core.jobs import Job, finish, relayed
from tomogui.core.limits import MAX_CAMERAS
from tomogui.core.overlap import overlapped
from tomogui.formats.calibration import save_camera
from tomogui.formats.marks import read_anchors, write_marks
from tomogui.formats.tables import write_table
from tomogui.workflows.calibration.settings import CalibrationSettings as CalibrationSettings
from tomogui.workflows.calibration.targets import Clicks, Crop, Target, TargetImage, open_targets
from tomogui.workflows.calibration.world import warn, world_marks

T = TypeVar("T")
File = str | PathLike[str]

SUMMARY_COLUMNS = ("Camera", "Model", "Marks", "Rejected", "RMS (px)", "Largest (px)")
_POOR_RMS = 1.0


@dataclass(frozen=True)
class Hints:
    """What the user says of the images, beside the settings; see `calibrate`."""

    depths: Sequence[float] | None = None
    clicks: Mapping[str, Clicks] | None = None
    crops: Sequence[Crop] | None = None
    anchors: Sequence[File] | None = None
    box: ArrayLike | None = None


@dataclass(frozen=True)
class Calibration:
    """A fit for each camera."""

    fits: list[CameraFit]
    parts: list[dict[int, slice]] = field(default_factory=list, repr=False)
    """For each camera, where the marks of each image that was used are among its own."""

    @property
    def cameras(self) -> list[Camera]:
        """The fitted cameras."""
        return [fit.camera for fit in self.fits]

    @property
    def rms(self) -> list[float]:
        """Each camera's root mean square reprojection error, in pixels."""
        return [fit.rms for fit in self.fits]

    def summary(self) -> list[tuple[int, str, int, int, float, float]]:
        """Return a row of `SUMMARY_COLUMNS` for each camera."""
        return [
            (n, f.model, len(f.marks), int((~f.used).sum()), f.rms, float(f.errors[f.used].max()))
            for n, f in enumerate(self.fits, 1)
        ]

    def suggest_grid(self) -> Grid | None:
        """Return the box of the marks that all cameras see, if they have one in common."""
        points = np.vstack([fit.marks.points[fit.used] for fit in self.fits])
        low, high = seen_part(self.cameras, points.min(axis=0), points.max(axis=0))
        try:
            return rounded_grid(low, high, suggest_voxel(self.cameras, (low + high) / 2))
        except TomoguiError:
            return None

    def save(self, folder: str | PathLike[str], overwrite: bool = False) -> list[Path]:
        """Write cam1.toml, …, each camera's marks, and the residuals; return the cameras' paths."""
        folder = Path(folder)
        if not overwrite:
            check_free(folder)
        paths = [folder / f"cam{number}.toml" for number in range(1, len(self.fits) + 1)]
        header = ["camera", "x", "y", "X", "Y", "Z", "dx", "dy", "used"]
        write_table(folder / "residuals.csv", header, self._residual_rows())
        for path, fit in zip(paths, self.fits, strict=True):
            write_marks(path.with_name(f"{path.stem}_marks.csv"), fit.marks)
        for path, fit in zip(paths, self.fits, strict=True):
            save_camera(fit.camera, path)
        return paths

    def _residual_rows(self) -> Iterator[list[float]]:
        for number, fit in enumerate(self.fits, 1):
            table = np.hstack([fit.marks.pixels, fit.marks.points, fit.residuals]).round(6)
            for values, used in zip(table.tolist(), fit.used, strict=True):
                yield [number, *values, int(used)]


def holds_calibration(folder: Path) -> bool:
    """Tell whether saving here would replace a camera."""
    return any(folder.glob("cam[0-9]*.toml"))


def check_free(folder: Path) -> None:
    """Refuse a folder that holds a calibration."""
    if holds_calibration(folder):
        raise TomoguiError(
            f"{folder}: already holds a calibration. Choose another folder, or --overwrite.", "out"
        )


def calibrate(
    sources: Sequence[File] | File,
    *,
    pitch: float | None = None,
    depths: Sequence[float] | None = None,
    model: Model = "auto",
    clicks: Mapping[str, Clicks] | None = None,
    crops: Sequence[Crop] | None = None,
    pitch_y: float | None = None,
    outlier_limit: float | None = None,
    step: float | None = None,
    thickness: float | None = None,
    points: File | None = None,
    anchors: Sequence[File] | None = None,
    checkerboard: tuple[int, int] | None = None,
    charuco: tuple[int, int] | None = None,
    box: ArrayLike | None = None,
) -> Calibration:
    """Fit cameras to images of a target, or to lists of marks.

    The target is a flat plate of dots at several depths, unless `step`, `points`, `checkerboard`
    or `charuco` is given.

    Parameters
    ----------
    sources
        For each camera: an image, a folder or pattern of images, or a list of marks.
    pitch
        The distance between neighbouring dots of one level, or the side of a square, in mm.
    depths
        The plate's z in each image, in mm, unless the names say it.
    model
        ``"pinhole"``, ``"polynomial"``, or ``"auto"`` for the one that the marks support.
    clicks
        By the end of an image's path: the (column, row) of the origin, and optionally of its
        neighbours along +x and +y.
    crops
        For each source: left, top, width and height, in pixels.
    pitch_y
        A flat plate's pitch along y, in mm, where it differs.
    outlier_limit
        Marks with a larger reprojection error, in pixels, are rejected.
    step
        The distance between the levels of a two-level plate, in mm.
    thickness
        Of a two-level plate that is seen from both sides, from ridge to ridge, in mm.
    points
        A file of any target's points: ``X Y Z`` or ``id X Y Z``, in mm.
    anchors
        With `points`, a file for each camera of six or more rough marks ``x y X Y Z``.
    checkerboard
        The inner corners of a waved checkerboard, across and down.
    charuco
        The squares of a waved ChArUco board, across and down.
    box
        ``[(x0, x1), (y0, y1), (z0, z1)]`` in mm: where ``"auto"`` judges a polynomial.

    Returns
    -------
    Calibration
        Its `cameras`, their `rms` in pixels, and `save(folder)`.

    Raises
    ------
    TomoguiError
        If a target is not found, or no camera fits its marks within 2 px RMS.

    Examples
    --------
    >>> points = np.mgrid[-5:6:5, -5:6:5, -5:6:5].reshape(3, -1).T
    >>> pixels = [500, 400] + [2000, -2000] * points[:, :2] / (100 - points[:, 2:])
    >>> np.savetxt("marks.txt", np.hstack([pixels, points]), header="x y X Y Z")
    >>> calibration = tomogui.calibrate("marks.txt")
    >>> calibration.cameras[0].project([1, 2, 0]).round(2).tolist()
    [520.0, 360.0]
    """
    values = {"pitch": pitch, "model": model, "pitch_y": pitch_y, "outlier_limit": outlier_limit}
    plates = {"step": step, "thickness": thickness, "points": points and Path(points)}
    settings = CalibrationSettings.parse(
        values | plates | {"checkerboard": checkerboard, "charuco": charuco}
    )
    hints = Hints(depths, clicks, crops, anchors and _listed(anchors), box)
    return finish(calibrating(_listed(sources), settings, hints))


def _listed(files: Sequence[File] | File) -> list[str]:
    return [str(file) for file in ([files] if isinstance(files, str | PathLike) else files)]


def calibrating(
    sources: Sequence[str], settings: CalibrationSettings, hints: Hints
) -> Job[Calibration]:
    """The job of `calibrate`."""
    box, pattern = _corners_of(hints.box), settings.pattern
    targets = _opened(sources, hints, pattern.is_one_image_enough)
    if bool(hints.anchors) != bool(settings.points):
        raise TomoguiError("Give points and anchors together: a file of anchors for each camera.")
    if (pattern.is_board or pattern.points) and (hints.clicks or hints.depths):
        raise TomoguiError("Clicks and depths belong to a plate of dots. Leave them out.")
    _check_targets(targets, settings)
    clicks = hints.clicks or {}
    for name in clicks:
        if not any(_is_named(image, name) for target in targets for image in target.images):
            message = f"click: no target image is named '{name}'. Give the end of its path."
            raise TomoguiError(message, "click")

    def searched(image: TargetImage) -> Job[TargetImage]:
        own = next((own for name, own in clicks.items() if _is_named(image, name)), ())
        image = yield from image.searched(pattern, own)
        if image.problem and not pattern.is_board:
            raise TomoguiError(f"{image.path.with_name(image.name)}: {image.problem}")
        return image

    return (yield from fitting((yield from for_each_image(targets, searched)), settings, box))


def _opened(sources: Sequence[str], hints: Hints, is_one_enough: bool) -> list[Target]:
    _check_count("crop", hints.crops, len(sources))
    targets: list[Target] = []
    for number, source in enumerate(sources):
        targets += open_targets(source, hints.crops[number] if hints.crops else None)
    if hints.depths is not None:
        targets = [target.at_depths(hints.depths) for target in targets]
    elif is_one_enough and len(targets) == 1:
        targets = targets[0].split()
    _check_count("anchors", hints.anchors, len(targets))
    for number, file in enumerate(hints.anchors or ()):
        anchors = read_anchors(Path(file))
        images = tuple(replace(image, anchors=anchors) for image in targets[number].images)
        targets[number] = replace(targets[number], images=images)
    return targets


def _check_count(name: str, given: Sequence[object] | None, cameras: int) -> None:
    if given and len(given) != cameras:
        message = f"{name}: {len(given)} are given for {cameras} sources. Give one for each."
        raise TomoguiError(message, name)


def _corners_of(box: ArrayLike | None) -> Doubles | None:
    if box is None:
        return None
    with suppress(TypeError, ValueError):
        corners = np.array(box, float).reshape(3, 2).T
        if np.isfinite(corners).all() and (corners[0] < corners[1]).all():
            return corners
    raise TomoguiError("box: give the low and the high end of x, then of y, then of z.", "box")


def fitting(
    targets: Sequence[Target], settings: CalibrationSettings, box: Doubles | None = None
) -> Job[Calibration]:
    """Fit every camera, or raise an error that names the first that fails.

    `box` is [low, high] in mm; by default, that of all cameras' marks.
    """
    _check_targets(targets, settings)
    by_image = yield from world_marks(targets, settings)
    marks = [Marks.joined(list(own.values())) for own in by_image]
    box = usual_box(Marks.joined(marks).points) if box is None else box
    fits, parts = [], []
    for number, (target, own) in enumerate(zip(targets, by_image, strict=True)):
        try:
            job = fit_camera(
                marks[number], settings.model, target.size, settings.outlier_limit, box
            )
            fits.append((yield from _counted(job, number, len(targets))))
        except TomoguiError as error:
            raise TomoguiError(f"Camera {number + 1} ({target.source}): {error}") from None
        ends = np.cumsum([len(each) for each in own.values()]).tolist()
        parts.append({n: slice(end - len(own[n]), end) for n, end in zip(own, ends, strict=True)})
        for doubt in _doubts(fits[-1], target, parts[-1]):
            warn(f"Camera {number + 1}: {doubt}")
    _check_handedness(fits)
    if not settings.pattern.is_board and (factor := depth_factor(fits)):
        warn(_scales_in_words(factor))
    return Calibration(fits, parts)


def for_each_image(
    targets: Sequence[Target], work: Callable[[TargetImage], Job[TargetImage]]
) -> Job[list[Target]]:
    """Replace every image by what `work` makes of it."""
    images = [image for target in targets for image in target.images]
    jobs = (_counted(work(image), done, len(images)) for done, image in enumerate(images))
    changed = iter((yield from overlapped(jobs)))
    return [replace(own, images=tuple(next(changed) for _ in own.images)) for own in targets]


def _counted(job: Job[T], done: int, total: int) -> Job[T]:
    """Show a job's steps as part `done` of `total`."""
    return relayed(job, lambda step: replace(step, done=done, total=total))


def _is_named(image: TargetImage, name: str) -> bool:
    return (
        image.path.with_name(image.name)
        .as_posix()
        .endswith("/" + name.replace("\\", "/").lstrip("/"))
    )


def _check_targets(targets: Sequence[Target], settings: CalibrationSettings) -> None:
    if not 1 <= len(targets) <= MAX_CAMERAS:
        raise TomoguiError(
            f"{len(targets)} cameras are given, and 1 to {MAX_CAMERAS} can be calibrated. Give "
            "each camera as one folder, or as one pattern in quotes."
        )
    if not (settings.pitch or settings.points) and any(target.images for target in targets):
        what = "side of a square" if settings.pattern.is_board else "distance between the dots"
        raise TomoguiError(f"pitch: give the {what}, in mm.", "pitch")


def _check_handedness(fits: Sequence[CameraFit]) -> None:
    mirrored = [is_mirrored(fit.marks[fit.used]) for fit in fits]
    numbers = ", ".join(str(n) for n, each in enumerate(mirrored, 1) if each)
    if numbers and False in mirrored:
        warn(
            f"Camera {numbers} sees the target from behind or in a mirror, and the others do not. "
            "Unless there is a mirror, its axes are left-handed: click them, or correct its marks."
        )
    elif numbers:
        warn(
            "The marks make a left-handed world, in which the flow would be mirrored and its "
            "vorticity reversed. Unless the cameras look through a mirror, reverse Z, or check "
            "that pixels are column, then row, from the top left. With X to the right and Y up, "
            "Z must rise towards the camera for the world to be right-handed."
        )


def _scales_in_words(factor: float) -> str:
    return (
        "The pitch and the depths disagree: the cameras fit only with skewed or oblong pixels. "
        f"Either the marks are about {1 / factor:.2f} times as far apart as given, as on a plate "
        f"that was scaled in printing, or their depths are {factor:.2f} times those given. Lengths "
        "and velocities are then off by as much, so measure both. Only a slanted window into a "
        "liquid does the same without harm."
    )


def _doubts(fit: CameraFit, target: Target, parts: Mapping[int, slice]) -> Iterator[str]:
    for number, part in parts.items() if target.images else ():
        if fit.used[part].mean() < 0.5:
            name = target.images[number].name
            yield f"most dots of {name} were rejected. Check its depth and its origin."
    if fit.rms > _POOR_RMS:
        yield (
            f"the reprojection error is {fit.rms:.2g} px RMS. Look at the residuals, and run "
            "volume self-calibration before reconstructing."
        )
    if fit.model == "polynomial" and len(np.unique(fit.marks.points[fit.used, 2])) == 2:
        yield "two depths make the polynomial linear in z. Add a third, or choose the pinhole."
