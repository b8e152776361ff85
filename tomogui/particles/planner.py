"""What the search does next, from how its passes have gone.

The search is a continuation. It starts with bright particles and a strong penalty. In a crowd
it only takes longer passes. Once ghosts are few, it lowers its level, as long as many particles lie
near that. It stops when a pass changes next to nothing.
"""

from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

from tomogui.particles.tuning import Tuning


class Pass(NamedTuple):
    """The effort of a pass."""

    steps: int
    level: float = 1.0
    """The factor on λ, and on the faintest seed and particle."""
    relief: float = 1.0
    """A further factor on λ."""
    widens: bool = False
    """Whether the margins grow first."""


class Stop(StrEnum):
    """Why no further pass is made."""

    CONVERGED = "converged"
    STALLED = "stalled"
    """Passes no longer help, though many particles are ghosts."""


class PassOutcome(NamedTuple):
    """What was measured after a pass."""

    done: Pass
    misfit: float
    ghosts: float
    renewed: float = 1.0
    """The share of the particles that are not where one was before."""
    near_limit: float = 0.0
    """The share of the particles of whose like a lower level would admit more."""
    spot_change: float = 0.0
    is_margin_lit: bool = False
    purity: float = 0.0
    """A typical spot's own share of the light under it."""


def is_crowd(ghosts: float, purity: float, tuning: Tuning) -> bool:
    """Tell whether ghosts are many because spots overlap, and not because the images are noisy."""
    return ghosts > tuning.many_ghosts and purity < tuning.crowded_purity


def next_pass(history: Sequence[PassOutcome], tuning: Tuning) -> Pass | Stop:
    """Return the pass that follows those of `history`, or why there is none."""
    last, level = history[-1], history[-1].done.level
    usual, has_ghosts = Pass(tuning.steps, level), last.ghosts > tuning.many_ghosts
    if len(history) == 1:
        return usual
    gain = 1 - last.misfit / max(min(each.misfit for each in history[:-1]), 1e-9)
    is_moving = min(gain, last.renewed) >= tuning.settled
    may_lower = last.near_limit > tuning.few and level / tuning.lowering >= tuning.lowest_level
    lowered = Pass(tuning.steps, level / tuning.lowering)
    if level == 1 and is_crowd(last.ghosts, last.purity, tuning):
        is_slow, is_long = gain < tuning.slow, last.done.steps > tuning.steps
        is_clearing = last.ghosts < (1 - tuning.few) * history[-2].ghosts
        if is_long and gain < tuning.slow / 3 and not is_clearing:
            return Stop.STALLED
        steps = min(last.done.steps * (2 if is_slow or not is_long else 1), tuning.most_steps)
        return Pass(steps, relief=tuning.crowd_relief if is_slow and is_long else last.done.relief)
    if last.is_margin_lit:
        return usual._replace(widens=True)
    # A lower level would fill the misfit of a crowd that has not come to rest with faint ghosts.
    is_restless = last.ghosts > tuning.few or last.done.steps > tuning.steps
    if level == 1 and is_restless and last.renewed > tuning.few and is_moving:
        relief = last.done.relief if last.ghosts > tuning.few else tuning.crowd_relief
        return Pass(last.done.steps, relief=relief)
    if may_lower and not has_ghosts:
        return lowered
    is_learning = last.spot_change > 2 * tuning.spots_settled and gain > 0 and not has_ghosts
    if is_moving or is_learning:
        return usual
    return Stop.STALLED if has_ghosts else Stop.CONVERGED


def next_level(level: float, ghosts: float, near_limit: float, tuning: Tuning) -> float:
    """Return the level for the next frame of tracks, from the outcome of this one."""
    if ghosts > tuning.many_ghosts:
        return min(level * tuning.lowering, 1)
    may_lower = near_limit > tuning.few and level / tuning.lowering >= tuning.lowest_level
    return level / tuning.lowering if may_lower and ghosts < tuning.many_ghosts / 2 else level
