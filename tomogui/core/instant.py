"""When a frame was recorded."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Instant:
    """A frame's place in time, which travels with it from the images to the velocity."""

    intervals: float
    """Frame intervals since frame 0: the frame's number, unless exposures are missing.

    With double frames it is twice the pair's number, plus 1 for the second exposure.
    """
    repeats_previous: bool = False
    """Some camera's image is a copy of the frame before, so the frame shows nothing new."""
    repeated_by_next: bool = False
    """The next frame is a copy of this one. Most likely, but not surely, this is the true one."""
    clock_interval: float | None = None
    """Seconds in one interval by the camera's own time stamps, where it has them."""
    pulse_separation: float | None = field(default=None, compare=False, repr=False)
    """Seconds between a double frame's two pulses, where the files state it."""
