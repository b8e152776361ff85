"""Smooth fields over the volume, one for each camera: its gain, and its disparity.

Each is a quadratic in x, y and z, which run from −1 to 1 across the box.
"""

import numpy as np

from tomogui.core.arrays import Array, Doubles, Floats
from tomogui.core.jit import f32, inline, kernel
from tomogui.core.lanes import WIDTH, Lanes, load, store

TERMS, AFFINE_TERMS = 10, 4

# How many particles' evidence it takes to move a term half-way from zero.
_RESTRAINT = np.array([0.0] + [10.0] * 3 + [30.0] * 6)
_FEWEST_PARTICLES = 5


def box_scale(size: tuple[int, int, int]) -> tuple[float, float, float]:
    """Return the factors that take the voxel coordinates of a box to the range 0 to 2."""
    x, y, z = (2 / max(length - 1, 1) for length in size)
    return x, y, z


def quadratic_terms(
    positions: Array, scale: tuple[float, float, float], extrapolate: bool = False
) -> Doubles:
    """Return (N, TERMS) at voxel coordinates. They stay as they are beyond the box.

    With `extrapolate` the linear terms go on, as the disparity of a turned camera does.
    """
    linear = positions * np.array(scale) - 1
    x, y, z = clipped = np.clip(linear, -1, 1).T
    products = [x * x, y * y, z * z, x * y, y * z, z * x]
    return np.stack([np.ones_like(x), *(linear.T if extrapolate else clipped), *products], axis=1)


def regress(terms: Doubles, values: Array, weights: Array, now: Array | float = 0.0) -> Doubles:
    """Fit `values[field, camera, particle]`, and return `[field, term, camera]`.

    `weights[camera, particle]` are about one for a particle that counts in full. The sum of the
    result and `now` is restrained towards a constant.
    """
    restraint = _RESTRAINT[: terms.shape[1]]
    weighted = terms.T * weights[:, None, :]
    normal = weighted @ terms + np.diag(restraint + 1e-3)
    pull = np.einsum("ctn,fcn->ftc", weighted, values) - restraint[:, None] * now
    solved = np.linalg.solve(normal, pull.T).T
    return np.asarray(solved * (weights.sum(axis=1) >= _FEWEST_PARTICLES))


def in_lanes(by_camera: Array) -> Floats:
    """Pad the last axis, of cameras, to whole lanes."""
    padded = np.zeros((*by_camera.shape[:-1], -(-by_camera.shape[-1] // WIDTH) * WIDTH), np.float32)
    padded[..., : by_camera.shape[-1]] = by_camera
    return padded


@kernel
def add_on_nodes(nodes: Floats, corner: Floats, steps: Floats, coefficients: Floats) -> None:
    """Add `[term, lane]` fields, with `extrapolate`, to `[y, x, z, lane]` of a regular grid.

    `corner` and `steps` are in the fields' own coordinates.
    """
    ny, nx, nz, lanes = nodes.shape
    one, linear = f32(1), coefficients[1:4].copy()
    for j in range(ny):
        for i in range(nx):
            for k in range(nz):
                x, y = corner[0] + f32(i) * steps[0], corner[1] + f32(j) * steps[1]
                z = corner[2] + f32(k) * steps[2]
                a, b, c = min(max(x, -one), one), min(max(y, -one), one), min(max(z, -one), one)
                for lane in range(0, lanes, WIDTH):
                    at = ((j * nx + i) * nz + k) * lanes + lane
                    value = load(nodes, at) + field_at(coefficients, lane, a, b, c)
                    value = (
                        value + load(linear, lane) * (x - a) + load(linear, lanes + lane) * (y - b)
                    )
                    store(nodes, at, value + load(linear, 2 * lanes + lane) * (z - c))


@inline
def field_at(coefficients: Floats, lane: int, x: float, y: float, z: float) -> Lanes:
    """Return a field `[term, camera]` of eight cameras, at a place scaled to the range −1 to 1."""
    step = coefficients.shape[1]
    along_x = load(coefficients, lane + step) + load(coefficients, lane + 4 * step) * x
    along_y = load(coefficients, lane + 2 * step) + load(coefficients, lane + 5 * step) * y
    along_z = load(coefficients, lane + 3 * step) + load(coefficients, lane + 6 * step) * z
    along_x = along_x + load(coefficients, lane + 7 * step) * y
    along_y = along_y + load(coefficients, lane + 8 * step) * z
    along_z = along_z + load(coefficients, lane + 9 * step) * x
    return load(coefficients, lane) + along_x * x + along_y * y + along_z * z
