"""Tracking one block of time: from an experiment's images to the results of its frames.

A recording is cut into blocks that depend on the range of frames alone. Each is tracked by itself,
with a few frames of its neighbours, so that memory is bounded and any worker gives the same result.
"""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from tomogui.core.arrays import Array
from tomogui.core.blas import one_blas_thread
from tomogui.core.errors import TomoguiError
from tomogui.core.findings import Finding, FindingKind
from tomogui.core.jit import thread_count
from tomogui.core.jobs import Job, relayed
from tomogui.core.result import Result
from tomogui.core.volume import SparseVolume
from tomogui.experiment import findings
from tomogui.experiment.loading import Experiment
from tomogui.experiment.views import load_views
from tomogui.formats.optics_file import LearntRecording
from tomogui.images.view import View
from tomogui.particles.recording import is_calibrated
from tomogui.particles.verdict import MOST_GHOSTS
from tomogui.projection.pruning import fewest_views
from tomogui.tracking import smoothing
from tomogui.tracking.correction import FrameMeter
from tomogui.tracking.detections import steps_alternate
from tomogui.tracking.fitting import TrackPoints, fit_tracks
from tomogui.tracking.prediction import LONGEST_STEP
from tomogui.tracking.sweeps import Sweeps
from tomogui.workflows.flow.pair_timing import pair_timing
from tomogui.workflows.reconstruction.checks import DISAGREEMENT, remarks_on

BLOCK_FRAMES, OVERLAP = 32, 4
FEWEST_FRAMES = 4

_JOINING_FRAMES = 2  # The earlier one serves where the later one has failed.
_FEWEST_TRACKED, _WELL_TRACKED = 0.1, 0.5  # shares of the measured particles
_NO_TRACKS = FindingKind(
    "no_tracks",
    "frames {frames}: next to no particle can be followed through three frames: they seem too far "
    "apart in time. If they are double frames, add --double-frame. Else use `tomogui reconstruct` "
    "and `tomogui velocity`, or record faster. `tomogui check` looks for other faults.{causes}",
    "error",
)
_TOO_FEW_LIT = FindingKind(
    "too_few_lit_frames", "frames {frames}: too few of them show particles.{causes}", "error"
)
_FEW_FOLLOWED = FindingKind(
    "few_followed",
    "Under half of the particles could be followed. The frames may be too far apart in time, the "
    "seeding too dense, or the calibration poor.",
)
_GHOST_TRACKS = FindingKind("ghost_tracks", "Over {limit:.0%} of the tracks are probably ghosts.")
_BRIDGED = FindingKind(
    "unlit_frame", "Frame {frames} shows no particles, so its tracks are interpolated."
)
_CAMERA_LEFT_OUT = FindingKind(
    "camera_left_out", "The image of camera {cameras} is blank, so it is left out."
)
_BRIDGED_COPY = FindingKind(
    "bridged_copy",
    "Frame {frames} is a copy of frame {original}{where}. Its tracks are interpolated.",
)
_TRACKS_BREAK = FindingKind(
    "tracks_break",
    "The recording has a long gap before frame {frames}, where all tracks begin anew.",
)
_ALTERNATING = FindingKind(
    "alternating_steps",
    "The particles take long and short steps in turn, as in double frames. If these are such, the "
    "velocities are wrong: track them with --double-frame.",
)
_TWO_CAMERAS = FindingKind(
    "two_cameras",
    "With two cameras, particles on one epipolar line make ghosts that move with the flow, and "
    "that the estimated share of ghosts misses. Seed sparsely, or add a third camera.",
)
_FEWEST_KEPT = 0.25  # share of the measured particles
_MOSTLY_CHANCE = FindingKind(
    "mostly_chance",
    "Most tracks could not be told from chance and were dropped, so many particles are missing. "
    "The seeding is likely too dense.",
)
_SHAKEN_PAIRS = FindingKind(
    "shaken_pairs",
    "The cameras shake. If they also do so between the two exposures, part of that shift cannot "
    "be told from the flow, and is in every velocity of the pair.",
)
_NO_PAIRS = FindingKind(
    "no_pairs",
    "frames {frames}: next to no particle finds a partner: the two exposures seem too far apart in "
    "time, or are no pair. `tomogui check` looks for faults; `tomogui reconstruct` gives the "
    "particles alone.{causes}",
    "error",
)
TOO_FAR_APART = (_NO_TRACKS, _NO_PAIRS, _FEW_FOLLOWED)
"""The kinds of finding for frames that can hardly be followed, on which `run` correlates pairs."""


