"""OpenCV, which finds boards and codes films. It is slow to import, so that is put off."""

import os
from typing import Any

from tomogui.core.errors import TomoguiError


def load_opencv(what: str) -> Any:
    """Return the module `cv2`, silenced. `what` needs it, such as "Reading a film"."""
    os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")
    os.environ.setdefault("OPENCV_LOG_LEVEL", "SILENT")
    try:
        import cv2
    except ImportError:
        raise TomoguiError(
            f"{what} needs OpenCV, which this installation lacks. Install tomogui with pip."
        ) from None
    return cv2
