"""Whether each step of the work is ready, and if not, what is missing."""

from dataclasses import dataclass
from typing import Literal

from tomogui.experiment.memory import CHANGED, UNFINISHED
from tomogui.gui.document import Document

State = Literal["done", "ready", "missing", "error", "waiting", "stale", "doubt", "running"]


@dataclass(frozen=True)
class Readiness:
    """A state, a few words for the sidebar, and a longer text for its tool tip."""

    state: State
    text: str
    detail: str = ""


def page_of_error(document: Document) -> str:
    """Return the key of the page on which the document's error can be mended."""
    parts = set(((document.error and document.error.field) or "").split("."))
    if own := parts & {"solids", "process"}:
        return own.pop()
    if parts & {"solver", "model"}:
        return "reconstruct"
    return "images" if parts & {"images", "crop", "mask", "truth", "double_frame"} else "cameras"


def readiness(document: Document) -> dict[str, Readiness]:
    """Return the readiness of every step, by page key."""
    steps = {
        "calibrate": Readiness("waiting", "Optional", "Skip it if you have calibration files."),
        "cameras": _cameras(document),
        "images": _images(document),
        "solids": _solids(document),
    }
    lacking = next((key for key in ("cameras", "images") if steps[key].state != "done"), "")
    if document.experiment:
        later = Readiness("ready", "Ready")
    elif lacking:
        later = Readiness("waiting", f"Needs {lacking}", document.missing())
    else:
        later = Readiness("waiting", "Checking…" if document.is_loading else "Needs a fix")
    steps |= dict.fromkeys(("process", "reconstruct"), later)
    for key, doubt in document.doubts.items() if document.experiment else ():
        steps[key] = Readiness("doubt", doubt.words, doubt.sentence)
    # Self-calibration replaces a calibration's cameras, and does not undo it.
    is_refined = "refine" in document.records and not document.changed_part("refine")
    for key in steps.keys() & document.records.keys():
        if key == "calibrate" and is_refined:
            steps[key] = Readiness("done", document.records[key].note)
        elif not document.changed_part(key) or (key == "process" and document.experiment):
            steps[key] = of_record(document, key)
    if document.campaign.runs and document.campaign.named("new") != document.recordings:
        steps["process"] = of_recordings(document)
    is_filled = steps["cameras"].state != "missing" and steps["images"].state != "missing"
    if document.error and is_filled:
        steps[page_of_error(document)] = Readiness("error", "Needs a fix", str(document.error))
    return steps


def of_record(document: Document, step: str) -> Readiness:
    """Say what the project remembers of a step."""
    if part := document.changed_part(step):
        return Readiness("stale", f"Stale: new {part}", stale_remark(document, step))
    record = document.records[step]
    state: State = "ready" if record.note == UNFINISHED else "doubt" if record.warnings else "done"
    return Readiness(state, record.note)


def of_recordings(document: Document) -> Readiness:
    """Say how far a campaign is, or else what its one recording still lacks."""
    named, count = document.campaign.named, len(document.recordings)
    if not count:
        images = _images(document)
        is_timed = images.state != "done" or document.get("dt")
        return images if is_timed else Readiness("missing", "Give the time step")
    done = len(named("good", "warning"))
    words = {"failed": "failed", "stale": "stale", "warning": "with a warning"}
    doubts = [f"{len(named(key))} {word}" for key, word in words.items() if named(key)]
    state: State = "doubt" if doubts else "done" if done == count else "ready"
    run = next(
        (each for each in document.campaign.runs if each.name == document.recording_name), None
    )
    remark = f"{run.name}: {run.remark}" if run and run.remark else ""
    return Readiness(state, ", ".join([f"{done} of {count} done", *doubts]), remark)


def stale_remark(document: Document, step: str) -> str:
    """Say why a step's results no longer belong to the experiment; empty if they do."""
    if not (part := document.changed_part(step)):
        return ""
    return f"These results are stale: the {CHANGED[part]} since. Process them again."


def _cameras(document: Document) -> Readiness:
    cameras = document.draft.get("cameras", [])
    if len(cameras) < 2:
        return Readiness("missing", "Add a second one" if cameras else "Add two or more")
    for number, camera in enumerate(cameras, 1):
        if "calibration" not in camera:
            return Readiness("missing", f"Calibrate camera {number}")
    if not {"x", "y", "z", "voxel"} <= document.draft.get("volume", {}).keys():
        return Readiness("missing", "Set the box")
    return Readiness("done", f"{len(cameras)} cameras")


def _images(document: Document) -> Readiness:
    cameras = document.draft.get("cameras", [])
    if not cameras:
        return Readiness("waiting", "Needs cameras")
    without = [number for number, camera in enumerate(cameras, 1) if "images" not in camera]
    if without:
        some = len(without) < len(cameras)
        return Readiness("missing", f"None for camera {without[0]}" if some else "Choose files")
    count = document.experiment.frame_count if document.experiment else 0
    return Readiness("done", f"{count:,} frame{'s' * (count != 1)}" if count else "Chosen")


def _solids(document: Document) -> Readiness:
    if count := len(document.experiment.solids) if document.experiment else 0:
        return Readiness("done", f"{count} solid{'s' * (count > 1)}")
    return Readiness("waiting", "Optional", "Add any wall or body that lies in the box.")


def next_step(document: Document) -> str:
    """Return the key of the first step that lacks something, or else the way to the flow."""
    steps = readiness(document)
    lacking = (key for key in steps if steps[key].state in ("missing", "error"))
    if document.recordings:  # One recording's fault must not hide the table of all.
        return "process"
    has_one_frame = document.experiment and document.experiment.frame_count == 1
    return next(lacking, "reconstruct" if has_one_frame else "process")
