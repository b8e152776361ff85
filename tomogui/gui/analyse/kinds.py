"""The analyses that the page offers, each with its job and the words that repeat it."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tomogui.core.jobs import Job
from tomogui.core.settings import Settings
from tomogui.workflows.analysis.along_tracks import following_tracks
from tomogui.workflows.analysis.pod import decomposing
from tomogui.workflows.analysis.probes import probing
from tomogui.workflows.analysis.profiles import profiling
from tomogui.workflows.analysis.settings import (
    LagrangianSettings,
    ModeSettings,
    ProbeSettings,
    ProfileSettings,
)


@dataclass(frozen=True)
class AnalysisKind:
    """`call` names both the command and the Python call."""

    call: str
    settings: type[Settings]
    job: Callable[[Path, str, Any], Job[Any]]
    method: str = ""
    """What makes a table of the job's result, if that is not the table yet."""

    def table_of(self, result: Any) -> Any:
        """Return the table to plot."""
        return getattr(result, self.method)() if self.method else result


KINDS = {
    "Profile": AnalysisKind("profile", ProfileSettings, profiling),
    "Probe": AnalysisKind("probe", ProbeSettings, probing),
    "Spectrum": AnalysisKind("probe", ProbeSettings, probing, "spectrum"),
    "Modes": AnalysisKind("modes", ModeSettings, decomposing, "table"),
    "Along tracks": AnalysisKind("lagrangian", LagrangianSettings, following_tracks),
}


def python_lines(
    kind: AnalysisKind, folders: list[Path], values: dict[str, Any], look: dict[str, Any]
) -> str:
    """Return a script that computes the tables, and draws their figure."""

    def keywords(given: dict[str, Any]) -> str:
        return "".join(f", {key}={value!r}" for key, value in given.items())

    ending = f".{kind.method}()" * bool(kind.method)
    calls = [
        f"    tomogui.{kind.call}({str(each)!r}{keywords(values)}){ending}," for each in folders
    ]
    saving = f"tomogui.save_figure(tables, 'figure.pdf'{keywords(look)})"
    return "\n".join(["import tomogui", "", "tables = [", *calls, "]", saving, ""])
