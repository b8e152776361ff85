"""The velocity field between two frames' particles.

Cross-correlation gives a first displacement, which guides the pairing of particles. A local fit
to the pairs gives the vectors, and the median test flags outliers among them.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from tomogui.core.arrays import Doubles, Flags
from tomogui.core.errors import TomoguiError
from tomogui.core.findings import Finding, FindingKind
from tomogui.core.grid import Grid
from tomogui.core.jobs import Job, Step
from tomogui.core.limits import require_memory
from tomogui.core.neighbours import mean_distance
from tomogui.velocity.correlation import Displacements, Exposures, correlation_passes
from tomogui.velocity.field import VelocityField
from tomogui.velocity.nodes import VectorGrid
from tomogui.velocity.outliers import fill_in, median_residuals
from tomogui.velocity.pairing import FEWEST_PAIRS, Pairs, pair_particles
from tomogui.velocity.settings import VelocitySettings

MAX_NODES = 50_000_000

_NODES_PER_DISTANCE, _USUAL_NODES = 2.5, 1_000_000
_BYTES_PER_NODE = 600
_FAINTEST = 0.02
_LOW_VALID_SHARE = 0.7
# Distances from the nearest particle, in mean distances. In even seeding, one node in a million
# is further than the first.
_MEASURED_WITHIN = 1.5
_EMPTY_BEYOND = 2.0
# And distances beyond the outermost pairs.
_MEASURED_OVERHANG = 0.15
_FILLED_OVERHANG = 0.8

_TOO_FEW_PARTICLES = FindingKind(
    "too_few_particles", "A frame has fewer than {fewest} particles, so no vector is valid."
)
_FEW_VALID = FindingKind(
    "few_valid_pairs",
    "Only {share:.0%} of the vectors among particles are valid. Check that the frames belong "
    "together (double-frame or time-resolved) and that the calibration is refined. If particles "
    "move far, give the largest displacement. The flow may also have finer detail than the "
    "particles resolve.",
)


@dataclass(frozen=True, eq=False)
class _Estimate:
    """Displacements in voxels at the nodes, before the last test for outliers."""

    vectors: Doubles
    measured: Flags
    near: Flags
    """Where particles are near enough for a vector to be filled in."""
    error: Doubles | None = None


def check_time_step(dt: float) -> None:
    """Refuse a time between frames that is not a positive number."""
    if not 1e-15 <= dt <= 1e15:
        raise TomoguiError(
            f"dt: {dt:g} is no time between two frames. Give it in seconds, above 0.", "dt"
        )


def velocity_nodes(grid: Grid, settings: VelocitySettings) -> VectorGrid:
    """Return the nodes of a field, which depend on no frame; refuse too many."""
    if settings.incompressible:
        return fine_nodes(grid, settings.spacing)
    return _checked_nodes(grid, settings.spacing or min(16, max(min(grid.size) // 3, 4)))


def fine_nodes(grid: Grid, spacing: float | None, distance: float = 10.0) -> VectorGrid:
    """Return the nodes of an incompressible field, for particles `distance` voxels apart."""
    resolving = min(distance / _NODES_PER_DISTANCE, min(grid.size) / 3, 1024)
    affordable = math.ceil((grid.count / _USUAL_NODES) ** (1 / 3))
    return _checked_nodes(grid, spacing or max(round(resolving), affordable, 2))


def _checked_nodes(grid: Grid, spacing: float) -> VectorGrid:
    nodes = VectorGrid.inside(np.array(grid.size, np.float64), spacing)
    count = math.prod(nodes.shape)
    if count > MAX_NODES:
        raise TomoguiError(
            f"spacing: {spacing:g} voxels makes {count:,} vectors, and the limit is "
            f"{MAX_NODES:,}. Raise the spacing.",
            "spacing",
        )
    require_memory(count * _BYTES_PER_NODE, f"A field of {count:,} vectors", "Raise the spacing.")
    return nodes


def velocity_between(
    first: Doubles, second: Doubles, grid: Grid, dt: float, settings: VelocitySettings
) -> Job[VelocityField]:
    """Measure the velocity midway between two frames' (N, 4) particles, `dt` seconds apart."""
    check_time_step(dt)
    nodes = velocity_nodes(grid, settings)
    nowhere = np.zeros(nodes.shape, bool)
    estimate = _Estimate(np.zeros((*nodes.shape, 3)), nowhere, nowhere)
    quality, pairs, seeded = {}, None, nowhere
    notes: tuple[Finding, ...] = ()
    if exposures := _exposures(first, second, grid):
        last_nodes = None if settings.pairing else nodes
        correlated = yield from correlation_passes(exposures, settings, last_nodes)
        seeded = _seeded(exposures, nodes)
        if not settings.pairing:
            estimate = _from_correlation(correlated, seeded)
        elif pairs := (yield from pair_particles(exposures, correlated)):
            quality = {
                "paired": len(pairs.samples) / min(len(exposures.first), len(exposures.second)),
                "scatter": float(np.sqrt(np.median(pairs.samples[:, 4:].sum(axis=1)))),
            }
            if settings.incompressible:
                estimate, checks, notes = yield from _incompressible(pairs, nodes)
                quality |= checks
            else:
                fixed = settings.neighbours
                neighbours = [fixed] * 3 if fixed else pairs.best_neighbours()
                estimate = yield from _from_pairs(pairs, neighbours, nodes)
                quality |= {
                    f"neighbours_{name}": n for name, n in zip("uvw", neighbours, strict=True)
                }

    yield Step("Testing for outliers")
    valid, vectors = estimate.measured, estimate.vectors
    if not (settings.incompressible and pairs):  # That fit has tested each pair instead.
        valid = median_residuals(estimate.vectors, estimate.measured) <= settings.outlier_threshold
        vectors, known = fill_in(estimate.vectors, valid, layers=3)
        vectors[~(known & estimate.near)] = np.nan
    if exposures and pairs:
        from tomogui.velocity.strays import unresolved_by_pairs

        unresolved = yield from unresolved_by_pairs(exposures, pairs, nodes.positions())
        valid = valid & ~unresolved.reshape(nodes.shape)
    to_speed = grid.voxel / dt
    x, y, z = (grid.low[axis] + (at + 0.5) * grid.voxel for axis, at in enumerate(nodes.axes()))
    u, v, w = np.ascontiguousarray(np.moveaxis(vectors, -1, 0)) * to_speed
    error = None if estimate.error is None else np.where(valid, estimate.error * to_speed, np.nan)
    field = VelocityField(x, y, z, u, v, w, valid, error)
    seeded_valid = float(valid[seeded].mean()) if seeded.any() else 0.0
    quality |= {"valid": float(valid.mean()), "valid_where_seeded": seeded_valid}
    if valid.any() and not settings.incompressible:
        quality["divergence"] = field.relative_divergence()
    if pairs:
        columns = [grid.to_world(pairs.cloud.points), pairs.samples[:, :3] * to_speed]
        field = replace(field, pairs=np.hstack(columns))
    return replace(
        field,
        quality=quality,
        findings=(*notes, *_findings(exposures is not None, seeded_valid)),
        settings={"dt": dt, **settings.model_dump(mode="json"), "spacing": nodes.spacing},
    )


