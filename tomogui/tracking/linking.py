"""Giving one frame's particles to the tracks that end in the frame before.

The evidence for a link is the logarithm of a likelihood ratio: Student's density of the particle
about its prediction, over the density of the particles that are left over around it, times the
like for its brightness. Links are made in order of evidence, in rounds. As fewer particles are
left, less precise predictions suffice.

Tracks with a past go first, and with them particles whose future an earlier sweep has found.
Those seen once then move with their linked neighbours. What is left votes on motions of its own.
"""

from math import lgamma, prod
from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Array, Doubles, Flags, stable_order
from tomogui.core.nearest import nearest
from tomogui.core.robust import percentile, robust_sigma
from tomogui.particles.measured import MeasuredParticles
from tomogui.tracking.consensus import voted_links
from tomogui.tracking.detections import Prediction
from tomogui.tracking.prediction import carried
from tomogui.tracking.surroundings import Surroundings
from tomogui.tracking.tuning import TUNING

UNLINKED = -1


class Links(NamedTuple):
    """For each found particle, its row of the prediction or `UNLINKED`, and the evidence."""

    rows: Array
    evidence: Doubles


class Future(NamedTuple):
    """Where the later frames say that each found particle was in the frame before."""

    positions: Array
    variances: Array
    lengths: Array
    """The positions that say so. With fewer than two, nothing is known."""


def link(
    expected: Prediction,
    found: MeasuredParticles,
    future: Future | None,
    corners: Array,
    is_new: bool = True,
) -> Links:
    """Link the particles of a frame. `corners` are those of the box.

    Unless they are new, an earlier sweep has voted, and the `future` holds what that found.
    """
    linker = _Linker(expected, found, corners)
    if len(expected) and len(found):
        linker.follow(future)
        linker.grow(linker.links.rows >= 0)
        if is_new:
            linker.vote()
    return linker.links


def same_particles(one: Doubles, other: Doubles) -> tuple[Array, Array]:
    """Return the rows of two results for a frame that are each other's nearest, within a voxel."""
    if not (len(one) and len(other)):
        return np.zeros(0, int), np.zeros(0, int)
    distances, ranked = nearest(other, one, 1)
    rows = ranked[:, 0]
    mutual = (distances[:, 0] < 1) & (nearest(one, other, 1)[1][rows, 0] == np.arange(len(one)))
    return np.flatnonzero(mutual), rows[mutual]


