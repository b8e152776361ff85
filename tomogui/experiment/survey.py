"""What can be told of an experiment before it is reconstructed."""

from collections.abc import Sequence
from pathlib import Path

from tomogui.cameras.base import Camera
from tomogui.cameras.field_of_view import pose_at
from tomogui.cameras.geometry import coverage, pixel_size
from tomogui.cameras.reframed import ReframedCamera
from tomogui.core.durations import format_duration
from tomogui.core.errors import TomoguiError
from tomogui.core.grid import Grid
from tomogui.experiment.loading import Experiment
from tomogui.formats.atomic import atomic_path
from tomogui.formats.calibration.native import model_name
from tomogui.images.view import View

CAMERA_COLUMNS = ("Model", "Image (px)", "Distance (mm)", "Pixel (mm)", "Sees of the box")
VIEW_COLUMNS = ("Density (ppp)", "Noise (counts)", "Spot σ (px)", "Gain", "Saturated", "Masked")

_ENOUGH_SEEN = 0.9
_MODELS = {"openptv": "OpenPTV", "tsai": "MyPTV Tsai"}


def camera_row(camera: Camera, grid: Grid | None) -> list[str]:
    """Return the values of `CAMERA_COLUMNS`; the last three need a box."""
    own = camera.base if isinstance(camera, ReframedCamera) else camera
    model = _MODELS.get(model_name(own), model_name(own))
    model += ", wall" if getattr(own, "wall", None) else ""
    row = [model, "{} × {}".format(*camera.size) if camera.size else "–", "–", "–", "–"]
    if grid:
        centre = (grid.low + grid.high) / 2
        if pose := pose_at(camera, centre):
            row[2] = f"{pose.distance:.4g}" if pose.distance else "–"
            row[3] = f"{pixel_size(camera, centre):.3g}"
        row[4] = f"{coverage([camera], grid)[1]:.0%}" if camera.size else "–"
    return row


def view_row(view: View) -> list[str]:
    """Return the values of `VIEW_COLUMNS`."""
    return [
        f"{view.density:.3f}",
        f"{view.noise:.3g}",
        "{:.2f} × {:.2f}".format(*view.sigma) if view.brightness else "–",
        f"{view.gain:.2f}",
        f"{view.saturated.mean():.2%}",
        f"{view.masked.mean():.0%}",
    ]


def timing_text(experiment: Experiment) -> str:
    """Return what tells the frames' instants, and the time between them."""
    timing, dt = experiment.timing, experiment.settings.dt
    parts = ["evenly spaced" if timing.source == "order" else f"by the {timing.source}"]
    if timing.clock_interval:
        parts.append(f"{format_duration(timing.clock_interval)} apart")
    return ", ".join([*parts, f"dt = {format_duration(dt)}" if dt else "no dt is set"])


def box_warnings(cameras: Sequence[Camera | None], grid: Grid) -> list[str]:
    """Say which cameras miss the box, and whether the voxel is far from a pixel's size."""
    known = {number: each for number, each in enumerate(cameras, 1) if each and each.size}
    if not known:
        return []
    shares, common = coverage(list(known.values()), grid)
    seen = dict(zip(known, shares, strict=True))
    if blind := [str(number) for number, share in seen.items() if share == 0]:
        who = f"Cameras {', '.join(blind)} do" if len(blind) > 1 else f"Camera {blind[0]} does"
        return [f"{who} not see the box. Move the box, or check the calibration."]
    warnings = []
    if min(shares) < _ENOUGH_SEEN:
        worst = min(seen, key=lambda number: seen[number])
        warnings.append(
            f"Camera {worst} misses {1 - seen[worst]:.0%} of the box, and {common:.0%} of it is "
            "seen by all. Shrink the box to that part, unless the rest is empty."
        )
    widths = sorted(pixel_size(each, (grid.low + grid.high) / 2) for each in known.values())
    width = widths[len(widths) // 2]
    if grid.voxel > 2 * width or grid.voxel < 0.4 * width:
        warnings.append(f"A voxel covers {grid.voxel / width:.2g} pixels. Try {width:.2g} mm.")
    return warnings


def write_views(views: Sequence[View], folder: Path, frame: int) -> None:
    """Write the processed images as 32-bit TIFF files, replacing none."""
    import tifffile

    paths = [folder / f"processed_cam{n + 1}_{frame:06d}.tif" for n in range(len(views))]
    for path in filter(Path.exists, paths):
        raise TomoguiError(f"{path}: exists. Remove it, or choose another folder.", "out")
    for view, path in zip(views, paths, strict=True):
        with atomic_path(path) as temporary:
            tifffile.imwrite(temporary, view.light)
