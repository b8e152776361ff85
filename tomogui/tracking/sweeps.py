"""Tracking through a run of frames, in sweeps that go forward and backward in turn.

In the first sweep each frame is predicted, corrected on its images, and linked. Until the tracks
have settled a frame begins many new ones. So a later sweep measures those frames again, from tracks
that are known by then, and links all frames anew with what both directions say. A double frame is
a run of two.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from tomogui.core.arrays import Array
from tomogui.core.jobs import Job, Step, shown_as
from tomogui.images.view import View
from tomogui.particles.measured import ExpectedParticles, MeasuredParticles
from tomogui.particles.verdict import light_weights
from tomogui.tracking.clock import retimed, true_intervals
from tomogui.tracking.correction import Corrector, FrameQuality
from tomogui.tracking.detections import Detections, Prediction
from tomogui.tracking.linking import UNLINKED, Future, Links, link
from tomogui.tracking.prediction import carried, predict_frame
from tomogui.tracking.tuning import TUNING

ViewsOf = Callable[[int], dict[int, View] | None]
"""Gives the views of the cameras that show particles in a frame, or None if too few do."""


class Sweeps:
    """Fills `found` with each frame's particles and their tracks."""

    def __init__(self, corrector: Corrector, views_of: ViewsOf, times: dict[int, float]) -> None:
        self._corrector, self._views_of, self.times = corrector, views_of, times
        self.intervals: dict[tuple[int, int], float] = {}
        """The true ones between those pairs of frames whose times, as given, were wrong."""
        self.found: dict[int, Detections] = {}
        self.quality: dict[int, FrameQuality] = {}
        self._futures: dict[int, Future] = {}
        self._counts: dict[int, tuple[float, float]] = {}
        """How many of each frame's particles a track led to, and how many begin one, by light."""
        self._next_track = 0

    def track(self) -> Job[None]:
        """Sweep until few frames are left that would gain by it."""
        yield from self._sweep(list(self.times), set(self.times))
        misled = self._set_clock()
        if self._corrector.has_lags:  # The first frames that had them were fitted to a guess.
            misled = set(self.found)
        frames = sorted(self.found)
        for _ in range(TUNING.sweeps - 1 if len(frames) > 1 else 0):
            kept, begun = np.transpose([self._counts[frame] for frame in frames])
            shares = begun / np.maximum(kept + begun, 1)
            # The first two frames had no track to go by.
            is_unsettled = shares > np.percentile(shares[1:], 20) + TUNING.settled
            unsettled = {*frames[:2], *np.compress(is_unsettled, frames).tolist(), *misled}
            frames.reverse()
            misled = set()
            yield from self._sweep(frames, unsettled - {frames[0]})
            gain = sum(self._counts[frame][0] for frame in frames) / max(kept.sum(), 1) - 1
            is_rough = not self.quality[frames[0]].was_predicted and kept.any()
            if not is_rough and (2 * len(unsettled) < len(frames) or gain < TUNING.settled):
                return

    def _set_clock(self) -> set[int]:
        """Correct the times. Return the frames that the wrong ones have misled."""
        self.intervals = true_intervals(self.found, self.times)
        self.times, misled = retimed(self.times, self.intervals), set()
        for (first, last), interval in self.intervals.items():
            if not interval:
                del self.found[last], self.quality[last]
            misled |= {first, last, last + 1, last + 2}
        self._futures = {n: own for n, own in self._futures.items() if n not in misled}
        return misled & set(self.found)

    def _sweep(self, frames: Sequence[int], measured: set[int]) -> Job[None]:
        """Link `frames` in turn, and measure some of them."""
        known: list[int] = []
        futures, self._futures = self._futures, {}
        for frame in frames:
            views = self._views_of(frame) if frame in measured else None
            if views is None and frame not in self.found:
                continue
            if known and abs(self.times[frame] - self.times[known[-1]]) > TUNING.longest_step:
                known = []
            is_led = yield from self._visit(frame, known, views, futures.get(frame))
            if len(self.found[frame]):  # A step that nothing foresaw would mislead the next ones.
                known = [*known[1 - TUNING.history :], frame] if is_led else [frame]

    def _visit(
        self, frame: int, known: list[int], views: dict[int, View] | None, future: Future | None
    ) -> Job[bool]:
        """Return False if the tracks were lost in this frame."""
        corrector, expected = self._corrector, self._predict(known, frame)
        shown, is_lost = Step(f"Tracking frame {frame}"), False
        found: MeasuredParticles | None = self.found.get(frame)
        links = None if found is None else self._link(expected, found, future, bool(views))
        if views:
            start, sources = _start_of_fit(expected, found, links, future, corrector.is_crowded)
            if start:
                interval = np.float32(self.times[frame] - self.times[known[-1]])
                start = replace(start, velocities=start.velocities / interval)
            found, labels, self.quality[frame] = yield from shown_as(
                corrector.measure(frame, views, start), shown
            )
            rows = np.r_[sources, UNLINKED][labels]
            if future:
                blank = [np.zeros_like(each[:1], shape=(1, *each.shape[1:])) for each in future]
                future = Future(
                    *(np.r_[own, none][rows] for own, none in zip(future, blank, strict=True))
                )
            links = self._link(expected, found, future)
            if (
                start
                and np.mean(links.rows >= 0) < 1 / TUNING.neighbours
                and self.quality[frame].was_predicted
            ):
                measuring = shown_as(corrector.measure(frame, views), shown)
                found, _, self.quality[frame] = yield from measuring
            if is_lost := bool(start) and not self.quality[frame].was_predicted:
                expected = self._predict(known[-1:], frame)
                links = self._link(expected, found, None)
        assert found is not None and links
        is_new, is_real = links.rows == UNLINKED, ~found.is_decoy
        tracks = self._next_track + np.cumsum(is_new) - 1
        self._next_track += int(np.count_nonzero(is_new))
        if expected:
            tracks[~is_new] = expected.tracks[links.rows[~is_new]]
        self.found[frame] = Detections.of(found, tracks, links.evidence)
        kept, begun = (int(np.count_nonzero(each & is_real)) for each in (~is_new, is_new))
        weights = light_weights(found.light, 1.0 * is_new) * is_real if len(found) else is_real
        self._counts[frame] = weights[~is_new].sum(), weights[is_new].sum()
        lost = np.count_nonzero(~expected.is_decoy) - kept if expected else 0
        counts = {"frame": frame, "kept": kept, "begun": begun, "lost": float(lost)}
        yield replace(shown, metrics=counts if views else {})
        return not is_lost

    def _predict(self, known: list[int], frame: int) -> Prediction | None:
        """Predict a frame, and keep that for the next sweep, to which it tells the future."""
        if not known:
            return None
        last, times = [self.found[n] for n in known], np.array([self.times[n] for n in known])
        expected = self._corrector.streaks.without_twins(
            predict_frame(last, times, self.times[frame])
        )
        rows = np.minimum(np.searchsorted(expected.tracks, last[-1].tracks), len(expected) - 1)
        lengths = expected.lengths[rows] * (expected.tracks[rows] == last[-1].tracks)
        self._futures[known[-1]] = Future(
            expected.positions[rows], expected.variances[rows], lengths
        )
        return expected

    def _link(
        self,
        expected: Prediction | None,
        found: MeasuredParticles,
        future: Future | None,
        is_new: bool = True,
    ) -> Links:
        if not expected:
            return Links(np.full(len(found), UNLINKED), np.zeros(len(found)))
        return link(expected, found, future, self._corrector.corners, is_new or not future)


