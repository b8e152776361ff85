"""The planner's decisions, as a table."""

import pytest

from tomogui.particles.planner import Pass, PassOutcome, Stop, next_level, next_pass
from tomogui.particles.tuning import TUNING

USUAL, LOWER = Pass(12), Pass(12, 1 / TUNING.lowering)
STUCK = Pass(48, relief=TUNING.crowd_relief)


@pytest.mark.parametrize(
    ("done", "gain", "measured", "wanted"),
    [
        (USUAL, 0.2, {}, USUAL),
        (USUAL, 0.005, {}, Stop.CONVERGED),
        (USUAL, 0.2, {"renewed": 0.005}, Stop.CONVERGED),
        (USUAL, 0.005, {"spot_change": 0.2}, USUAL),
        (USUAL, 0.2, {"is_margin_lit": True}, Pass(12, widens=True)),
        (USUAL, 0.005, {"near_limit": 0.2}, LOWER),
        (Pass(12, 0.03), 0.005, {"near_limit": 0.2}, Stop.CONVERGED),
        (Pass(24), 0.1, {"ghosts": 0.08, "near_limit": 0.2}, Pass(24)),
        (USUAL, 0.3, {"ghosts": 0.3, "near_limit": 0.2}, Pass(24)),
        (Pass(24), 0.1, {"ghosts": 0.3}, STUCK),
        (STUCK, 0.1, {"ghosts": 0.3}, STUCK),
        (STUCK, 0.01, {"ghosts": 0.2}, STUCK),
        (USUAL, 0.05, {"ghosts": 0.3, "purity": 0.9}, USUAL),
        (STUCK, 0.005, {"ghosts": 0.3}, Stop.STALLED),
        (LOWER, 0.05, {"ghosts": 0.3, "near_limit": 0.2}, LOWER),
        (LOWER, -0.05, {"ghosts": 0.3, "spot_change": 0.2}, Stop.STALLED),
    ],
)
def test_the_next_pass(done, gain, measured, wanted):
    last = PassOutcome(done, 0.5 * (1 - gain), **{"ghosts": 0.01, "renewed": 0.2} | measured)
    assert next_pass([PassOutcome(USUAL, 0.5, 0.3), last], TUNING) == wanted


@pytest.mark.parametrize(
    ("ghosts", "near_limit", "factor"),
    [(0.01, 0.2, 1 / TUNING.lowering), (0.01, 0, 1), (0.1, 0.2, 1), (0.3, 0.2, TUNING.lowering)],
)
def test_the_level_of_tracks_follows_their_ghosts(ghosts, near_limit, factor):
    assert next_level(0.3, ghosts, near_limit, TUNING) == pytest.approx(0.3 * factor)
