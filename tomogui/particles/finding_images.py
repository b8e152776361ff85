"""Where each camera's image is, given the particles that tracks expect.

Shaking shifts an image as a whole. If one camera's image fits far worse than in the frame before,
it may have been knocked and turned, or have lost or gained an exposure.
"""

from dataclasses import replace

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.image_model import fields
from tomogui.particles.fit import ParticleFit
from tomogui.particles.measured import ExpectedParticles
from tomogui.particles.rendering import ROW
from tomogui.particles.residuals import BORDER
from tomogui.particles.shifts import match
from tomogui.particles.tuning import TUNING

_PROBES = 400
_POOR = 0.75  # of the light that the other cameras and the frame before lead one to expect
_MISLED = 0.6  # of the light in the frame before
_KNOCK = 40  # pixels
_DELAYS = (-2, -1, -0.5, 0.5, 1, 2)  # frame intervals
_TURN = 0.05  # radians


def find_images(
    fit: ParticleFit, expected: ExpectedParticles, before: Doubles | None
) -> tuple[Doubles, Doubles | None] | None:
    """Return `[camera, column or row]` shifts, and the light that each camera shows at the spots.

    `before` is that light in the frame before. Turns and delays go into the fit. If most cameras
    show little of it, the expectation is at fault: and there is no result.
    """
    chosen, cameras = np.flatnonzero(~expected.is_decoy), len(fit.images.shapes)
    if len(chosen) < TUNING.fewest_samples:
        return np.zeros((cameras, 2)), None
    chosen = chosen[:: len(chosen) // _PROBES + 1]
    positions = expected.starts[chosen]
    in_step = fit.imaging.lattice.project(positions).swapaxes(0, 1)
    rows, velocities = fit.image_motion(in_step[..., ROW] + BORDER, expected.velocities[chosen])
    pixels = in_step + fit.lags.offsets(rows, velocities)
    matched = [match(fit, camera, own) for camera, own in enumerate(pixels)]
    offsets, matches = (np.array(column) for column in zip(*matched, strict=True))
    shares = matches / (1 if before is None else before + 1e-9)
    if before is not None and np.median(shares) < _MISLED:
        return None
    is_poor = shares < _POOR * np.median(shares)
    for camera in np.flatnonzero(is_poor & (cameras > 2)).tolist():
        found = _recover(
            fit, camera, positions, pixels[camera], velocities[camera], matches[camera]
        )
        offsets[camera], matches[camera] = found or (offsets[camera], matches[camera])
    return offsets * (np.abs(offsets).max() > TUNING.shake), matches if matches.all() else None


def _recover(
    fit: ParticleFit, camera: int, positions: Array, pixels: Array, velocities: Array, light: float
) -> tuple[Doubles, float] | None:
    """Try other delays and turns of one camera. Take one that fits far better than `light`."""
    arms = (pixels - pixels.mean(axis=0))[:, ::-1] * [-1, 1]
    step = 2 / max(float(np.linalg.norm(arms, axis=1).max()), 1 / _TURN)
    trials = [(0.0, turn) for turn in np.arange(-(_TURN // step), _TURN // step + 1) * step]
    trials += [(delay, 0.0) for delay in _DELAYS]
    found = [match(fit, camera, pixels + a * velocities + b * arms, _KNOCK) for a, b in trials]
    # In a uniform flow a delay is only a shift, which is the simpler cause.
    best = max(range(len(found)), key=lambda n: found[n][1] * (0.9 if any(trials[n]) else 1))
    if not _POOR * found[best][1] > light:
        return None
    (delay, turn), disparity = trials[best], fit.optics.disparity.copy()
    terms = fields.quadratic_terms(positions, fit.imaging.scale, True)[:, : fields.AFFINE_TERMS]
    disparity[:, : fields.AFFINE_TERMS, camera] += np.linalg.lstsq(terms, turn * arms)[0].T
    fit.optics = replace(fit.optics, disparity=disparity)
    fit.lags = fit.lags._replace(delays=fit.lags.delays + delay * np.eye(len(disparity.T))[camera])
    return found[best]
