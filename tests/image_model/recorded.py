"""One camera's images of moving particles, with and without stray light."""

from types import SimpleNamespace

import numpy as np

from tests.particles.scenes import spots
from tomogui.image_model.steady import measure_steady_light
from tomogui.images.measure import measure_view
from tomogui.images.settings import Overrides

SIZE, NOISE, HEIGHT = (163, 141), 6.0, 550.0
"""The image, which is no whole number of cells; and in counts, the noise and a typical spot."""


def recording(frames=16, speed=3.0, ppp=0.03, stray=None, seed=0):
    """`speed` is in pixels a frame, or a function of the places. `stray(frame)` is added light."""
    rng = np.random.default_rng(seed)
    count = int(ppp * np.prod(SIZE))
    places, light = rng.uniform(0, SIZE, (count, 2)), 2000 * rng.lognormal(0, 0.3, count)
    steps = rng.normal([0.8, 0.3], 0.3, (count, 2))
    steps *= np.reshape(speed(places) if callable(speed) else speed, (-1, 1))
    clean = [spots((places + n * steps) % SIZE, light, size=SIZE) for n in range(frames)]
    strays = [stray(n) if stray else 0 for n in range(frames)]
    images = [
        rng.normal(own + extra + 100, np.sqrt(NOISE**2 + np.maximum(own + extra, 0)))
        for own, extra in zip(clean, strays, strict=True)
    ]
    return SimpleNamespace(images=[i.round().astype(np.uint16) for i in images], clean=clean)


def light_left(made, frame=1):
    """Return a frame's light with the steady light removed, and with the background alone."""
    steady, image = measure_steady_light(made.images, None), made.images[frame]
    light = steady and steady.in_frame(image.astype("f4"), np.ones(image.shape, bool))[0]
    return [measure_view(image, Overrides(), None, own).light for own in (light, None)]


def wall(start=(10, 20), end=(150, 100), height=1500.0, shift=(0, 0)):
    """A speckled line."""
    places = np.linspace(start, end, int(np.hypot(*np.subtract(end, start)))) + shift
    speckle = np.random.default_rng(1).gamma(3, 1 / 3, len(places))
    return spots(places, 3 * height * speckle, (1.2, 1.2), SIZE)


def stuck(count=25):
    places = np.random.default_rng(2).uniform(4, np.subtract(SIZE, 4), (count, 2))
    return spots(places, np.full(count, 2000), size=SIZE)


def hot_pixels(count=40):
    rng, image = np.random.default_rng(3), np.zeros(SIZE[::-1])
    image.flat[rng.choice(image.size, count)] = rng.uniform(200, 2000, count)
    return image


def pattern(sigma=15.0):
    rng = np.random.default_rng(4)
    return (rng.normal(size=SIZE[::-1]) + rng.normal(size=SIZE[0])) * sigma / np.sqrt(2)
