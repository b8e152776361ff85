"""A result together with what no frame file holds: its images, and the optics behind it."""

from dataclasses import dataclass, fields
from typing import Any

from tomogui.core.arrays import Floats
from tomogui.core.result import Result
from tomogui.image_model.model import Optics


@dataclass(frozen=True, eq=False)
class SolvedFrame(Result):
    """What the solver's workbench shows of a frame."""

    recorded: tuple[Floats, ...] = ()
    """Each camera's image without its background."""
    reprojected: tuple[Floats, ...] = ()
    """The result as each camera would see it."""
    optics: Optics | None = None
    """Where the solver uses them. A batch stores them in a file of their own."""

    @staticmethod
    def of(result: Result, **parts: Any) -> "SolvedFrame":
        """Return a result with these parts added or replaced."""
        return SolvedFrame(
            **{each.name: getattr(result, each.name) for each in fields(result)} | parts
        )