def _exposures(first: Doubles, second: Doubles, grid: Grid) -> Exposures | None:
    """Return the particles in the box with their weights, or None if a frame has too few."""
    parts = []
    for particles in (first, second):
        usable = particles[grid.contains(particles[:, :3]) & (particles[:, 3] > 0)]
        if len(usable) < FEWEST_PAIRS:
            return None
        # Ghosts are faint and may be many, and a few bright particles must not decide a window.
        # So weights rise with intensity, up to 1 at the intensity that halves the frame's light.
        ranked = np.sort(usable[:, 3])
        energy = np.cumsum(np.minimum(ranked, np.quantile(ranked, 0.98)))
        weights = np.minimum(usable[:, 3] / ranked[np.searchsorted(energy, energy[-1] / 2)], 1)
        # Neighbours in space become neighbours in memory.
        points = grid.to_voxels(usable[:, :3])
        order = np.lexsort((points[:, 0], points[:, 1] // 32, points[:, 2] // 32))
        order = order[weights[order] > _FAINTEST]
        parts += [points[order], weights[order]]
    size = np.array(grid.size, np.float64)
    distance = min(mean_distance(parts[0], size), mean_distance(parts[2], size))
    return Exposures(parts[0], parts[1], parts[2], parts[3], size, distance)


def _seeded(exposures: Exposures, nodes: VectorGrid) -> Flags:
    """Tell which nodes have at least half the usual number of particles around them."""
    cloud, reach = exposures.cloud(exposures.first), _MEASURED_WITHIN * exposures.distance
    return np.asarray(cloud.nearest(nodes.positions(), reach, rank=7)[0] >= 0).reshape(nodes.shape)


def _from_correlation(correlated: Displacements, seeded: Flags) -> _Estimate:
    # Among unrelated particles some windows show a peak by chance, but few beside each other.
    nodes = correlated.nodes
    places = nodes.positions()
    clear = nodes.sum_around(places, (correlated.measured & seeded).ravel().astype(np.float64))
    tried = nodes.sum_around(places, seeded.ravel().astype(np.float64))
    near = clear > 0.6 * tried
    return _Estimate(correlated.vectors, correlated.measured & seeded & near, near)


def _incompressible(
    pairs: Pairs, nodes: VectorGrid
) -> Job[tuple[_Estimate, dict[str, float], tuple[Finding, ...]]]:
    """Return the divergence-free fit to the pairs, its checks and its warnings."""
    from tomogui.velocity.incompressible.flow import fit_flow
    from tomogui.velocity.incompressible.samples import ParticleSamples

    # Positions are less sure in depth, and for faint particles.
    by_axis = np.sqrt(np.median(pairs.samples[:, 4:], axis=0)) + 1e-3
    errors = by_axis / np.sqrt(np.maximum(pairs.samples[:, 3:4], 0.15))
    flow = yield from fit_flow(
        ParticleSamples(pairs.cloud.points, pairs.samples[:, :3], errors), nodes
    )
    checks: dict[str, float] = {
        name: flow.quality[name]
        for name in ("outliers", "gain_of_divergence")
        if name in flow.quality
    }
    return _Estimate(flow.vectors, flow.valid, flow.is_seeded, flow.errors), checks, flow.findings


def _from_pairs(pairs: Pairs, neighbours: list[int], nodes: VectorGrid) -> Job[_Estimate]:
    fits = {}
    for count in set(neighbours):
        fits[count] = yield from pairs.fit(count, nodes.positions())
    vectors = np.stack([fits[count].vectors[:, k] for k, count in enumerate(neighbours)], axis=-1)
    errors = [fits[count].squared_errors[:, k] for k, count in enumerate(neighbours)]
    finest = fits[min(neighbours)]
    gap, overhang = finest.gap / pairs.distance, finest.overhang / pairs.distance
    # A fit outside its pairs, or less certain than a single one, is an extrapolation.
    measured = (gap <= _MEASURED_WITHIN) & (overhang <= _MEASURED_OVERHANG)
    measured &= np.all([fit.variance <= 1 for fit in fits.values()], axis=0)
    near = (gap <= _EMPTY_BEYOND) & (overhang <= _FILLED_OVERHANG)
    flags = (measured.reshape(nodes.shape), near.reshape(nodes.shape))
    error = np.sqrt(np.mean(errors, axis=0)).reshape(nodes.shape)
    return _Estimate(vectors.reshape(*nodes.shape, 3), *flags, error)


def _findings(has_particles: bool, valid_share: float) -> tuple[Finding, ...]:
    if not has_particles:
        return (_TOO_FEW_PARTICLES(fewest=FEWEST_PAIRS),)
    return (_FEW_VALID(share=valid_share),) * (valid_share < _LOW_VALID_SHARE)
