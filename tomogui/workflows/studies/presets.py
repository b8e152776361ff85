"""The published experiments, as studies. docs/published.md has what they measure."""

from typing import Any

from tomogui.core.errors import TomoguiError, suggestion
from tomogui.synthetic.settings import scene_preset
from tomogui.workflows.studies.settings import StudySettings

STUDY_TITLES = {
    "default": "Quick comparison",
    "admm-smart": "ADMM against SMART",
    "admm-l1": "ADMM with and without ℓ1",
    "variants-clean": "SIRT and SMART variants, no noise",
    "variants-noisy": "SIRT and SMART variants, with noise",
    "conference-clean": "The variants at the published size, no noise",
    "conference-noisy": "The variants at the published size, with noise",
    "conference-admm": "ADMM beside the SMART family, at the published size",
}
OPTICAL_PRESET = "optical"
"""The study of optical tomography, which has settings of its own."""

_VARIANTS = [
    f"{a}{name}{l1}" for name in ("sirt", "smart") for a in ("", "a-") for l1 in ("", "-l1")
]
# 4 × 41² = 6,724 pixels and 62 × 62 × 26 = 99,944 unknowns. The box fills the images as before.
_CONFERENCE_SIZE = {
    "size": (31, 31, 13),
    "sensor": (41, 41),
    "pixel_size": 10 / 41,
    "distance": 28,
}
# The papers disagree on which of the middle two is which.
_FIRST_STEPS = {"smart": 0.1, "smart-l1": 0.4, "a-smart": 0.05, "a-smart-l1": 0.8}


def study_preset(name: str) -> StudySettings:
    """Return the settings of a named study."""
    if name not in STUDY_TITLES:
        hint = suggestion(name, [*STUDY_TITLES, OPTICAL_PRESET])
        raise TomoguiError(f"There is no study preset '{name}'. {hint}")
    if name == "default":
        return StudySettings()
    if name == "admm-smart":
        return _admm_paper(["smart", "a-smart", "admm"])
    if name == "admm-l1":
        return _admm_paper(["admm", "admm-l1", "admm-cg", "admm-cg-l1"])
    variants = _conference_papers(noise=0 if name.endswith("clean") else 0.1)
    if name.startswith("variants"):
        return variants
    published = variants.replace(scene=variants.scene.changed(_CONFERENCE_SIZE))
    if name == "conference-admm":
        names = ["smart", "smart-l1", "a-smart", "a-smart-l1", "admm", "admm-cg"]
        return published.replace(solvers=list(map(_with_published_steps, names)), iterations=50)
    return published.replace(solvers=list(map(_with_published_steps, _VARIANTS)))


def _admm_paper(names: list[str]) -> StudySettings:
    """Barbu and Herzet, Meas. Sci. Technol. 27, 104002 (2016)."""
    return StudySettings.parse(
        {
            "solvers": [_solver(name) for name in names],
            "values": (0.05, 0.06, 0.07, 0.08, 0.09, 0.1),
            "trials": 30,
            "iterations": 30,
            "model": {"name": "hybrid", "pruning": "exact"},
            "scene": scene_preset("published"),
        }
    )


def _conference_papers(noise: float) -> StudySettings:
    """The same authors on accelerated, sparsity-aware SIRT and SMART; Q is taken on x."""
    return StudySettings.parse(
        {
            "solvers": [_solver(name) for name in _VARIANTS],
            "vary": "count",
            "values": (100, 200, 300),
            "trials": 10,
            "iterations": 100,
            "quality_on": "x",
            "model": {"name": "hybrid", "pruning": "exact"},
            "scene": scene_preset("published").changed({"proportional_noise": noise}),
        }
    )


def _with_published_steps(name: str) -> dict[str, Any]:
    if name.startswith("admm"):
        return _solver(name) | {"relaxation": 1}
    return _solver(name) | {"step_rule": "armijo", "relaxation": _FIRST_STEPS.get(name, 1)}


def _solver(name: str) -> dict[str, Any]:
    radius = {"misfit": 0.1} if name.startswith("admm") else {}  # ε is the norm of the noise.
    return {"name": name, "label": name, "tolerance": 0, **radius}
