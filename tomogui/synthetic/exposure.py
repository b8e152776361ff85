"""From particles to the counts that a camera records."""

import math

import numpy as np

from tomogui.core.arrays import Array, Doubles
from tomogui.core.jit import kernel
from tomogui.synthetic.settings import SensorSettings

HIGHEST_COUNT = {"8-bit": 2**8 - 1, "12-bit": 2**12 - 1, "16-bit": 2**16 - 1}


def add_spots(image: Doubles, pixels: Doubles, light: Doubles, sigmas: Doubles) -> None:
    """Add round Gaussian spots at (N, 2) `pixels` to an image, each integrated over the pixels."""
    _add_spots(np.column_stack([pixels, light, sigmas]), image)


def record(
    light: Array, recording: SensorSettings, rng: np.random.Generator, offsets: Array | None = None
) -> Array:
    """Add the background, the noise and each pixel's own offset to light, and digitise it."""
    counts = rng.poisson(light).astype(float) if recording.shot_noise else light.astype(float)
    if recording.proportional_noise:
        counts += recording.proportional_noise * light * rng.standard_normal(light.shape)
    counts += rng.normal(recording.background, recording.read_noise, light.shape)
    if offsets is not None:
        counts += offsets
    if recording.threshold:
        counts -= recording.background
        counts *= counts >= recording.threshold
    if recording.depth == "float":
        return counts.astype(np.float32)
    highest = HIGHEST_COUNT[recording.depth]
    image = np.asarray(np.clip(np.rint(counts), 0, highest), np.min_scalar_type(highest))
    if recording.jpeg_quality:
        from imagecodecs import jpeg8_decode, jpeg8_encode

        return np.asarray(jpeg8_decode(jpeg8_encode(image, recording.jpeg_quality)))
    return image


@kernel
def _add_spots(spots: Doubles, image: Doubles) -> None:
    height, width = image.shape
    shares = np.empty(width)
    for n in range(len(spots)):
        column, row, light, sigma = spots[n, 0], spots[n, 1], spots[n, 2], spots[n, 3]
        reach, scale = 4.5 * sigma + 0.5, math.sqrt(0.5) / sigma
        if not (-reach < column < width + reach and -reach < row < height + reach):
            continue
        left, right = max(math.ceil(column - reach), 0), min(int(column + reach) + 1, width)
        for x in range(left, right):
            shares[x] = math.erf((x + 0.5 - column) * scale) - math.erf((x - 0.5 - column) * scale)
        for y in range(max(math.ceil(row - reach), 0), min(int(row + reach) + 1, height)):
            share = math.erf((y + 0.5 - row) * scale) - math.erf((y - 0.5 - row) * scale)
            for x in range(left, right):
                image[y, x] += light / 4 * share * shares[x]
