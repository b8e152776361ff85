"""Statistics along tracks, against the lag in time. Only the frames within the longest are kept.

A correlation is Pearson's, over all pairs of rows that one track has that far apart. Long lags
see only the tracks that stay in the volume, which are the slower ones.
"""

from typing import NamedTuple

import numpy as np

from tomogui.analysis.table import DataTable, Plot
from tomogui.core.arrays import Array, Doubles
from tomogui.tracking.statistics import Distribution
from tomogui.tracking.table import VECTOR_COLUMNS, Tracks

FEWEST_PAIRS = 10
_EVERY_LAG_UP_TO, _LAG_RATIO = 12, 1.15


class _Frame(NamedTuple):
    track: Array
    """Rising."""
    time: float
    values: Doubles
    """(components, N)."""


class LagSums:
    """Sums over pairs of rows of one track, for some of the tracks' vectors."""

    def __init__(self, vectors: tuple[str, ...], longest: int) -> None:
        steps = np.arange(np.log(max(longest / _EVERY_LAG_UP_TO, 1)) / np.log(_LAG_RATIO) + 1)
        later = (_EVERY_LAG_UP_TO * _LAG_RATIO**steps).round()
        self.lags = np.unique(np.r_[:_EVERY_LAG_UP_TO, later].clip(max=longest)).astype(int)
        self.names = [name for vector in vectors for name in VECTOR_COLUMNS[vector]]
        self._vectors = vectors
        self._past: dict[int, _Frame] = {}
        self._seconds = np.zeros(len(self.lags))
        # The count, and the sums of a, b, a², b² and (b − a)², for the earlier a and the later b.
        self._sums = np.zeros((6, len(self.names), len(self.lags)))

    def add(self, number: int, rows: Tracks) -> None:
        """Count in a later frame."""
        if not len(rows):
            return
        order = np.argsort(rows.track)
        values = np.concatenate([rows[vector][order].T for vector in self._vectors])
        now = self._past[number] = _Frame(rows.track[order], rows.time[0], values)
        self._past = {n: each for n, each in self._past.items() if n >= number - self.lags[-1]}
        for index, lag in enumerate(self.lags):
            if then := self._past.get(number - lag):
                places = np.searchsorted(then.track, now.track).clip(max=len(then.track) - 1)
                is_pair = then.track[places] == now.track
                a, b = then.values.take(places[is_pair], 1), now.values.compress(is_pair, 1)
                is_known = np.isfinite(a + b)
                a[~is_known] = b[~is_known] = 0
                sums = [each.sum(axis=1) for each in (is_known, a, b)]
                self._sums[..., index] += *sums, *(np.vecdot(x, x) for x in (a, b, b - a))
                self._seconds[index] += sums[0][0] * (now.time - then.time)

    def _means(self) -> tuple[dict[str, Doubles], Doubles]:
        sums = self._sums[..., (kept := self._sums[0, 0] >= FEWEST_PAIRS)]
        pairs = sums[0, 0]
        columns = {"lag": self._seconds[kept] / pairs, "frames": self.lags[kept] * 1.0}
        means = sums[1:] / np.where(sums[0] >= FEWEST_PAIRS, sums[0], np.nan)
        return columns | {"pairs": pairs}, means

    def autocorrelation(self) -> DataTable:
        """Return the correlation of each component of the velocity and the acceleration."""
        columns, (a, b, aa, bb, change) = self._means()
        with np.errstate(all="ignore"):
            correlations = ((aa + bb - change) / 2 - a * b) / np.sqrt((aa - a * a) * (bb - b * b))
        columns |= dict(zip(self.names, correlations, strict=True))
        plots = {
            vector: Plot(
                "lag",
                {name: name for name in VECTOR_COLUMNS[vector]},
                "Lag (s)",
                f"Autocorrelation of the {vector}",
            )
            for vector in self._vectors
        }
        return DataTable(columns, dict.fromkeys(columns, "") | {"lag": "s"}, plots)

    def displacement(self) -> DataTable:
        """Return the mean squared displacement, and the same about the mean displacement."""
        columns, (a, b, _, _, change) = self._means()
        units, plots = dict.fromkeys(columns, "") | {"lag": "s"}, {}
        for name, squares, label in (
            ("msd", change, "Mean squared displacement"),
            ("dispersion", (change - (b - a) ** 2).clip(0), "Variance of the displacement"),
        ):
            curves = {name: "all", **{f"{name}_{axis}": axis for axis in self.names}}
            columns |= dict(zip(curves, (squares.sum(axis=0), *squares), strict=True))
            units |= dict.fromkeys(curves, "mm²")
            plots[name] = Plot("lag", curves, "Lag (s)", f"{label} (mm²)", log_x=True, log_y=True)
        return DataTable(columns, units, plots)


def acceleration_table(distribution: Distribution) -> DataTable:
    """Return the density of each component, with its RMS and flatness in the legend."""
    names, moments = VECTOR_COLUMNS["acceleration"], distribution.moments()
    centres, densities = distribution.density()
    columns = {"deviation": centres, **dict(zip(names, densities, strict=True))}
    curves = {
        name: f"{name}: RMS {float(f'{rms:.3g}'):g} mm/s², flatness {flatness:.3g}"
        for name, rms, flatness in zip(names, moments["rms"], moments["flatness"], strict=True)
    }
    near = np.linspace(-4.5, 4.5, 91)
    plot = Plot(
        "deviation",
        curves,
        "(a − ⟨a⟩) / RMS",
        "Probability density",
        log_y=True,
        guides=(("Gaussian", near, np.exp(-(near**2) / 2) / np.sqrt(2 * np.pi)),),
    )
    summary = {
        f"{name}_{moment}": float(value)
        for moment, values in moments.items()
        for name, value in zip(names, values, strict=True)
    }
    return DataTable(columns, dict.fromkeys(columns, ""), {"distribution": plot}, summary)
