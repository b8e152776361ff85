"""A large medium's fit to few, wide sources and detectors, which needs no Hessian.

Light adds up, so neighbouring sources that shine together, seen by neighbouring detectors, are an
exact measurement of the same voxels. Deep in a medium scattering has blurred what tells such
neighbours apart, so little is lost. The sweeps carry a few beams in place of one for each column,
and the Jacobian has so few rows that each step takes a new one and solves in the space of the data.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.optical.costs import BothWays, LogMeasurements, Residuals
from tomogui.optical.gains import Gains
from tomogui.optical.gauss_newton import LeastSquares
from tomogui.optical.model import OpticalModel
from tomogui.optical.observations import Observations
from tomogui.optical.transfer import TransferLight, beam_starts


def binned_problem(
    whole: LeastSquares, seen: Observations, medium: Doubles, model: OpticalModel, beams: int
) -> LeastSquares:
    """Return the fit to at most `beams` sources and as many detectors on each side.

    `medium` is the estimate so far. It fills in missing values.
    """
    costs, count = [], 0
    for view, logs, weights, gains in zip(
        (medium, medium.T), seen.logs, seen.weights, seen.gains, strict=True
    ):
        starts = beam_starts(len(logs), beams)
        expected = TransferLight(view, model).log_intensity
        residuals = np.where(weights > 0, logs - expected, 0.0)
        filling = _at_pairs(_means(residuals, weights, starts), starts, len(logs))
        filled = expected + np.where(weights > 0, residuals, filling)
        sums = np.logaddexp.reduceat(np.logaddexp.reduceat(filled, starts, 0), starts, 1)
        sums[~np.isfinite(sums)] = 0.0
        shares = np.exp(filled - _at_pairs(sums, starts, len(logs)))
        variances = np.divide(shares**2, weights, out=np.zeros_like(shares), where=weights > 0)
        measured, variances = _sums(shares * (weights > 0), starts), _sums(variances, starts)
        if gains:  # The brighter end of a bin has more say, so no one gain stands for the bin.
            variances += _unevenness(shares, starts) / gains.ridge
        worth = np.divide(measured**2, variances, out=np.zeros_like(sums), where=variances > 0)
        shared = Gains(worth, gains.ridge * len(logs) / len(starts)) if gains else None
        costs.append(partial(_one_way, model, beams, LogMeasurements(sums, worth, shared)))
        count += int(np.count_nonzero(worth))
    return replace(
        whole, cost=partial(BothWays, costs=costs), measurements=count, has_few_rows=True
    )


def _one_way(model: OpticalModel, beams: int, target: LogMeasurements, view: Doubles) -> Residuals:
    return Residuals(TransferLight(view, model, beams), target, logarithmic=True, exact=False)


def _unevenness(shares: Doubles, starts: list[int]) -> Doubles:
    """Return the squared departures of each bin's sources and detectors from equal shares."""
    even = _at_pairs(_means(shares, np.ones_like(shares), starts), starts, len(shares))
    by_axis = [np.add.reduceat(shares - even, starts, axis) ** 2 for axis in (0, 1)]
    return np.add.reduceat(by_axis[0], starts, 1) + np.add.reduceat(by_axis[1], starts, 0)


def _sums(table: Doubles, starts: list[int]) -> Doubles:
    return np.add.reduceat(np.add.reduceat(table, starts, 0), starts, 1)


def _means(table: Doubles, weights: Doubles, starts: list[int]) -> Doubles:
    return _sums(weights * table, starts) / np.maximum(_sums(weights, starts), 1e-300)


def _at_pairs(bins: Doubles, starts: list[int], columns: int) -> Doubles:
    widths = np.diff([*starts, columns])
    return bins.repeat(widths, 0).repeat(widths, 1)
