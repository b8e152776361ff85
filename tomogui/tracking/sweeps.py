"""Tracking through a run of frames: forward, and back over those that were solved too early.

The first two frames are solved alone, and paired by their correlation. From then on each frame is
predicted, corrected, and linked. Until the tracks have settled a frame begins many new ones, so
those frames are done again backward, from tracks that are known by then.
"""

from collections.abc import Callable, Sequence

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.core.jobs import Job, Step, relayed
from tomogui.images.view import View
from tomogui.tracking.correction import FrameMeter
from tomogui.tracking.detections import Detections, paths_of
from tomogui.tracking.linking import UNLINKED, first_flow, link
from tomogui.tracking.prediction import (
    HISTORY,
    LONGEST_STEP,
    NeighbourFlow,
    Prediction,
    carried,
    predict_frame,
)
from tomogui.tracking.smoothing import MotionModel, fit_motion_model
from tomogui.tracking.vibration import straightened

_LOST = 0.15  # share of the particles on tracks, below which tracking starts anew
_MOST_RETURNS = 3
_IMPROVEMENT = 1.02
_PAIR_ROUNDS = 2

ViewsOf = Callable[[int], dict[int, View] | None]
"""Gives the views of the cameras that show particles in a frame, or None if too few do."""


class Sweeps:
    """Fills `found` with each frame's particles and their tracks."""

    def __init__(self, meter: FrameMeter, views_of: ViewsOf, times: dict[int, float]) -> None:
        self._meter, self._views_of, self.times = meter, views_of, times
        self.found: dict[int, Detections] = {}
        self.model = MotionModel()
        self._next_track, self._since_fitted = 0, 0
        self._begun: dict[int, float] = {}

    def track(self) -> Job[None]:
        """Track time-resolved frames."""
        yield from self._sweep([], list(self.times))
        frames = sorted(self.found)
        for _ in range(_MOST_RETURNS if len(frames) > 2 else 0):
            before, unsettled = self.share_followed(1), self._unsettled(frames)
            redone = min(unsettled, len(frames) - 2)
            yield from self._sweep(frames[redone:][::-1], frames[:redone][::-1])
            if unsettled < len(frames) - 2 or self.share_followed(1) < _IMPROVEMENT * before:
                return
            frames.reverse()

    def pair(self) -> Job[None]:
        """Pair the two exposures of a double frame, and search what the pairs leave unexplained."""
        frames = list(self.times)
        views = {frame: own for frame in frames if (own := self._views_of(frame))}
        if len(views) < 2:
            return
        for frame in frames:
            yield from self._measure(frame, views[frame], None, None)
        one, other = (self.found[frame] for frame in frames)
        flow = yield from first_flow(one, other, self._meter.stretch)
        if flow is None:
            return
        self._keep(frames[1], other, carried(one, flow))
        for step in range(2 * _PAIR_ROUNDS - 1):
            source, target = frames[:: 1 if step % 2 else -1]
            one, other = self.found[source], self.found[target]
            paired, rows = other.rows_of(one.tracks)
            real = ~one.is_decoy[paired]
            if np.count_nonzero(real) < 4:
                return
            starts, ends = one.positions[paired], other.positions[rows]
            expected = carried(
                one, NeighbourFlow(((starts + ends) / 2)[real], (ends - starts)[real])
            )
            # The fit starts a pair where it was measured, but the link is judged by the flow again.
            start = expected[np.arange(len(one))]
            start.particles.positions[paired] = ends
            start.lengths[paired] = 2
            yield from self._measure(target, views[target], start, expected)

    def share_followed(self, steps: int) -> float:
        """Return the share of the particles that are followed for so many steps, beyond chance."""
        frames, followed, measured = sorted(self.found), 0.0, 0.0
        for one, other in zip(frames, frames[steps:], strict=False):
            if self.times[other] - self.times[one] > steps * LONGEST_STEP:
                continue
            weights = np.where(self.found[other].is_decoy, -1 / self._meter.decoy_share, 1)
            followed += weights[self.found[other].rows_of(self.found[one].tracks)[1]].sum()
            measured += max(weights.sum(), 0.3 * np.count_nonzero(weights > 0))
        return followed / max(measured, 1)

    def _sweep(self, known: list[int], frames: Sequence[int]) -> Job[None]:
        """Measure `frames` in turn, going on from the `known` ones."""
        self._since_fitted = 0
        for frame in frames:
            views = self._views_of(frame)
            if views is None:
                continue
            if known and abs(self.times[frame] - self.times[known[-1]]) > LONGEST_STEP:
                known = []
            prediction = self._predict(known, frame)
            start = prediction
            if prediction and self._meter.is_crowded:
                # In a crowd any guess finds light, so a track begins with two independent finds.
                start = prediction[prediction.lengths > 1]
            yield from self._measure(frame, views, start, prediction)
            if known and self._begun[frame] > 1 - _LOST:
                known = known[-1:]
                yield from self._start(known[0], frame, views, was_predicted=bool(prediction))
            known = [*known[-HISTORY:], frame]

    def _start(
        self, before: int, frame: int, views: dict[int, View], was_predicted: bool
    ) -> Job[None]:
        """Link a frame to the one before, with no track to go by."""
        if was_predicted:
            yield from self._measure(frame, views, None, None)
        one, other = self.found[before], self.found[frame]
        flow = yield from relayed(
            first_flow(one, other, self._meter.stretch), lambda _: Step("Starting the tracks")
        )
        if flow:
            self._keep(frame, other, carried(one, flow))

    def _predict(self, known: list[int], frame: int) -> Prediction | None:
        if len(known) < 2:
            return None
        last, times = [self.found[n] for n in known], np.array([self.times[n] for n in known])
        if self._meter.shakes:
            last = straightened(last, times)
        self._since_fitted += len(known) > 2
        if self._since_fitted in (1, 3, 5) or self._since_fitted % 8 == 7:
            tracks = last[-1].tracks[~last[-1].is_decoy]
            paths = paths_of(tracks[:: len(tracks) // 1500 + 1], last, times)
            self.model = fit_motion_model(paths, self.model, rounds=2)
        prediction = predict_frame(last, times, self.times[frame], self.model, self._meter.stretch)
        return self._meter.streaks.without_twins(prediction) if prediction else None

    def _measure(
        self,
        frame: int,
        views: dict[int, View],
        start: Prediction | None,
        expected: Prediction | None,
    ) -> Job[None]:
        job = self._meter.measure(views, start)
        found = yield from relayed(job, lambda _: Step(f"Tracking frame {frame}"))
        if start and expected and self._meter.shakes:
            expected = expected.moved(start.common_error(found))
        kept = self._keep(frame, found, expected)
        lost = np.count_nonzero(~expected.particles.is_decoy) - kept if expected else 0
        begun = np.count_nonzero(~found.is_decoy) - kept
        counts = {"frame": frame, "kept": kept, "begun": float(begun), "lost": float(lost)}
        yield Step(f"Tracking frame {frame}", metrics=counts)

    def _keep(self, frame: int, found: Detections, expected: Prediction | None) -> int:
        """Give each particle its track or a new one, and return how many real ones go on."""
        tracks = (
            link(expected, found, self._meter.stretch, self._meter.is_crowded)
            if expected
            else np.full(len(found), UNLINKED)
        )
        is_new = tracks == UNLINKED
        tracks[is_new] = self._next_track + np.arange(np.count_nonzero(is_new))
        self._next_track += int(np.count_nonzero(is_new))
        self.found[frame] = found.on_tracks(tracks)
        kept = int(np.count_nonzero(~is_new & ~found.is_decoy))
        self._begun[frame] = 1 - kept / max(int(np.count_nonzero(~found.is_decoy)), 1)
        return kept

    def _unsettled(self, frames: list[int]) -> int:
        """Return how many of the first frames were followed by one that found clearly more."""
        begun: Doubles = np.array([self._begun[frame] for frame in frames])
        ghosts = np.array(
            [self.found[frame].is_decoy.mean() if len(self.found[frame]) else 0 for frame in frames]
        )
        ghosts = (
            np.convolve(np.pad(ghosts, 1, "edge"), np.ones(3) / 3, "valid")
            / self._meter.decoy_share
        )
        last = slice(-max(len(begun) // 3, 1), None)
        is_settled = (begun <= 1.3 * np.median(begun[last]) + 0.005) & (
            ghosts <= 1.1 * np.median(ghosts[last]) + 0.015
        )
        is_settled[:2] = False
        first = int(is_settled.argmax()) if is_settled.any() else len(frames)
        is_gaining = begun[-1] > 0.25 and len(self.found[frames[-1]]) > 0
        return len(frames) if is_gaining else max(first, 2)
