"""The corners of a ChArUco board, whichever way it was printed and is seen.

OpenCV reads the markers. Their dictionary, the first one's number and the colour of the first
square are found by trying which puts most of them where they are seen.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from tomogui.cameras.fitting.marks import Marks
from tomogui.cameras.fitting.projective import homography, mapped
from tomogui.cameras.target.blobs import counts_of
from tomogui.cameras.target.boards import centred_corners, eight_bits
from tomogui.core.arrays import Array, Doubles
from tomogui.core.opencv import load_opencv

# The smaller dictionaries of each family are the first markers of the largest.
_FAMILIES = (
    *("4X4_1000", "5X5_1000", "6X6_1000", "7X7_1000", "ARUCO_ORIGINAL", "ARUCO_MIP_36h12"),
    *("APRILTAG_36h11", "APRILTAG_36h10", "APRILTAG_25h9", "APRILTAG_16h5"),
)
_FEWEST_MARKERS = 6
_UPWARDS = np.array([1, -1])  # A board's rows run down, and the world's y runs up.


class Numbering(NamedTuple):
    """How the markers lie on a board. The usual one sorts first."""

    first_marker: int
    starts_with_marker: bool
    """As boards of OpenCV before 4.6 do, if they have an even number of rows."""

    def centres(self, squares: tuple[int, int]) -> Doubles:
        """Return the middle of each marker's square, from the board's top left."""
        row, column = np.indices(squares[::-1]).reshape(2, -1)
        has_marker = (row + column) % 2 != self.starts_with_marker
        return np.asarray(np.column_stack([column, row])[has_marker] + 0.5)


@dataclass(frozen=True, eq=False)
class CharucoMarks(Marks):
    """Corners, with points in squares from the board's middle."""

    shifts: Mapping[Numbering, Doubles]
    """The numberings that fit alike, as on a part of a board, and what each adds to the points."""
    is_mirrored: bool


class _Placement(NamedTuple):
    markers: int
    pixels: Doubles
    places: Doubles
    """Of the corners next to markers, in squares from the top left."""
    margin: float
    """Between a marker and the edge of its square."""


def find_charuco(image: Array, squares: tuple[int, int]) -> CharucoMarks | None:
    """Return the corners in view, or None."""
    counts = counts_of(image)
    for outlines, ids, is_mirrored in _readings(eight_bits(counts), squares[0] * squares[1] // 2):
        if not (placements := _best_placements(outlines, ids, squares)):
            continue
        _, pixels, places, margin = next(iter(placements.values()))
        inner = ((places > 0) & (places < squares)).all(axis=1)
        points = (places[inner] - np.array(squares) / 2) * _UPWARDS
        if marks := centred_corners(counts, pixels[inner], points, margin):
            shifts = {
                numbering: np.append((each.places[0] - places[0]) * _UPWARDS, 0)
                for numbering, each in placements.items()
            }
            return CharucoMarks(marks.pixels, marks.points, shifts, is_mirrored)
    return None


def usual_numbering(views: Sequence[CharucoMarks]) -> Numbering | None:
    """Return the numbering that fits most views of one board."""
    votes = Counter(numbering for view in views for numbering in view.shifts)
    return max(sorted(votes), key=votes.__getitem__, default=None)


def renumbered(view: CharucoMarks, numbering: Numbering | None) -> CharucoMarks | None:
    """Return a view's corners by a numbering, or None if that does not fit it."""
    if numbering is None or numbering not in view.shifts:
        return None
    return replace(view, points=view.points + view.shifts[numbering])


def _readings(grey: Array, needed: int) -> Iterator[tuple[Doubles, Array, bool]]:
    """Yield the markers' outlines and numbers by each dictionary, and whether through a mirror."""
    aruco = load_opencv("Finding a board").aruco
    for is_mirrored, is_inverted, family in product((False, True), (False, True), _FAMILIES):
        dictionary = aruco.getPredefinedDictionary(getattr(aruco, f"DICT_{family}"))
        if needed > len(dictionary.bytesList):
            continue
        shown = np.ascontiguousarray(grey[:, ::-1]) if is_mirrored else grey
        found, ids, _ = aruco.ArucoDetector(dictionary).detectMarkers(
            ~shown if is_inverted else shown
        )
        if len(found) >= _FEWEST_MARKERS:
            outlines = np.reshape(found, (-1, 4, 2)).astype(float)
            if is_mirrored:
                outlines[..., 0] = grey.shape[1] - 1 - outlines[..., 0]
            yield outlines, ids.ravel(), is_mirrored


def _best_placements(
    outlines: Doubles, ids: Array, squares: tuple[int, int]
) -> dict[Numbering, _Placement]:
    """Return the numberings that put most markers in their places."""
    middle, found = int(np.median(ids)), {}
    firsts = range(max(middle - squares[0] * squares[1] // 2, 0), middle + 1)
    for numbering in map(Numbering._make, product(firsts, (False, True))):
        centres, index = numbering.centres(squares), ids - numbering.first_marker
        known = (index >= 0) & (index < len(centres))
        with suppress(np.linalg.LinAlgError):
            if 2 * known.sum() > len(ids) and (
                placement := _placement(outlines[known], centres[index[known]])
            ):
                found[numbering] = placement
    most = max((each.markers for each in found.values()), default=0)
    return {numbering: each for numbering, each in found.items() if each.markers == most}


def _placement(outlines: Doubles, centres: Doubles) -> _Placement | None:
    """Return the corners next to the markers, if those lie as `centres` do."""
    seen = outlines.mean(axis=1)
    for _ in range(2):
        if len(centres) < _FEWEST_MARKERS or np.linalg.matrix_rank(centres - centres[0]) < 2:
            return None
        to_board = homography(seen, centres)
        errors = np.linalg.norm(mapped(to_board, seen) - centres, axis=1)
        kept = errors < max(0.1, 3 * np.median(errors))
        outlines, centres, seen = outlines[kept], centres[kept], seen[kept]
    arms = mapped(to_board, outlines) - mapped(to_board, seen)[:, None]
    # Another layout may fit the markers' centres, but would have them mirrored or turned.
    if not (np.median(errors) < 0.08 and (np.median(arms[:, 0], axis=0) < 0).all()):
        return None
    around = centres[:, None] + [(-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)]
    places, owner = np.unique(around.reshape(-1, 2).round(), axis=0, return_index=True)
    to_image = np.linalg.inv(to_board).astype(float)
    # The lens bends the board, so each corner is shifted as its own marker is.
    pixels = mapped(to_image, places) + (seen - mapped(to_image, centres))[owner // 4]
    return _Placement(len(centres), pixels, places, 0.5 - float(np.median(np.abs(arms))))
