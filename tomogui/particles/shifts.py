"""How far each camera's image has shifted in one frame, before any particle is known.

Bright peaks of a second camera crowd at one distance from the epipolar lines of the first. The
pairs at that distance give points in space, and around their images in every other camera the
light adds up to one peak: the disparity map of Wieneke, Exp. Fluids 45 (2008) 549. This is done
in the middle of the box; the fit then follows what the cameras have turned.
"""

from itertools import combinations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tomogui.core.arrays import Array, Doubles, Floats
from tomogui.core.jit import kernel
from tomogui.core.robust import robust_sigma
from tomogui.particles.fit import ParticleFit
from tomogui.particles.rays import list_peaks
from tomogui.particles.residuals import BORDER
from tomogui.particles.seeds import rate_pixels
from tomogui.particles.tuning import TUNING
from tomogui.projection.lattice import Lattice

_REACH = 10  # pixels from an epipolar line; twice that from a point's image
_BAND = 1.0  # pixels to each side of the commonest distance
_PEAKS, _RAYS = 1200, 400
_LEVEL = 0.35  # typical spots
_SIGNIFICANCE = 6.0  # standard deviations


def find_shifts(fit: ParticleFit, density: float) -> Doubles:
    """Return `[camera, column or row]`: the least shifts that make the cameras agree.

    They are zero where the images do not tell. `density` is in particles per pixel.
    """
    lattice, jacobians = fit.imaging.lattice, fit.imaging.jacobians
    shifts = np.zeros((len(jacobians), 2))
    heights = rate_pixels(fit, _LEVEL, lenient=False)[0]
    sights = np.cross(jacobians[:, 0], jacobians[:, 1])
    sights /= np.linalg.norm(sights, axis=1, keepdims=True) + 1e-30

    def unsuitability(pair: tuple[int, int]) -> float:
        return abs(float(np.linalg.norm(np.cross(*sights[list(pair)]))) - 0.55)

    first, second = min(combinations(range(len(sights)), 2), key=unsuitability)
    centre = (np.array(lattice.grid.size) - 1) / 2
    middle = lattice.project(centre[None])[0, first]
    half = np.clip(np.sqrt(_PEAKS / max(density, 1e-9)) / 2, 50, 500)
    pixels = _peaks(heights[first], middle - half, middle + half)[:_RAYS]
    ends = _ray_ends(lattice, first, pixels, jacobians[first], sights[first])
    if len(ends) < 20:
        return shifts
    lines = lattice.project(ends.reshape(-1, 3))[:, second].reshape(-1, 2, 2)
    low, high = lines.min(axis=(0, 1)) - _REACH, lines.max(axis=(0, 1)) + _REACH
    most = int(1.5 * _RAYS * np.prod(high - low) / (np.prod(np.ptp(pixels, axis=0)) + 1)) + 1
    peaks = _peaks(heights[second], low, high)[: min(most, 5 * _RAYS)]
    paired = _paired(lattice, second, ends, lines, peaks)
    if paired is None:
        return shifts
    points, shifts[second] = paired
    expected = lattice.project(points)
    for camera in set(range(len(sights))) - {first, second}:
        offset = _clear_peak(_patch_sums(heights[camera], expected[:, camera], 2 * _REACH))
        if offset is None:
            return 0 * shifts
        shifts[camera] = offset
    # A move of the whole volume cannot be told from the images, so none is made.
    slopes = jacobians.reshape(-1, 3)
    shifts -= (slopes @ np.linalg.lstsq(slopes, shifts.ravel())[0]).reshape(-1, 2)
    return np.asarray(shifts * (np.abs(shifts).max() > TUNING.shake))


