"""Measurements of a known medium."""

from typing import Any

import numpy as np

from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step
from tomogui.optical.data import RECIPROCAL_DIRECTIONS, OpticalData, as_table
from tomogui.optical.media import check_size
from tomogui.optical.model import MAX_VOXEL_DEPTH, OpticalModel
from tomogui.optical.settings import OpticalSimulation
from tomogui.optical.transfer import downward_log_intensity

_FAINTEST_UNSCALED = -400.0
_MAX_DIFFUSE_SIDE = 128


def simulation(
    medium: Any, model: OpticalModel, settings: OpticalSimulation, diffuse: bool = False
) -> Job[OpticalData]:
    """Trace light in four directions; with `diffuse`, also simulate the baselines' own data."""
    extinction = check_medium(medium, model)
    random = np.random.default_rng(settings.seed)

    def noisy(values: Doubles) -> Doubles:
        return values * (1 + settings.noise * random.standard_normal(values.shape))

    tables, log_scales = {}, {}
    for (there, back), seen in zip(RECIPROCAL_DIRECTIONS, (extinction, extinction.T), strict=True):
        logs = yield from downward_log_intensity(seen, model)
        if (peak := float(logs.max())) < _FAINTEST_UNSCALED:
            log_scales[there] = log_scales[back] = peak
            logs -= peak
        # A path has the same weight in both directions.
        tables[there], tables[back] = noisy(np.exp(logs)), noisy(np.exp(logs.T))
    for name, table in tables.items() if settings.gain_spread else ():
        sources, detectors = random.lognormal(0, settings.gain_spread, (2, len(table)))
        tables[name] = table * np.outer(sources, detectors)
    ring = None
    if diffuse and max(extinction.shape) <= _MAX_DIFFUSE_SIDE:
        from tomogui.optical.diffusion import ring_intensity

        yield Step("Simulating diffusion")
        ring = noisy(ring_intensity(extinction, model))
    return OpticalData(**tables, model=model, log_scales=log_scales, diffuse=ring)


def check_medium(medium: Any, model: OpticalModel, source: str = "the medium") -> Doubles:
    """Return a medium as an array, or say which of its values cannot be one's."""
    extinction = as_table(medium, source)
    check_size(len(extinction), extinction.shape[1], source)
    most = MAX_VOXEL_DEPTH / model.voxel
    if len(wrong := np.argwhere(~((extinction >= 0) & (extinction <= most)))):
        row, column = wrong[0]
        value = extinction[row, column]
        raise TomoguiError(
            f"{source}, row {row + 1}, column {column + 1}: the extinction is "
            f"{'missing' if np.isnan(value) else f'{value:g}'}. Give 0 to {most:g} mm⁻¹."
        )
    return extinction
