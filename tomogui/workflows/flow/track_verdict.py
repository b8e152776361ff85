"""What is said of a block's tracks: why there are none, or what is wrong with them."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from tomogui.core.findings import Finding, FindingKind
from tomogui.image_model.working_grid import WorkingGrid
from tomogui.tracking.correction import FrameQuality
from tomogui.tracking.detections import Detections
from tomogui.tracking.losses import Losses, shaded_place
from tomogui.tracking.tuning import TUNING

FEWEST_FOLLOWED, WELL_FOLLOWED = 0.1, 0.5  # shares of the measured particles
_NOTABLE_MOVE = 0.5  # pixels
_NOTABLE_READOUT = 0.15  # frame intervals

NO_TRACKS = FindingKind(
    "no_tracks",
    "frames {frames}: next to no particle can be followed through three frames: they seem too far "
    "apart in time. If they are double frames, add --double-frame. Else use `tomogui reconstruct` "
    "and `tomogui velocity`, or record faster. `tomogui check` looks for other faults.{causes}",
    "error",
)
NO_PAIRS = FindingKind(
    "no_pairs",
    "frames {frames}: next to no particle finds a partner: the two exposures seem too far apart in "
    "time, or are no pair. `tomogui check` looks for faults; `tomogui reconstruct` gives the "
    "particles alone.{causes}",
    "error",
)
TOO_FEW_LIT = FindingKind(
    "too_few_lit_frames", "frames {frames}: too few of them show particles.{causes}", "error"
)
FEW_FOLLOWED = FindingKind(
    "few_followed",
    "Under half of the particles could be followed. The frames may be too far apart in time, the "
    "seeding too dense, or the calibration poor.",
)
GHOST_TRACKS = FindingKind("ghost_tracks", "Over {limit:.0%} of the tracks are probably ghosts.")
MISSED = FindingKind(
    "missed_tracks",
    "About {share:.0%} of the particles are on no track. The seeding may be too dense, or the "
    "particles too faint.",
)
LOST_PLACE = FindingKind(
    "lost_place",
    "About {share:.0%} of the particles at {place} are on no track, so the flow there is in doubt. "
    "It may turn too sharply for this frame rate, or be hidden from some cameras.",
)
TWO_CAMERAS = FindingKind(
    "two_cameras",
    "With two cameras, particles on one epipolar line make ghosts that move with the flow, and "
    "that the estimated share of ghosts misses. Seed sparsely, or add a third camera.",
)
SHAKEN_PAIRS = FindingKind(
    "shaken_pairs",
    "The cameras shake. If they also do so between the two exposures, part of that shift cannot "
    "be told from the flow, and is in every velocity of the pair.",
)
SHAKEN_PULSE = FindingKind(
    "shaken_pulse",
    "The cameras shake, and all particles swing together by {size:.2g} mm. That is kept as the "
    "flow's, but may be the cameras', so the uncertainties include it. Mount the cameras firmly.",
)
LIT_BODY = FindingKind(
    "lit_body",
    "All cameras see a patch of light without gaps, as of a lit body that moves. Its texture makes "
    "false tracks, which the share of ghosts misses. Blacken it, or give each image a `mask`.",
)
STUCK = FindingKind(
    "stuck_particles",
    "{count} particles rest while the fluid passes them, and are left out.",
    "note",
)
ALTERNATING = FindingKind(
    "alternating_steps",
    "The particles take long and short steps in turn, as in double frames. If these are such, the "
    "velocities are wrong: track them with --double-frame.",
)
HIDDEN = FindingKind(
    "hidden_place",
    "Something hides the particles at {place} from some cameras, so many there are missed or "
    "misplaced. If it is a body, add its mesh to the experiment's `[[solids]]`.",
    title="Hidden body",
)
WRONG_INTERVAL = FindingKind(
    "wrong_interval",
    "By the tracks, the step to frame {frames} took {interval} intervals, and not {given}{cause}. "
    "The times are corrected.",
    "note",
)
REPEATED_INSTANT = FindingKind(
    "repeated_instant",
    "By the tracks, frame {frames} shows the instant of the one before again, and is not used.",
    "note",
)
DELAYED_CAMERA = FindingKind(
    "delayed_camera",
    "Camera {cameras} shows the particles {delay:.2g} of a frame interval {when} than the others. "
    "That is allowed for. Check its trigger, and whether it lost or gained an exposure.",
    "note",
)
ROLLING_SHUTTER = FindingKind(
    "rolling_shutter",
    "The cameras have a rolling shutter, which takes {readout:.2g} of a frame interval from the "
    "first row to the last. That is allowed for. Pulsed light would avoid it.",
    "note",
)
MOVED_CAMERA = FindingKind(
    "moved_camera",
    "Camera {cameras} has moved by {pixels:.1f} px. It is followed, with the others taken to stand "
    "still. Calibrate it again before the next recording.",
    "note",
)


def share_followed(
    found: dict[int, Detections], times: dict[int, float], steps: int, decoy_share: float
) -> float:
    """Return the share of the light that is followed for so many steps, beyond chance."""
    frames, followed, measured = sorted(found), 0.0, 0.0
    for one, other in zip(frames, frames[steps:], strict=False):
        if times[other] - times[one] <= steps * TUNING.longest_step:
            later = found[other]
            weights = np.where(later.is_decoy, -1 / decoy_share, 1) * later.light
            followed += weights[found[one].rows_of(later.tracks)[1]].sum()
            measured += max(weights.sum(), 0.3 * weights[weights > 0].sum())
    return followed / max(measured, 1e-30)


def findings_of_losses(
    losses: Losses, quality: dict[int, FrameQuality], grid: WorkingGrid
) -> Iterator[Finding]:
    """Yield where particles are lost, or else that many are; and the bodies to blame."""
    share = float(np.mean([*losses.shares.values()]))
    if losses.place is not None:
        yield LOST_PLACE(place=grid.to_world(losses.place).tolist(), share=losses.share_there)
    elif share > TUNING.most_lost:
        yield MISSED(share=share)
    shaded = shaded_place([own.shades for own in quality.values()])
    if shaded is not None and share < 3 * TUNING.most_lost:  # Ghosts too are dark in some camera.
        yield HIDDEN(place=grid.to_world(shaded).tolist())
    if sum(own.has_body for own in quality.values()) > 1:
        yield LIT_BODY()


def findings_of_clock(
    intervals: dict[tuple[int, int], float], given: dict[int, float]
) -> Iterator[Finding]:
    """Yield what `clock.true_intervals` found, on the later frame of each pair."""
    for (before, frame), interval in intervals.items():
        usual = given[frame] - given[before]
        if not interval:
            yield REPEATED_INSTANT(frames=[frame])
        else:
            cause = ": exposures are missing" * (interval >= usual + 1)
            yield WRONG_INTERVAL(
                frames=[frame], interval=f"{interval:.2g}", given=f"{usual:.2g}", cause=cause
            )


def findings_of_cameras(
    quality: dict[int, FrameQuality], cameras: Sequence[int]
) -> Iterator[Finding]:
    """Yield what the cameras did in several frames: one alone may be chance."""
    states = {frame: own.cameras for frame, own in sorted(quality.items()) if own.cameras}

    def lasting(values: dict[int, float]) -> dict[int, float]:
        own = {frame: value for frame, value in values.items() if value}
        return own if any(frame + 1 in own for frame in own) else {}

    for place, camera in enumerate(cameras):
        if late := lasting({n: own.lags.delays[place] for n, own in states.items()}):
            delay = float(np.median([*late.values()]))
            when = "later" if delay > 0 else "earlier"
            yield DELAYED_CAMERA(frames=late, cameras=[camera], delay=abs(delay), when=when)
        moves = {
            n: own.movement.pixels * (own.movement.camera == place) for n, own in states.items()
        }
        if (moved := lasting(moves)) and (pixels := max(moved.values())) > _NOTABLE_MOVE:
            yield MOVED_CAMERA(frames=moved, cameras=[camera], pixels=pixels)
    # A shutter is the same in all frames.
    readout = abs(float(np.median([own.lags.readout for own in states.values()] or 0)))
    if readout > _NOTABLE_READOUT:
        yield ROLLING_SHUTTER(frames=states, readout=readout)


def steps_alternate(found: dict[int, Detections], times: dict[int, float]) -> bool:
    """Tell whether every second step is longer than both beside it, as when pairs have pauses."""
    speeds = {}
    for one, other in pairwise(sorted(found)):
        rows, is_linked = found[other].rows_of(found[one].tracks)
        if other == one + 1 and is_linked.any():
            steps = (found[other].positions[rows] - found[one].positions)[is_linked]
            speeds[one] = np.median(np.linalg.norm(steps, axis=1)) / (times[other] - times[one])
    pairs = [(speeds[n], speeds[n + 1])[:: -1 if n % 2 else 1] for n in speeds if n + 1 in speeds]
    if len(pairs) < 2:
        return False
    even, odd = np.transpose(pairs)
    # A fifth longer, and by more than the noise of a step, in nearly all pairs of steps.
    return any(np.mean(a > 1.2 * b + 0.2) > 0.85 for a, b in ((even, odd), (odd, even)))
