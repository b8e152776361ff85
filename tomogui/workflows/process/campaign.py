"""Processing every recording of a campaign, and the table of their verdicts.

Each recording is a run in a folder of its name. `campaign.json` beside those holds only what they
cannot: which recordings still wait, and why any failed.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel

from tomogui.batch.claims import claimed
from tomogui.batch.series import OUTDATED, RunSettings
from tomogui.core.durations import time_step
from tomogui.core.errors import TomoguiError, warn_about
from tomogui.core.findings import Finding, FindingKind
from tomogui.core.jobs import Job, Step, finish, relayed
from tomogui.experiment import memory
from tomogui.experiment.campaign import (
    Tables,
    chosen_recording,
    recording_names,
    recording_tables,
    with_recordings,
)
from tomogui.experiment.loading import open_experiment
from tomogui.experiment.process_settings import ProcessSettings
from tomogui.experiment.settings import FORMAT, ExperimentSettings
from tomogui.formats.atomic import write_text
from tomogui.formats.tables import write_table
from tomogui.formats.trees import read_toml
from tomogui.workflows.process.recordings import finding_recordings
from tomogui.workflows.process.run import processing
from tomogui.workflows.process.state import images_stamp, read_state
from tomogui.workflows.process.verdicts import ProcessStep

QUEUE_FILE, TABLE_FILE = "campaign.json", "campaign.csv"
FIGURES = ("frames", "particles", "ghost_share", "disparity", "valid")

RunVerdict = Literal["new", "queued", "unfinished", "good", "warning", "failed", "stale"]

_FAILED = FindingKind("recording_failed", "{name} failed. {cause}", "error")
_MOST_BYTES = 2**24


class CampaignQueue(BaseModel):
    """The content of `campaign.json`."""

    format: Literal[1] = 1
    waiting: list[str] = []
    failures: dict[str, str] = {}

    @classmethod
    def read(cls, out: Path) -> "CampaignQueue":
        """Return a folder's queue; an empty one if it has none that can be used."""
        with suppress(OSError, ValueError), (out / QUEUE_FILE).open("rb") as file:
            return cls.model_validate_json(file.read(_MOST_BYTES))
        return cls()

    def write(self, out: Path) -> None:
        """Store the queue."""
        write_text(out / QUEUE_FILE, self.model_dump_json(indent=1))


@dataclass(frozen=True)
class RunSummary:
    """One recording's row in the table of a campaign."""

    name: str
    folder: Path | None
    verdict: RunVerdict
    remark: str = ""
    """Why it failed or is stale, or its gravest warning."""
    figures: dict[str, float] = field(default_factory=dict)
    """Those of `FIGURES` that are known."""


def summarising(tables: Tables, home: Path, out: Path | None) -> Job[list[RunSummary]]:
    """Return each recording's row, from the files in `out`. The tables' paths start at `home`."""
    queue, rows = CampaignQueue.read(out) if out else CampaignQueue(), []
    names = recording_names(tables)
    for index, name in enumerate(names or [""]):
        yield Step("Reading the results", index, len(names))
        row = RunSummary(name, None, "new")
        if out:
            row = _summary(name, out / name, recording_tables(tables, index), home)
        if name in queue.waiting:
            row = replace(row, verdict="queued") if row.verdict in ("new", "unfinished") else row
        elif name in queue.failures:
            row = replace(row, verdict="failed", remark=queue.failures[name])
        rows.append(row)
    return rows


def _summary(name: str, folder: Path, tables: Tables, home: Path) -> RunSummary:
    state = read_state(folder)
    try:
        record = memory.run_records(folder).get("process")
        if not (state and record):
            return RunSummary(name, folder, "new")
        settings = ExperimentSettings.parse(tables)
        now = {**record.made_from, **memory.settings_digests(settings, home)}
        if (stamp := images_stamp(settings, home)) != state.stamp:
            now["images"] = _images_digest(settings.replace(dt=None), home, stamp)
        part = record.changed_part("process", now)
    except TomoguiError as error:
        return RunSummary(name, folder, "stale", str(error))
    if part:
        return RunSummary(name, folder, "stale", f"The {memory.CHANGED[part]}.", state.figures)
    found = [each for verdict in state.verdicts for each in verdict.findings]
    remark = next((each.message for each in found if each.severity != "note"), "")
    verdict: RunVerdict = "warning" if record.warnings else "good"
    verdict = "unfinished" if record.note == memory.UNFINISHED else verdict
    return RunSummary(name, folder, verdict, remark, state.figures)


@lru_cache(maxsize=4096)
def _images_digest(settings: ExperimentSettings, home: Path, stamp: str) -> str:
    """Listing a long recording takes a second, so each look at a campaign must not repeat it."""
    return memory.fingerprint(open_experiment(settings, home))["images"]


