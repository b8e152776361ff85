"""The corners of a checkerboard, which OpenCV finds roughly.

Each corner is then moved to the point about which its surroundings are most symmetric. Objective:
Σ (I(c + d) − I(c − d) − a ramp of light)² over offsets d. Update: Gauss–Newton steps in c.
"""

import numpy as np
from scipy import ndimage

from tomogui.cameras.fitting.marks import Marks
from tomogui.cameras.fitting.projective import homography, mapped
from tomogui.cameras.target.blobs import counts_of
from tomogui.core.arrays import Array, Doubles, Floats
from tomogui.core.opencv import load_opencv

_FEWEST_CORNERS = 8


def find_checkerboard(image: Array, corners: tuple[int, int]) -> Marks | None:
    """Return all inner corners, with points in squares from the board's middle, or None."""
    cv2, counts = load_opencv("Finding a board"), counts_of(image)
    grey = eight_bits(counts)
    if min(grey.shape) < 32:
        return None
    is_found, pixels = cv2.findChessboardCornersSB(grey, corners)
    if not is_found:
        flags = cv2.CALIB_CB_ADAPTIVE_THRESH | cv2.CALIB_CB_FAST_CHECK
        is_found, pixels = cv2.findChessboardCorners(grey, corners, flags=flags)
    if not is_found:
        return None
    places = np.indices(corners[::-1])[::-1].reshape(2, -1).T - (np.array(corners) - 1) / 2
    rough = pixels.reshape(-1, 2).astype(float)
    # The corners may be listed from any side. Turning y makes z point at the camera.
    steps = np.array([rough[1] - rough[0], rough[corners[0]] - rough[0]])
    return centred_corners(counts, rough, places * (1, -np.sign(np.linalg.det(steps))), 0.35)


def eight_bits(counts: Floats) -> Array:
    """Return an image as OpenCV's detectors want it."""
    low, high = np.quantile(counts[::3, ::3], [0.002, 0.998])
    return np.asarray(255 * np.clip((counts - low) / (high - low + 1e-20), 0, 1) ** 0.7, np.uint8)


def centred_corners(counts: Floats, rough: Doubles, places: Doubles, reach: float) -> Marks | None:
    """Centre corners on what lies within ±`reach` squares of them, and drop the doubtful ones."""
    if len(places) < _FEWEST_CORNERS:
        return None
    view = homography(places, rough)
    here = mapped(view, places)
    steps = np.stack([(mapped(view, places + 0.01 * way) - here) / 0.01 for way in np.eye(2)], 1)
    side = float(np.median(np.linalg.norm(steps, axis=2)))
    reach = min(max(0.85 * reach, 2.5 / side), 16 / side)
    half = np.mgrid[-1:1:16j, 1 / 15 : 1 : 8j].reshape(2, -1).T
    offsets = reach * half @ steps
    smooth = ndimage.gaussian_filter(counts, max(0.7, reach * side / 12))
    spline = ndimage.spline_filter(smooth, output=np.float32)

    def sides(centres: Doubles) -> Doubles:
        at = centres[:, None] + np.stack([offsets, -offsets])
        rows_first = np.moveaxis(at, -1, 0)[::-1]
        return np.asarray(ndimage.map_coordinates(spline, rows_first, float, prefilter=False))

    def asymmetry(centres: Doubles) -> Doubles:
        return np.asarray(np.subtract(*sides(centres)))

    pixels = rough
    for _ in range(6):
        residuals, level = asymmetry(pixels), sides(pixels).mean(axis=0)
        slopes = [(asymmetry(pixels + 0.05 * way) - residuals) / 0.05 for way in np.eye(2)]
        design = np.stack([*slopes, level * half[:, 0], level * half[:, 1]], axis=2)
        move = np.linalg.pinv(design) @ residuals[..., None]
        pixels = pixels - np.clip(move[:, :2, 0], -1.5, 1.5)
    misfit = (residuals - (design @ move)[..., 0]).std(axis=1) / (level.std(axis=1) + 1e-20)
    margin = np.abs(offsets).max(axis=1)
    kept = ((pixels > margin) & (pixels < np.array(counts.shape[::-1]) - 1 - margin)).all(axis=1)
    kept &= misfit < min(3 * np.median(misfit) + 0.02, 0.8)
    kept &= np.linalg.norm(pixels - rough, axis=1) < 0.15 * side
    if kept.sum() < _FEWEST_CORNERS or np.linalg.matrix_rank(places[kept] - places[kept][0]) < 2:
        return None
    return Marks(pixels, np.insert(places, 2, 0, axis=1) + 0.0)[kept]
