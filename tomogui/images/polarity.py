"""Whether the particles of an image are dark on a bright ground."""

import numpy as np

from tomogui.core.arrays import Array, Flags

_SIDE = 384  # pixels of the image's middle, which suffice
_AROUND = 4  # pixels to each side of the 2 × 2 that a spot is sought in
_TAIL = 0.003
_DARK = 1.5


def has_dark_particles(image: Array, masked: Flags | None = None) -> bool:
    """Tell whether small spots lie much further below their surroundings than any lie above.

    Noise, edges and slopes deviate alike in both directions.
    """
    middle = tuple(slice(max(n - _SIDE, 0) // 2, (n + _SIDE) // 2) for n in image.shape)
    part = np.nan_to_num(image[middle].astype(float), posinf=0, neginf=0)
    wide = 2 * _AROUND + 2
    if min(part.shape) < 2 * wide:
        return False
    contrast = _means(part, 2)[_AROUND:-_AROUND, _AROUND:-_AROUND] - _means(part, wide)
    if masked is not None:
        contrast = contrast[_means(masked[middle], wide) == 0]
    if contrast.size < 100:
        return False
    low, usual, high = np.quantile(contrast, [_TAIL, 0.5, 1 - _TAIL])
    # The quantiles miss a few bright spots, and see only the wider dark rings that these leave.
    is_lopsided = usual - low > _DARK * (high - usual) + 1e-6 * np.ptp(part)
    return bool(
        is_lopsided and _DARK * (usual - contrast.min()) > np.sort(contrast, None)[-5] - usual
    )


def _means(image: Array, side: int) -> Array:
    """Return the mean of every square of this side."""
    for _ in range(2):
        running = np.cumsum(np.insert(image, 0, 0, axis=0), axis=0, dtype=float)
        image = (running[side:] - running[:-side]).T / side
    return image
