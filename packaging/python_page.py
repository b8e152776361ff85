"""Write docs/reference.md, and the table of calls in docs/python.md, from the docstrings."""

import inspect
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

import tomogui  # noqa: E402

PAGE = ROOT / "docs" / "python.md"
REFERENCE = PAGE.with_name("reference.md")
NOT_CALLED = ("Result", "TomoguiError", "TomoguiWarning")
"""Public names that users receive or catch."""

# In the order of the work. A call that is not listed comes last, without a link.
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
_REFERENCE_HEAD = """\
# Python reference

Every public call, from its docstring. [Python](python.md) has an overview, and what the calls
return. The examples import `numpy as np`. They assume a folder that holds a synthetic `scene`, its
reconstructed `frames`, their velocity `fields`, and `tracks`.

"""
_HEAD = "| Call | Does | More |\n|---|---|---|\n"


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
    """Return the page with its table brought up to date."""
    rows = (
        f"| [`{name}`](reference.md#{name.lower()}) | {_summary(call)} | {_link(name)} |\n"
        for name, call in public_calls().items()
    )
    table = _HEAD + "".join(rows)
    text = PAGE.read_text(encoding="utf-8")
    return re.sub(re.escape(_HEAD) + r"(\|.*\n)*", lambda _: table, text)


def reference() -> str:
    """Return the page that has every call's signature and docstring."""
    parts = (
        f"## {name}\n\n```python\ntomogui.{name}{signature(call)}\n```\n\n{_as_markdown(call)}"
        for name, call in public_calls().items()
    )
    return _REFERENCE_HEAD + "\n\n".join(parts) + "\n"


def _as_markdown(call: Callable[..., Any]) -> str:
    """Turn a docstring in NumPy's style into paragraphs, lists and a block of code."""
    opening, *sections = re.split(r"\n\n(\w[\w ]*)\n-+\n", inspect.getdoc(call) or "")
    parts = [opening]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            parts.append(f"```pycon\n{body}\n```")
            continue
        entries = (each.partition("\n") for each in re.split(r"\n(?=\S)", body))
        lines = (f"- `{head}` {' '.join(text.split())}".rstrip() for head, _, text in entries)
        parts.append(f"**{title}**\n\n" + "\n".join(lines))
    return "\n\n".join(parts)


def _summary(call: Callable[..., Any]) -> str:
    return (inspect.getdoc(call) or "").partition("\n")[0].replace("|", r"\|")


def _link(name: str) -> str:
    for file, names in _PAGES.items():
        if name in names and (path := PAGE.with_name(file)).is_file():
            title = path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
            return f"[{title}]({file})"
    return ""


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="")
    REFERENCE.write_text(reference(), encoding="utf-8", newline="")