def match(
    fit: ParticleFit, camera: int, pixels: Array, reach: int = _REACH
) -> tuple[Doubles, float]:
    """Return how far an image is off the (N, 2) places of expected spots, and their light there.

    Both are zero if no shift within `reach` stands out.
    """
    optics, height = fit.optics, fit.images.heights[camera]
    sums = _patch_sums(fit.images.light[camera], pixels.astype(np.float32), reach, height)
    # Matched to the spot, whose peak need not be its centre: it may have two.
    spot = optics.spot_at(camera, (optics.grid.low + optics.grid.high) / 2)
    windows = sliding_window_view(np.pad(sums, len(spot) // 2), spot.shape)
    matched = np.einsum("ijkl,kl->ij", windows, spot.astype(np.float32))
    found = _clear_peak(matched)
    return (np.zeros(2), 0.0) if found is None else (found, matched.max() / height / len(pixels))


def _patch_sums(image: Floats, pixels: Floats, reach: int, cap: float = 1.0) -> Floats:
    """Return the sum of a bordered image's patches around (N, 2) pixels, less its median."""
    sums = np.zeros((2 * reach + 1, 2 * reach + 1), np.float32)
    _sum_patches(image, np.ascontiguousarray(pixels + np.float32(BORDER)), float(cap), sums)
    return sums - np.median(sums)


def _clear_peak(sums: Floats) -> Doubles | None:
    """Return the column and row, from the middle, at which a square is clearly brightest."""
    reach = len(sums) // 2
    row, column = np.array(np.unravel_index(sums[1:-1, 1:-1].argmax(), (2 * reach - 1,) * 2)) + 1
    if not sums[row, column] > _SIGNIFICANCE * robust_sigma(sums):
        return None
    around = np.ascontiguousarray(sums[row - 1 : row + 2, column - 1 : column + 2], np.float32)
    peaks = list_peaks(around, np.ones((3, 3), bool))
    return np.asarray(peaks[0] + np.array([column, row]) - 1 - reach) if len(peaks) else None


def _peaks(heights: Floats, low: Array, high: Array) -> Doubles:
    """Return the (column, row) of a bordered image's peaks in a rectangle, brightest first."""
    (left, top), (right, bottom) = np.clip([low, high], 0, 1e6).astype(int) + BORDER
    part = np.ascontiguousarray(heights[top:bottom, left:right])
    peaks = list_peaks(part, part > 1.5 * _LEVEL)
    columns, rows = np.rint(peaks).astype(int).T
    order = np.argsort(-part[rows, columns], kind="stable")
    return np.asarray(peaks[order] + np.array([left, top]) - BORDER)


def _ray_ends(
    lattice: Lattice, camera: int, pixels: Doubles, jacobian: Doubles, sight: Doubles
) -> Doubles:
    """Return `[ray, end, axis]`: where the pixels' lines of sight enter and leave the lattice."""
    inverse = np.linalg.pinv(jacobian).T

    def onto_rays(points: Doubles) -> Doubles:
        for _ in range(3):
            points = points + (pixels - lattice.project(points)[:, camera]) @ inverse
        return points

    middles = onto_rays(np.tile((lattice.start + lattice.stop) / 2, (len(pixels), 1)))
    faces = (np.array([lattice.start, lattice.stop])[:, None] - middles) / (sight + 1e-9)
    near, far = faces.min(axis=0).max(axis=1), faces.max(axis=0).min(axis=1)
    ends = np.stack([onto_rays(middles + t[:, None] * sight) for t in (near, far)], axis=1)
    return np.asarray(ends[(far > near) & np.isfinite(ends).all(axis=(1, 2))])


def _paired(
    lattice: Lattice, camera: int, ends: Doubles, lines: Floats, peaks: Doubles
) -> tuple[Doubles, Doubles] | None:
    """Return the points of the peaks at the commonest distance from the lines, and that offset."""
    along = lines[:, 1] - lines[:, 0]
    lengths = np.linalg.norm(along, axis=1) + np.float32(1e-6)
    along /= lengths[:, None]
    normals, own = along[:, ::-1] * np.array([-1, 1], np.float32), peaks.T.astype(np.float32)
    distances = normals @ own - (normals * lines[:, 0]).sum(axis=1, keepdims=True)
    ray, peak = np.nonzero(np.abs(distances) < _REACH)
    shares = ((peaks[peak] - lines[ray, 0]) * along[ray]).sum(axis=1) / lengths[ray]
    on_line = (shares > 0) & (shares < 1)
    ray, peak, shares = ray[on_line], peak[on_line], shares[on_line]
    distances = distances[ray, peak]
    counts = np.histogram(distances, 8 * _REACH, (-_REACH, _REACH))[0]
    counts = np.convolve(counts, np.ones(5), "valid")
    if counts.max() - np.median(counts) < 0.8 * _SIGNIFICANCE * np.sqrt(np.median(counts) + 2):
        return None
    commonest = (counts.argmax() + 2.5) / 4 - _REACH
    is_near = np.abs(distances - commonest) < _BAND
    ray, peak, shares = ray[is_near], peak[is_near], shares[is_near]
    spans = ends[ray, 1] - ends[ray, 0]
    points = ends[ray, 0] + shares[:, None] * spans
    # Perspective makes the place along a line's image differ from that along the line.
    left = ((peaks[peak] - lattice.project(points)[:, camera]) * along[ray]).sum(axis=1)
    points += (left / lengths[ray])[:, None] * spans
    return points, np.median(distances[is_near]) * normals[ray].mean(axis=0)


@kernel
def _sum_patches(image: Floats, pixels: Floats, cap: float, sums: Floats) -> None:
    """Add up the patches around the pixels, cut off at `cap`: a typical spot's height."""
    side = len(sums)
    for n in range(len(pixels)):
        left, top = pixels[n, 0] + 0.5 - side // 2, pixels[n, 1] + 0.5 - side // 2
        if 0 <= left < image.shape[1] - side and 0 <= top < image.shape[0] - side:
            for y in range(side):
                line, target = image[int(top) + y, int(left) :], sums[y]
                for x in range(side):
                    target[x] += min(line[x], np.float32(cap))
