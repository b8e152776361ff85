"""The end of a fit: which particles are kept, how many ghosts are left, and why."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tomogui.core.arrays import Doubles, Flags
from tomogui.core.findings import Finding, FindingKind
from tomogui.image_model.table import COVARIANCE
from tomogui.images.spots import PIXEL_VARIANCE
from tomogui.particles.fit import ParticleFit
from tomogui.particles.quality import Evidence, ghost_probabilities, weigh_evidence
from tomogui.particles.residuals import BORDER
from tomogui.particles.twins import twin_share

MOST_GHOSTS = 0.1
"""The share above which a result gets a warning."""

_MOST_REJECTED = 0.35
_ERROR_PER_GHOST_SHARE = 2.5  # Measured on synthetic scenes, from sparse to unsolvable.
_MOST_UNEXPLAINED, _LEAST_EXPLAINED = 0.6, 0.15
_CROWDED_PURITY, _FAINT_SIGNIFICANCE, _LARGE_MODEL_ERROR = 0.4, 5.0, 0.25

MANY_GHOSTS = FindingKind(
    "many_ghosts", "Over {limit:.0%} of the particles are probably ghosts. {cause}"
)
MANY_REJECTED = FindingKind(
    "many_rejected",
    "Many candidates could not be told from ghosts, so particles are missing. {cause}",
)
UNEXPLAINED_LIGHT = FindingKind(
    "unexplained_light", "The particles explain little of the images, so many are missing. {cause}"
)


@dataclass(frozen=True, eq=False)
class Verdict:
    """Arrays have a row for each particle of the fit."""

    kept: Flags
    """The particles of the result: in the box, and more likely real than not."""
    doubt: Doubles
    """The chance of being a ghost."""
    uncertainty: Doubles
    """(N, 3) in mm."""
    ghost_share: float
    rejected_share: float
    findings: tuple[Finding, ...]


def judge(fit: ParticleFit) -> Verdict:
    """Reject the likely ghosts, and estimate how many remain."""
    evidence, in_box = weigh_evidence(fit), fit.in_box()
    doubt = ghost_probabilities(fit, evidence, in_box)
    candidates = in_box & ~fit.is_decoy
    kept = candidates & (doubt < 0.5)
    ghosts = 0.0
    if kept.any():
        wrong = doubt + (1 - doubt) * _chances_astray(evidence.variances)
        ghosts = min(float(wrong[kept].mean()) + twin_share(fit.positions[kept]), 1.0)
    rejected = 1 - kept.sum() / candidates.sum() if candidates.any() else 0.0
    kind = None
    if ghosts > MOST_GHOSTS:
        kind = MANY_GHOSTS
    elif rejected > _MOST_REJECTED:
        kind = MANY_REJECTED
    elif candidates.any() and (
        (fit.images.unexplained() > _MOST_UNEXPLAINED and rejected > MOST_GHOSTS)
        or _explained_in_box(fit) < _LEAST_EXPLAINED
    ):
        kind = UNEXPLAINED_LIGHT
    findings = (
        (kind(limit=MOST_GHOSTS, cause=_likeliest_cause(fit, evidence, candidates)),)
        if kind
        else ()
    )
    # Ghosts hold the light of true particles and push them aside, which no variance shows.
    widening = 1 + _ERROR_PER_GHOST_SHARE * (rejected + ghosts)
    uncertainty = widening * np.sqrt(evidence.variances) * fit.optics.grid.edges
    return Verdict(kept, doubt, uncertainty, ghosts, float(rejected), findings)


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


def _explained_in_box(fit: ParticleFit) -> float:
    """Return the share of the clear light on the box's lines of sight that is drawn."""
    images, voxels = (
        fit.images,
        np.random.default_rng(0).uniform(0, fit.optics.grid.size, (4000, 3)),
    )
    last = np.array(images.light.shape[:0:-1]) - 1
    pixels = np.clip(fit.imaging.lattice.project(voxels) + BORDER + 0.5, 0, last).astype(int)
    at = np.arange(len(images.light)), pixels[..., 1], pixels[..., 0]
    light, model = images.light[at], images.model[at]
    is_clear = light > 0.5 * images.heights + 3 * images.noise
    if np.count_nonzero(is_clear) < 50:
        return 1.0
    return float(np.minimum(model / light.clip(1e-9), 1)[is_clear].mean())


def _chances_astray(variances: Doubles) -> Doubles:
    """Return each particle's chance to lie over a voxel from the true one: as bad as a ghost.

    Errors are larger in depth, so their length is taken to have two degrees of freedom.
    """
    return np.asarray(np.exp(-1 / np.maximum(variances.sum(axis=1), 1e-6)))


def _likeliest_cause(fit: ParticleFit, evidence: Evidence, among: Flags) -> str:
    mixed_up = "Check also that each calibration has its own camera's images, of the same instant."
    if len(evidence.seen) == 2:
        return "Two cameras cannot tell particles on one epipolar line apart: add a third."
    if np.median(evidence.mean(evidence.purity)[among]) < _CROWDED_PURITY:
        return f"The seeding is likely too dense for single frames: seed less, or track. {mixed_up}"
    if np.median(fit.images.relative_errors) > _LARGE_MODEL_ERROR:
        return (
            "The spots differ much from what was learnt, as with a poor calibration, irregular "
            "particles or light from outside the box. Self-calibrate (`tomogui "
            f"refine-calibration`) if you have not; then track, which removes ghosts. {mixed_up}"
        )
    if np.median(evidence.mean(evidence.significance)[among]) < _FAINT_SIGNIFICANCE:
        return f"The particles hardly stand out of the noise: give them more light. {mixed_up}"
    return (
        "The likeliest cause is that the cameras disagree: run `tomogui refine-calibration`, and "
        f"check that the box holds the lit particles. {mixed_up}"
    )
