"""The mean boundary layer on walls without slip, which may be thinner than the particles' distance.

It is the mean tangential velocity V outside the layer, times a profile Σ βₖ erfc(y/δₖ) of the
distance y from the wall. One instant has few particles in the layer, but all instants and the whole
wall share the βₖ. The Gaussian process then fits the rest, which is smooth.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.special import erfc

from tomogui.core.arrays import Array, Doubles, Flags
from tomogui.solids.base import Solids
from tomogui.velocity.incompressible.learning import Learnt
from tomogui.velocity.incompressible.process import Conditions
from tomogui.velocity.incompressible.sites import Sites
from tomogui.velocity.incompressible.tuning import TUNING

_THICKNESSES = 0.5 ** np.arange(5)  # δₖ, in mean distances
_OUTER = (0.5, 2.0)  # mean distances from the wall, between which V is measured
_AVERAGED = 32  # particles for V, and a quarter as many of the wall's points for a site's
_LEAST_BEND = 0.1  # radians in a mean distance


class Beside(NamedTuple):
    """Those of some sites that are in reach of a wall."""

    rows: Array
    sites: Sites
    shares: sparse.csr_array
    """Of the wall's points, in each one's V."""


class Walls:
    """Points on the solids' surfaces, and the boundary layer that has been learnt so far.

    Learning replaces the arrays, so a shallow copy stays as it is.
    """

    def __init__(self, solids: Solids, low: Doubles, high: Doubles, distance: float) -> None:
        samples = solids.surface(low, high, TUNING.wall_spacing * distance)
        self.sites = Sites(samples.points, np.zeros(len(samples.points)), samples.normals)
        self.slips: Flags = np.array([solid.slip for solid in solids], bool)[samples.solid]
        slip_normals = samples.normals * self.slips[:, None]
        self.conditions = Conditions(
            self.sites, slip_normals, *_sources(self.sites, solids, distance)
        )
        self.terms = 0 if self.slips.all() else len(_THICKNESSES)
        self.profile = np.zeros(self.terms)
        self._distance = distance
        self._outer = np.zeros((len(self.slips), 4))
        self._equations, self._instants = np.zeros((self.terms + 1, self.terms + 1)), 0.0

    def beside(self, sites: Sites) -> Beside:
        """Prepare sites for `shapes`."""
        rows = np.flatnonzero(np.isfinite(sites.clearance) & bool(self.terms))
        near = sites.part(rows)
        return Beside(rows, near, self._shares(near, self.sites, _AVERAGED // 4, 1.0))

    def watch(self, particles: Sites, velocities: Doubles) -> None:
        """Add an instant to the mean velocity outside the layer."""
        heights = particles.clearance / self._distance
        rows = np.flatnonzero((heights > _OUTER[0]) & (heights < _OUTER[1]) & bool(self.terms))
        shares = self._shares(self.sites, particles.part(rows), _AVERAGED, _OUTER[1])
        own = shares @ np.c_[velocities[rows], np.ones(len(rows))]
        self._outer = TUNING.long_memory * self._outer + own

    def shapes(self, beside: Beside, count: int, lift: float = 0.0) -> Doubles:
        """Return `[site, k, axis]`: V erfc(y/δₖ) at `count` sites, or `lift` further out."""
        mean = self._outer[:, :3] / (self._outer[:, 3:] + 1e-300) * ~self.slips[:, None]
        outer, normals = beside.shares @ mean, beside.sites.normals
        outer -= normals * (outer * normals).sum(axis=1, keepdims=True)
        heights = (np.maximum(beside.sites.clearance, 0) + lift)[:, None] / self._distance
        decay = erfc(heights / _THICKNESSES[: self.terms])
        shapes = np.zeros((count, self.terms, 3))
        shapes[beside.rows] = decay[..., None] * outer[:, None]
        return shapes

    def layer(self, beside: Beside, count: int, lift: float = 0.0) -> Doubles:
        """Return (N, 3): what the layer adds to the smooth field."""
        return self.profile @ self.shapes(beside, count, lift)

    def laplacian(self, beside: Beside, count: int) -> Doubles:
        """Return (N, 3): the layer's second derivative along the normal."""
        step = _THICKNESSES[-1] * self._distance / 8
        below, at, above = (self.layer(beside, count, lift) for lift in (-step, 0.0, step))
        return np.asarray((below - 2 * at + above) / step**2)

    def learn(self, learnt: Learnt, is_new_instant: bool) -> None:
        """Fit the profile to left-out errors: of the rest, and then of each of `shapes`.

        It takes thinner terms only as long as they are significant, since they weigh most in the
        shear. Successive instants have nearly the same particles, and count as if they had.
        """
        if not self.terms:
            return
        errors = learnt.errors[:, : self.terms + 1].copy()
        errors[:, 0] += self.profile @ errors[:, 1:]
        keep = TUNING.long_memory * is_new_instant
        weights = learnt.weights / (np.mean(learnt.process.trust * learnt.squares) + 1e-6)
        own = np.einsum("nia,na,nja->ij", errors, weights, errors)
        self._equations, self._instants = keep * self._equations + own, keep * self._instants + 1
        normal, least = self._equations / self._instants, 0.0
        self.profile = np.zeros(self.terms)
        for count in range(1, self.terms + 1):
            right = normal[1 : count + 1, 0]
            trial = np.linalg.solve(normal[1 : count + 1, 1 : count + 1] + np.eye(count), right)
            if (cost := count * TUNING.outlier - trial @ right) < least:
                self.profile[:count], least = trial, cost

    def _shares(self, at: Sites, among: Sites, count: int, width: float) -> sparse.csr_array:
        """Return the weights of a mean along the wall, over the nearest sites on the same side."""
        count, shape = min(count, len(among.points)), (len(at.points), len(among.points))
        if not count or not len(at.points):
            return sparse.csr_array(shape)
        feet, others = (
            each.points - each.clearance[:, None] * each.normals for each in (at, among)
        )
        gaps, rows = (np.reshape(each, (-1, count)) for each in KDTree(others).query(feet, count))
        facing = np.maximum((among.normals[rows] * at.normals[:, None]).sum(axis=2), 0)
        weights = np.exp(-np.square(gaps / (width * self._distance))) * facing**2
        weights /= weights.sum(axis=1, keepdims=True) + 1e-9
        starts = count * np.arange(len(rows) + 1)
        return sparse.csr_array((weights.ravel(), rows.ravel(), starts), shape)


