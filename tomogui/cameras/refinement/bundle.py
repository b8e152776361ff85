"""Adjusting cameras to matched particles, whose positions are unknown too.

Objective: the sum of squared disparities, with Cauchy weights, and a Gaussian prior on the
corrections. Update: a Gauss–Newton step, with the points eliminated by Schur's complement (Triggs
et al., "Bundle adjustment: a modern synthesis", 2000).

Each camera gets a rigid motion and a smooth shift. Particles cannot show where the world's origin
is, nor its scale, so those stay on average where the old cameras put them. The prior
of each degree of the shift is estimated from the data (MacKay's evidence procedure), so a camera
that was only knocked is only moved, and one behind a curved wall gets as many terms as it needs.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, cholesky, lapack
from scipy.spatial.transform import Rotation

from tomogui.cameras.corrected import DEGREE, ORDERS, CorrectedCamera, smooth_terms
from tomogui.cameras.geometry import line_of_sight
from tomogui.cameras.refinement.disparity import Triangulation, normal_matrices
from tomogui.core.arrays import Array, Doubles
from tomogui.core.jobs import Job, Step

STAGE = "Adjusting the cameras"
_RIGID_PRIOR = np.array([5.0] * 3 + [2.0] * 3)  # pixels: translations, then turns
_MOST_UNKNOWNS = 1000
# A shift that moving the points, or the camera, undoes costs the data almost nothing, so a fit
# could buy a slightly better residual with a bent world. Shifts cost this share of a residual.
_STIFFNESS = 1e-3
_DRIFT = 0.005  # pixels by which the particles as a whole may move, turn or grow
_BENDING = 0.1  # pixels
_CHUNK = 2000


def adjust(
    cameras: Sequence[CorrectedCamera], found: Triangulation, degree: int = DEGREE
) -> Job[list[CorrectedCamera]]:
    """Take one robust Gauss–Newton step, with shifts of at most `degree`."""
    degrees = ORDERS.sum(axis=1)
    while degree > 1 and 2 * (degrees <= degree).sum() * len(cameras) > _MOST_UNKNOWNS:
        degree -= 1
    degrees = degrees[degrees <= degree]
    box = cameras[0].box
    pixel = 1 / np.sqrt((found.slopes**2).sum() / (2 * found.matches.seen.sum()))
    units = np.repeat([pixel, pixel / np.linalg.norm(np.ptp(box, axis=0) / 2)], 3)

    noise = max(float(np.median(found.scatter)), 1e-3)
    weights = 1 / (noise * np.sqrt(1 + (found.scatter / (1.5 * noise)) ** 2))
    unknowns = len(cameras) * (6 + 2 * len(degrees))
    equations = _Equations(unknowns, box, units, degree)
    for chunk in np.array_split(np.arange(len(weights)), len(weights) // _CHUNK + 1):
        equations.add(found[chunk], weights[chunk])
        yield Step(STAGE)

    now = np.concatenate([_values(camera, units, len(degrees)) for camera in cameras])
    group = np.tile(np.concatenate([np.full(6, -1), degrees, degrees]), len(cameras))
    normal, drift = equations.fixed - equations.absorbed, equations.drift / len(weights)
    penalty = _STIFFNESS * equations.fixed * np.outer(group >= 0, group >= 0)
    penalty += drift.T @ drift / _DRIFT**2
    penalty += block_diag(*(_bending(camera, degree) for camera in cameras))
    best = _most_probable(normal + penalty, equations.pull + normal @ now, group)
    best = best.reshape(len(cameras), -1)
    return [_with_values(camera, own, units) for camera, own in zip(cameras, best, strict=True)]


def _bending(camera: CorrectedCamera, degree: int) -> Doubles:
    """Return the penalty on shifts that bend lines of sight, which are straight in the fluid.

    Without it a shift that was measured in a thin light sheet runs wild in the rest of the box.
    """
    half = np.ptp(camera.box, axis=0) / 2
    points = camera.box.mean(axis=0) + half * np.mgrid[(slice(-0.6, 0.6, 5j),) * 3].reshape(3, -1).T
    sight = np.nan_to_num(line_of_sight(camera.base, points))
    step = 0.4 * sight / (np.abs(sight / half).max(axis=1, keepdims=True) + 1e-30)
    behind, at, ahead = (smooth_terms(points + n * step, camera.box, degree) for n in (-1, 0, 1))
    rows = (behind - 2 * at + ahead) / _BENDING
    return np.asarray(block_diag(np.zeros((6, 6)), rows.T @ rows, rows.T @ rows))


class _Equations:
    """The cameras' normal equations, from which Schur's complement eliminates the points."""

    def __init__(self, unknowns: int, box: Doubles, units: Doubles, degree: int) -> None:
        self._box, self._units, self._degree = box, units, degree
        self.fixed = np.zeros((unknowns, unknowns))
        """The normal matrix if the points stayed put."""
        self.absorbed = np.zeros((unknowns, unknowns))
        """The part of it that moving the points takes away."""
        self.pull = np.zeros(unknowns)
        self.drift = np.zeros((7, unknowns))
        """The points' summed translation, turn and growth, in pixels, for each unknown."""

    def add(self, found: Triangulation, weights: Doubles) -> None:
        points, (count, cameras) = found.matches.points, found.matches.seen.shape
        terms = smooth_terms(points, self._box, self._degree)
        arms = (points - self._box.mean(axis=0)) * self._units[3] / self._units[0]
        slope = found.slopes * (weights * self._units[0])[:, None, None, None]
        whiten = np.linalg.inv(np.linalg.cholesky(normal_matrices(slope.reshape(count, -1, 3))))
        size = len(self.pull) // cameras
        coupling = np.empty((count, 3, len(self.pull)))
        for camera in range(cameras):
            own, part = slope[:, camera], slice(camera * size, (camera + 1) * size)
            design = np.zeros((count, 2, size))
            design[..., :3], design[..., 3:6] = own, np.cross(arms[:, None], own)
            weighted = terms * (weights * found.matches.seen[:, camera])[:, None]
            design[:, 0, 6 : 6 + terms.shape[1]] = design[:, 1, 6 + terms.shape[1] :] = weighted
            coupling[..., part] = whiten @ own.mT @ design
            rows = design.reshape(-1, size)
            self.fixed[part, part] += rows.T @ rows
            self.pull[part] += rows.T @ (found.residuals[:, camera] * weights[:, None]).ravel()
        rows = coupling.reshape(-1, len(self.pull))
        self.absorbed += rows.T @ rows
        modes = [whiten, np.cross(arms[:, None], whiten), whiten @ arms[..., None]]
        self.drift += np.concatenate(modes, axis=2).reshape(-1, 7).T @ rows


