"""Two-level plates and waved boards, traced ray by ray without any of the product's code."""

from dataclasses import dataclass

import numpy as np
import tifffile
from scipy import ndimage
from scipy.spatial.transform import Rotation

PITCH, STEP, THICKNESS = 15.0, 3.0, 12.0


@dataclass(frozen=True)
class Lens:
    """A pinhole with radial distortion that looks at the origin from `yaw` and `rise` degrees."""

    yaw: float
    rise: float
    roll: float = 0.0
    size: int = 1024
    field: float = 180.0
    distance: float = 600.0
    k1: float = -0.2

    @property
    def rotation(self):
        turn = Rotation.from_euler("YXZ", [self.yaw, -self.rise, self.roll], degrees=True)
        return np.diag([1, -1, -1]) @ turn.as_matrix().T

    @property
    def position(self):
        return -self.distance * self.rotation[2]

    @property
    def focal(self):
        return self.size * self.distance / self.field

    def project(self, points):
        local = (points - self.position) @ self.rotation.T
        plane = local[:, :2] / local[:, 2:]
        plane *= 1 + self.k1 * (plane**2).sum(axis=1, keepdims=True)
        return self.focal * plane + self.size / 2

    def expose(self, shade, blur, noise, seed=0, samples=6):
        """Return the image of `shade(ray directions)`, with vignetting, blur and noise."""
        rng, total = np.random.default_rng(seed), 0
        rows, columns = np.indices((self.size,) * 2, np.float32) - self.size / 2
        for n in range(samples):  # The samples of a pixel lie on a Fibonacci lattice.
            x = (columns + (n + 0.5) / samples - 0.5) / self.focal
            y = (rows + ((n - (samples - 1) / 2) * 0.618034 + 0.5) % 1 - 0.5) / self.focal
            bend = self.k1 * (x * x + y * y)
            scale = 1 - bend + 3 * bend * bend
            total += shade(
                [a * x * scale + b * y * scale + c for a, b, c in self.rotation.T.tolist()]
            )
        light = np.exp(-((columns / self.size - 0.1) ** 2 + (rows / self.size) ** 2) * 2)
        image = ndimage.gaussian_filter(total / samples * light, blur)
        image += rng.normal(0, noise, image.shape)
        return np.clip(3000 * image + 200, 0, 4095).astype(np.uint16)


def two_level_image(lens, shadow=0.0, blur=1.0, noise=0.01, half=5, hollow=False, marks=True):
    """Ridges run along x, at z = 0 and −THICKNESS. `shadow` is the shaded share of a groove's dot.

    The square is at (½, 0) pitches and the triangle at (0, ½), on both faces.
    """
    x0, y0, z0 = lens.position.tolist()
    top, way = (0.0, -1) if z0 > 0 else (-THICKNESS, 1)
    radius = 0.115

    def shade(rays):
        def hit(z):
            return [(a + b * (z - z0) / rays[2]) / PITCH for a, b in ((x0, rays[0]), (y0, rays[1]))]

        (x, y), (deep_x, deep_y) = hit(top), hit(top + way * STEP)
        on_ridge = np.abs(y - np.rint(y)) < 0.25
        on_wall = ~on_ridge & (np.abs(deep_y - np.floor(y) - 0.5) > 0.25)
        is_edge = np.abs(np.abs(y - np.rint(y)) - 0.245) < 0.005
        x, y = np.where(on_ridge, x, deep_x), np.where(on_ridge, y, deep_y)
        u, v = ((each + 0.5 * on_ridge) % 1 - 0.5 for each in (x, y))
        ink = (u * u + v * v < radius**2) & (np.maximum(abs(x), abs(y)) < half + 0.2)
        square = np.maximum(abs(x - 0.5), abs(y)) / 0.1
        triangle = np.maximum(0.5 - y, 0.5 * (y - 0.5) + 0.866 * abs(x)) / 0.065
        for mark in (square, triangle) if marks else ():
            ink |= (mark < 1) & (mark > 0.6 * hollow - 1e-9)
        screws = np.hypot(abs(x) - half + 0.5, abs(y) - half + 1)
        letters = (abs(y + half - 1) < 0.1) & (abs(x - 1.5) < 0.25) & (x * 12 % 1 < 0.5)
        scratch = abs(y - 0.37 * x + 1.3) < 0.006
        value = (
            0.1 + 0.8 * (ink | letters) + 0.4 * (scratch | is_edge | (abs(screws - 0.16) < 0.02))
        )
        if shadow:
            dark = np.clip((v - radius * (1 - 2 * shadow)) / 0.03 + 0.5, 0, 1)
            value *= 1 - 0.8 * dark * ~on_ridge
        value = np.where(on_wall, 0.05, value)
        return np.where(np.maximum(abs(x), abs(y)) < half + 0.6, value, 0.6)

    return lens.expose(shade, blur, noise, seed=round(abs(lens.yaw)))