class _Linker:
    def __init__(self, expected: Prediction, found: MeasuredParticles, corners: Array) -> None:
        self._expected, self._found, self._corners = expected, found, corners
        self.links = Links(np.full(len(found), UNLINKED), np.zeros(len(found)))
        self._is_open = np.ones(len(expected), bool)
        self._was_seen = np.isfinite(expected.origin_variances[:, 0])
        self._ratio, self._flicker = 0.0, TUNING.flicker
        self._spread = float(np.log(found.light).std() * np.sqrt(2)) if len(found) else 0.0

    def follow(self, future: Future | None) -> None:
        """Link by the tracks' own past, and by the particles' own future."""
        expected, found = self._expected, self._found
        pasts = np.minimum(expected.lengths - 1, TUNING.mature)
        own = np.flatnonzero(pasts)
        distances, other = nearest(
            found.separate_positions(), expected.separate_positions()[own], 2
        )
        pairs = [np.c_[np.repeat(own, other.shape[1]), other.ravel()]]
        gaps = _gaps(found.positions, other[:, 0], expected.positions, own)
        shift = _common_part(gaps, distances[:, 0])
        futures = np.zeros(len(found), int)
        if future and (later := np.flatnonzero(future.lengths > 1)).size and self._was_seen.any():
            futures, seen = (
                np.clip(future.lengths - 1, 0, TUNING.mature),
                np.flatnonzero(self._was_seen),
            )
            origins = expected.separate_positions(expected.origins)[seen]
            apart, before = nearest(origins, found.separate_positions(future.positions)[later], 1)
            pairs.append(np.c_[seen[before[:, 0]], later])
            back = _common_part(
                _gaps(expected.origins, pairs[1][:, 0], future.positions, later), apart[:, 0]
            )
        own, other = np.concatenate(pairs).T
        alike = expected.is_decoy[own] == found.is_decoy[other]
        own, other = own[alike], other[alike]
        gaps = _gaps(found.positions, other, expected.positions, own) - shift
        weights = pasts[own].astype(float)
        closeness = weights * _log_student(
            gaps, expected.variances.take(own, 0) + found.variances.take(other, 0)
        )
        if future and len(pairs) > 1:
            later = np.flatnonzero(self._was_seen[own] & (futures[other] > 0))
            i, j = own[later], other[later]
            gaps = _gaps(expected.origins, i, future.positions, j) - back
            variances = future.variances.take(j, 0) + expected.origin_variances.take(i, 0)
            closeness[later] += futures[j] * _log_student(gaps, variances)
            weights[later] += futures[j]
        for _ in range(2):
            self._assign(
                own, other, closeness / weights - np.log(self._densities(found.positions))[other]
            )

    def grow(self, is_member: Flags) -> None:
        """Link particles that were seen once, by the flow of the links that are members.

        Each round has more guides than the last, and so makes that one's links again.
        """
        expected, found, (rows, evidence) = self._expected, self._found, self.links
        added = np.zeros(0, int)
        for _ in range(TUNING.rounds):
            guides = np.flatnonzero(is_member & (evidence > TUNING.sure / 2) & ~found.is_decoy)
            starts, ends = expected.origins[rows[guides]], found.positions[guides]
            self._is_open[rows[added]] = True
            rows[added], evidence[added], is_member[added] = UNLINKED, 0, False
            own = np.flatnonzero(self._is_open & (expected.lengths == 1))
            left = np.flatnonzero(rows < 0)
            if not (len(guides) and len(own) and len(left)):
                return
            moved = carried(expected[own], starts, ends)
            other = left[
                nearest(found.separate_positions()[left], moved.separate_positions(), 2)[1]
            ]
            gaps = found.positions[other] - moved.positions[:, None]
            closeness = _log_student(gaps, moved.variances[:, None] + found.variances[other])
            closeness[moved.is_decoy[:, None] != found.is_decoy[other]] = -np.inf
            candidates, before = (np.repeat(own, other.shape[1]), other.ravel()), len(added)
            added = self._assign(
                *candidates,
                closeness.ravel() - np.log(self._densities(found.positions[other.ravel()])),
            )
            is_member[added] = True
            if len(added) - before < len(guides) / 4:
                return

    def vote(self) -> None:
        """Find motions among what is left, and grow from them.

        The brightest eighth of the particles lie twice as far apart, and so show longer steps.
        """
        expected, found, (rows, _) = self._expected, self._found, self.links
        thinning = 1
        for _ in range(TUNING.rounds):
            own = np.flatnonzero(self._is_open & self._was_seen & (expected.lengths == 1))
            left = np.flatnonzero(rows < 0)
            unlinked = len(left)
            own, left = (
                each[np.sort(np.argsort(-light[each])[: -(-len(each) // thinning)])]
                for each, light in ((own, expected.light), (left, found.light))
            )
            if not (len(own) and len(left)):
                return
            before = expected.separate_positions(expected.origins)[own]
            after, variance = (
                found.separate_positions()[left],
                float(percentile(found.variances, 50)),
            )
            densities = self._densities(expected.origins[own]) / thinning
            i, j, evidence = voted_links(before, after, densities, 2 * variance + 0.01)
            # What is left over lies far apart, and gathers where particles enter and leave.
            everywhere = Surroundings(found.positions, self._corners).density(expected.origins[own])
            reach = (TUNING.candidates * thinning / everywhere / (4 * np.pi / 3)) ** (1 / 3)
            evidence[np.linalg.norm(before[i] - after[j], axis=1) > reach[i]] = -np.inf
            is_member = np.zeros(len(found), bool)
            is_member[self._assign(own[i], left[j], evidence, TUNING.sure)] = True
            self.grow(is_member)
            remaining = np.count_nonzero(rows < 0)
            if unlinked - remaining < max(unlinked / 3, TUNING.neighbours):
                thinning *= 8
                if remaining < max(len(found) / 2, thinning * TUNING.neighbours):
                    return

    def _densities(self, at: Array) -> Doubles:
        """Return how densely the unlinked particles lie. Decoys meet the same odds."""
        left = self._found.positions[(self.links.rows < 0) & ~self._found.is_decoy]
        return Surroundings(left, self._corners).density(at)

    def _assign(self, own: Array, other: Array, evidence: Doubles, least: float = 0.0) -> Array:
        """Make the links whose evidence, with that of the light, is enough. Return their rows."""
        rows, logs = self.links.rows, np.log(self._found.light[other] / self._expected.light[own])
        if np.count_nonzero(is_sure := evidence > TUNING.sure) > TUNING.neighbours:
            self._ratio = float(percentile(logs[is_sure], 50))
            self._flicker = max(robust_sigma(logs[is_sure] - self._ratio), TUNING.flicker / 2)
        gaps = (logs - self._ratio)[:, None]
        evidence = evidence + _log_student(gaps, np.array([self._flicker**2]))
        evidence -= _log_student(gaps, np.array([self._flicker**2 + self._spread**2]))
        is_open = self._is_open[own] & (rows[other] < 0)
        evidence += _prior_odds(own[is_open], evidence[is_open])
        order = np.flatnonzero((evidence > least) & is_open)
        order, added = (
            order[stable_order(np.rint(-1e6 * evidence[order].clip(max=1e3)))],
            [np.zeros(0, int)],
        )
        while len(order):
            best = order[_is_first(own[order]) & _is_first(other[order])]
            rows[other[best]], self.links.evidence[other[best]] = own[best], evidence[best]
            self._is_open[own[best]] = False
            added.append(other[best])
            order = order[self._is_open[own[order]] & (rows[other[order]] < 0)]
        return np.concatenate(added)


def _gaps(ends: Array, these: Array, starts: Array, those: Array) -> Array:
    """Subtract rows. Taking them is several times quicker than indexing."""
    return np.asarray(ends.take(these, axis=0) - starts.take(those, axis=0))


def _prior_odds(tracks: Array, evidence: Doubles) -> float:
    """Return the log odds that one of these tracks goes on at all, by expectation maximisation."""
    ratios = np.bincount(tracks, np.exp(np.minimum(evidence, 50)))[np.bincount(tracks) > 0]
    share = 0.5
    for _ in range(2 * TUNING.rounds):
        share = ((share * ratios / (share * ratios + 1 - share)).sum() + 1) / (len(ratios) + 2)
    return float(np.log(share / (1 - share)))


def _common_part(gaps: Array, distances: Doubles) -> Array:
    """Return the error that all predictions share, as with a pulse or with shaking cameras."""
    if len(gaps) < TUNING.neighbours:
        return np.zeros(3, np.float32)
    some = slice(None, None, len(gaps) // TUNING.probes + 1)
    return np.asarray(
        np.median(gaps[some][distances[some] <= percentile(distances[some], 80)], axis=0)
    )


def _log_student(gaps: Array, variances: Array) -> Doubles:
    """Return the log density of Student's distribution, over the last axis."""
    axes, tail = gaps.shape[-1], TUNING.tail
    constant = lgamma((tail + axes) / 2) - lgamma(tail / 2) - axes / 2 * np.log(tail * np.pi)
    scaled = gaps * gaps / variances
    squares = sum(scaled[..., axis] for axis in range(axes))
    volumes = prod(variances[..., axis] for axis in range(axes))
    return np.asarray(constant - ((tail + axes) * np.log1p(squares / tail) + np.log(volumes)) / 2)


def _is_first(numbers: Array) -> Array:
    """Tell where each number stands for the first time."""
    firsts = np.empty(numbers.max() + 1, int)
    firsts[numbers[::-1]] = np.arange(len(numbers))[::-1]
    return np.asarray(firsts[numbers] == np.arange(len(numbers)))
