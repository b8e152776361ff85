"""Tracking one block of time: from an experiment's images to the results of its frames.

A recording is cut into blocks that depend on the range of frames alone. Each is tracked by itself,
with a few frames of its neighbours, so that memory is bounded and any worker gives the same result.
"""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from tomogui.core.arrays import Array
from tomogui.core.blas import one_blas_thread
from tomogui.core.errors import TomoguiError
from tomogui.core.findings import Finding
from tomogui.core.jobs import Job, relayed
from tomogui.core.result import Result
from tomogui.core.volume import SparseVolume
from tomogui.experiment.loading import Experiment
from tomogui.formats.optics_file import LearntRecording
from tomogui.particles.recording import is_calibrated
from tomogui.tracking import kalman
from tomogui.tracking.correction import Corrector
from tomogui.tracking.fitting import TrackPoints, doubts, fit_tracks
from tomogui.tracking.losses import measure_losses
from tomogui.tracking.stuck import stuck_tracks
from tomogui.tracking.sweeps import Sweeps
from tomogui.tracking.tuning import TUNING
from tomogui.tracking.vibration import volume_jitter
from tomogui.workflows.flow import track_verdict as verdict
from tomogui.workflows.flow.track_frames import BlockFrames
from tomogui.workflows.reconstruction.checks import DISAGREEMENT
from tomogui.workflows.reconstruction.walls import wall_findings

BLOCK_FRAMES, OVERLAP = 32, 4
FEWEST_FRAMES = 4

_JOINING_FRAMES = 2  # The earlier one serves where the later one has failed.
TOO_FAR_APART = (verdict.NO_TRACKS, verdict.NO_PAIRS, verdict.FEW_FOLLOWED)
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
    """Of its own frames and the shared ones, in the box, with positions in the world."""
    missed_shares: dict[int, float]
    findings: dict[int, list[Finding]]
    failures: dict[int, Finding]
    measured: dict[str, Any]
    times: dict[int, float]
    """In frame intervals, as the tracks tell them from the block's first frame on."""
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
    frames = BlockFrames(experiment, learnt, block.read, dt)
    cameras, grid = frames.crop.cameras, optics.grid
    corrector = Corrector(cameras, optics)
    given = {frame: float(experiment.timing.instants[frame]) for frame in block.read}
    with frames.reading_ahead():
        sweeps = Sweeps(corrector, frames.views_of, given)
        yield from relayed(sweeps.track(), within=one_blas_thread)
    corrector.free_images()  # Fitting the tracks takes the most memory.
    found, quality, times = sweeps.found, sweeps.quality, sweeps.times
    if mirror := optics.mirror:
        found = {n: own[~mirror.images_among(own.positions, grid)] for n, own in found.items()}
    share = verdict.share_followed(found, times, 1 if is_double else 2, corrector.decoy_share)
    if share < verdict.FEWEST_FOLLOWED:
        causes = [*frames.failures.values(), *frames.remarks][:2]
        kind = verdict.NO_PAIRS if is_double else verdict.NO_TRACKS
        if len(found) < min(3, len(times)):
            kind = verdict.TOO_FEW_LIT
        told = "".join(f" {each.message}" for each in causes)
        raise TomoguiError(kind(frames=block.own, causes=told), "tracking")

    jitter = volume_jitter((own.shifts for own in quality.values()), grid.jacobians(cameras))
    with one_blas_thread():
        judged = doubts(found, corrector.decoy_share, corrector.corners)
        # A frame that repeats an instant gets the points of the first that shows it.
        firsts = {time: frame for frame, time in reversed(times.items())}
        distinct = {frame: time for frame, time in times.items() if firsts[time] == frame}
        fitted = fit_tracks(found, distinct, judged, grid.edges, jitter * grid.edges**2)
    unexplained = {frame: own.unexplained for frame, own in quality.items()}
    losses = measure_losses(found, unexplained, judged, corrector.corners)

    watched = [
        *verdict.findings_of_clock(sweeps.intervals, given),
        *verdict.findings_of_cameras(quality, learnt.cameras),
    ]
    remarks = frames.remarks + wall_findings(experiment, optics)
    if share < verdict.WELL_FOLLOWED:
        remarks.append(verdict.FEW_FOLLOWED(share=share))
    elif is_calibrated(optics) or watched:
        remarks = [each for each in remarks if each.kind != DISAGREEMENT]
    remarks += verdict.findings_of_losses(losses, quality, grid)
    remarks += [verdict.TWO_CAMERAS()] * (len(cameras) == 2)
    if jitter.any() and (is_double or fitted.pulse):
        remarks.append(
            verdict.SHAKEN_PAIRS() if is_double else verdict.SHAKEN_PULSE(size=fitted.pulse)
        )
    remarks += [verdict.ALTERNATING()] * verdict.steps_alternate(found, times)
    kept, corner = {}, grid.to_world(np.zeros(3))
    stuck = stuck_tracks(list(fitted.points.values()), grid.voxel)
    remarks += [verdict.STUCK(count=len(stuck))] * (len(stuck) >= TUNING.mature)
    for frame in (*block.shared, *block.own):
        own = fitted.points[firsts[times[frame]]]
        points = own.points.astype(float)
        points[:, kalman.POSITION] += corner
        own = replace(own, points=points, measured=own.measured + corner)
        kept[frame] = own[
            experiment.grid.contains(points[:, kalman.POSITION]) & ~np.isin(own.tracks, stuck)
        ]
    measured = {"followed_share": share}
    if not is_double:  # Pairs tell nothing of these.
        every = np.concatenate([own.points[:, kalman.ACCELERATION] for own in kept.values()])
        known = every[np.isfinite(every)]
        measured |= {
            "acceleration_rms": float(np.sqrt(np.square(known).sum() / max(len(known), 1))) / dt**2,
            "acceleration_time_scale": fitted.model.time_scale * dt,
            "noise_factor": fitted.model.noise_factor,
            "diffusivity": fitted.model.diffusion / 2 / dt,
            "exposure_share": corrector.streaks.exposure,
        }
    usual = float(np.mean([*losses.shares.values()]))
    shares = {frame: losses.shares.get(frame, usual) for frame in block.own}
    said = {frame: [*remarks, *frames.notes.get(frame, ())] for frame in block.own}
    for finding in watched:
        for frame in set(finding.frames) & set(said):
            said[frame].append(replace(finding, frames=(frame,)))
    return TrackedBlock(kept, shares, said, frames.failures, measured, times)


