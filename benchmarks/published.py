"""The tables of docs/published.md: the study presets, at the published numbers of trials.

One part alone: `python -m benchmarks.published conference`.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks._parts import Bench, Parts, main
from benchmarks.harness import print_table
from tomogui.core.jobs import finish
from tomogui.workflows.studies.presets import study_preset
from tomogui.workflows.studies.settings import StudySettings
from tomogui.workflows.studies.study import studying
from tomogui.workflows.studies.trials import TrialRecord

DENSITIES = (0.05, 0.1)
ITERATIONS = (10, 15, 20, 30)
UNRELAXED = "admm:relaxation=1"  # the paper's own steps
# A solver after some iterations, and the one that it is claimed to lead.
ADMM_CLAIMS = (
    ("admm", 15, "a-smart", 15),
    ("admm", 15, "smart", 15),
    ("a-smart", 15, "smart", 15),
    ("a-smart", 30, "admm", 30),
    ("admm", 10, "smart", 30),
    ("admm", 10, "a-smart", 20),
    (UNRELAXED, 15, "a-smart", 15),
    (UNRELAXED, 10, "smart", 30),
    (UNRELAXED, 10, "a-smart", 20),
    ("admm-l1", 30, "admm", 30),
    ("admm-cg-l1", 30, "admm-cg", 30),
)
PLAIN = ("sirt", "sirt-l1", "smart", "smart-l1")
VARIANT_CLAIMS = (
    *((f"a-{name}", name) for name in PLAIN),
    *((f"{name}-l1", name) for name in ("sirt", "a-sirt", "smart", "a-smart")),
    *(("admm", name) for name in ("smart", "a-smart")),
)
_NEARLY = 0.002  # of Q


def _records(bench: Bench, settings: StudySettings, name: str) -> list[TrialRecord]:
    if bench.quick:
        small = settings.scene.changed({"size": (21, 21, 7), "sensor": (21, 21)})
        settings = settings.replace(scene=small, trials=2, values=settings.values[:1])
    return finish(studying(settings, bench.work / name))


def admm(bench: Bench) -> None:
    """Print the ADMM paper's experiments."""
    report_admm(_records(bench, admm_study(), "admm"))


def variants(bench: Bench) -> None:
    """Print the variants of SIRT and SMART on the ADMM paper's scene, with fixed steps."""
    for name in ("variants-clean", "variants-noisy"):
        report_variants(name, _records(bench, study_preset(name), name))


def conference(bench: Bench) -> None:
    """Print the three conference experiments, at their own size and with their steps."""
    for name in ("conference-clean", "conference-noisy", "conference-admm"):
        report_variants(name, _records(bench, study_preset(name), name))


def l1_time(bench: Bench) -> None:
    """Print how soon each ADMM reaches the Q that the one without ℓ1 has at its end."""
    study = study_preset("admm-l1").replace(values=DENSITIES, trials=5)
    records = _records(bench, study, "l1")

    def rows() -> Iterator[list[object]]:
        for ppp in _labels(records, "ppp"):
            for name in _labels(records, "solver"):
                plain = _runs(records, name.removesuffix("-l1"), ppp)
                reached = [
                    _reaching(own, other.history["Q"][-1] - _NEARLY)
                    for own, other in zip(_runs(records, name, ppp), plain, strict=True)
                ]
                yield [f"`{name}`", ppp, *np.mean(reached, axis=0).tolist()]

    header = ["Solver", "ppp", "Iterations to that Q", "Seconds to it", "Seconds for all"]
    print_table("The time that ℓ1 saves", header, rows())


def _reaching(record: TrialRecord, quality: float) -> tuple[float, float, float]:
    seconds = record.history["seconds"]
    first = next((n for n, own in enumerate(record.history["Q"]) if own >= quality), None)
    return (
        (np.nan, np.nan, seconds[-1]) if first is None else (first + 1, seconds[first], seconds[-1])
    )


def admm_study() -> StudySettings:
    """Return both presets of the ADMM paper as one study, at the ends of its range of densities."""
    first, second = study_preset("admm-smart"), study_preset("admm-l1")
    solvers = {table["label"]: table for table in (*first.solvers, *second.solvers)}
    unrelaxed = solvers["admm"] | {"relaxation": 1, "label": UNRELAXED}
    return first.replace(solvers=[*solvers.values(), unrelaxed], values=DENSITIES)


def report_admm(records: Sequence[TrialRecord]) -> None:
    """Print Q along the iterations, and each claimed lead."""
    solvers, densities = _labels(records, "solver"), _labels(records, "ppp")

    def quality(solver: str, ppp: float, iteration: int) -> np.ndarray:
        return np.array([run.history["Q"][iteration - 1] for run in _runs(records, solver, ppp)])

    rows = (
        [f"`{name}`", ppp, *(_spread(quality(name, ppp, after)) for after in ITERATIONS)]
        for ppp in densities
        for name in solvers
    )
    print_table("Q", ["Solver", "ppp", *(f"After {after}" for after in ITERATIONS)], rows)
    leads = (
        [f"`{a}` after {i} over `{b}` after {j}"]
        + [_lead(quality(a, ppp, i), quality(b, ppp, j)) for ppp in densities]
        for a, i, b, j in ADMM_CLAIMS
    )
    print_table("Leads in Q", ["Lead of", *(f"{ppp} ppp" for ppp in densities)], leads)


def report_variants(title: str, records: Sequence[TrialRecord]) -> None:
    """Print the final Q on x, and each claimed lead."""
    counts = _labels(records, "count")
    header = [f"{count} particles" for count in counts]

    def quality(solver: str, count: int) -> np.ndarray:
        return np.array([run.scores["Qx"] for run in _runs(records, solver, count)])

    rows = (
        [f"`{name}`", *(_spread(quality(name, count)) for count in counts)]
        for name in _labels(records, "solver")
    )
    print_table(f"{title}: Q on x", ["Solver", *header], rows)
    leads = (
        [f"`{a}` over `{b}`", *(_lead(quality(a, count), quality(b, count)) for count in counts)]
        for a, b in VARIANT_CLAIMS
        if {a, b} <= set(_labels(records, "solver"))
    )
    print_table(f"{title}: leads in Q on x", ["Lead of", *header], leads)


def _labels(records: Sequence[TrialRecord], name: str) -> list:
    return list(dict.fromkeys(record.labels[name] for record in records))


def _runs(records: Sequence[TrialRecord], solver: str, value: float) -> Iterator[TrialRecord]:
    return (run for run in records if [*run.labels.values()][:2] == [solver, value])


def _spread(values: np.ndarray) -> str:
    return f"{values.mean():.3f} ± {values.std(ddof=1):.3f}"


def _lead(ahead: np.ndarray, behind: np.ndarray) -> str:
    """Compare scene by scene: the mean gap, and how many scenes are won."""
    gap = f"{(ahead - behind).mean():+.3f}".replace("-", "−")
    return f"{gap} ({(ahead > behind).sum()}/{len(ahead)})"


PARTS: Parts = {part.__name__: part for part in (admm, variants, conference, l1_time)}


def run(work: Path, quick: bool) -> None:
    """Run every part, which takes about half an hour."""
    for part in PARTS.values():
        part(Bench(work, quick))


if __name__ == "__main__":
    main(PARTS, __doc__)
