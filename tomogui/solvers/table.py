"""Every solver by name. A new one takes a file of its own and a line here."""

from collections.abc import Mapping
from typing import Any

from tomogui.core.errors import TomoguiError, suggestion
from tomogui.solvers.admm import Admm, AdmmCg, AdmmCgL1, AdmmKl, AdmmL1
from tomogui.solvers.auto import Auto
from tomogui.solvers.base import SolverSettings
from tomogui.solvers.mlos import Mlos
from tomogui.solvers.row_action import Art, Mart
from tomogui.solvers.sirt import ASirt, ASirtL1, Sirt, SirtL1
from tomogui.solvers.smart import ASmart, ASmartL1, Smart, SmartL1

_KINDS: tuple[type[SolverSettings], ...] = (
    Auto,
    Mlos,
    Art,
    Mart,
    Sirt,
    SirtL1,
    ASirt,
    ASirtL1,
    Smart,
    SmartL1,
    ASmart,
    ASmartL1,
    Admm,
    AdmmL1,
    AdmmCg,
    AdmmCgL1,
    AdmmKl,
)

SOLVERS: dict[str, type[SolverSettings]] = {
    kind.model_fields["name"].default: kind for kind in _KINDS
}


def parse_solver(table: Mapping[str, Any] | SolverSettings) -> SolverSettings:
    """Check a `[solver]` table against the solver that it names, which is `auto` by default."""
    if isinstance(table, SolverSettings):
        return table
    if not isinstance(table, Mapping):
        raise TomoguiError('should be a table, such as [solver] with name = "smart".', "name")
    name = table.get("name", "auto")
    if not isinstance(name, str) or name not in SOLVERS:
        hint = suggestion(str(name), SOLVERS)
        raise TomoguiError(f"There is no solver '{str(name)[:60]}'. {hint}", "name")
    return SOLVERS[name].parse(table, f"solver '{name}'")