def processing_campaign(
    tables: Tables,
    path: Path,
    out: Path,
    run: RunSettings,
    names: Sequence[str] = (),
    until: str = "report",
) -> Job[list[RunSummary]]:
    """Process the recordings in `names`, by default all, of the tables of the file `path`."""
    out, home, every = out.absolute(), path.absolute().parent, recording_names(tables, str(path))
    # A mistake in the file is better named now than at night.
    settings = {
        name: ExperimentSettings.parse(chosen_recording(tables, name, path), f"{path}#{name}")
        for name in names or every
    }
    for name, own in settings.items():
        if own.dt is None:
            raise TomoguiError(f"{name}: has no time step. Give it one, or all (--dt).", "dt")
    with claimed(out, "campaign", [0], {}):
        queue = CampaignQueue.read(out)
        queue.waiting += [name for name in settings if name not in queue.waiting]
        queue.write(out)
        for name, own in settings.items():
            yield ProcessStep(name, metrics={"recording": every.index(name)}, recording=name)
            failure = yield from _one_recording(name, own, path, out / name, run, until)
            queue.waiting.remove(name)
            queue.failures.pop(name, None)
            if failure and failure.kind != OUTDATED:  # Such results are whole, and show as stale.
                queue.failures[name] = failure.message
            queue.write(out)
            if failure:
                failed = _FAILED(name=name, cause=failure.message)
                yield ProcessStep(name, recording=name, finding=failed)
        rows = yield from summarising(tables, home, out)
        cells = ([r.name, r.verdict, *map(r.figures.get, FIGURES), r.remark] for r in rows)
        write_table(out / TABLE_FILE, ["recording", "verdict", *FIGURES, "remark"], cells)
    return rows


def _one_recording(
    name: str, settings: ExperimentSettings, path: Path, out: Path, run: RunSettings, until: str
) -> Job[Finding | None]:
    def named(step: Step) -> Step:
        assert isinstance(step, ProcessStep)
        return replace(step, stage=f"{name}: {step.stage}", recording=name)

    try:
        experiment = open_experiment(settings, path.parent)
        yield from relayed(processing(experiment, out, run, until, name), named)
    except TomoguiError as error:
        return error.finding
    except Exception as error:  # Even a fault of ours must not cost the others their night.
        return TomoguiError(f"This failed unexpectedly: {error!r}").finding
    return None


def campaign_job(
    path: Path,
    out: Path | None,
    dt: float | str | None,
    recordings: Path | None,
    options: dict[str, Any],
    run: RunSettings,
) -> Job[list[RunSummary]]:
    """The job of `process_campaign`. `options` override the file's table `[process]`."""
    tables = read_toml(path, FORMAT)
    recording_names(tables, str(path))
    if recordings:
        cameras = tables.get("cameras")
        if not isinstance(cameras, list) or not all(isinstance(each, dict) for each in cameras):
            raise TomoguiError(f"{path}: cameras: give each a table headed [[cameras]].", "cameras")
        found, findings = yield from finding_recordings(recordings, len(cameras))
        yield from (ProcessStep("Looking for recordings", finding=each) for each in findings)
        bare = [{key: value for key, value in each.items() if key != "images"} for each in cameras]
        tables = with_recordings(tables | {"cameras": bare, "recordings": []}, found, "")
    elif not tables.get("recordings"):
        tables = with_recordings(tables, [], path.stem)
    own = ProcessSettings.parse(tables.get("process", {}), f"{path}: process")
    tables["process"] = own.overridden(options).model_dump(mode="json", exclude_unset=True)
    if dt is not None:
        tables["dt"] = time_step(dt, None)
    folder = own.output_folder(out, path.parent)
    return (yield from processing_campaign(tables, path, folder, run))


def process_campaign(
    campaign: str | PathLike[str],
    out: str | PathLike[str] | None = None,
    dt: float | str | None = None,
    *,
    recordings: str | PathLike[str] | None = None,
    workers: int = 1,
    scheduler: str = "",
    overwrite: bool = False,
    **settings: Any,
) -> list[RunSummary]:
    """Process each recording of a campaign, as `tomogui run` does. A failure stops no other.

    Parameters
    ----------
    campaign : path
        An experiment file with `[[recordings]]`. One without is a campaign of one.
    out : path, optional
        The folder for `campaign.csv`, and for a folder of results for each recording. What it
        holds of the same runs is kept. By default the file's `process.out`.
    dt : float or str, optional
        The time step of the recordings that have none of their own.
    recordings : path, optional
        A folder of folders, whose recordings take the place of the file's.
    workers, scheduler, overwrite, **settings
        As for `process`.

    Returns
    -------
    list of RunSummary
        Each has a `name`, a `folder`, a `verdict` ("good", "warning", "failed" or "stale"), a
        `remark` and `figures`.

    Raises
    ------
    TomoguiError
        If the file or a setting is wrong. A recording that fails gives a warning instead.

    Examples
    --------
    >>> runs = tomogui.process_campaign("scene/experiment.toml", "runs", "1 ms", frames="0:2")
    >>> [run.name for run in runs]
    ['experiment']
    """
    run = RunSettings.parse({"workers": workers, "scheduler": scheduler, "overwrite": overwrite})
    folders = [Path(each) if each else None for each in (out, recordings)]
    found: list[Finding] = []

    def collect(step: Step) -> None:
        if isinstance(step, ProcessStep):
            own = step.verdict.findings if step.verdict else filter(None, [step.finding])
            found.extend(f if f.kind == _FAILED else f.taken_from(step.recording) for f in own)

    rows = finish(campaign_job(Path(campaign), folders[0], dt, folders[1], settings, run), collect)
    warn_about(found)
    return rows
