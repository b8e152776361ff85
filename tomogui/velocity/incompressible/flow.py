"""From particles' velocities and accelerations to an incompressible flow and its pressure.

Velocity is a divergence-free Gaussian process through the particles' velocities, and the pressure
gradient a curl-free one. FlowFit (Gesemann et al. 2016) fits splines to the same ends.

Lengths are in voxels here, and times in any one unit.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from tomogui.core.arrays import Doubles, Flags
from tomogui.core.blas import one_blas_thread
from tomogui.core.findings import Finding, FindingKind, HasFindings
from tomogui.core.jobs import Job, Step, relayed
from tomogui.core.neighbours import BinnedPoints, mean_distance
from tomogui.velocity.incompressible.learning import learn_process
from tomogui.velocity.incompressible.left_out import left_out_errors
from tomogui.velocity.incompressible.patches import REACH, evaluate_field
from tomogui.velocity.incompressible.pressure import fit_pressure, levelled
from tomogui.velocity.incompressible.process import Process, centre_and_spread
from tomogui.velocity.incompressible.solids import Solids
from tomogui.velocity.nodes import VectorGrid
from tomogui.velocity.unresolved import LARGEST_ERROR, have_allies, in_doubt, velocity_range

FEWEST_VECTORS = 20

_VALID_REACH = 1.5  # mean distances
_USUAL_ERRORS = 4.0  # median errors of the vectors that are left out
_WALL_DISTANCE, _WALL_NOISE = 0.9, 0.1  # mean distances, and of a particle's variance
_CHECKED_VECTORS = 1200
_COMPRESSIBLE_SHARES = (0.03, 0.3)
_COMPRESSIBLE_GAIN = 1.25  # the factor by which allowing divergence must lower the squared error
_COMPRESSIBLE = FindingKind(
    "compressible",
    "The flow does not look incompressible: particles that are left out are predicted better if "
    "it may have a divergence. Check the calibration's scale along each axis, that the particles "
    "follow the fluid, that its density is constant, and any mask. The fitted field hides this.",
)
_TOO_FEW = FindingKind(
    "too_few_vectors", "Only {count} particles have a velocity, and a field takes {fewest}."
)
_SEPARATE = FindingKind(
    "separate_regions",
    "The particles lie in {count} separate regions. No track tells how their pressures compare, so "
    "each has a mean of zero.",
)


@dataclass(frozen=True, eq=False)
class Samples:
    """Rows of particles. Of the standard deviations, only the ratios count."""

    positions: Doubles
    velocities: Doubles
    velocity_errors: Doubles
    accelerations: Doubles | None = None
    """NaN where unknown."""
    acceleration_errors: Doubles | None = None


@dataclass(frozen=True, eq=False)
class Flow(HasFindings):
    """Arrays on the nodes, `[z, y, x]`, which are NaN far from the particles and in solids."""

    vectors: Doubles
    errors: Doubles
    """The RMS of the components' standard deviations."""
    valid: Flags
    is_seeded: Flags
    pressure: Doubles | None = None
    """Per unit density, with a mean of zero over the valid nodes."""
    viscosity: float | None = None
    viscous_share: float = 0.0
    """The viscous force of a unit viscosity, over the pressure gradient."""
    quality: dict[str, float] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()


def fit_flow(
    samples: Samples,
    nodes: VectorGrid,
    size: Doubles,
    solids: Solids | None = None,
    viscosity: float | None = None,
) -> Job[Flow]:
    """Fit the flow in a box of `size` voxels. It has no valid node if the particles are too few."""
    # The patches are too small for BLAS's threads, and run side by side instead.
    return relayed(_fitting(samples, nodes, size, solids, viscosity), within=one_blas_thread)


