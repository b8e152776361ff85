"""What is said of a block's tracks: why there are none, or what is wrong with them."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from tomogui.core.findings import Finding, FindingKind
from tomogui.image_model.working_grid import WorkingGrid
from tomogui.tracking.detections import Detections
from tomogui.tracking.losses import Losses
from tomogui.tracking.tuning import TUNING

FEWEST_FOLLOWED, WELL_FOLLOWED = 0.1, 0.5  # shares of the measured particles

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
    "false tracks, which the share of ghosts misses. Blacken it, or keep its path out of the box.",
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


def findings_of_losses(losses: Losses, grid: WorkingGrid, limit: float) -> Iterator[Finding]:
    """Yield where particles are lost; or else how many, if that is over `limit`."""
    if losses.place is not None:
        yield LOST_PLACE(place=grid.to_world(losses.place).tolist(), share=losses.share_there)
    elif (share := float(np.mean([*losses.shares.values()]))) > limit:
        yield MISSED(share=share)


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
