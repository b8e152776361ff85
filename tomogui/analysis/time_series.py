"""Values against time, and their spectra by Welch's method (1967)."""

from dataclasses import dataclass

import numpy as np

from tomogui.analysis.table import DataTable, Plot
from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError

SHORTEST_SEGMENT = 8
_USUAL_SEGMENT = 64
_BRIDGED_GAP = 3  # instants
_NOT_SIGNALS = ("time", "frame", "area")


@dataclass(frozen=True, eq=False, repr=False)
class TimeSeries(DataTable):
    """A table with a row for each instant, and the columns `time` and `frame`."""

    def spectrum(self, segment: int | None = None) -> DataTable:
        """Return each column's one-sided power spectral density against `frequency` in Hz.

        Hann windows of `segment` instants overlap by half: by default a quarter of the series,
        and at least 64. Gaps of up to three instants are bridged, and longer ones left out.
        """
        time = self["time"]
        if not np.isfinite(time).all():
            raise TomoguiError(
                "These fields do not say when they hold, as with double frames. If they are "
                "evenly spaced in time, give dt.",
                "dt",
            )
        if len(time) < SHORTEST_SEGMENT or not (np.diff(time) > 0).all():
            raise TomoguiError(
                f"A spectrum needs {SHORTEST_SEGMENT} instants or more, at rising times, and there "
                f"are {len(time)}. Use more frames."
            )
        steps = np.diff(time)
        places = np.r_[0, np.cumsum(np.rint(steps / np.median(steps)).clip(1))].astype(int)
        rate = places[-1] / (time[-1] - time[0])
        places = np.r_[0, np.cumsum(np.diff(places).clip(max=_BRIDGED_GAP + 2))]
        signals = {
            name: _bridged(places, values)
            for name, values in self.items()
            if name not in _NOT_SIGNALS and np.isfinite(values).any()
        }
        longest = max(map(_longest_run, signals.values()), default=0)
        length = segment or min(max(len(time) // 4, _USUAL_SEGMENT), longest)
        if not SHORTEST_SEGMENT <= length <= longest:
            raise TomoguiError(
                f"segment: the longest stretch without a gap has {longest} instants, and a segment "
                f"needs {max(length, SHORTEST_SEGMENT)}{' or more' * (length < SHORTEST_SEGMENT)}. "
                "Choose another place, or another length.",
                "segment",
            )
        columns, units = {"frequency": np.fft.rfftfreq(length, 1 / rate)}, {"frequency": "Hz"}
        for name, values in signals.items():
            density, error = _welch(values, rate, length)
            columns |= {name: density, f"{name}_error": error}
            units |= dict.fromkeys((name, f"{name}_error"), f"({self.units[name]})²/Hz")
        plots = {
            name: Plot(
                "frequency",
                plot.curves,
                "Frequency (Hz)",
                f"Spectral density, {units[next(iter(plot.curves))]}",
                log_x=True,
                log_y=True,
                note=plot.note,
            )
            for name, plot in self.plots.items()
            if plot.curves.keys() <= signals.keys()
        }
        return DataTable(columns, units, plots, {"segment": length}, self.findings, self.name)


def _bridged(places: Doubles, values: Doubles) -> Doubles:
    """Return the values at every step of time, with NaN only in long gaps."""
    known, every = places[np.isfinite(values)], np.arange(places[-1] + 1)
    filled = np.interp(every, known, values[np.isfinite(values)], np.nan, np.nan)
    gaps = np.r_[0, np.diff(known) - 1, 0][np.searchsorted(known, every)]
    return np.where((gaps > _BRIDGED_GAP) & ~np.isin(every, known), np.nan, filled)


def _runs(values: Doubles) -> list[Doubles]:
    ends = np.flatnonzero(np.diff(np.isfinite(values), prepend=False, append=False))
    return [values[start:end] for start, end in ends.reshape(-1, 2)]


def _longest_run(values: Doubles) -> int:
    return max(map(len, _runs(values)))


def _welch(values: Doubles, rate: float, length: int) -> tuple[Doubles, Doubles]:
    from scipy.signal import welch

    runs = [run for run in _runs(values) if len(run) >= length]
    if not runs:
        return np.full(length // 2 + 1, np.nan), np.full(length // 2 + 1, np.nan)
    counts = [(len(run) - length) // (length - length // 2) + 1 for run in runs]
    density = np.average([welch(run, rate, nperseg=length)[1] for run in runs], 0, counts)
    return density, density / np.sqrt(sum(counts))