def _fitting(
    samples: Samples,
    nodes: VectorGrid,
    size: Doubles,
    solids: Solids | None,
    viscosity: float | None,
) -> Job[Flow]:
    used = np.asarray(np.isfinite(samples.velocities + samples.positions).all(axis=1))
    if solids:
        used[used] = ~solids.contain(samples.positions[used])
    nowhere, count = np.zeros(nodes.shape, bool), int(used.sum())
    if count < FEWEST_VECTORS:
        unknown = np.full(nodes.shape, np.nan)
        return Flow(
            np.stack([unknown] * 3, axis=-1),
            unknown,
            nowhere,
            nowhere,
            quality={"valid": 0.0},
            findings=(_TOO_FEW(count=count, fewest=FEWEST_VECTORS),),
        )
    yield Step("Fitting the velocity")
    distance = mean_distance(samples.positions[used], size)
    points, velocities = samples.positions[used] / distance, samples.velocities[used]
    noise = _variances(samples.velocity_errors[used])
    if solids and solids.no_slip:
        walls = solids.wall_points(_WALL_DISTANCE * distance) / distance
        points, velocities = np.vstack([points, walls]), np.vstack([velocities, 0 * walls])
        noise = np.vstack([noise, np.full(walls.shape, _WALL_NOISE * np.median(noise))])
    usual, unit = centre_and_spread(velocities)
    process = yield from learn_process(
        points, (velocities - usual) / unit, noise, is_curl_free=False
    )
    scaled = VectorGrid(nodes.first / distance, nodes.spacing / distance, nodes.shape)
    accelerations = None if samples.accelerations is None else samples.accelerations[used]
    fitted = yield from evaluate_field(process, scaled, with_laplacians=accelerations is not None)

    yield Step("Judging the vectors")
    places = scaled.positions()
    gaps = _gaps(points[:count][~process.is_wrong[:count]], places, REACH).reshape(nodes.shape)
    is_near = (gaps < REACH) & np.isfinite(fitted.vectors[..., 0])
    is_near &= ~solids.contain(nodes.positions()).reshape(nodes.shape) if solids else True
    is_seeded = is_near & (gaps < _VALID_REACH)
    unresolved = _unresolved(process, velocity_range(velocities[~process.is_wrong]) / unit)
    extent = velocity_range(velocities[~process.is_wrong | unresolved]) / unit
    # A node that is as sure as a particle is valid even in a fluid at rest.
    largest = max((LARGEST_ERROR * extent) ** 2 / 3, float(np.median(process.noise)), 1e-6)
    valid = is_seeded & (fitted.variances <= largest)
    valid &= ~in_doubt(places, points[unresolved], process.errors[unresolved]).reshape(nodes.shape)
    gain = yield from _gain_of_divergence(process, extent)
    flow = Flow(
        np.where(is_near[..., None], fitted.vectors * unit + usual, np.nan),
        np.where(is_near, np.sqrt(fitted.variances) * unit, np.nan),
        valid,
        is_seeded,
        quality={
            "particles": count,
            "valid": float(valid.mean()),
            "valid_where_seeded": float(valid[is_seeded].mean()) if is_seeded.any() else 0.0,
            "outliers": float((process.is_wrong & ~unresolved)[:count].mean()),
            "unresolved": float(unresolved[:count].mean()),
            "gain_of_divergence": gain,
        },
        findings=(_COMPRESSIBLE(),) * (gain > _COMPRESSIBLE_GAIN),
    )
    if accelerations is None:
        return flow
    errors = (
        samples.acceleration_errors
        if samples.acceleration_errors is not None
        else samples.velocity_errors
    )
    known = np.isfinite(accelerations).all(axis=1) & ~process.is_wrong[:count]
    if known.sum() < FEWEST_VECTORS:
        return flow
    laplacians = fitted.laplacians[:count][known] * unit / distance**2
    particles = (points[:count][known], accelerations[known], _variances(errors[used][known]))
    pressure = yield from fit_pressure(*particles, laplacians, scaled, viscosity)
    if not known.all():
        is_near &= (_gaps(particles[0], places, REACH) < REACH).reshape(nodes.shape)
    values, regions = levelled(np.where(is_near, pressure.values * distance, np.nan), valid)
    return replace(
        flow,
        pressure=values,
        viscosity=pressure.viscosity,
        viscous_share=pressure.viscous_share,
        findings=flow.findings + (_SEPARATE(count=regions),) * (regions > 1),
    )


def _unresolved(process: Process, extent: float) -> Flags:
    """Tell which vectors agree with each other but not with the field, as in a narrow jet."""
    sizes = np.linalg.norm(process.errors, axis=1)
    is_odd = sizes > max(LARGEST_ERROR * extent, _USUAL_ERRORS * float(np.median(sizes)))
    is_odd &= process.is_wrong | (sizes**2 > 9 * process.noise.sum(axis=1))
    is_odd[is_odd] = have_allies(process.points[is_odd], process.errors[is_odd], len(sizes))
    return np.asarray(is_odd)


def _gain_of_divergence(process: Process, extent: float) -> Job[float]:
    """Return by what factor a field with divergence predicts left-out vectors better."""
    groups, losses = process.neighbours.groups[:: len(process.points) // _CHECKED_VECTORS + 1], []
    noise = np.median(process.noise, axis=0)
    negligible = (0.003 * extent) ** 2 / noise.mean() + 0.01
    for share in (0.0, *_COMPRESSIBLE_SHARES):
        trial = replace(process, covariance=process.covariance._replace(curl_free_share=share))
        (errors,), _ = yield from left_out_errors(trial, [process.values], groups)
        squares = (errors**2 / noise).sum(axis=1)[np.isfinite(errors[:, 0]) & ~process.is_wrong]
        losses.append(np.array([np.median(squares), squares.mean()]) + negligible)
    # Beside a narrow jet the typical error falls too, but not the large ones.
    return float((losses[0] / np.array(losses)).min(axis=1).max())


def _variances(errors: Doubles) -> Doubles:
    """Return variances of a median of one. No particle is taken as far surer than the usual one."""
    is_known = np.isfinite(errors) & (errors > 0)
    usual = np.median(errors[is_known]) if is_known.any() else 1.0
    return np.asarray(np.square(np.where(is_known, np.minimum(errors / usual, 1e4), 1)) + 0.2)


def _gaps(points: Doubles, places: Doubles, reach: float) -> Doubles:
    """Return each place's distance from the nearest point, or `reach` if that is less."""
    if not len(points):
        return np.full(len(places), reach)
    low = points.min(axis=0)
    binned = BinnedPoints.of(points - low, np.ptp(points, axis=0) + 1, 1.0)
    return binned.nearest(places - low, reach)[1]