@dataclass(frozen=True)
class Block:
    """The frames whose results a block gives, and those that it reads."""

    own: range
    read: range

    @property
    def shared(self) -> range:
        """The frames of the block before, in which the tracks of the two are joined."""
        return range(max(self.own.start - _JOINING_FRAMES, self.read.start), self.own.start)

    @property
    def has_predecessor(self) -> bool:
        """Whether its tracks go on from another block's."""
        return bool(self.shared)


@dataclass(frozen=True, eq=False)
class TrackedBlock:
    """What tracking a block gives. Its tracks are numbered from zero."""

    points: dict[int, TrackPoints]
    """Of its own frames and the shared ones, in the box."""
    findings: dict[int, list[Finding]]
    failures: dict[int, Finding]
    measured: dict[str, Any]
    origin: dict[str, Any] = field(default_factory=dict)


def blocks_of(frames: range, double_frame: bool) -> list[Block]:
    """Cut a range into blocks: pairs, or runs of which only the last differs in length."""
    if double_frame:
        pairs = (
            range(n, n + 2) for n in range(frames.start + frames.start % 2, frames.stop - 1, 2)
        )
        return [Block(pair, pair) for pair in pairs]
    starts = range(frames.start, max(frames.stop - 2 * OVERLAP, frames.start + 1), BLOCK_FRAMES)
    return [
        Block(range(a, b), range(max(a - OVERLAP, frames.start), min(b + OVERLAP, frames.stop)))
        for a, b in pairwise([*starts, frames.stop])
    ]


def tracking_block(
    experiment: Experiment, learnt: LearntRecording, block: Block, dt: float
) -> Job[TrackedBlock]:
    """Track the frames of a block."""
    optics, is_double = learnt.optics, experiment.settings.double_frame
    assert optics
    frames = _Frames(experiment, learnt, block, dt)
    meter = FrameMeter([experiment.cameras[camera] for camera in learnt.cameras], optics)
    times = {frame: float(experiment.timing.instants[frame]) for frame in block.read}
    with frames.reading_ahead():
        sweeps = Sweeps(meter, frames.views_of, times)
        yield from relayed(sweeps.pair() if is_double else sweeps.track(), within=one_blas_thread)
    meter.free_images()  # Fitting the tracks takes the most memory.
    with one_blas_thread():
        points, model = fit_tracks(
            sweeps.found, times, sweeps.model, meter.decoy_share, meter.shakes
        )
    share = sweeps.share_followed(1 if is_double else 2)
    if share < _FEWEST_TRACKED or not any(len(own.tracks) for own in points.values()):
        causes = [*frames.failures.values(), *frames.remarks][:2]
        kind = _NO_PAIRS if is_double else _NO_TRACKS
        if len(sweeps.found) < min(3, len(times)):
            kind = _TOO_FEW_LIT
        told = "".join(f" {each.message}" for each in causes)
        raise TomoguiError(kind(frames=block.own, causes=told), "tracking")

    remarks = frames.remarks
    if share < _WELL_TRACKED:
        remarks.append(_FEW_FOLLOWED(share=share))
    elif is_calibrated(optics):
        remarks = [each for each in remarks if each.kind != DISAGREEMENT]
    if len(learnt.cameras) == 2:
        remarks.append(_TWO_CAMERAS())
    candidates = sum(np.count_nonzero(~own.is_decoy) for own in sweeps.found.values())
    if sum(len(own.tracks) for own in points.values()) < _FEWEST_KEPT * candidates:
        remarks.append(_MOSTLY_CHANCE())
    if is_double and meter.shakes:
        remarks.append(_SHAKEN_PAIRS())
    if steps_alternate(sweeps.found, times):
        remarks.append(_ALTERNATING())
    kept = {}
    for frame in (*block.shared, *block.own):
        own = points.pop(frame)
        places = optics.grid.low + own.points[:, smoothing.POSITION] * optics.grid.voxel
        kept[frame] = own[experiment.grid.contains(places)]
    measured = {"followed_share": share}
    if not is_double:  # Pairs tell nothing of these.
        measured |= {
            "acceleration_rms": model.acceleration * optics.grid.voxel / dt**2,
            "acceleration_time_scale": model.time_scale * dt,
            "noise_factor": model.noise_factor,
            "exposure_share": meter.streaks.exposure,
        }
    found = {frame: [*remarks, *frames.notes.get(frame, ())] for frame in block.own}
    return TrackedBlock(kept, found, frames.failures, measured)


