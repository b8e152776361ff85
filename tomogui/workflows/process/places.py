"""Showing where findings lie, in the picture of the flow and in words."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import combinations, product

import numpy as np

from tomogui.core.findings import Finding, Place
from tomogui.rendering.scene import ColorScale, Scene, Tubes
from tomogui.workflows.process.verdicts import StageVerdict

_COLOR = "#ff3df2"  # No colour map has it.
_THICKNESS = 0.003  # of the box's diagonal
_EDGES = [(a, b) for a, b in combinations(range(8), 2) if (a ^ b).bit_count() == 1]


def with_place(finding: Finding) -> str:
    """Return a finding's message, and the box that holds it in all its frames."""
    is_named = finding.place is None or "{place}" in finding.kind.wording
    return finding.message if is_named else f"{finding.message} Outlined: {finding.place}."


def with_places(scene: Scene, verdicts: Iterable[StageVerdict]) -> Scene:
    """Return the scene with an outline around the place of each finding that lies in its box."""
    places = (finding.place for verdict in verdicts for finding in verdict.findings)
    clipped = [np.clip(place, *scene.box) for place in dict.fromkeys(places) if place]
    inside = [Place.between(*box) for box in clipped if (box[1] > box[0]).all()]
    if not inside:
        return scene
    corners = np.array([list(product(*zip(*place, strict=True))) for place in inside])
    points = corners[:, _EDGES].reshape(-1, 3)
    radii = np.full(len(points), _THICKNESS * np.linalg.norm(scene.box[1] - scene.box[0]))
    starts = np.arange(0, len(points) + 1, 2)
    outlines = Tubes(points, starts, radii, 0 * radii, ColorScale(_COLOR), is_lit=False)
    legend = (*scene.legend, "Magenta: the place of a warning")
    return replace(scene, layers=scene.layers | {"findings": outlines}, legend=legend)