def _most_probable(normal: Doubles, pull: Doubles, group: Array) -> Doubles:
    """Solve with a Gaussian prior for each group of unknowns; group -1 is the rigid motions."""
    variance = np.ones(len(pull))
    variance[group < 0] = np.resize(_RIGID_PRIOR**2, (group < 0).sum())
    # A constant shift is a translation already.
    variance[group == 0] = 1e-8
    for _ in range(10):
        root = lapack.dtrtri(cholesky(normal + np.diag(1 / variance)))[0]  # of the covariance
        values, determined = root @ (pull @ root), 1 - np.square(root).sum(axis=1) / variance
        for degree in range(1, group.max() + 1):
            own = group == degree
            estimate = (values[own] ** 2).sum() / max(determined[own].sum(), 1e-9)
            variance[own] = np.clip(estimate, 1e-8, 9)
    return np.asarray(values)


def _values(camera: CorrectedCamera, units: Doubles, terms: int) -> Doubles:
    centre = camera.box.mean(axis=0)
    move = camera.rotation @ centre + camera.translation - centre
    turn = Rotation.from_matrix(camera.rotation).as_rotvec()
    return np.concatenate([np.concatenate([move, turn]) / units, camera.shift[:terms].T.ravel()])


def _with_values(camera: CorrectedCamera, values: Doubles, units: Doubles) -> CorrectedCamera:
    centre, (move, turn) = camera.box.mean(axis=0), (values[:6] * units).reshape(2, 3)
    rotation = Rotation.from_rotvec(turn).as_matrix()
    shift = np.zeros_like(camera.shift)
    shift[: len(values) // 2 - 3] = values[6:].reshape(2, -1).T
    translation = centre + move - rotation @ centre
    return replace(camera, rotation=rotation, translation=translation, shift=shift)