def board_poses(count, seed=0, tilt=25, reach=25):
    """Return (rotation, place) of a board that starts upright at the origin."""
    rng = np.random.default_rng(seed)
    turns = rng.uniform(-1, 1, (count, 3)) * (180, tilt, tilt)
    places = rng.uniform(-reach, reach, (count, 3))
    turns[0], places[0] = 0, 0
    return list(
        zip(Rotation.from_euler("zxy", turns, degrees=True).as_matrix(), places, strict=True)
    )


def board_image(lens, pose, pattern, squares, side, blur=1.0, noise=0.01, seed=0):
    """Show `pattern`, an image of `squares` of `side` mm, on white card under a soft shadow."""
    rotation, place = pose
    x0, y0, z0 = ((lens.position - place) @ rotation).tolist()
    card = np.pad(pattern / 255, margin := pattern.shape[1] // squares[0], constant_values=1)
    card = np.pad(0.08 + 0.8 * card, 1, constant_values=0.3).astype(np.float32)

    def shade(rays):
        dx, dy, dz = (sum(a * b for a, b in zip(c, rays, strict=True)) for c in rotation.T.tolist())
        x, y = x0 - z0 * dx / dz, y0 - z0 * dy / dz
        row = np.clip(card.shape[0] / 2 - y / side * margin, 0, card.shape[0] - 1).astype(int)
        column = np.clip(card.shape[1] / 2 + x / side * margin, 0, card.shape[1] - 1).astype(int)
        return card[row, column] * (0.75 + 0.25 * np.tanh((x + 0.5 * y - side) / (0.6 * side)))

    return lens.expose(shade, blur, noise, seed)


def checkerboard(squares):
    return np.kron(np.indices(squares[::-1]).sum(axis=0) % 2 * 255, np.ones((4, 4)))


def charuco(squares, family="DICT_5X5_100", is_legacy=False, first=0):
    import cv2

    dictionary = cv2.aruco.getPredefinedDictionary(getattr(cv2.aruco, family))
    ids = first + np.arange(squares[0] * squares[1] // 2)
    board = cv2.aruco.CharucoBoard(squares, 1.0, 0.7, dictionary, ids)
    board.setLegacyPattern(is_legacy)
    return board.generateImage((100 * squares[0], 100 * squares[1]))


def write_known_points(folder, lens):
    """Write a small two-level plate's points, some of them beyond it, and seven rough anchors."""
    ridges, grooves = (np.mgrid[-3:5, -3:4, :1], np.mgrid[-2.5:3, -2.5:3, -1:0])
    points = np.vstack([each.reshape(3, -1).T for each in (ridges, grooves)]) * (15, 15, 3)
    lines = "".join(f"P{n}\t{x}\t{y}\t{z}\n" for n, (x, y, z) in enumerate(points))
    (folder / "points.txt").write_text(lines)
    chosen = points[[24, 8, 12, 36, 40, 63, 84]]
    np.savetxt(folder / "anchors.txt", np.c_[(lens.project(chosen) + 1.5).round(), chosen])
    return folder / "points.txt", folder / "anchors.txt"


def write_boards(folder, lenses, kind, count=7):
    """Write a folder for each camera of a board of 7 × 5 squares of 14 mm."""
    pattern = checkerboard((7, 5)) if kind == "checkerboard" else charuco((7, 5), "DICT_4X4_50")
    folders = [folder / f"cam{number}" for number in range(1, len(lenses) + 1)]
    for own, lens in zip(folders, lenses, strict=True):
        own.mkdir(parents=True)
        for n, pose in enumerate(board_poses(count, reach=8)):
            image = board_image(lens, pose, pattern, (7, 5), 14, blur=0.8, seed=n)
            tifffile.imwrite(own / f"board{n}.tif", image)
    return folders


def distance_from(camera, lens, half, turn=(1, 1, 1), shift=0):
    """Return the RMS distance in pixels from the true camera, over a box of ±`half` mm."""
    points = np.random.default_rng(0).uniform(-1, 1, (500, 3)) * half
    errors = camera.project(points * turn + shift) - lens.project(points)
    return float(np.sqrt((errors**2).sum(axis=1).mean()))
