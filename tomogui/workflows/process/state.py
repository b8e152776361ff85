"""`process.json`: what a run was asked for, and its verdicts so far."""

import json
from hashlib import sha256
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, PlainSerializer, PlainValidator

from tomogui.batch.changes import file_stamp
from tomogui.core.findings import UNCLASSIFIED, Finding
from tomogui.experiment.settings import ExperimentSettings, change_paths
from tomogui.formats.atomic import write_text
from tomogui.formats.paths import resolve
from tomogui.workflows.process.verdicts import STAGES, StageVerdict

_FILE = "process.json"
_MOST_BYTES = 2**24
_STAGE_OF = {"disparity": "calibration", "valid": "flow"}
_STAGE_OF |= dict.fromkeys(("frames", "particles", "ghost_share"), "particles")

Inputs = dict[str, str | bool | float | None]
"""The fingerprint of an experiment, and the settings that shape a run's results."""


def _to_json(verdict: StageVerdict) -> dict[str, Any]:
    return vars(verdict) | {"findings": [finding.to_json() for finding in verdict.findings]}


def _from_json(stored: Any) -> StageVerdict:
    if isinstance(stored, StageVerdict):
        return stored
    found = [UNCLASSIFIED(text=str(text)) for text in stored.get("warnings", ())]  # release 0.2
    found += map(Finding.from_json, stored.get("findings", ()))
    if stored["level"] not in ("good", "warning", "skipped"):
        raise ValueError("unknown level")
    return StageVerdict(str(stored["stage"]), stored["level"], str(stored["text"]), tuple(found))


class RunState(BaseModel):
    """A run may be resumed from its original experiment, or from the processed one."""

    format: Literal[1] = 1
    inputs: list[Inputs] = Field(min_length=1)
    verdicts: list[Annotated[StageVerdict, PlainValidator(_from_json), PlainSerializer(_to_json)]]
    disparity: float | None
    """In pixels, where self-calibration has measured it."""
    stamp: str = ""
    """`images_stamp` when the run began."""
    figures: dict[str, float] = {}
    """The run's key figures, for the table of a campaign."""
    cells: list[list[list[float]]] = []
    """For each camera and cell: column, row, the disparity along both, and 0 before or 1 after."""

    def judge(self, verdict: StageVerdict) -> None:
        """Take a verdict in place of its stage's earlier one."""
        by_stage = {each.stage: each for each in (*self.verdicts, verdict)}
        self.verdicts = [by_stage[stage] for stage in STAGES if stage in by_stage]

    def reopen(self, stage: str) -> None:
        """Forget the verdicts and the figures of a stage, and of those after it."""
        earlier = list(STAGES)[: list(STAGES).index(stage)]
        self.verdicts = [each for each in self.verdicts if each.stage in earlier]
        self.figures = {k: v for k, v in self.figures.items() if _STAGE_OF.get(k) in earlier}


def images_stamp(settings: ExperimentSettings, folder: Path) -> str:
    """Return a digest of the images' settings, and of the time stamps of their folders and masks.

    While it stays, so does their fingerprint, for which a long recording has to be listed.
    """

    def stamp(text: str) -> str:
        path = resolve(text, folder)
        known = next((each for each in (path, path.parent) if each.exists()), None)
        return f"{path.name} {file_stamp(known)}" if known else str(path)

    others = ("dt", "volume", "solver", "model", "process", "truth")
    tables = {key: value for key, value in settings.tables().items() if key not in others}
    for camera in tables["cameras"]:
        del camera["calibration"]
    return sha256(json.dumps(change_paths(tables, stamp), sort_keys=True).encode()).hexdigest()[:16]


def read_state(folder: Path) -> RunState | None:
    """Return what an earlier run noted; None if there is none, or if it cannot be used."""
    try:
        with (folder / _FILE).open("rb") as file:
            return RunState.model_validate_json(file.read(_MOST_BYTES))
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None


def write_state(state: RunState, folder: Path) -> None:
    """Write a run's state."""
    write_text(folder / _FILE, state.model_dump_json(indent=1))
