"""What every solver of a frame is given, and what it gives back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from tomogui.cameras.base import Camera
from tomogui.core.arrays import Doubles, Floats
from tomogui.core.findings import Finding, HasFindings
from tomogui.core.grid import Grid
from tomogui.core.jobs import Job
from tomogui.core.volume import SparseVolume
from tomogui.image_model.model import Optics
from tomogui.images.view import View


class FrameInput(NamedTuple):
    """One frame, as the cameras that show particles see it."""

    cameras: Sequence[Camera]
    views: Sequence[View]
    grid: Grid
    optics: Optics | None = None
    """Those of the recording. A solver that needs them otherwise learns them from this frame."""


@dataclass(frozen=True, eq=False)
class Solution(HasFindings):
    """A solver's estimate. The fields are those of a `Result`."""

    particles: Doubles
    volume: SparseVolume
    reprojected: Sequence[Floats] = ()
    measured: Mapping[str, Any] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    uncertainty: Doubles | None = None
    ghost_share: float | None = None
    missed_share: float | None = None
    optics: Optics | None = None
    explains_disparity: bool = False
    """Whether what looks like a fault of the calibration is the spots' shape, or shaking."""


class Workers(Protocol):
    """Other processes, each of which keeps one object."""

    def __len__(self) -> int: ...

    def creating(self, factories: Sequence[Callable[[], Any]]) -> Job[None]:
        """Have as many workers make their objects, in place of any earlier ones."""

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Call a method of all objects at once, each with its own arguments."""


class FrameSolver(Protocol):
    """Reconstructs one frame. Each run goes on from where the last one ended or was cancelled."""

    stopped: str
    """`iterations`, `converged`, `stalled` or `diverged`; empty during a run."""

    def run(self, iterations: int) -> Job[None]:
        """Do up to that many more iterations. Each gives a step with metrics."""

    def volume(self) -> SparseVolume:
        """Return the estimate alone, which is quick enough for every iteration."""

    def solution(self) -> Solution:
        """Return the estimate with all that is known of it; during a run, what is quick to tell."""
