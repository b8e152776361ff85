"""The recorded images, the particles drawn over them, and the noise of what is left."""

from collections.abc import Sequence

import numpy as np

from tomogui.core.arrays import Array, Doubles, Floats
from tomogui.core.jit import f32, in_threads, kernel, thread_count
from tomogui.core.robust import percentile, robust_sigma
from tomogui.images.background import CELL, cell_sums, enlarged, smooth_surface
from tomogui.images.view import View
from tomogui.particles.rendering import Images, draw_and_compare
from tomogui.particles.tiles import tiles_of
from tomogui.particles.tuning import TUNING

BORDER = 14
"""Pixels around each sensor: more than half of the widest window."""

_SPOTS_FOR_A_THREAD = 4000  # Each part of an image looks at all of its spots.
_CROWD = 0.4  # the usual light of a pixel, in heights of a typical spot
_NOISE_CELLS = 3  # cells of the background along the side of one of the noise
_CLIPPED_VARIANCE = 0.974  # of a normal number whose square is cut off at `TUNING.outlier`
_MOST_TAKEN_OVER = 1.2  # times the noise that the image itself shows


class ResidualImages:
    """All cameras' images in one bordered array, in units of a typical particle's light.

    The fit takes a pixel's variance as `dispersion · (m + floor · variance)`, where m is the drawn
    light: shot noise and errors of the model grow with the light, and the dark noise does not.
    """

    def __init__(self, views: Sequence[View], unit: float, heights: Doubles) -> None:
        """`unit` is in counts, and `heights` are those of each camera's typical spot."""
        self.shapes, self.unit, self.heights = [view.light.shape for view in views], unit, heights
        height, width = np.max(self.shapes, axis=0) + 2 * BORDER
        shape = (len(views), height, width)
        self.light, self.model, self.weighted_residual = np.zeros((3, *shape), np.float32)
        self.variance = np.full(shape, np.inf, np.float32)
        self._tiles = self._drawn_tiles = tiles_of(self.model[:, :0], shape)
        self.usable = np.zeros(shape, np.bool_)
        self.noise = np.maximum(np.array([view.noise for view in views]) / unit, 1e-3 * heights)
        self.floors = (2 * TUNING.floors[0] * heights).astype(np.float32)
        self.dispersion = self.noise**2 / self.floors
        self.measured_noise = np.c_[self.noise**2, self.dispersion, np.zeros(len(views))].astype(
            np.float32
        )
        """`[camera, power]`: a pixel's variance as a quadratic in m, with the model's own error."""
        self._views, self._least_noise = views, np.maximum(0.5 * self.noise, 1e-3 * heights)
        cells = tuple(-(-length // (CELL * _NOISE_CELLS)) for length in (height, width))
        self._dark_variances = np.square(self.noise)[:, None, None] * np.ones(cells)
        self._is_uneven = [False] * len(views)
        self._sums = np.zeros((len(views), height, 2))

        def fill(camera: int) -> None:
            np.divide(views[camera].light, unit, out=self.sensor(self.light, camera))
            np.logical_not(views[camera].masked, out=self.sensor(self.usable, camera))
            self._set_variance(camera)

        in_threads(fill, range(len(views)))
        self._energy = self._measure_energy()

    def sensor(self, images: Array, camera: int) -> Array:
        """Return the part of a bordered array that is one camera's image."""
        height, width = self.shapes[camera]
        return images[camera, BORDER : BORDER + height, BORDER : BORDER + width]

    @property
    def relative_errors(self) -> Floats:
        """Each camera's error of the drawn light, as a share of it."""
        return np.asarray(np.sqrt(self.measured_noise[:, 2]))

    @property
    def arrays(self) -> Images:
        """The images as kernels take them."""
        images = (self.light, self.variance, self.model, self.weighted_residual)
        return Images(*images, self.floors, self._tiles)

    def take_over(self, other: "ResidualImages") -> None:
        """Start from the noise that was measured in another frame of the same cameras."""
        ratio = other.unit / self.unit
        # Where no pixel is dark, any misfit passes for dark noise, which would grow without end.
        noise = np.minimum(other.noise * ratio, _MOST_TAKEN_OVER * self.noise)
        self.noise, self.dispersion = noise, other.dispersion * ratio
        self.floors = other.floors * np.float32(ratio)
        self.measured_noise = other.measured_noise * np.array([ratio**2, ratio, 1], np.float32)
        self._dark_variances = other._dark_variances * np.square(noise / other.noise)[:, None, None]
        self._is_uneven = other._is_uneven[:]
        for camera in np.flatnonzero(self._is_uneven).tolist():
            self._set_variance(camera)

    def draw(self, spots: Floats, planes: Floats) -> None:
        """Draw the spots into `model`, and bring `weighted_residual` up to date."""
        threads = min(thread_count(), max(spots[..., 0].size // _SPOTS_FOR_A_THREAD, 2))
        parts = threads // int(np.gcd(threads, len(self.shapes)))
        before, self._drawn_tiles = self._drawn_tiles, tiles_of(spots, self.model.shape)
        self._tiles = before | self._drawn_tiles
        draw_and_compare(spots, planes, self.arrays, parts, self._sums)

    def weights(self) -> Floats:
        """Return every pixel's weight w, which is tiny where a pixel says nothing."""
        weights = np.empty_like(self.model)
        noise = (self.model, self.variance, self.floors, weights)
        in_threads(_fill_weights, *noise)
        return np.asarray(weights)

    def agreement(self) -> dict[str, float]:
        """Return the relative residual, and the correlation of recorded and drawn light."""
        energy, overlap = self._sums.sum(axis=(0, 1))
        misfit = max(self._energy - 2 * overlap + energy, 0)
        return {
            "residual": float(np.sqrt(misfit / self._energy)),
            "correlation": float(overlap / max(np.sqrt(energy * self._energy), 1e-30)),
        }

    def signal_to_noise(self) -> Doubles:
        """Return a typical particle's light over the noise of a pixel among the particles."""
        sample = self.model[:, :: max(1, self.model[0].size // 20_000)]
        crowding = np.square(
            np.sqrt(np.abs(sample)).sum(axis=(1, 2))
            / np.maximum(np.count_nonzero(sample, axis=(1, 2)), 1)
        )
        # In a crowd, the tails that a narrow window cuts off add up to a haze.
        crowding *= crowding < _CROWD * self.heights
        return np.asarray(1 / np.sqrt(self.noise**2 + self.dispersion * crowding))

    def learn_noise(self) -> None:
        """Measure how the misfit grows with the light."""
        step = max(1, self.light[0].size // 20_000)
        for camera, peak in enumerate(self.heights):
            model, variance = self.model[camera, ::step], self.variance[camera, ::step]
            lit = (model > 0.2 * peak) & (variance > 0) & (variance < 4)
            if np.count_nonzero(lit) < 50:
                continue
            at = np.flatnonzero(lit)
            level, dark = model.take(at), variance.take(at)
            gaps = self.light[camera, ::step].take(at) - level
            expected = level + self.floors[camera] * dark
            scores = gaps / np.sqrt(expected)
            dispersion = max(float(robust_sigma(scores)) ** 2, 1e-12)
            self.measured_noise[camera] = self._variance_law(camera, level, gaps, dispersion)
            noise = self.noise[camera] ** 2
            floor = np.clip(noise / dispersion, *np.multiply(TUNING.floors, peak))
            self.dispersion[camera], self.floors[camera] = max(dispersion, noise / floor), floor

    def learn_background(self) -> None:
        """Move what is smooth in the residual into the background, and map the dark noise."""
        in_threads(self._learn_background, range(len(self.shapes)))
        self._energy = self._measure_energy()

    def _variance_law(self, camera: int, level: Floats, gaps: Floats, dispersion: float) -> Array:
        """Return the quadratic through the dark noise, and the misfits of dim and bright pixels."""
        dark, (low, high) = self.noise[camera] ** 2, percentile(level, [40, 85])
        (dim, dim_slope), (bright, bright_slope) = (
            (
                level[own].mean(),
                (np.pi / 2 * np.mean(np.abs(gaps[own]) / np.sqrt(level[own])) ** 2)
                - dark / level[own].mean(),
            )
            for own in map(np.flatnonzero, (level <= low, level >= high))
        )
        quadratic = np.clip((bright_slope - dim_slope) / max(bright - dim, 1e-12), 0, 0.25)
        return np.array([dark, max(dim_slope - quadratic * dim, 0.1 * dispersion), quadratic])

    def _learn_background(self, camera: int) -> None:
        light, dispersion = self.light[camera], self.dispersion[camera]
        noise = [self.floors[camera], dispersion, self.noise[camera] ** 2, TUNING.outlier]
        noise += [TUNING.faintest * self.heights[camera], 6 * self._least_noise[camera]]
        sums = np.zeros((5, *(-(-length // CELL) for length in light.shape)), np.float32)
        images = (light, self.model[camera], self.variance[camera])
        _sum_cells(*images, np.array(noise, np.float32), sums)
        gaps, weights = sums[:2] / np.float32(TUNING.trusted_pixels)
        light -= smooth_surface(gaps, weights, light.shape)
        light *= self.usable[camera]

        squares, counts, drawn = (cell_sums(own, _NOISE_CELLS) for own in sums[2:])
        overall = (squares.sum() + 1e-9) / (counts.sum() + 1e-9)
        trust = TUNING.trusted_pixels
        factors = (squares + trust * overall) / (counts + trust) / _CLIPPED_VARIANCE
        before = (
            self._dark_variances[camera] if self._is_uneven[camera] else self.noise[camera] ** 2
        )
        dark = np.maximum(before, self.noise[camera] ** 2) * factors
        dark = self._dark_variances[camera] = np.maximum(dark, self._least_noise[camera] ** 2)
        if not drawn.sum() > 0:
            return
        # The camera's own noise is that of the quieter places among the particles.
        order = np.argsort(dark, axis=None)
        running = np.cumsum(np.sqrt(np.maximum(drawn, 0)).ravel()[order])
        low, middle = dark.ravel()[order[np.searchsorted(running, running[-1] * np.r_[0.2, 0.5])]]
        was_uneven = self._is_uneven[camera]
        self._is_uneven[camera] = bool(percentile(dark, 98) > TUNING.uneven_noise * low)
        self.noise[camera] = np.sqrt(low if self._is_uneven[camera] else middle)
        if was_uneven or self._is_uneven[camera]:
            self._set_variance(camera)

    def _set_variance(self, camera: int) -> None:
        view, own = self._views[camera], self.sensor(self.variance, camera)
        noise = self.noise[camera] ** 2
        if self._is_uneven[camera]:
            cells = np.maximum(self._dark_variances[camera] / noise, 1)
            whole = enlarged(cells, CELL * _NOISE_CELLS, self.variance.shape[1:])
            own[:] = whole[BORDER : BORDER + len(own), BORDER : BORDER + own.shape[1]]
        else:
            own[:] = 1
        if view.steady_variance is not None:
            own += view.steady_variance * np.float32(1 / (noise * self.unit**2))
        if view.saturated.any():
            own[view.saturated] *= -1
        own[view.masked] = np.inf

    def _measure_energy(self) -> float:
        return max(float(np.einsum("cyx,cyx->cy", self.light, self.light).sum(dtype=float)), 1e-30)


@kernel
def _fill_weights(model: Floats, variance: Floats, floor: float, weights: Floats) -> None:
    for y in range(len(model)):
        drawn, dark, out = model[y], variance[y], weights[y]
        for x in range(len(drawn)):
            m = max(drawn[x], f32(0))
            out[x] = max(f32(1) / (m + floor * abs(dark[x])), f32(1e-12))


@kernel
def _sum_cells(light: Floats, model: Floats, variance: Floats, noise: Floats, sums: Floats) -> None:
    """Sum over cells: the residual and its weight, its clipped square and that one's, and m."""
    floor, dispersion, dark_variance, outlier = noise[0], noise[1], noise[2], noise[3]
    faint, clutter, (height, width) = noise[4], noise[5], light.shape
    lines, zero = np.empty((5, width), np.float32), f32(0)
    gaps, weights, squares, counts, drawn = lines[0], lines[1], lines[2], lines[3], lines[4]
    for cell_row in range(sums.shape[1]):
        lines[:] = 0
        for y in range(cell_row * CELL, min((cell_row + 1) * CELL, height)):
            seen, own, darks = light[y], model[y], variance[y]
            for x in range(width):
                m, is_valid = max(own[x], zero), (darks[x] > zero) & (darks[x] < np.inf)
                gap, dark = seen[x] - m, darks[x] if is_valid else f32(1)
                spread = m + floor * dark
                # Light that stands out belongs to a particle that is still to be found.
                is_plain = is_valid & (gap * gap < outlier * dispersion * spread)
                weight = floor / spread if is_plain else zero
                expected = dispersion * m + dark_variance * dark
                # Missing particles that were taken for noise would stay missing. So it is measured
                # where little is drawn, and light counts only up to that of the faintest clutter.
                share, excess = faint / (faint + m) if is_valid else zero, min(gap, clutter)
                gaps[x] += gap * weight
                weights[x] += weight
                squares[x] += share * share * min(excess * excess / expected, outlier)
                counts[x] += share * share
                drawn[x] += m
        for field in range(5):
            for x in range(width):
                sums[field, cell_row, np.uint64(x) // np.uint64(CELL)] += lines[field, x]
