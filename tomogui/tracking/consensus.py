"""The first links among particles of whose motion nothing is known.

A particle's step to a candidate is believed if its neighbours find partners at about the same
step. The evidence is a likelihood ratio against partners that lie at random: a prior that favours
no length of step, times for each neighbour the chance of its best partner. Each particle is
judged alone, so one place may hold several motions, and a lone particle needs no neighbour.
"""

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.core.jit import f32, kernel
from tomogui.core.nearest import nearest
from tomogui.tracking.tuning import TUNING


def voted_links(
    before: Array, after: Array, densities: Doubles, variance: float
) -> tuple[Array, Array, Doubles]:
    """Return rows of `before`, the rows of `after` that they may have gone to, and the evidence.

    `densities` are those of `after` at each of `before`, and `variance` is that of a position.
    """
    probes = np.arange(0, len(before), len(before) // TUNING.probes + 1)
    places = before[probes, None]
    voters = before[nearest(before, before[probes], TUNING.neighbours * 2 // 3)[1][:, 1:]] - places
    distances, rows = nearest(after, before[probes], 3 * TUNING.candidates)
    clouds = np.ascontiguousarray((after[rows] - places).mT, np.float32)
    rows, distances = rows[:, : TUNING.candidates], distances[:, : TUNING.candidates]
    votes = np.empty((len(TUNING.shears), *rows.shape), np.float32)
    for shear, own in zip(TUNING.shears, votes, strict=True):
        squares = 4 * variance + shear**2 * np.square(voters).sum(axis=2)
        _vote(voters.astype(np.float32), clouds, squares, densities[probes], own)
    # Steps are equally likely in each octave of length, from the noise to a hundred times that.
    priors = 1 / (4 * np.pi * np.log(100) * (distances**2 + 4 * variance) ** 1.5)
    evidence = np.log(np.exp(votes, dtype=float).mean(axis=0) * priors / densities[probes, None])
    return np.repeat(probes, rows.shape[1]), rows.ravel(), evidence.ravel()


@kernel
def _vote(voters: Array, clouds: Array, squares: Doubles, densities: Doubles, votes: Array) -> None:
    """Sum over the voters log(½ + ½ Σ t/density), where t is Student's with three degrees."""
    for n in range(len(votes)):
        x, y, z = clouds[n, 0], clouds[n, 1], clouds[n, 2]
        for candidate in range(votes.shape[1]):
            odds = 1.0
            for k in range(voters.shape[1]):
                a, b = voters[n, k, 0] + x[candidate], voters[n, k, 1] + y[candidate]
                c, scale = voters[n, k, 2] + z[candidate], f32(1 / (3 * squares[n, k]))
                total = f32(0)
                for j in range(len(x)):
                    square = (x[j] - a) * (x[j] - a) + (y[j] - b) * (y[j] - b)
                    term = f32(1) + scale * (square + (z[j] - c) * (z[j] - c))
                    total += f32(j != candidate) / (term * term * term)
                height = 4 / np.pi**2 * scale * np.sqrt(scale)
                odds *= 0.5 + 0.5 * height * total / densities[n]
            votes[n, candidate] = np.log(odds)
