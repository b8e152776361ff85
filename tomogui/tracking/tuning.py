"""Every number by which the tracker decides, with its source.

Lengths are in working voxels, times in frame intervals, and evidence in natural logarithms of
likelihood ratios. "Trial" means that the neighbouring values did no better on the survey of random
laboratories and on the real recordings.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class TrackerTuning:
    """The tracker's constants."""

    history: int = 5
    """Frames that a prediction looks back on: one more than the filter has states."""
    mature: int = 3
    """Positions from which on a track may go unseen. The third is the first that tests a link."""
    longest_gap: int = 2
    """Frames that a mature track may go unseen, as when a brighter particle passes (trial)."""
    longest_step: float = 4.0
    """Beyond this nothing is predicted: the error is then tens of times that of one step."""
    time_scale: float = 6.0
    """Of the acceleration, until it is fitted. Predictions hardly depend on it (trial)."""
    tail: float = 4.0
    """Degrees of freedom of prediction errors, since turbulence has rare large accelerations."""
    neighbours: int = 14
    """The tracks that make a place's surroundings: over three for each term of a linear flow."""
    sure: float = 3.0
    """The evidence of a link that may guide others: odds of 20 to 1."""
    rounds: int = 4
    """Of matching from one set of guides. Each reaches one particle distance further (trial)."""
    probes: int = 300
    """Leftover particles whose displacement is voted on. Growth from them links the rest."""
    candidates: int = 40
    """Partners that a vote considers: all within two particle distances."""
    shears: tuple[float, float] = (0.03, 0.12)
    """How displacements may differ between neighbours, over their distance: smooth, and sheared."""
    flicker: float = 0.25
    """The spread of a particle's log light between frames, until links have measured it."""
    prior_widening: float = 4.0
    """On a prediction's variance in the fit, since the smoothing uses the track again (trial)."""
    sweeps: int = 6
    """The most sweeps through a block. Only seeding near 0.3 per pixel takes over three."""
    settled: float = 0.02
    """A frame with so many more unlinked particles than the best ones is measured again (trial)."""
    passes_alone: int = 14
    """The most for a frame that nothing predicts. Tracks do the rest sooner (trial)."""
    most_lost: float = 0.1
    """The share of ghosts, or of missing particles, above which a result gets a warning."""
    doubt: float = 0.2
    """The chance of being no particle at which a track is dropped: false ones cost more."""
    least_support: float = 0.4
    """Of a track's light, in its weaker cameras. Ghosts have about none (trial)."""
    vibration: float = 0.08
    """Pixels by which shaking cameras move. Still ones measure under 0.03."""
    at_rest: float = 0.05
    """The speed that the noise of a few positions gives a particle that does not move."""
    flat: float = 0.2
    """Thickness over width of a surface. Random neighbours hardly ever lie so flat."""
    significance: float = 6.0
    """The evidence for a fault, or for one more term of a model: odds of 400 to 1."""


TUNING = TrackerTuning()
