"""What an analysis gives: named columns, and the ways to plot them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from tomogui.core.arrays import Doubles
from tomogui.core.errors import TomoguiError, suggestion
from tomogui.core.findings import Finding, HasFindings


class Plot(NamedTuple):
    """Columns against the column `x`. A column NAME_error gives the error bars of NAME."""

    x: str
    curves: Mapping[str, str]
    """Each column's name in the legend."""
    x_label: str
    y_label: str
    log_x: bool = False
    log_y: bool = False
    note: str = ""
    guides: tuple[tuple[str, Doubles, Doubles], ...] = ()
    """Laws to compare with: a name, x and y."""
    columns: Mapping[str, Doubles] | None = None
    """Stands in for the table's own columns."""


class UnknownColumnError(TomoguiError, KeyError):
    """A table has no column of that name."""

    __str__ = Exception.__str__


@dataclass(frozen=True, eq=False, repr=False)
class DataTable(HasFindings, Mapping[str, Doubles]):
    """Columns of one length, by name, as in a dict. What is unknown is NaN."""

    columns: Mapping[str, Doubles]
    units: Mapping[str, str]
    plots: Mapping[str, Plot]
    """The first is the usual one."""
    summary: Mapping[str, float] = field(default_factory=dict)
    """Single figures, such as the `friction_velocity`."""
    findings: tuple[Finding, ...] = ()
    name: str = ""
    """The run's, for a legend."""

    def __getitem__(self, name: str) -> Doubles:
        if name not in self.columns:
            hint = suggestion(str(name), self.columns)
            raise UnknownColumnError(f"The table has no column '{name}'. {hint}")
        return self.columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.columns)

    def __repr__(self) -> str:
        return f"<DataTable of {len(next(iter(self.values()))):,} rows: {', '.join(self)}>"
