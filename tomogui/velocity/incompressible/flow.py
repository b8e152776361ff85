"""From particles' velocities and accelerations to an incompressible flow and its pressure.

FlowFit (Gesemann et al. 2016) fits splines to the same ends. Lengths and times may have any units.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from tomogui.core.blas import one_blas_thread
from tomogui.core.findings import FindingKind
from tomogui.core.jobs import Job, Step, relayed
from tomogui.solids.base import Solids
from tomogui.velocity.incompressible.checks import unresolved_vectors
from tomogui.velocity.incompressible.coupling import Coupling
from tomogui.velocity.incompressible.domain import Domain
from tomogui.velocity.incompressible.pressure import (
    Balance,
    Forces,
    Pressure,
    balance_forces,
    fit_pressure,
)
from tomogui.velocity.incompressible.samples import Flow, ParticleSamples
from tomogui.velocity.incompressible.splines import Spline
from tomogui.velocity.incompressible.tiles import Neighbourhoods
from tomogui.velocity.incompressible.tuning import TUNING
from tomogui.velocity.incompressible.velocity import Velocity, fit_velocity
from tomogui.velocity.nodes import VectorGrid
from tomogui.velocity.surface import Surface
from tomogui.velocity.unresolved import LARGEST_ERROR, in_doubt, velocity_range

_PRECISION = 3e-5  # of the velocities' range: what the fit reaches on exact data
_NOTABLE_REGION = 0.02  # of the valid nodes

COMPRESSIBLE = FindingKind(
    "compressible",
    "The flow does not look incompressible: particles that are left out are predicted better if "
    "it may have a divergence. Check the calibration's scale along each axis, that the particles "
    "follow the fluid, that its density is constant, and any mask. The fitted field hides this.",
)
TOO_FEW = FindingKind(
    "too_few_vectors", "Only {count} particles have a velocity, and a field takes {fewest}."
)
SEPARATE = FindingKind(
    "separate_regions",
    "The particles lie in {count} separate regions. No track tells how their pressures compare, so "
    "each has a mean of zero.",
)
NO_ACCELERATIONS = FindingKind(
    "no_pressure",
    "Too few tracks have accelerations, as with double frames, so there is no pressure.",
    "note",
)
WEAK_PRESSURE = FindingKind(
    "weak_pressure",
    "The pressure varies by hardly more than its uncertainty. Accelerations that are small beside "
    "their noise are smoothed towards zero, so it may be too weak. Longer tracks help.",
    "note",
)
NEEDS_VISCOSITY = FindingKind(
    "needs_viscosity",
    "There is no pressure: in this flow it balances friction, as along a channel, and the tracks "
    "cannot show how much that is. Give the viscosity, such as water or air.",
)


class FlowFit:
    """Fits one instant after another. Each learns from those before it.

    Call `advance` for every instant in turn, and then `flow` for those that are wanted. No flow
    depends on which others were asked for.
    """

    def __init__(
        self,
        nodes: VectorGrid,
        solids: Solids | None = None,
        viscosity: float | None = None,
        thickest_fluid: float = np.inf,
    ) -> None:
        """`thickest_fluid` is the largest viscosity to reckon with if none is given."""
        self._nodes, self._solids = nodes, solids or Solids()
        self._viscosity, self._thickest_fluid = viscosity, thickest_fluid
        self._setting: tuple[Domain, Coupling] | None = None
        self._velocity: Velocity | None = None
        self._balance: Balance | None = None
        self._count = 0

    def advance(self, samples: ParticleSamples) -> Job[None]:
        """Take in the next instant."""
        # The patches are too small for BLAS's threads, and run side by side instead.
        return relayed(self._advancing(samples), within=one_blas_thread)

    def flow(self) -> Job[Flow]:
        """Return the last instant's flow. It has no valid node if the particles were too few.

        The job may run later, or beside the next `advance`.
        """
        return relayed(copy(self)._evaluating(), within=one_blas_thread)

    def _advancing(self, samples: ParticleSamples) -> Job[None]:
        yield Step("Fitting the velocity")
        samples = samples.part(np.isfinite(samples.velocities + samples.positions).all(axis=1))
        samples = samples.part(~self._solids.contains(samples.positions))
        self._count = len(samples.positions)
        if not self._setting and self._count >= TUNING.fewest_vectors:
            distance = Neighbourhoods.of(samples.positions).distance
            domain = Domain(self._nodes, self._solids, distance, self._count)
            self._setting = domain, Coupling(int(domain.concerns(samples.positions).sum()))
        if not self._setting:
            return
        domain, coupling = self._setting
        samples = samples.part(domain.concerns(samples.positions))
        self._count = len(samples.positions)
        if self._count < TUNING.fewest_vectors:
            return
        self._velocity = yield from fit_velocity(samples, domain, coupling, self._velocity)
        noise = samples.acceleration_noise[samples.has_accelerations]
        is_learnt = self._balance and self._balance.learnt.suits(noise)
        if not is_learnt and (forces := _forces(self._velocity, domain)):
            self._balance, _ = yield from balance_forces(forces, self._viscosity, self._balance)

    def _evaluating(self) -> Job[Flow]:
        if self._count < TUNING.fewest_vectors or not self._velocity or not self._setting:
            unknown = np.full((*self._nodes.shape, 3), np.nan)
            nowhere = np.zeros(self._nodes.shape, bool)
            few = TOO_FEW(count=self._count, fewest=TUNING.fewest_vectors)
            empty = Flow(unknown, unknown[..., 0], nowhere, nowhere)
            return replace(empty, quality={"valid": 0.0}, findings=(few,))
        velocity, domain = self._velocity, self._setting[0]
        flow, pressure = (yield from _on_nodes(velocity, domain)), None
        if self._balance and (forces := _forces(velocity, domain)):
            pressure = yield from fit_pressure(forces, self._viscosity, self._balance)
            flow, pressure = yield from _with_pressure(flow, pressure, domain)
            if self._viscosity is None and pressure.needs_viscosity(self._thickest_fluid):
                findings = (*flow.findings, NEEDS_VISCOSITY())
                flow = replace(flow, pressure=None, pressure_errors=None, findings=findings)
                pressure = None
            elif self._viscosity is None:
                flow.quality["fitted_viscosity"] = pressure.balance.viscosity
            flow = replace(flow, findings=flow.findings + (WEAK_PRESSURE(),) * _is_weak(flow))
        elif velocity.samples.accelerations is not None:
            flow = replace(flow, findings=(*flow.findings, NO_ACCELERATIONS()))
        if self._solids:
            flow = replace(flow, surface=(yield from _surface(velocity, pressure, domain)))
        return flow


def fit_flow(
    samples: ParticleSamples,
    nodes: VectorGrid,
    solids: Solids | None = None,
    viscosity: float | None = None,
) -> Job[Flow]:
    """Fit one instant alone."""
    fit = FlowFit(nodes, solids, viscosity)
    yield from fit.advance(samples)
    return (yield from fit.flow())


def _forces(velocity: Velocity, domain: Domain) -> Forces | None:
    """Return what an instant knows of the forces, if that is enough for a pressure."""
    samples, process, snapshot = velocity.samples, velocity.learnt.process, velocity.snapshot
    rows = np.flatnonzero(samples.has_accelerations & (process.trust > 0.5))
    if len(rows) < TUNING.fewest_vectors or samples.accelerations is None or not snapshot:
        return None
    particles, walls = process.layout.sites.part(rows), velocity.walls
    smooth = Spline.through(domain.lattice, snapshot.laplacian()).at(particles.points)[:, :3]
    poisson = np.concatenate([snapshot.pressure_gradient, snapshot.pressure[None]])
    return Forces(
        process.layout.of_particles(rows, TUNING.wall_context),
        samples.accelerations[rows],
        samples.acceleration_noise[rows],
        smooth + walls.laplacian(walls.beside(particles), len(rows)),
        Spline.through(domain.lattice, poisson),
    )


def _on_nodes(velocity: Velocity, domain: Domain) -> Job[Flow]:
    sites, shape, process = domain.on_nodes.sites, domain.nodes.shape, velocity.learnt.process
    vectors, variances, gaps = yield from velocity.at(domain.on_nodes)
    if velocity.walls.terms:
        vectors += velocity.walls.layer(domain.nodes_beside_walls, len(gaps))
    yield Step("Judging the vectors")
    is_near = (gaps < TUNING.reach) & (sites.clearance >= 0)
    vectors[~is_near], variances[~is_near] = np.nan, np.nan
    is_seeded = is_near & (gaps < TUNING.valid_reach)
    is_wrong, measured = process.trust <= 0.5, velocity.samples.velocities
    unresolved = unresolved_vectors(process, velocity.errors, velocity_range(measured[~is_wrong]))
    extent = velocity_range(measured[~is_wrong | unresolved])
    variances += np.square(_PRECISION * extent)
    # A node that is as sure as a particle is valid even in a fluid at rest.
    largest = max((LARGEST_ERROR * extent) ** 2 / 3, float(np.median(process.noise)))
    valid = is_seeded & (variances <= largest)
    # So is one amid well-seeded, fine turbulence, unless the particles are far easier to predict.
    rough = np.flatnonzero(is_seeded & ~valid & (TUNING.stated_share**2 * variances <= 3 * largest))
    seeding, squares = process.layout.seeding, np.square(velocity.errors).mean(axis=1) * ~is_wrong
    apart, nearest = seeding.tree.query(sites.points[rough])
    is_amid = np.maximum(apart, seeding.distances[nearest] / TUNING.valid_reach) < seeding.distance
    valid[rough] = is_amid & (
        variances[rough] <= 10 * squares[seeding.around[nearest]].mean(axis=1)
    )
    odd = velocity.samples.positions[unresolved] / domain.distance, velocity.errors[unresolved]
    valid &= ~in_doubt(sites.points / domain.distance, *odd)
    # Far from the particles, more of them would not help.
    share = np.interp(np.sqrt(variances / largest), (0, 1), (TUNING.stated_share, 1))
    return Flow(
        vectors.reshape(*shape, 3),
        (share * np.sqrt(variances)).reshape(shape),
        valid.reshape(shape),
        is_seeded.reshape(shape),
        quality={
            "particles": process.count,
            "valid": float(valid.mean()),
            "valid_where_seeded": float(valid[is_seeded].mean()) if is_seeded.any() else 0.0,
            "outliers": float((is_wrong & ~unresolved).mean()),
            "unresolved": float(unresolved.mean()),
            "gain_of_divergence": velocity.gain_of_divergence,
            "gain_of_coupling": velocity.gain_of_coupling,
        },
        findings=(COMPRESSIBLE(),) * (velocity.gain_of_divergence > TUNING.compressible_gain),
    )


def _with_pressure(flow: Flow, pressure: Pressure, domain: Domain) -> Job[tuple[Flow, Pressure]]:
    """Return both, with the pressure about its mean over each region's valid nodes."""
    values, variances = (
        each.reshape(flow.valid.shape) for each in (yield from pressure.at(domain.on_nodes))
    )
    values[np.isnan(flow.errors)], variances[np.isnan(flow.errors)] = np.nan, np.nan
    regions = pressure.regions_at(domain.on_nodes.sites.points).reshape(values.shape)
    known, count = flow.valid & np.isfinite(values), len(pressure.levels)
    sizes = np.bincount(regions[known], minlength=count)
    levels = np.bincount(regions[known], values[known], count) / np.maximum(sizes, 1)
    notable = int((sizes > _NOTABLE_REGION * sizes.sum()).sum())
    values -= levels[regions]
    errors = TUNING.stated_pressure_share * np.sqrt(variances)
    flow = replace(
        flow,
        pressure=values,
        pressure_errors=errors,
        findings=flow.findings + (SEPARATE(count=notable),) * (notable > 1),
    )
    return flow, replace(pressure, levels=levels)


