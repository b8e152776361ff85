"""What the batches that write velocity files share."""

from abc import abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

from tomogui.batch.series import Outcome, OutdatedError, Series
from tomogui.formats.velocity_file import read_velocity_summary, write_velocity_file
from tomogui.velocity.field import VelocityField


class FieldSeries(Series):
    """A `Series` whose results are a field and its origin."""

    stem: ClassVar[str] = "velocity"

    def save(
        self, number: int, computed: tuple[VelocityField, dict[str, Any]], path: Path
    ) -> Outcome:
        """Write a field's file."""
        field, origin = computed
        write_velocity_file(field, path, origin)
        return Outcome(number, "done", field.quality, field.findings)

    def inspect(self, number: int, path: Path) -> Outcome:
        """Return the outcome of a stored file, or raise if this run would not have made it."""
        summary = read_velocity_summary(path)
        if change := self._change_since(summary.origin, number):
            raise OutdatedError(f"{path} was made with other input or settings: {change}.")
        return Outcome(number, "kept", summary.quality, summary.findings)

    @abstractmethod
    def _change_since(self, origin: Mapping[str, Any], number: int) -> str:
        """Return how a stored field's origin differs from this run's, if it does."""