def result_of(
    block: TrackedBlock,
    frame: int,
    tracks: Array,
    experiment: Experiment,
    learnt: LearntRecording,
    dt: float,
) -> Result:
    """Return a frame's result in mm and seconds, with these numbers for its tracks."""
    assert learnt.optics
    own, grid = block.points[frame], learnt.optics.grid
    points = own.points.astype(float)
    particles = np.column_stack([grid.low + points[:, smoothing.POSITION] * grid.voxel, own.light])
    ghosts = float(own.doubt.mean()) if len(tracks) else 0.0
    doubts = [_GHOST_TRACKS(limit=MOST_GHOSTS)] * (ghosts > MOST_GHOSTS)
    instant = experiment.instant(frame)
    return Result(
        particles,
        SparseVolume.of_particles(experiment.grid, particles),
        frame,
        stopped="converged",
        measured=block.measured,
        findings=(*block.findings[frame], *doubts),
        settings=experiment.settings.model_dump(mode="json") | {"dt": dt},
        uncertainty=np.sqrt(points[:, smoothing.POSITION_VARIANCE]) * grid.voxel,
        ghost_share=ghosts,
        track=tracks,
        velocity=points[:, smoothing.VELOCITY] * (grid.voxel / dt),
        acceleration=points[:, smoothing.ACCELERATION] * (grid.voxel / dt**2),
        velocity_uncertainty=np.sqrt(points[:, smoothing.VELOCITY_VARIANCE]) * (grid.voxel / dt),
        acceleration_uncertainty=np.sqrt(points[:, smoothing.ACCELERATION_VARIANCE])
        * (grid.voxel / dt**2),
        time=instant.intervals * dt,
        instant=instant,
    )


class _Frames:
    """Reads a block's frames, and notes what is wrong with them."""

    def __init__(
        self, experiment: Experiment, learnt: LearntRecording, block: Block, dt: float
    ) -> None:
        self._experiment, self._learnt, self._block, self._dt = experiment, learnt, block, dt
        self.failures: dict[int, Finding] = {}
        self.notes: dict[int, list[Finding]] = {}
        self.remarks: list[Finding] = []
        self._is_checked, self._last = False, block.read.start - 1
        self._pool: ThreadPoolExecutor | None = None
        self._ahead: dict[int, Future[list[View]]] = {}

    @contextmanager
    def reading_ahead(self) -> Iterator[None]:
        """Prepare the next frame meanwhile, which fills the gaps in which the fit uses one core."""
        with ThreadPoolExecutor(1) as pool:
            self._pool = pool if thread_count() > 1 else None
            yield

    def views_of(self, frame: int) -> dict[int, View] | None:
        """Return the views that show particles, by their place among the learnt cameras."""
        experiment, learnt = self._experiment, self._learnt
        notes = self.notes[frame] = self._timing_notes(frame)
        try:
            views = self._read(frame)
            if repeat := findings.repeat_finding(experiment, frame):
                notes.append(replace(repeat, kind=_BRIDGED_COPY))
                return None
        except TomoguiError as error:
            self.failures[frame] = error.finding
            return None
        lit = {
            n: views[camera] for n, camera in enumerate(learnt.cameras) if views[camera].brightness
        }
        if len(lit) < fewest_views(len(views)):
            notes.append(_BRIDGED(frames=[frame]))
            return None
        if len(lit) < len(views):
            used = [learnt.cameras[place] for place in lit]
            blank = [camera for camera in range(len(views)) if camera not in used]
            notes.append(_CAMERA_LEFT_OUT(frames=[frame], cameras=blank))
        elif not self._is_checked:
            self.remarks, self._is_checked = remarks_on(experiment, views, frame)[0], True
        return lit

    def _timing_notes(self, frame: int) -> list[Finding]:
        if frame == self._block.read.start:
            return []
        experiment, pair = self._experiment, (frame - 1, frame)
        try:
            instants = experiment.instant(frame - 1), experiment.instant(frame)
        except TomoguiError:  # The frame's own reading reports it.
            return []
        timing = pair_timing(pair, instants, self._dt, experiment.settings.double_frame)
        if instants[1].intervals - instants[0].intervals > LONGEST_STEP:
            return [_TRACKS_BREAK(frames=[frame])]
        return list(timing.findings) if timing.is_valid else []

    def _read(self, frame: int) -> list[View]:
        waiting, following = self._ahead.pop(frame, None), frame + (1 if frame > self._last else -1)
        self._last, self._ahead = frame, {}
        arguments = self._experiment, frame, self._learnt.sample
        try:
            return waiting.result() if waiting else load_views(*arguments)
        finally:
            if self._pool and following in self._block.read:
                self._ahead[following] = self._pool.submit(
                    load_views, arguments[0], following, arguments[2]
                )
