"""When to use each solver, in a sentence or two for the window."""

from inspect import cleandoc

from tomogui.solvers.table import SOLVERS

_SPARSER = " It favours few, bright voxels, so try it against ghosts."
_SIRT = "Use it to compare with linear methods. It is robust, but slow to remove ghosts."
_FASTER_SIRT = "Use it in place of SIRT: it gets as far in fewer iterations."
_SMART = "Use it as the usual baseline. It converges steadily, but slowly."
_FASTER_SMART = "The first choice if you need a volume of voxels and not fitted particles."
_ADMM = "Use it on small images only, where it needs few iterations; its memory grows quickly."
_LARGE_ADMM = "Use it for ADMM's results on images of any size."
_ADVICE = {
    "auto": "Use it to measure a flow: it is the most accurate and the fastest.",
    "mlos": "Use it for a first look at a calibration and a box. It has many ghosts.",
    "art": "Use it to repeat early work on tomographic PIV. It runs on one core.",
    "mart": "Use it to match earlier work: it is the classic of tomographic PIV.",
    "sirt": _SIRT,
    "sirt-l1": _SIRT + _SPARSER,
    "a-sirt": _FASTER_SIRT,
    "a-sirt-l1": _FASTER_SIRT + _SPARSER,
    "smart": _SMART,
    "smart-l1": _SMART + _SPARSER,
    "a-smart": _FASTER_SMART,
    "a-smart-l1": "Use it in place of SMART: it gets as far in fewer iterations." + _SPARSER,
    "admm": _ADMM,
    "admm-l1": _ADMM + _SPARSER,
    "admm-cg": _LARGE_ADMM,
    "admm-cg-l1": _LARGE_ADMM + _SPARSER,
    "admm-kl": "Use it for ADMM where shot noise rules. It needs no ε.",
}


def describe_solver(name: str) -> tuple[str, str]:
    """Return when to use a solver, and its method. One without advice gets its first paragraph."""
    paragraphs = [
        " ".join(text.split()) for text in cleandoc(SOLVERS[name].__doc__ or "").split("\n\n")
    ]
    return _ADVICE.get(name, paragraphs[0]), "\n\n".join(paragraphs)
