"""From raw measurements to the values that a solver fits, with their noise.

Light takes the same paths in opposite directions, so a value and its reciprocal measure one
thing twice. Their mean is fitted, and their difference shows the noise. Each direction has
its own sources and detectors, so the difference also shows how much their gains vary.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import fdtrc

from tomogui.core.arrays import Doubles, Flags
from tomogui.core.errors import TomoguiError
from tomogui.core.robust import robust_sigma
from tomogui.optical.data import RECIPROCAL_DIRECTIONS, OpticalData
from tomogui.optical.gains import Gains

_OUTLIER_DEVIATIONS = 8.0
_PAIRS_PER_BAND = 100
_HOPELESS_NOISE = 0.5
_CHANCE_OF_GAINS = 1e-4  # Noise alone passes for gains this rarely.
_LEAST_GAIN = 1e-6
_USUAL_NOISE = 0.01


@dataclass(frozen=True)
class Observations:
    """Log intensities as [source, detector], downward and then to the right."""

    logs: tuple[Doubles, ...]
    weights: tuple[Doubles, ...]
    """How many typical measurements each value is worth; 0 where there is none."""
    noise: float | None
    """The relative noise of a typical measurement, where reciprocal values show it."""
    warnings: tuple[str, ...] = ()
    gain_spread: float = 0.0
    """The standard deviation of a source's or a detector's log gain; 0 if they are known."""

    @cached_property
    def gains(self) -> tuple[Gains | None, ...]:
        """The unknown gains of each table."""
        if not self.gain_spread:
            return (None, None)
        ridge = ((_USUAL_NOISE if self.noise is None else self.noise) / self.gain_spread) ** 2
        # The mean of two directions has the mean of two gains.
        return tuple(Gains(own, ridge * (1 + (own.max() > 1))) for own in self.weights)


def observe(data: OpticalData) -> Observations:
    """Merge reciprocal values, weigh them, and set aside those that cannot be used."""
    logs, weights, noises, unusable, discordant = [], [], [], 0, 0
    spreads = []
    for (there, back), layers in zip(RECIPROCAL_DIRECTIONS, data.shape, strict=True):
        both = np.stack([data.log_intensity(there), data.log_intensity(back).T])
        index = np.arange(both.shape[1])
        reachable = np.abs(np.subtract.outer(index, index)) <= data.model.reach * (layers - 1)
        measured = [~np.isnan(getattr(data, name)).all() for name in (there, back)]
        unusable += int(np.isnan(both[measured][:, reachable]).sum())
        both[:, ~reachable] = np.nan
        counts = np.isfinite(both).sum(axis=0)
        if not counts.any():
            raise TomoguiError(
                f"{there} and {back} hold no positive value. Give the intensities as shares of "
                "the source's, with enough digits: they may be near 1e-12."
            )
        ratios, freedom = _gain_ratios(both)
        both += np.multiply.outer([-0.5, 0.5], ratios)
        spreads.append(np.mean(ratios**2) / 4)
        total = np.logaddexp(*np.nan_to_num(both, nan=-np.inf))
        mean = np.where(counts > 0, total - np.log(np.maximum(counts, 1)), 0.0)
        errors = (both[0] - both[1]) / np.sqrt(2 * (1 - freedom))
        weight, outliers = _weigh(mean, errors)
        weight[outliers] = 0.0
        discordant += 2 * int(outliers.sum())
        noises.append((errors * np.sqrt(weight))[(counts == 2) & (weight > 0)])
        logs.append(mean)
        weights.append(counts * weight)

    warnings = []
    if unusable:
        warnings.append(f"{unusable:,} measurements are zero, negative or missing, and left out.")
    if discordant:
        warnings.append(
            f"{discordant:,} measurements disagree with the opposite direction far beyond the "
            "noise, and are left out."
        )
    errors = np.concatenate(noises)
    noise = float(np.sqrt(np.mean(errors**2))) if len(errors) >= 4 else None
    spread = float(np.sqrt(np.mean(spreads)))
    return Observations(tuple(logs), tuple(weights), noise, tuple(warnings), spread)


def _gain_ratios(both: Doubles) -> tuple[Doubles, float]:
    """Return the part of the two directions' difference that is due to gains, and the share of
    the degrees of freedom that it takes. Both are zero unless an F-test shows such gains."""
    differences = np.ma.masked_invalid(both[0] - both[1])
    pairs, unknowns = int(differences.count()), 2 * len(differences) - 1
    if pairs < 2 * unknowns:
        return np.zeros_like(both[0]), 0.0
    rest = differences
    for axis in (0, 1, 0, 1):  # Tukey's median polish, which outliers do not move.
        rest = rest - np.ma.median(rest, axis, keepdims=True)  # type: ignore[no-untyped-call]
    weights, outliers = _weigh(both[0], rest.filled(np.nan) / np.sqrt(2))
    weights, values = np.where(outliers | differences.mask, 0.0, weights), differences.filled(0.0)
    ratios = Gains(weights, 0.0).fitted(values)
    explained = np.sum(weights * ratios**2) / unknowns
    left = np.sum(weights * (values - ratios) ** 2) / (pairs - unknowns) + _LEAST_GAIN**2
    if fdtrc(unknowns, pairs - unknowns, explained / left) < _CHANCE_OF_GAINS:
        return ratios, unknowns / pairs
    return np.zeros_like(ratios), 0.0


def _weigh(logs: Doubles, errors: Doubles) -> tuple[Doubles, Flags]:
    """Return each value's weight, and which values are outliers.

    Weights are equal unless faint values are clearly noisier, as under a detector's dark noise.
    """
    paired = np.isfinite(errors)
    if paired.sum() < 16:
        return np.ones_like(logs), np.zeros_like(paired)
    order = np.argsort(logs[paired])
    bands = np.array_split(order, max(len(order) // _PAIRS_PER_BAND, 1))
    levels = np.array([np.median(logs[paired][band]) for band in bands])
    spreads = np.array([robust_sigma(errors[paired][band], factor=1.4826) for band in bands])
    spreads = np.maximum(spreads, 1e-5)
    if spreads[0] < 3 * spreads[-1]:
        spread = np.full_like(logs, np.median(spreads))
        weight = np.ones_like(logs)
    else:
        spread = np.exp(np.interp(logs, levels, np.log(spreads)))
        weight = np.where(spread < _HOPELESS_NOISE, (spreads[-1] / spread) ** 2, 0.0)
    outliers = np.abs(np.nan_to_num(errors)) > np.maximum(_OUTLIER_DEVIATIONS * spread, 0.05)
    return weight, outliers & (weight > 0)
