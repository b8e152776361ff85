"""The constants of the field fit. Lengths are in mean distances between the particles."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FieldTuning:
    """A value without a source was chosen by trial on turbulence, a jet, a wall and a cylinder."""

    fewest_vectors: int = 20
    """Fewer cannot settle the covariance's four parameters."""
    tile_vectors: int = 14
    """In the tile of a patch, which is thus 2.4 mean distances wide."""
    velocity_context: int = 120
    """For a patch of velocity without a good forecast. The cost goes as the cube."""
    context: int = 40
    """The vectors for which any other patch is solved."""
    wall_context: int = 90
    """The same for a pressure among solids, whose sources take vectors to settle."""
    overlap: float = 0.5
    """How far a patch reaches beyond its tile."""
    fine_scale: float = 0.35
    """The length of the covariance's second part over that of its first."""
    likelihood_groups: int = 16
    outlier: float = 25.0
    """The χ² of a component, over that of its neighbours, at which a vector counts half: 5σ."""
    roughness: tuple[float, float] = (0.03, 300.0)
    """The range of the local factor on the field's variance."""
    memory: float = 0.7
    """The share of what was learnt at one instant that holds at the next."""
    long_memory: float = 0.95
    """The same for a boundary layer's mean, which few particles show."""
    valid_reach: float = 1.5
    """From the nearest particle. In even seeding, one node in a million is further."""
    reach: float = 2.0
    """Beyond it a node gets no value."""
    judges: int = 250
    """Tracks that are kept out of the forecast, to weigh it. Never more than one in twelve."""
    good_forecast: float = 0.3
    """The share of the squared error that it leaves, below which small patches do as well."""
    forecast_spacing: float = 0.4
    """Five nodes for the shortest wave that the particles resolve."""
    wall_spacing: float = 1.0
    """Between the points at which a wall's condition holds."""
    sources: int = 40
    """Of potential flow beneath a convex wall, at most, for each patch."""
    source_depth: float = 1.2
    """Or less, in a body that is too small for it."""
    source_variance: float = 150.0
    """Of a source's speed at a wall whose radius is one mean distance, over the constant's."""
    pressure_draws: int = 5
    """Of noise, from which the pressure's uncertainty is taken."""
    stated_share: float = 0.7
    stated_pressure_share: float = 0.74
    """Of the computed standard deviations of velocity and pressure: then about 95% of the errors
    lie within two. They come from fewer vectors than the field does, and before blending."""
    compressible_gain: float = 1.25
    """The factor by which a divergence must lower the squared errors to be reported."""


TUNING = FieldTuning()
