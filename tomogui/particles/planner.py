"""What the search does next, from how its passes have gone."""

from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class Tuning:
    """The limits by which passes are planned."""

    settled: float = 0.01
    nearly_settled: float = 0.04
    stalled: float = 0.01
    slow: float = 0.15
    setback: float = 0.05
    longest_stretch: float = 4
    few_ghosts: float = 0.03
    many_ghosts: float = 0.15
    spots_changing: float = 0.1


class Pass(NamedTuple):
    """The effort of a pass."""

    limits: float
    stretch: float
    is_purging: bool = False
    widens: bool = False


class Stop(NamedTuple):
    """Why no pass would help."""

    reason: str


class PassOutcome(NamedTuple):
    """What was measured after a pass."""

    done: Pass
    renewed: float
    gain: float
    ghosts: float
    is_crowded: bool
    has_free_gains: bool
    spot_change: float
    known_limits: float
    lowering: float
    can_widen: bool
    setbacks: int


def next_pass(last: PassOutcome, tuning: Tuning) -> tuple[Pass | Stop, bool]:
    """Return the next pass, and whether the last one counts as a setback."""
    done, has_ghosts = Pass(last.done.limits, last.done.stretch), last.ghosts > tuning.many_ghosts
    lowered = done._replace(limits=done.limits * last.lowering)
    if done.limits == 1 > last.known_limits and has_ghosts and last.gain > tuning.slow:
        return Pass(1, max(done.stretch, 2), is_purging=True), False
    is_clean = last.ghosts < tuning.few_ghosts or (last.has_free_gains and not last.is_crowded)
    if is_clean and last.lowering < 1:
        return lowered, False
    is_setback, is_stalled = last.gain < -tuning.setback, last.gain < tuning.stalled
    improving = last.spot_change > tuning.spots_changing and last.setbacks + is_setback < 2
    if improving or done.limits > last.known_limits:
        return done, is_setback
    if last.renewed <= tuning.nearly_settled and not last.is_crowded:
        done, lowered = done._replace(stretch=1), lowered._replace(stretch=1)
    elif (
        last.gain < tuning.slow
        and done.stretch < tuning.longest_stretch
        and done.limits == 1
        and has_ghosts
    ):
        return done._replace(stretch=2 * done.stretch), is_setback
    elif not is_stalled:
        return done, is_setback
    if last.can_widen:
        return done._replace(widens=True), is_setback
    if last.renewed >= tuning.settled and not is_stalled:
        return done, is_setback
    return lowered if last.lowering < 1 else Stop("stalled" if has_ghosts else "converged"), False
