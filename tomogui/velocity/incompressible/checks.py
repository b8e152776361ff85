"""Whether the fit's assumptions hold."""

from dataclasses import replace

import numpy as np

from tomogui.core.arrays import Doubles, Flags
from tomogui.core.jobs import Job
from tomogui.velocity.incompressible.process import Process
from tomogui.velocity.unresolved import LARGEST_ERROR, have_allies, velocity_range

_CHECKED_TILES = 80
_COMPRESSIBLE_SHARES = (0.03, 0.3)
_USUAL_ERRORS = 4.0  # median errors


def unresolved_vectors(process: Process, errors: Doubles, extent: float) -> Flags:
    """Tell which vectors agree with each other but not with the field, as in a narrow jet."""
    sizes, layout = np.linalg.norm(errors, axis=1), process.layout
    is_odd = sizes > max(LARGEST_ERROR * extent, _USUAL_ERRORS * float(np.median(sizes)))
    points = layout.sites.points[: process.count][is_odd] / layout.seeding.distance
    is_odd[is_odd] = have_allies(points, errors[is_odd], process.count)
    return np.asarray(is_odd)


def gain_of_divergence(process: Process, values: Doubles) -> Job[float]:
    """Return by what factor a field with divergence predicts left-out vectors better."""
    count, is_trusted, losses = len(process.layout.tiles.rows), process.trust > 0.5, []
    tiles, noise = np.arange(0, count, count // _CHECKED_TILES + 1), np.median(process.noise, 0)
    extent = velocity_range(values[: process.count][is_trusted])
    negligible = (0.003 * extent) ** 2 / noise.mean() + 0.01
    for share in (0.0, *_COMPRESSIBLE_SHARES):
        trial = replace(process, covariance=process.covariance._replace(curl_free_share=share))
        errors = (yield from trial.left_out(values[:, None], tiles))[0][:, 0]
        squares = (errors**2 / noise).sum(axis=1)[np.isfinite(errors[:, 0]) & is_trusted]
        losses.append(np.array([np.median(squares), squares.mean()]) + negligible)
    # Beside a narrow jet the typical error falls too, but not the large ones.
    return float((losses[0] / np.array(losses)).min(axis=1).max())
