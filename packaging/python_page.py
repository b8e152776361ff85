"""Write the calls of docs/python.md from the docstrings."""

import inspect
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

import tomogui  # noqa: E402

PAGE = ROOT / "docs" / "python.md"
NOT_CALLED = ("Result", "TomoguiError", "TomoguiWarning")
"""Public names that users receive or catch."""

# In the order of the work. A call that is not listed comes last.
_PAGES = {
    "experiment.md": ["load_experiment", "import_experiment"],
    "solids.md": ["coverage", "align"],
    "formats.md": ["load_camera", "read_image"],
    "calibration.md": ["calibrate", "refine_calibration", "edit_camera"],
    "solvers.md": ["reconstruct", "preview_slab", "solve"],
    "batches.md": ["reconstruct_batch"],
    "tracking.md": ["track"],
    "tracks.md": ["load_tracks", "import_tracks", "smooth", "track_statistics"],
    "velocity.md": ["measure_velocity", "velocity_batch", "velocity_statistics"],
    "pressure.md": ["assimilate"],
    "process.md": ["process", "process_campaign"],
    "analysis.md": [
        *("profile", "probe", "modes", "phase_averages", "lagrangian", "save_figure", "load_fields")
    ],
    "pictures.md": ["save_picture"],
    "results.md": ["save_result", "load_result", "save_velocity", "load_velocity", "export"],
    "synthetic.md": ["synthesize", "study"],
    "optical.md": ["optical_medium", "optical_simulate", "optical_reconstruct", "OpticalData"],
}
# The section of docs/settings.md that explains a call's keywords.
_SETTINGS = {
    "calibrate": "calibration",
    "edit_camera": "editing-a-camera",
    "import_tracks": "importing-tracks",
    "smooth": "smoothing-them-again",
    "align": "aligning-the-axes",
    "measure_velocity": "velocity",
    "velocity_batch": "velocity",
    "assimilate": "assimilation",
    "process": "process",
    "profile": "profiles",
    "probe": "probes",
    "lagrangian": "along-tracks",
    "save_figure": "figures",
    "save_picture": "pictures",
    "synthesize": "synthetic-scenes",
    "optical_simulate": "optical-tomography",
}
_MARK = "<!-- packaging/python_page.py writes the rest. -->\n"

# Entries that say no more than the page's table of shared parameters, as `names: text`.
_SHARED = re.compile(
    r"[\w, ]+: $"
    r"|[\w, *]*workers[\w, *]*: (As (in|for) `\w+`|Processes on this computer)\.$"
    r"|scheduler: "
    r"|frame: Counted from 0\.$"
    r"|(solver|iterations): Replaces the "
    r"|overwrite: Replace (results|frames) "
    r"|(frames|pairs): .A:B. for (frames|the fields) A to B"
    r"|dt: Seconds between frames.* By default, the experiment's\.$"
    r"|folder: ((Fields|Tracked frames)[\w, ]* what `tomogui run` wrote\.$|Holds )"
    r"|Path: The file that was written"
    r"|Report: A \w+ that fails"
)


def public_calls() -> dict[str, Callable[..., Any]]:
    """Return what users call, by name."""
    names = [name for name in tomogui.__all__ if name not in NOT_CALLED]
    listed = [name for each in _PAGES.values() for name in each if name in names]
    return {name: getattr(tomogui, name) for name in (*listed, *names)}


def signature(call: Callable[..., Any]) -> str:
    """Return the parameters as Python shows them, without their types."""
    bare = [
        each.replace(annotation=each.empty) for each in inspect.signature(call).parameters.values()
    ]
    return str(inspect.Signature(bare)).replace("<factory>", "...").replace("'", '"')


def page() -> str:
    """Return the page with its calls brought up to date."""
    parts = [PAGE.read_text(encoding="utf-8").partition(_MARK)[0] + _MARK.strip()]
    for name, call in public_calls().items():
        if (heading := _heading(name)) not in parts:
            parts.append(heading)
        parts += [f"### {name}", f"`{name}{signature(call)}`", *_as_markdown(name, call)]
    return "\n\n".join(parts) + "\n"


def _as_markdown(name: str, call: Callable[..., Any]) -> list[str]:
    """Turn a docstring in NumPy's style into its opening, and a list of what goes in and out."""
    opening, *rest = re.split(r"\n\n(\w[\w ]*)\n-+\n", inspect.getdoc(call) or "")
    sections = dict(zip(rest[::2], rest[1::2], strict=True))
    keys = _keys(_SETTINGS[name]) if name in _SETTINGS else set()
    lines = [
        f"- {lead}`{names}`: {text}"
        for title, lead in (("Parameters", ""), ("Returns", "Returns "))
        for names, text in _entries(sections.get(title, ""))
        if names not in keys and not _SHARED.match(f"{names}: {text}")
    ]
    if keys:
        opening += f" [Its settings](settings.md#{_SETTINGS[name]}) are keywords."
    return [opening, "\n".join(lines)] if lines else [opening]


def _keys(anchor: str) -> set[str]:
    """Return the parameters that a section of the settings explains."""
    sections = re.split(r"^#+ (.*)", PAGE.with_name("settings.md").read_text("utf-8"), flags=re.M)
    anchors = [re.sub(r"[^\w ]", "", title.lower()).replace(" ", "-") for title in sections[1::2]]
    table = sections[2 + 2 * anchors.index(anchor)]
    return {"**settings", "**changes", *re.findall(r"^\| `(\w+)`", table, re.M)} - {"out"}


def _entries(body: str) -> Iterator[tuple[str, str]]:
    """Yield each entry's names and text. Of the types, only choices and shapes tell more."""
    for entry in filter(None, re.split(r"\n(?=\S)", body)):
        head, _, text = entry.partition("\n")
        names, _, kind = head.partition(" : ")
        detail = re.search(r"\{.*\}|\(.*\)", kind)
        yield names, " ".join([*([f"{detail[0]}."] if detail else []), *text.split()])


def _heading(name: str) -> str:
    for file, names in _PAGES.items():
        if name in names:
            title = PAGE.with_name(file).read_text(encoding="utf-8").partition("\n")[0]
            return f"## [{title.lstrip('# ')}]({file})"
    return "## Other calls"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="")
