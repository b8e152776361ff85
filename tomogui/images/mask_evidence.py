"""A mask is for hiding glare, or parts without particles. One that does neither is suspect."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from tomogui.core.arrays import Array, Doubles, Flags
from tomogui.images.view import View

_GLARE = 6.0  # standard deviations of the noise
_FEWEST_PARTICLES = 20
_SELDOM = 0.25  # of the density of particles elsewhere


@dataclass(frozen=True, eq=False)
class MaskEvidence:
    """Where an unmasked image has glare, and where particles."""

    glare: Flags
    particles: Flags
    """The pixel of each particle's peak, clear of glare."""
    counted: Flags
    """The pixels that see the box."""

    @classmethod
    def of(cls, images: Sequence[Array], view: View, peaks: Doubles, counted: Flags) -> Self:
        """Measure it on a few frames, with the view and the peaks of the first."""
        from scipy import ndimage

        # Light that stays through the frames, or in a single frame is wider than a particle.
        steady = np.nan_to_num(np.min(images, axis=0)).astype(np.float32)
        steady = ndimage.grey_opening(steady, (2, 2) if len(images) > 2 else (5, 5))
        dark = np.quantile(steady[::3, ::3], 0.2)
        spot = view.brightness / (2 * np.pi * (view.sigma[0] * view.sigma[1] + 0.3))
        glare = view.masked | (steady > dark + max(_GLARE * view.noise, spot / 2))
        particles = np.zeros_like(glare)
        columns, rows = np.clip(np.rint(peaks), 0, np.array(glare.shape[::-1]) - 1).astype(int).T
        particles[rows, columns] = True
        return cls(glare, particles & ~glare & counted, counted)

    def needlessly_hidden(self, mask: Flags) -> float:
        """Return the share of the particles that a mask hides, or zero if it hides glare too."""
        hidden = np.count_nonzero(self.particles & mask)
        if hidden < _FEWEST_PARTICLES or self._has_more_glare(mask, ~mask):
            return 0.0
        return hidden / np.count_nonzero(self.particles)

    def gain(self, given: Flags, other: Flags) -> float:
        """Return how much better another mask is, or zero if it is not clearly so.

        That is the share of the particles that it frees, less those that it hides, plus the share
        of the glare that it hides.
        """
        freed, covered = given & ~other, other & ~given
        won, lost = (np.count_nonzero(self.particles & part) for part in (freed, covered))
        areas = [int((self.counted & part).sum()) for part in (freed, covered)]
        expected = won * areas[1] / max(areas[0], 1)
        is_empty = expected >= _FEWEST_PARTICLES and lost < _SELDOM * expected
        has_glare = self._has_more_glare(covered, freed)
        if won < _FEWEST_PARTICLES or not (is_empty or has_glare):
            return 0.0
        glare = has_glare and np.count_nonzero(self.glare & other) / np.count_nonzero(self.glare)
        return float(max((won - lost) / np.count_nonzero(self.particles) + glare, 0))

    def _has_more_glare(self, part: Flags, other: Flags) -> bool:
        own, rest = (self.glare[each].mean() if each.any() else 0 for each in (part, other))
        return bool(own > 3 * rest + 0.01)
