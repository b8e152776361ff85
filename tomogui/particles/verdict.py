"""The end of a fit: which particles are kept, how many ghosts are left, and why."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from tomogui.core.arrays import Array, Doubles, Flags
from tomogui.core.findings import Finding, FindingKind
from tomogui.image_model.table import COVARIANCE
from tomogui.images.spots import PIXEL_VARIANCE
from tomogui.particles.fit import ParticleFit
from tomogui.particles.neighbours import in_z_order
from tomogui.particles.quality import Evidence, ghost_probabilities, weigh_evidence
from tomogui.particles.residuals import BORDER
from tomogui.particles.tuning import TUNING
from tomogui.particles.twins import twin_share

MANY_GHOSTS = FindingKind(
    "many_ghosts", "Over {limit:.0%} of the particles are probably ghosts. {cause}"
)
MANY_MISSED = FindingKind("many_missed", "About {share:.0%} of the particles are missing. {cause}")


@dataclass(frozen=True, eq=False)
class FitVerdict:
    """Arrays have a row for each particle of the fit."""

    kept: Flags
    """The particles of the result: in the box, and more likely real than not."""
    uncertainty: Doubles
    """(N, 3) in mm."""
    ghost_share: float
    missed_share: float
    rejected_share: float
    findings: tuple[Finding, ...]


def judge(fit: ParticleFit) -> FitVerdict:
    """Reject the likely ghosts, and estimate how many remain and how many particles are missing."""
    evidence, in_box, rows = weigh_evidence(fit), fit.in_box(), fit.rows
    doubt = ghost_probabilities(fit, evidence, in_box)
    candidates = in_box & ~rows.is_decoy
    kept, ghosts = candidates & (doubt < 0.5), 0.0
    wrong = np.where(kept, doubt + (1 - doubt) * _chances_astray(evidence.variances), 1)
    if kept.any():
        ghosts = min(float(wrong[kept].mean()) + twin_share(rows.positions[kept]), 1.0)
    missed = missed_share(rows.light[candidates], wrong[candidates], unexplained_share(fit))
    if candidates.any() and _is_dense(evidence, candidates):
        # On synthetic scenes, true neighbours take as much of the missing light as ghosts do.
        missed = 1 - (1 - missed) ** 2
    rejected = 1 - kept.sum() / candidates.sum() if candidates.any() else 0.0
    findings: tuple[Finding, ...] = ()
    if candidates.any() and max(ghosts, missed / 2) > TUNING.most_lost:
        kind = MANY_GHOSTS if ghosts > TUNING.most_lost else MANY_MISSED
        cause = _likeliest_cause(fit, evidence, candidates)
        findings = (kind(limit=TUNING.most_lost, share=missed, cause=cause),)
    # Ghosts hold the light of true particles and push them aside, which no variance shows.
    widening = 1 + TUNING.error_per_ghost * (rejected + ghosts + missed)
    uncertainty = widening * np.sqrt(evidence.variances) * fit.optics.grid.edges
    return FitVerdict(kept, uncertainty, ghosts, missed, float(rejected), findings)


def missed_share(light: Array, lost: Array, unexplained: float) -> float:
    """Return the share of the particles that a result lacks.

    `lost` is each fitted particle's chance of not being a true one in the result. Such a one may be
    a ghost, but then it holds the light of missing ones. The rest of theirs is `unexplained`.
    """
    if not len(light):
        return unexplained
    return 1 - (1 - float(np.average(lost, weights=light_weights(light, lost)))) * (1 - unexplained)


def light_weights(light: Array, lost: Array) -> Array:
    """Return each particle's share of a typical one: the faint, which come and go, count little."""
    return np.asarray(
        np.minimum(light / np.median(light[lost < 1] if lost.min() < 1 else light), 1)
    )


def describe_fit(fit: ParticleFit) -> dict[str, Any]:
    """Return what the fit has learnt, as JSON values."""
    optics, table = fit.optics, fit.imaging.table
    variances = np.column_stack([table.typical(COVARIANCE), table.typical(COVARIANCE + 2)])
    return {
        "margins": (optics.margins * optics.grid.edges).tolist(),
        "fitted_spot_sigma": np.sqrt(np.maximum(variances - PIXEL_VARIANCE, 0)).tolist(),
        "fitted_gain": optics.gains[0].tolist(),
        "fitted_shift": optics.disparity[:, 0].T.tolist(),
        "brightness_spread_between_cameras": optics.gain_spread,
        "model_error": fit.images.relative_errors.tolist(),
    }


def _chances_astray(variances: Doubles) -> Doubles:
    """Return each particle's chance to lie over a voxel from the true one: as bad as a ghost.

    Errors are larger in depth, so their length is taken to have two degrees of freedom.
    """
    return np.asarray(np.exp(-1 / np.maximum(variances.sum(axis=1), 1e-6)))


def _is_dense(evidence: Evidence, among: Flags) -> bool:
    return bool(np.median(evidence.mean(evidence.purity)[among]) < TUNING.crowded_purity)


def _likeliest_cause(fit: ParticleFit, evidence: Evidence, among: Flags) -> str:
    mixed_up = "Check also that each calibration has its own camera's images, of the same instant."
    if len(evidence.seen) == 2:
        return "Two cameras cannot tell particles on one epipolar line apart: add a third."
    if _is_dense(evidence, among):
        return f"The seeding is likely too dense for single frames: seed less, or track. {mixed_up}"
    if np.median(fit.images.relative_errors) > 0.25:
        return (
            "The spots differ much from what was learnt, as with a poor calibration, irregular "
            "particles or light from outside the box. Self-calibrate (`tomogui "
            f"refine-calibration`) if you have not; then track, which removes ghosts. {mixed_up}"
        )
    if np.median(evidence.mean(evidence.significance)[among]) < 2 * np.sqrt(TUNING.least_weight):
        return f"The particles hardly stand out of the noise: give them more light. {mixed_up}"
    return (
        "The likeliest cause is that the cameras disagree: run `tomogui refine-calibration`, and "
        f"check that the box holds the lit particles. {mixed_up}"
    )


def unexplained_share(fit: ParticleFit) -> float:
    """Return the share of the clear light on the box's lines of sight that is not drawn.

    A particle that is missing in the box is missing in all cameras, so the least share counts.
    """
    fit.draw()
    images, size = fit.images, fit.optics.grid.size
    voxels = _probes() * size
    pixels = (fit.imaging.lattice.project(voxels) + BORDER + 0.5).astype(int)
    cameras = np.arange(len(images.light))[:, None]
    at = np.ravel_multi_index((cameras, *pixels.T[::-1]), images.light.shape, mode="clip")
    light, model, dark = (each.take(at) for each in (images.light, images.model, images.variance))
    noise = images.noise[:, None] * np.sqrt(abs(dark))
    is_clear = light > 0.2 * images.heights[:, None] + 3 * noise
    is_missed = is_clear & (model < light / 3)
    return float(((light * is_missed).sum(axis=1) / ((light * is_clear).sum(axis=1) + 1e-9)).min())


@cache
def _probes() -> Doubles:
    """Return random places in the unit cube, with neighbours together."""
    places = np.random.default_rng(0).uniform(0, 1, (4 * TUNING.samples, 3))
    return np.asarray(places[in_z_order(256 * places)])
