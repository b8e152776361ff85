"""Every number by which the search decides, with its source.

Light is in typical particles, heights in typical spots, and lengths in working voxels, so none
depends on the scale of the images or of the box. "Ablation" means that leaving the rule out made
the survey of random laboratories or a real recording worse, and "trial" that neighbouring values
did no better.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """The constants of `auto`."""

    # A pass
    steps: int = 12
    """In a pass: the fewest in which ghosts lose their light at usual densities (trial)."""
    most_steps: int = 48
    """In a crowd a hasty penalty removes true particles, so passes grow up to this (ablation)."""
    momentum: float = 0.9
    """Its limit. It rises faster than Nesterov's, since passes are short (trial)."""
    sharpness: float = 2.6
    """Of `sharpening`, for four cameras (trial at 0.2 particles per pixel)."""
    penalty: float = 0.015
    """λ over the photons of a typical particle (trial)."""
    least_weight: float = 6.0
    """The least λ. A lone particle survives if it is 2√λ standard deviations over the noise."""
    most_penalty: float = 0.022
    """The most of a typical particle's light that the least λ may take while there are no ghosts.
    Each tenth of ghosts adds as much again (trial on the real recordings)."""
    polish: float = 0.2
    """The share of λ and of the sharpness in the last steps, so that they bias nothing."""
    crowd_relief: float = 0.35
    """On λ in a crowd that is stuck, where it costs more true particles than ghosts (ablation)."""
    first_seeds: float = 0.45
    """The height of the first pass's seeds. The brightest are the least ambiguous."""
    faintest: float = 0.1
    """The light of the faintest particle at the first level. Seeds go down to 0.7 of it."""
    lowering: float = 2.6
    """The factor between the seeds of one pass and the next, and between levels (trial)."""
    lowest_level: float = 0.05
    """Fainter particles are lost in the errors of the brighter ones' spots."""

    # Planning
    many_ghosts: float = 0.15
    """The decoys' share of ghosts from which on a search must clear them first (trial)."""
    crowded_purity: float = 0.6
    """A spot's own share of its light at 0.1 per pixel. Real clutter has 0.66 or more."""
    sure_ghost: float = 0.7
    """The doubt at which a ghost of noise or clutter is removed within a pass (real recordings)."""
    few: float = 0.03
    """A share of the particles that does not matter: of ghosts, or of those near the limit."""
    settled: float = 0.01
    """The share of new particles, or of the misfit removed, under which a pass was not worth it."""
    slow: float = 0.15
    """The share of the misfit that a pass removes, under which a crowd is stuck (trial)."""
    most_passes: int = 40
    """Only a search that diverges gets so far."""

    # Seeds
    seed_noise: float = 2.5
    """The standard deviations by which a pixel is lit: one in 160 is so by chance."""
    ray_noise: float = 3.0
    """Those by which a peak's ray is followed. A particle that survives has one such (trial)."""
    decoy_seeds: int = 400
    """In the decoys' bands in a first pass: for an estimate of ghosts within about two points."""
    seeds_apart: float = 2.0
    """The rays of several cameras meet one particle within this (trial)."""
    taken_height: float = 0.6
    """Drawn light that may have taken a seed's own, in one camera (ablation)."""
    split_significance: float = 3.0
    """The standard deviations by which a spot is too wide for one particle (ablation)."""
    twin_radius: float = 0.8
    """Two particles closer than this draw one spot in every camera."""

    # Learning
    samples: int = 2500
    """The particles that teach the optics. Their mean then errs by 2% of one's own noise."""
    fewest_samples: int = 10
    """As many as a smooth field has terms."""
    spots_settled: float = 0.05
    """The relative change of the spots that noise makes with so many samples."""
    uneven_gains: float = 0.11
    """The spread between cameras from which on ghosts would make up for it (ablation)."""
    shake: float = 0.25
    """Pixels of shift that the fit does not follow by itself within a pass."""
    learning_passes: int = 6
    """The most for each frame that teaches the optics."""

    # Margins
    margin: int = 8
    """Beyond each face at first: enough to tell whether the light goes on."""
    grown_margin: int = 80
    """What a margin first grows to, since each growth repeats a pass. It then doubles."""
    bright_margin: float = 0.6
    """Early on ghosts fill every margin, so only one about as bright as the box is believed."""
    dim_margin: float = 0.08
    """The share of the box's light that is worth modelling, once the search has settled."""

    # Noise
    floors: tuple[float, float] = (0.05, 4.0)
    """The least and the most light whose shot noise may equal the dark noise (trial)."""
    outlier: float = 6.0
    """Variances, beyond which light is a particle's that is still to be found."""
    trusted_pixels: float = 100.0
    """They fix a cell's background to a tenth of the noise, and its noise to 7%."""
    uneven_noise: float = 1.7
    """The ratio of variances from which on the dark noise is mapped."""

    # Tracks
    foreseen_penalty: float = 0.4
    """On λ for a particle that a mature track predicts: it needs less evidence (trial)."""
    usual_purity: float = 0.7
    """A spot's own share of the light under it at 0.05 per pixel. With less, steps are more."""
    least_lag: float = 0.1
    """Of an interval. Synchronous cameras measure under half of it, also on real recordings."""

    # Verdict
    most_lost: float = 0.1
    """The share of ghosts, or of missing particles, above which a result gets a warning."""
    error_per_ghost: float = 2.2
    """How the error of position grows with the shares of ghosts and missed, on synthetic scenes."""


TUNING = Tuning()