def _is_weak(flow: Flow) -> bool:
    if flow.pressure is None or flow.pressure_errors is None:
        return False
    known = flow.valid & np.isfinite(flow.pressure)
    pressure, errors = flow.pressure[known], flow.pressure_errors[known]
    return bool(known.any() and pressure.std() < 1.25 * errors.mean())


def _surface(velocity: Velocity, pressure: Pressure | None, domain: Domain) -> Job[Surface]:
    samples, count = domain.surface, len(domain.surface.points)
    viscosity = pressure.balance.viscosity if pressure else 0.0
    shear, values, is_measured = np.zeros((count, 3)), None, np.zeros(count, bool)
    if count:
        on, above, beside, lift = domain.on_surface
        lower, upper = (yield from velocity.at(on)), (yield from velocity.at(above))
        layer = velocity.walls.layer(beside, count, lift) - velocity.walls.layer(beside, count)
        shear = (upper.vectors - lower.vectors + layer) / lift
        is_measured = (lower.gaps < TUNING.reach) & np.isfinite(shear[:, 0])
        if pressure:
            values, _ = yield from pressure.at(on)
            is_measured &= np.isfinite(values)
    viscosities = [viscosity * (not solid.slip) for solid in domain.solids]
    return Surface(*samples, shear, values).measured(is_measured, viscosities)
