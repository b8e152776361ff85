"""The smoothness and the noise under which groups of neighbouring vectors are most likely.

Objective: the sum of the groups' log marginal likelihoods, over ℓ, the two variances and a factor
on the stated noise (Rasmussen and Williams, Gaussian Processes for Machine Learning, chapter 5).
Update: damped Newton steps on their logarithms. The Hessian is the average information of Gilmour,
Thompson and Cullis, Biometrics 51 (1995).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from tomogui.core.arrays import Doubles
from tomogui.velocity.incompressible._patches import JITTER
from tomogui.velocity.incompressible.covariance import Covariance, covariance_matrix
from tomogui.velocity.incompressible.tuning import TUNING

_MOST_STEPS, _LONGEST_STEP = 14, 2.0
_BOUNDS = np.log([(1.0, 60.0), (1e-5, 1e4), (1e-9, 10.0), (1e-7, 10.0)])


class Group(NamedTuple):
    """Some neighbouring vectors."""

    points: Doubles
    values: Doubles
    noise: Doubles
    """(N, 3) variances, up to a common factor."""
    roughness: float


class Smoothness(NamedTuple):
    """A covariance and a level of noise, by the logarithms of their ratios to the data's scales."""

    distance: float
    variance: float
    curl_free_share: float
    logs: Doubles = np.log([4.5, 1, 0.01, 0.003])
    """Of ℓ, the coarse and the fine variance, and the noise."""

    @property
    def covariance(self) -> Covariance:
        """The field's."""
        length, coarse, fine = np.exp(self.logs[:3]).tolist()
        lengths = self.distance * length, self.distance * length * TUNING.fine_scale
        variances = self.variance * coarse, self.variance * fine, self.variance * 4
        return Covariance(*lengths, *variances, self.curl_free_share)

    @property
    def noise(self) -> float:
        """The factor on the vectors' relative variances."""
        return float(self.variance * np.exp(self.logs[3]))


def most_likely(groups: Sequence[Group], start: Smoothness) -> Smoothness:
    """Search from `start` until a step promises less than one unit of log likelihood."""

    def expansion(model: Smoothness) -> Doubles:
        return np.asarray(np.sum([expansion_of(group, model) for group in groups], axis=0))

    best, reach, known = start, _LONGEST_STEP, expansion(start)
    for _ in range(_MOST_STEPS):
        gradient, information = known[1], known[2:]
        # Levenberg's damping keeps a part that vanishes from holding up the others.
        for damping in 0.05 * 2.0 ** np.arange(48):
            step = np.linalg.solve(information + damping * np.eye(4), gradient)
            if np.abs(step).max() <= reach:
                break
        trial = best._replace(logs=np.clip(best.logs + step, *_BOUNDS.T))
        if gradient @ (trial.logs - best.logs) < 1:
            break
        if (own := expansion(trial))[0, 0] > known[0, 0]:
            best, known = trial, own
        else:
            reach = np.abs(step).max() / 3
    return best


def expansion_of(group: Group, model: Smoothness) -> Doubles:
    """Return a group's log likelihood, its gradient, and then its information matrix, as rows."""
    covariance, noise = model.covariance, model.noise * group.noise.ravel()
    varying = covariance._replace(mean_variance=0.0)
    longer = varying._replace(
        length=varying.length * 1.0001, fine_length=varying.fine_length * 1.0001
    )
    whole, both, fine, stretched = (
        covariance_matrix(group.points, each, group.roughness)
        for each in (covariance, varying, varying._replace(coarse_variance=0.0), longer)
    )
    whole.ravel()[:: len(whole) + 1] += noise + JITTER * whole[0, 0]
    factor = lapack.dpotrf(whole.T, lower=1, overwrite_a=1)[0]
    lower = lapack.dtrtri(factor, lower=1)[0]
    inverse, values = lower.T @ lower, group.values.ravel()
    weights, slopes = inverse @ values, ((stretched - both) / 1e-4, both - fine, fine)
    pulls = np.array([*(slope @ weights for slope in slopes), noise * weights])
    traces = np.array([*(np.vdot(inverse, slope) for slope in slopes), inverse.diagonal() @ noise])
    likelihood = -np.log(factor.diagonal()).sum() - values @ weights / 2
    return np.vstack(
        [np.full(4, likelihood), (pulls @ weights - traces) / 2, pulls @ inverse @ pulls.T / 2]
    )
