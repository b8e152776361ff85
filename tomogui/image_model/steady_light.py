"""One camera's steady light, and how it appears in a frame: a little brighter, and shifted.

Reflections flicker with the laser, and shake with the camera. Both are fitted by robust least
squares to the details of the steady light. The shift also tells what particles cannot: a move of
all cameras that looks like one of the whole volume.
"""

from dataclasses import dataclass

import numpy as np

from tomogui.core.arrays import Array, Doubles, Flags, Floats
from tomogui.images.background import CELL, enlarged

_MOST_MARKS = 30_000
_FLICKER_CELL = 4 * CELL
_FLICKER, _LOCAL_FLICKER = 0.2, 0.1  # the expected spreads, of the whole and of a cell about it
_PIXELS_PER_DETAIL = 6  # Neighbouring pixels are no independent evidence.
_SURE_SHIFT, _LARGEST_SHIFT = 0.02, 1.0  # pixels


@dataclass(frozen=True, eq=False)
class SteadyLight:
    """The light that stays put in one camera's images."""

    light: Floats
    """In counts, above the darkest part. Each frame measures what smooth background is left."""
    variance: Floats
    """What taking it away adds to the variance of each pixel, in counts²."""
    marks: Array
    """The flat indices of pixels on which it has clear detail."""
    patterns: Doubles
    """`[mark, k]`: how its detail changes with brightness, and with a shift along each axis."""
    hot_pixels: tuple[Array, Floats]
    """Flat indices and counts. They are the sensor's, and so neither flicker nor shake."""
    noise: float

    @classmethod
    def of(
        cls,
        light: Floats,
        variance: Floats,
        is_rigid: Flags,
        hot: tuple[Array, Floats],
        noise: float,
    ) -> "SteadyLight":
        """Choose the marks among the pixels that surely show a solid thing."""
        inner = np.zeros_like(is_rigid)
        inner[3:-3, 3:-3] = is_rigid[3:-3, 3:-3]
        inner.flat[hot[0]] = False
        marks = np.flatnonzero(inner)
        marks = marks[:: len(marks) // (4 * _MOST_MARKS) + 1]
        width = light.shape[1]
        slopes = [
            _detail(light, marks - step) - _detail(light, marks + step) for step in (1, width)
        ]
        patterns = np.column_stack([_detail(light, marks), *np.divide(slopes, 2)])
        clear = np.flatnonzero(np.abs(patterns).max(axis=1, initial=0) > 2 * noise)
        clear = clear[:: len(clear) // _MOST_MARKS + 1]
        return cls(light, variance, marks[clear], patterns[clear], hot, noise)

    def in_frame(self, image: Floats, usable: Flags) -> tuple[Floats, tuple[float, float]]:
        """Return the light as it is in this image, and its shift along columns and rows."""
        light, shift = self._followed(image, usable)
        light.flat[self.hot_pixels[0]] += self.hot_pixels[1]
        return light, shift

    def _followed(self, image: Floats, usable: Flags) -> tuple[Floats, tuple[float, float]]:
        is_usable = usable.ravel()[self.marks]
        marks, patterns = self.marks[is_usable], self.patterns.compress(is_usable, axis=0)
        if len(marks) < 20:
            return self.light.copy(), (0.0, 0.0)
        gaps = _detail(image, marks) - patterns[:, 0]
        spread, found = 4 * (self.variance.ravel()[marks] + self.noise**2), np.zeros(3)
        prior = np.diag([_FLICKER**-2, _LARGEST_SHIFT**-2, _LARGEST_SHIFT**-2])
        for _ in range(3):
            # Cauchy's weights, against particles that pass by.
            weights = 4 / (spread + np.square(gaps - patterns @ found)) / _PIXELS_PER_DETAIL
            weighted = np.multiply(patterns.T, weights, order="C")
            covariance = np.linalg.inv(weighted @ patterns + prior)
            found = covariance @ (weighted @ gaps)
        errors = np.sqrt(np.diag(covariance)[1:])
        shift = np.clip(found[1:], -_LARGEST_SHIFT, _LARGEST_SHIFT) * (abs(found[1:]) > 2 * errors)
        across, down = shift.tolist()

        shape = tuple(-(-length // _FLICKER_CELL) for length in image.shape)
        cells = np.ravel_multi_index(
            [each // _FLICKER_CELL for each in np.divmod(marks, image.shape[1])], shape
        )
        pull, weight = (
            np.bincount(cells, weights * patterns[:, 0] * each, shape[0] * shape[1]).reshape(shape)
            for each in (gaps - patterns @ found, patterns[:, 0])
        )
        scales = np.clip(1 + found[0] + pull / (weight + _LOCAL_FLICKER**-2), 0, 3)
        light = self.light * enlarged(scales, _FLICKER_CELL, image.shape)
        if across:
            light[:, 1:-1] += np.float32(across / 2) * (light[:, :-2] - light[:, 2:])
        if down:
            light[1:-1] += np.float32(down / 2) * (light[:-2] - light[2:])
        # A shift that is good enough to take the light away may be too rough to place particles.
        across, down = (shift * (errors < _SURE_SHIFT)).tolist()
        return light, (across, down)


def even_out_flicker(frames: Floats, detail: Floats, noise: float) -> bool:
    """Make the steady `detail` equally bright in all frames. Tell whether it was not.

    Else its bright pixels would be measured in the dimmest frames, and its faint ones in all.
    """
    rows, columns = np.nonzero(detail > 8 * noise)
    cells = rows // _FLICKER_CELL * detail.shape[1] + columns // _FLICKER_CELL
    order, flickers = np.argsort(cells, kind="stable"), False
    for own in np.split(order, np.flatnonzero(np.diff(cells[order])) + 1):
        if len(own) < 20:
            continue
        at = rows[own], columns[own]
        scales = np.median(frames[:, at[0], at[1]] / detail[at], axis=1)
        if np.ptp(scales) > _FLICKER * np.median(scales):
            top, left = (each[0] // _FLICKER_CELL * _FLICKER_CELL for each in at)
            cell = np.s_[top : top + _FLICKER_CELL, left : left + _FLICKER_CELL]
            frames[:, *cell] -= (scales - np.median(scales))[:, None, None] * detail[cell]
            flickers = True
    return flickers


def _detail(image: Floats, marks: Array) -> Doubles:
    """Return pixels less the mean of four that are two away, which is free of smooth light."""
    flat, steps = image.ravel(), 2 * np.array([-1, 1, -image.shape[1], image.shape[1]])
    return np.asarray(flat[marks] - flat[steps[:, None] + marks].mean(axis=0), float)