def result_of(
    block: TrackedBlock,
    frame: int,
    tracks: Array,
    experiment: Experiment,
    learnt: LearntRecording,
    dt: float,
    lead: float,
) -> Result:
    """Return a frame's result in mm and seconds, with these numbers for its tracks.

    `lead` is what earlier blocks have added to the time, in frame intervals.
    """
    own = block.points[frame]
    position, velocity, acceleration, *spreads = own.points.swapaxes(0, 1)
    particles = np.column_stack([position, own.light])
    ghosts = float(own.doubt.mean()) if len(tracks) else 0.0
    doubted = [verdict.GHOST_TRACKS(limit=TUNING.most_lost)] * (ghosts > TUNING.most_lost)
    instant = replace(experiment.instant(frame), intervals=block.times[frame] + lead)
    if block.times.get(frame - 1) == block.times[frame]:
        instant = replace(instant, repeats_previous=True)
    return Result(
        particles,
        SparseVolume.of_particles(experiment.grid, particles),
        frame,
        stopped="converged",
        measured=block.measured,
        findings=(*block.findings[frame], *doubted),
        settings=experiment.settings.model_dump(mode="json") | {"dt": dt},
        uncertainty=np.sqrt(spreads[0]),
        ghost_share=ghosts,
        missed_share=block.missed_shares[frame],
        track=tracks,
        measured_position=own.measured,
        velocity=velocity / dt,
        acceleration=acceleration / dt**2,
        velocity_uncertainty=np.sqrt(spreads[1]) / dt,
        acceleration_uncertainty=np.sqrt(spreads[2]) / dt**2,
        time=instant.intervals * dt,
        instant=instant,
    )
