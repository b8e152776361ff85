"""Files that hold all cameras: calibrations of DaVis, DLTdv or anipose, and DaVis's images."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from tomogui.core.errors import TomoguiError
from tomogui.formats.calibration import camera_paths, located
from tomogui.formats.images import davis_set, image_files, open_recording


def is_rig_file(path: Path) -> bool:
    """Tell whether a path is a calibration of several cameras, or a DaVis project with one."""
    return len(camera_paths(path)) > 1


def rig_cameras(path: Path) -> list[dict[str, Any]]:
    """Return the experiment's camera tables; with images if a DaVis project has one recording."""
    tables: list[dict[str, Any]] = [{"calibration": str(each)} for each in camera_paths(path)]
    file = located(path)[0]
    if [part.lower() for part in file.parts[-3:-1]] != ["properties", "calibration"]:
        return tables
    folders = (each for each in file.parents[2].iterdir() if each.is_dir())
    patterns = (each if davis_set.manifest_of(each) else each / "*.im7" for each in folders)
    recordings = list(filter(image_files, patterns))
    if len(recordings) == 1:
        for table, pages in zip(tables, camera_pages(recordings[0], len(tables)), strict=False):
            table |= {"images": str(recordings[0]), "pages": pages}
    return tables


def camera_pages(images: Path, cameras: int) -> list[list[int]]:
    """Return each camera's pages, if these are DaVis's buffers of one or two frames of each."""
    with suppress(TomoguiError):
        for file in image_files(images)[:1]:
            recording = open_recording(file)
            held = recording.count if file.suffix.lower() == ".im7" else len(recording.buffer_sizes)
            if held in (cameras, 2 * cameras):
                own = held // cameras
                return [list(range(start, start + own)) for start in range(0, held, own)]
    return []
