"""The place of a peak between its samples."""

from tomogui.core.jit import inline


@inline
def vertex(rise: float, fall: float) -> float:
    """Return how far beyond the middle one of three samples their parabola peaks.

    They `rise` to it and then `fall`. With logarithms it is the top of a Gaussian.
    """
    return 0.5 * (rise - fall) / (rise + fall) if rise + fall > 0 else 0.0
