"""What the benchmarks of whole recordings share. Each is a set of parts that can run alone."""

import argparse
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import TypeVar

from benchmarks.harness import Run, announce_scenes, run_tomogui, shared_path, shared_tool, skipping

Row = TypeVar("Row")

QUICK_SCENE = "--size 64 64 32 --frames 5"
REACHES = {"cavity": 20, "splitter": 30}
"""The longest step of each real recording, in voxels."""


@dataclass(frozen=True)
class Bench:
    """Where a part works, and how much it does."""

    work: Path
    quick: bool
    seeds: int = 3
    rows: Sequence[int] = ()
    baseline: Path | None = None
    """A checkout to compare with."""

    def chosen(self, rows: Sequence[Row]) -> Sequence[Row]:
        """Return the rows of a table that were asked for."""
        if self.rows:
            return [row for number, row in enumerate(rows, 1) if number in self.rows]
        return rows[:1] if self.quick else rows

    def campaigns(self, options: str) -> list[Path]:
        """Return a recording of `campaign.py` for each seed."""
        if self.quick:
            return [self.campaign(f"{options} {QUICK_SCENE}")]
        return [self.campaign(f"{options} --seed {seed}") for seed in range(1, self.seeds + 1)]

    def campaign(self, options: str) -> Path:
        """Return the experiment file that `campaign.py make OPTIONS` writes."""
        folder = self.work / "_".join(["campaign", *options.replace("--", "").split()])
        if not folder.exists():
            partial = folder.with_name(f"{folder.name}.partial")
            shared_tool("campaign.py", "make", partial, *options.split())
            partial.rename(folder)
        return folder / "experiment.toml"

    def real(self, name: str) -> Path:
        """Return a real recording's experiment file, after volume self-calibration."""
        folder, refined = shared_path("data", name), self.work / f"{name}.toml"
        if (folder / "refined.toml").exists():
            return folder / "refined.toml"
        if not refined.exists():
            run_tomogui("refine-calibration", folder / "experiment.toml", "--out", refined)
        return refined

    def empty(self, name: str) -> Path:
        """Return a path for results, at which there are none."""
        shutil.rmtree(self.work / name, ignore_errors=True)
        return self.work / name

    def command(
        self, name: str, experiment: Path, *options: object, threads: int = 0
    ) -> tuple[Run, Path]:
        """Run `reconstruct` or `track`, in place of that command's last results."""
        out, env = self.empty(name), {"NUMBA_NUM_THREADS": str(threads)} if threads else {}
        timing = ("--dt", 1) if name == "track" else ()
        return run_tomogui(name, experiment, "--out", out, *timing, *options, env=env), out


Parts = Mapping[str, Callable[[Bench], None]]


def scores(experiment: Path, folder: Path, frames: str = "") -> dict[str, float]:
    """Score the results of a campaign, or its frames A:B."""
    chosen = ("--frames", frames) if frames else ()
    return shared_tool("campaign.py", "score", experiment.parent, folder, "--align", *chosen)


def chains(name: str, experiment: Path, folder: Path) -> list[float]:
    """Return the particles, chains, share and jitter of a real recording's results."""
    return list(shared_tool("chains.py", experiment, folder, "--reach", REACHES[name]).values())


def spread(runs: Sequence[Mapping[str, float]], key: str) -> str:
    """Return a figure's mean over the seeds, and its range."""
    values = [run[key] for run in runs if key in run]
    if not values:
        return ""
    extremes = f" ({min(values):.4g}–{max(values):.4g})" if len(values) > 1 else ""
    return f"{fmean(values):.4g}{extremes}"


def main(parts: Parts, description: str | None) -> None:
    """Run the parts that the command line names."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of: {', '.join(parts)}")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that they run")
    parser.add_argument("--seeds", type=int, default=Bench.seeds, help="scenes or runs for a row")
    parser.add_argument("--rows", type=int, nargs="+", default=(), help="of a table, from 1")
    parser.add_argument("--work", type=Path, help="a folder that keeps the scenes between runs")
    parser.add_argument("--baseline", type=Path, help="a checkout to compare with")
    asked = parser.parse_args()
    if unknown := set(asked.parts) - set(parts):
        parser.error(f"no part {', '.join(unknown)}; choose from {', '.join(parts)}")
    announce_scenes()
    with tempfile.TemporaryDirectory() as temporary:
        work = (asked.work or Path(temporary)).absolute()
        work.mkdir(parents=True, exist_ok=True)
        for name in asked.parts or parts:
            with skipping():
                parts[name](Bench(work, asked.quick, asked.seeds, asked.rows, asked.baseline))
