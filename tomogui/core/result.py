"""One frame's particles and volume: what a frame file holds."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from tomogui.core.arrays import Array, Doubles, Floats
from tomogui.core.findings import Finding, HasFindings
from tomogui.core.grid import Grid
from tomogui.core.instant import Instant
from tomogui.core.volume import SparseVolume


@dataclass(frozen=True, eq=False)
class Result(HasFindings):
    """The particles and the volume of one frame, and how they were reached."""

    particles: Doubles
    """(N, 4): x, y, z in mm, and intensity in counts per view."""
    sparse: SparseVolume
    frame: int = 0
    history: Mapping[str, Doubles] = field(default_factory=dict)
    """Columns with a row per iteration.

    Always `iteration`, `seconds`, `residual` (‖y − A x‖/‖y‖) and `correlation` (of y and A x).
    With a truth also `Q` and `distance`.
    """
    stopped: str = ""
    """Why it stopped: `iterations`, `converged`, `stalled` or `diverged`; empty while it runs."""
    scores: Mapping[str, float] = field(default_factory=dict)
    """With a truth: `Q`, `found`, `ghosts` and `rms` (position error in voxels)."""
    measured: Mapping[str, Any] = field(default_factory=dict)
    """What was measured on the way, such as each camera's noise, as JSON values."""
    findings: tuple[Finding, ...] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    """Every setting that was used, laid out as in the experiment file, as JSON values."""
    uncertainty: Doubles | None = None
    """(N, 3): the standard deviation of x, y and z in mm, where the solver gives one."""
    ghost_share: float | None = None
    """The estimated share of the particles that are ghosts, where the solver gives one."""
    missed_share: float | None = None
    """The estimated share of the box's particles that the result lacks, where it is known."""
    measured_position: Doubles | None = None
    """From tracking: (N, 3) in mm as found in the images, NaN where a gap was bridged."""
    track: Array | None = None
    """From tracking: each particle's track, a number that is unique in its folder."""
    velocity: Doubles | None = None
    """From tracking: (N, 3) in mm/s."""
    acceleration: Doubles | None = None
    """From tracking: (N, 3) in mm/s², NaN where it is unknown."""
    velocity_uncertainty: Doubles | None = None
    acceleration_uncertainty: Doubles | None = None
    """From tracking: (N, 3) standard deviations of the two."""
    time: float | None = None
    """From tracking: seconds since frame 0."""
    instant: Instant | None = None
    """When the frame was recorded. Files of early releases do not say."""

    @property
    def grid(self) -> Grid:
        """The box and its voxels."""
        return self.sparse.grid

    def volume(self) -> Floats:
        """Return the dense volume, `[z, y, x]`."""
        return self.sparse.dense()
