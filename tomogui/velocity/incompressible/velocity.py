"""The velocity of one instant after another.

It is the walls' mean boundary layer, plus a forecast from the instant before, plus a
divergence-free Gaussian process through what those two leave of the particles' velocities.
"""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.core.jobs import Job
from tomogui.velocity.incompressible.checks import gain_of_divergence
from tomogui.velocity.incompressible.coupling import Coupling
from tomogui.velocity.incompressible.domain import Domain
from tomogui.velocity.incompressible.forecast import Snapshot
from tomogui.velocity.incompressible.learning import Learnt, learn
from tomogui.velocity.incompressible.process import Evaluated, Field, Layout
from tomogui.velocity.incompressible.samples import ParticleSamples
from tomogui.velocity.incompressible.sites import Targets
from tomogui.velocity.incompressible.splines import Spline, weighted_sum
from tomogui.velocity.incompressible.tuning import TUNING
from tomogui.velocity.incompressible.walls import Walls

_LAYER_TURNS = 3


@dataclass(frozen=True, eq=False)
class Velocity:
    """The fit of one instant, without the boundary layer."""

    samples: ParticleSamples
    learnt: Learnt
    """The test of the particles, from this instant alone."""
    errors: Doubles
    """(N, 3): each particle's velocity minus what the others and the forecast predict."""
    field: Field
    constant: Doubles
    forecast: list[Spline]
    """In parts that add up."""
    gain_of_coupling: float
    """The factor by which the forecast lowers the error of left-out tracks."""
    gain_of_divergence: float
    walls: Walls
    """With the boundary layer of this instant."""
    snapshot: Snapshot | None = None
    """On the lattice, and without the judges."""

    def at(self, targets: Targets, with_judges: bool = True) -> Job[Evaluated]:
        """Evaluate it."""
        fitted = yield from self.field.at(targets, 0 if with_judges else 1, self.constant)
        for part in self.forecast:
            part.add_at(targets.sites.points, fitted.vectors)
        return fitted


def fit_velocity(
    samples: ParticleSamples, domain: Domain, coupling: Coupling, before: Velocity | None
) -> Job[Velocity]:
    """Fit the next instant. The `coupling` and the domain's walls learn from it."""
    count, walls, tracks, time = len(samples.positions), domain.walls, samples.tracks, samples.time
    particles = domain.locate(samples.positions)
    # A good forecast holds what a small patch would miss. The next is likely to be as good.
    left = before.gain_of_coupling**-2 if before and not domain.solids else 1.0
    contexts = TUNING.context, TUNING.velocity_context
    context = round(np.interp(left, (TUNING.good_forecast, 1), contexts))
    layout = Layout.of(particles, walls.conditions, context)
    usual = np.median(samples.velocities, axis=0)
    measured = np.r_[samples.velocities, 0 * walls.sites.points] - usual
    walls.watch(particles, samples.velocities)
    shapes = walls.shapes(walls.beside(layout.sites), len(measured))
    trust, judges, forecasts = np.ones(count), np.zeros(len(measured), bool), []
    # Without a lattice that tells the two sides of a thin solid apart, there is no forecast.
    if is_coupled := tracks is not None and time is not None and not domain.has_thin_solid:
        assert tracks is not None and time is not None
        judges[:count], forecasts = coupling.judges(tracks), coupling.forecasts(time)
        if before and before.samples.tracks is not None:
            _, now, then = np.intersect1d(tracks, before.samples.tracks, return_indices=True)
            trust[now] = before.learnt.process.trust[then]
    expected = np.zeros((len(measured), len(forecasts), 3))
    for index, each in enumerate(forecasts):
        expected[:, index] = each.at(layout.sites.points)[:, :3] - usual

    # A thin boundary layer is at first taken for roughness, so it is learnt in turns.
    last = before.learnt if before else None
    for turn in range(_LAYER_TURNS if walls.terms and not before else 1):
        profile = walls.profile
        values = np.concatenate([(measured - profile @ shapes)[:, None], shapes, expected], axis=1)
        learnt = yield from learn(layout, values, samples.velocity_errors, False, last, trust)
        walls.learn(learnt, is_new_instant=not turn)
    own, of_shapes, of_forecasts = np.split(learnt.errors, [1, 1 + walls.terms], axis=1)
    alone = own[:, 0] + (profile - walls.profile) @ of_shapes
    rest, process = measured - walls.profile @ shapes, learnt.process
    if before and before.learnt.smoothness is learnt.smoothness:
        divergence = before.gain_of_divergence
    else:
        divergence = yield from gain_of_divergence(process, rest)

    judged = np.concatenate([alone[:, None], of_forecasts], axis=1)[judges[:count]]
    weights, left = coupling.weigh(judged, process.trust[judges[:count]])
    errors = alone - weights @ of_forecasts
    if weights.any():
        # More is left where the forecast fails even the particles that shaped it: at an inflow.
        after, without = (
            layout.seeding.means((each**2 * learnt.weights).sum(axis=1)) for each in (errors, alone)
        )
        process = replace(process, share=np.maximum(left, after / (without + 1e-300)))
    field = yield from process.solved((rest - weights @ expected)[:, None], context, judges)
    used = weighted_sum(forecasts, weights)
    constant = usual * (1 - weights.sum())
    velocity = Velocity(
        samples, learnt, errors, field, constant, used, left**-0.5, divergence, copy(walls)
    )
    if not (is_coupled or samples.has_accelerations.any()):
        return velocity
    carried = yield from velocity.at(domain.on_lattice, with_judges=False)
    is_known = (carried.gaps < TUNING.valid_reach) & domain.is_lattice_in_fluid
    snapshot = Snapshot.of(domain.lattice, carried.vectors, is_known)
    if is_coupled and time is not None:
        coupling.keep(snapshot, time)
    return replace(velocity, snapshot=snapshot)