def _start_of_fit(
    expected: Prediction | None,
    found: MeasuredParticles | None,
    links: Links | None,
    future: Future | None,
    is_crowded: bool,
) -> tuple[ExpectedParticles | None, Array]:
    """Return what a frame's fit starts from, and each one's row in what was `found` before.

    The velocities are still the steps from the frame before.
    """
    if not expected:
        return None, np.zeros(0, int)
    sources, ends = np.full(len(expected), UNLINKED), expected.positions.copy()
    if found and links:
        linked = np.flatnonzero(links.rows >= 0)
        sources[links.rows[linked]], ends[links.rows[linked]] = linked, found.positions[linked]
    has_past = expected.lengths > 1
    guides = np.flatnonzero((has_past | (sources >= 0)) & ~expected.is_decoy)
    if not len(guides):
        return None, np.zeros(0, int)
    # In a crowd any guess finds light, so a track begins with two independent finds.
    singles = np.flatnonzero(~has_past & ((sources >= 0) | (not is_crowded)))
    moved = carried(expected[singles], expected.origins[guides], ends[guides])
    order, led = np.r_[np.flatnonzero(has_past), singles], expected[has_past].joined(moved)
    sources = sources[order]
    starts = np.where(sources[:, None] >= 0, ends[order], led.positions)
    start = ExpectedParticles(*led.columns, starts, led.positions - led.origins, led.lengths)
    if found and links and future:
        rows = np.flatnonzero((links.rows < 0) & (future.lengths >= TUNING.mature))
        unled = replace(found[rows], variances=future.variances[rows])
        motion = unled.positions, unled.positions - future.positions[rows], future.lengths[rows]
        start, sources = (
            start.joined(ExpectedParticles(*unled.columns, *motion)),
            np.r_[sources, rows],
        )
    return start, sources
