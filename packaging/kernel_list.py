"""Write tomogui/core/kernels.json, by doing each kind of job and noting the kernels that it calls.

Run it after adding a kernel, or changing the arguments of one.
"""

import json
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np

import tomogui
from tomogui.batch.series import RunSettings
from tomogui.core._kernel_cache import calls
from tomogui.core.jobs import finish
from tomogui.core.precompile import LIST
from tomogui.solids._tree import TriangleTree
from tomogui.velocity.settings import AssimilationSettings
from tomogui.workflows.flow.assimilation import assimilation_batch
from tomogui.workflows.flow.velocity import warm_up
from tomogui.workflows.reconstruction.batch import reconstruct_batch
from tomogui.workflows.synthesize import example_experiment, synthesize


def jobs(work: Path) -> Iterator[tuple[str, Callable[[], object]]]:
    """Yield each job. A kernel belongs to the first that calls it."""
    call: Any = tomogui
    single, example = work / "single" / "experiment.toml", work / "example" / "experiment.toml"
    fields = work / "tracks", work / "fields", "2:3", AssimilationSettings(), RunSettings()
    yield "synthesis", lambda: synthesize(single.parent, size=(160, 160, 60), ppp=0.08)
    yield "synthesis", lambda: finish(example_experiment(example.parent))
    (single.parent / "truth" / "0.csv").unlink()
    yield "frame", lambda: reconstruct_batch(single, work / "frame")
    yield "scores", lambda: call.reconstruct(synthesize(work / "small", size=(48, 48, 16))).volume
    yield "recording", lambda: reconstruct_batch(example, work / "frames", "0:2")
    yield "tracks", lambda: call.track(example, work / "tracks", 1, "0:5")
    shaken = synthesize(work / "shaken", size=(64, 64, 24), shake=1)
    yield "frame", partial(call.reconstruct, shaken)
    yield "velocity", partial(call.velocity_batch, work / "frames", work / "pairs", 1)
    yield "velocity", lambda: finish(warm_up())
    yield "pressure", lambda: finish(assimilation_batch(*fields))
    tree, points = TriangleTree(np.eye(3)[None]), np.zeros((1, 3))
    yield "solids", lambda: (tree.offsets(points, 1.0), tree.winding(points))
    yield "report", lambda: call.process(example, work / "processed", 1, "0:4")
    for solver in ("a-smart", "admm-cg"):
        yield "other", partial(call.reconstruct, single, 0, solver, 12)


def main() -> None:
    """Write the list, with a line for each kernel."""
    listed: dict[str, list[str]] = {}
    seen: set[str] = set()
    with tempfile.TemporaryDirectory() as work, warnings.catch_warnings(action="ignore"):
        for name, job in jobs(Path(work)):
            job()
            new = [line for line in dict.fromkeys(map(json.dumps, calls)) if line not in seen]
            listed.setdefault(name, []).extend(new)
            seen.update(new)
    parts = (f'"{name}": [\n' + ",\n".join(lines) + "\n]" for name, lines in listed.items())
    LIST.write_text("{\n" + ",\n".join(parts) + "\n}\n", encoding="utf-8", newline="")


if __name__ == "__main__":
    main()