def _sources(walls: Sites, solids: Solids, distance: float) -> tuple[Sites, Doubles]:
    """Return the points of convex walls, and a source beneath each.

    The flow round a body would have singularities within it, so it bends more sharply at the
    surface than a smooth field can. Sources in the body give it that freedom, without vorticity.
    """
    count = min(_AVERAGED // 4, len(walls.points))
    if count < 2:
        return walls.part(np.arange(0)), np.zeros((0, 5))
    around = walls.part(np.asarray(KDTree(walls.points).query(walls.points, count)[1]))
    steps, turns = around.points - walls.points[:, None], around.normals - walls.normals[:, None]
    bend = (
        distance * (steps * turns).sum(axis=(1, 2)) / (np.square(steps).sum(axis=(1, 2)) + 1e-300)
    )
    depths = np.zeros(len(bend))
    for depth in TUNING.source_depth * distance * np.array([0.35, 0.5, 0.7, 1]):
        clearance = solids.nearest(walls.points - depth * walls.normals, 2 * depth).distance
        depths[clearance < -0.75 * depth] = depth
    places = walls.points - depths[:, None] * walls.normals
    is_used = (bend > _LEAST_BEND) & (depths > 0)
    variances = TUNING.source_variance * np.minimum(bend, 1) ** 2
    return walls.part(is_used), np.c_[places, depths, variances][is_used]
