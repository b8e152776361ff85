"""The motion that all particles share: a pulse of the flow, or the shaking of the cameras.

It is known far better than any one track, so it is smoothed by itself, as a Gaussian process: a
parabola, plus an oscillation that may last or fade, plus white jitter. The frequency, the duration
and the sizes are those of greatest likelihood. The jitter is the cameras', and is left out.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from tomogui.core.arrays import Array, Doubles, stable_order
from tomogui.core.robust import robust_sigma
from tomogui.tracking.tuning import TUNING

_SAMPLE = 10_000  # accelerations, for their spread
_WINDOW = 32  # instants that are fitted at once, with a quarter as many on either side


class CommonMotion(NamedTuple):
    """Arrays have a row for each instant."""

    measured: Doubles
    """(T, 3): the common path, jitter and all."""
    smooth: Doubles
    """`[instant, field of kalman, axis]`."""
    pulse: Doubles
    """`[instant, position or velocity or acceleration, axis]`: the part that is no parabola."""


def common_motion(
    instants: Doubles, middles: Array, bends: Doubles, noise: float, jitter: Doubles | None
) -> CommonMotion:
    """Return the motion, from the tracks' (N, 3) accelerations at the instants of `middles`.

    `noise` is the variance of a position. `jitter` is that of the cameras' shaking along each
    axis, where it is known.
    """
    count = len(instants)
    counts = np.bincount(middles, minlength=count)
    known = np.flatnonzero(counts >= TUNING.neighbours)
    measured, smooth, pulse = np.zeros((count, 3)), np.zeros((count, 6, 3)), np.zeros((count, 3, 3))
    by_instant = np.split(bends.T[:, stable_order(middles)], np.cumsum(counts), axis=1)
    for run in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1):
        if len(run) < 2:
            continue
        own = np.arange(run[0] - 1, run[-1] + 2)
        spans = np.diff(instants[own])[:, None]
        shared = np.array([np.median(by_instant[instant], axis=1) for instant in run])
        # A motion that the tracks' own accelerations drown is left to them.
        some = bends[:: len(bends) // _SAMPLE + 1]
        is_clear = shared.std(axis=0) > robust_sigma(some - np.median(some, axis=0), axis=0) / 2
        if not (is_clear.any() or (jitter is not None and jitter.any())):
            continue
        velocities = np.cumsum(np.r_[[[0, 0, 0]], shared * (spans[1:] + spans[:-1]) / 2], axis=0)
        path = np.cumsum(np.r_[[[0, 0, 0]], velocities * spans], axis=0)
        measured[own], least = path, noise / min(np.median(counts[run]), TUNING.neighbours)
        for first in range(0, len(own), _WINDOW):
            start = max(min(first, len(own) - _WINDOW) - _WINDOW // 4, 0)
            part, kept = slice(start, first + _WINDOW * 5 // 4), own[first : first + _WINDOW]
            fitted = _fitted(instants[own[part]], path[part], least, jitter)
            smooth[kept], pulse[kept] = (each[first - start :][: len(kept)] for each in fitted)
    return CommonMotion(measured, smooth, pulse)


def _fitted(
    times: Doubles, path: Doubles, least: float, jitter: Doubles | None
) -> tuple[Doubles, Doubles]:
    """Return the smooth path with its variances, and its oscillation."""
    times, count = times - times.mean(), len(times)
    ones, zeros = np.ones(count), np.zeros(count)
    parabola = np.array(
        [[ones, times, times**2], [zeros, ones, 2 * times], [zeros, zeros, 2 * ones]]
    ).mT
    free = np.linalg.svd(parabola[0])[0][:, 3:]  # The likelihood is of what no parabola explains.
    powers = np.square(free.T @ path).mean(axis=0) + least
    if jitter is None:
        noises = np.geomspace(least, powers.max(), 12)[:, None] * np.ones(3)
    else:  # The cameras may shake more together than apart, or along one direction.
        noises = least + np.outer([1, 2, 4], jitter)
    sizes = np.r_[0, np.geomspace(1e-2, 1e3, 11)][:, None] * powers
    frequencies = np.linspace(0, np.pi, 2 * count, endpoint=False)
    shapes = [(0, 1), (0, 2), *product(frequencies[::4], [4]), *product(frequencies, [count])]
    lags = np.subtract.outer(times, times)
    kernels = np.array([_covariances(lags, *shape)[0] for shape in shapes])
    values, vectors = np.linalg.eigh(free.T @ kernels @ free)
    # `[shape, noise, size, mode, axis]`
    spectra = np.maximum(values, 0)[:, None, None, :, None] * sizes[:, None] + noises[:, None, None]
    squares = np.square(vectors.mT @ (free.T @ path))[:, None, None]
    costs = (np.log(spectra) + squares / spectra).sum(axis=3) / 2
    costs[:, :, 1:] += TUNING.significance * 1.5  # The search over shapes gains some by chance.
    shape, level = np.unravel_index(costs.min(axis=2).sum(axis=2).argmin(), costs.shape[:2])
    smooth, pulse = np.zeros((count, 6, 3)), np.zeros((count, 3, 3))
    derivatives = _covariances(lags, *shapes[shape])
    for axis, chosen in enumerate(costs[shape, level].argmin(axis=0)):
        own = sizes[chosen, axis] * derivatives
        system = np.block(
            [
                [own[0] + noises[level, axis] * np.eye(count), parabola[0]],
                [parabola[0].T, np.zeros((3, 3))],
            ]
        )
        crossed = np.concatenate([own[:3], parabola], axis=2)
        gains = np.linalg.solve(system, crossed.mT).mT
        smooth[:, :3, axis] = (gains[..., :count] @ path[:, axis]).T
        priors = np.abs(own[::2, 0, 0])[:, None]
        smooth[:, 3:, axis] = np.abs(priors - (gains * crossed).sum(axis=2)).T
        if chosen:
            trend = parabola @ np.linalg.lstsq(parabola[0], smooth[:, 0, axis])[0]
            pulse[..., axis] = smooth[:, :3, axis] - trend.T
    return smooth, pulse


def _covariances(lags: Doubles, frequency: float, duration: float) -> Doubles:
    """Return exp(−t²/2ℓ²) cos ωt, and its first four derivatives."""
    rate, bend = 1j * frequency - lags / duration**2, -1 / duration**2
    factors = [rate**0, rate, rate**2 + bend, rate**3 + 3 * rate * bend]
    factors.append(rate**4 + 6 * rate**2 * bend + 3 * bend**2)
    return np.asarray((np.array(factors) * np.exp(1j * frequency * lags + bend * lags**2 / 2)).real)
