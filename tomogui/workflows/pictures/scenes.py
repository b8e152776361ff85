"""The layers of the flow at one instant, from its results and the picture's settings."""

from collections.abc import Callable, Hashable
from typing import TypeVar

import numpy as np

from tomogui.analysis.probes import node_spacing
from tomogui.analysis.surfaces import surface_quantities
from tomogui.core.arrays import Array, Doubles
from tomogui.core.errors import TomoguiError
from tomogui.core.jobs import Job, Step
from tomogui.formats.frame_file import read_particles
from tomogui.rendering import shapes
from tomogui.rendering.scene import DIVERGING, ColorScale, Facets, Scene, Tubes
from tomogui.rendering.viewpoint import radius_of
from tomogui.solids.plane import Plane
from tomogui.velocity.field import QUANTITIES, VelocityField
from tomogui.workflows.pictures.bodies import drawn_triangles, facets_of, values_on
from tomogui.workflows.pictures.results import FlowResults, Trails
from tomogui.workflows.pictures.settings import PictureSettings

T = TypeVar("T")
Layer = tuple[Tubes | Facets | None, str]
"""What is drawn, if anything, and the legend's line on it."""

SIGNED = {"u", "v", "w", "uv", "uw", "vw", "q_criterion", "lambda2", "divergence", "pressure"}
SIGNED |= {"vorticity_x", "vorticity_y", "vorticity_z"}

_LOW_IN_VORTICES = ("lambda2", "pressure")
_SYMBOLS = {"q_criterion": "Q", "lambda2": "λ₂", "vorticity": "|ω|", "pressure": "p"}
_LABELS = {name: f"{label} ({unit})" for name, (label, unit) in QUANTITIES.items()}
_LABELS |= {"acceleration": "Acceleration (mm/s²)", "time": "Time before this frame (s)"}
_FEWEST_NODES = 7
_LESS_MEAN = ", less the mean velocity"
_PLAIN_SURFACE = ColorScale("#e9edf5")


def usual_range(values: Array, is_signed: bool) -> tuple[float, float]:
    """Return the ends of a colour scale that a few outliers do not stretch."""
    known = np.abs(values[np.isfinite(values)])
    high = (float(np.percentile(known, 99)) if known.size else 0.0) or 1.0
    low = float(np.percentile(known, 1)) if known.size else 0.0
    # A flow that is all but uniform must not look varied.
    return (-high, high) if is_signed else (low if 0.15 * high < low < 0.8 * high else 0.0, high)


class SceneMaker:
    """Colours, levels and arrow lengths keep the scale of the first instant that it makes."""

    def __init__(self, results: FlowResults) -> None:
        self.results = results
        self.quantities: list[str] = []
        """What the latest field offers."""
        self.warnings: tuple[str, ...] = ()
        self._scales: dict[Hashable, object] = {}
        self._layers: dict[str, tuple[Hashable, Layer]] = {}

    def making(self, number: int, settings: PictureSettings) -> Job[Scene]:
        """Return the scene at a frame."""
        results, s = self.results, settings
        if number not in results.numbers:
            first, last = results.numbers[0], results.numbers[-1]
            raise TomoguiError(f"There is no result at frame {number}. Choose {first} to {last}.")
        yield Step("Reading the field")
        field = results.field(number)
        self.quantities, self.warnings = (field.quantities(), field.warnings) if field else ([], ())
        box, trails = self._box(field), None
        if s.tracks and results.has_tracks and number in results.frames:
            trails = yield from results.trails(number, s.trail, s.most_tracks)
        layers: dict[str, Layer] = {}
        if trails:
            layers["tracks"] = self._tracks(trails, box, s)
        elif s.tracks and field and len(field.pairs) and "dt" in field.settings:
            layers["pairs"] = self._pairs(field, box, s)
        elif s.tracks and number in results.frames:
            layers["particles"] = self._particles(number, box, s)
        if field:
            layers |= yield from self._field_layers(field, box, s, trails is not None)
        if s.solids != "none" and results.solids:
            layers |= self._solids(field, box, s)
        time = trails.rows.time.max(initial=-np.inf) if trails else field.time if field else None
        return Scene(
            box,
            {name: layer for name, (layer, _) in layers.items() if layer},
            _title(number, field, time),
            tuple(words for _, words in layers.values() if words),
            is_dark=s.background == "dark",
            has_axes=s.axes,
            has_words=s.legend,
        )

    def _box(self, field: VelocityField | None) -> Doubles:
        if grid := self.results.grid:
            return np.array([grid.low, grid.high])
        assert field
        nodes = shapes.Nodes.of(field.x, field.y, field.z)
        return np.array([nodes.low - nodes.step / 2, nodes.low + nodes.span + nodes.step / 2])

    def _kept(self, key: Hashable, values: Array, measure: Callable[[Array], T]) -> T:
        """Measure a scale once, on the first values of which any is known."""
        if key not in self._scales:
            if not np.isfinite(values).any():
                return measure(np.ones(1))
            self._scales[key] = measure(values[np.isfinite(values)])
        return self._scales[key]  # type: ignore[return-value]

    def _scale(
        self,
        name: str,
        label: str,
        values: Array,
        ends: tuple[float, float] | None,
        s: PictureSettings,
    ) -> ColorScale:
        is_signed = name in SIGNED
        ends = ends or self._kept(name, values, lambda known: usual_range(known, is_signed))
        return ColorScale(s.color_map or (DIVERGING if is_signed else "turbo"), *ends, label)

    def _tracks(self, trails: Trails, box: Doubles, s: PictureSettings) -> Layer:
        rows, name, count = trails.rows, s.track_color, len(trails.starts) - 1
        if not count:
            return None, "No tracks"
        age, ends = rows.frame.max() - rows.frame, s.track_range
        if name == "time":
            values = np.nanmax(rows.time, initial=-np.inf) - rows.time
            ends = ends or usual_range(values * (s.trail - 1) / max(age.max(), 1), False)
        elif name in ("speed", "acceleration"):
            values = np.linalg.norm(rows.velocity if name == "speed" else rows.acceleration, axis=1)
        else:
            values = rows[name]
        # Each track tapers towards its past, which shows the way it goes.
        taper = 1 - 0.65 * age / max(age.max(), 1)
        radii = _tube_radius(box, count, s.thickness) * taper
        scale = self._scale(name, _LABELS[name], values, ends, s)
        words = f"{_some(count, trails.total)} tracks over {age.max() + 1} frames"
        return Tubes(rows.position, trails.starts, radii, values, scale), words

    def _pairs(self, field: VelocityField, box: Doubles, s: PictureSettings) -> Layer:
        pairs = _at_most(field.pairs, s.most_tracks)
        name = s.track_color if s.track_color in ("u", "v", "w") else "speed"
        velocity = pairs[:, 3:]
        values = (
            np.linalg.norm(velocity, axis=1) if name == "speed" else velocity[:, "uvw".index(name)]
        )
        half = velocity * float(field.settings["dt"]) / 2
        points = np.stack([pairs[:, :3] - half, pairs[:, :3] + half], axis=1).reshape(-1, 3)
        radii = np.full(len(points), _tube_radius(box, len(pairs), s.thickness))
        scale = self._scale(name, _LABELS[name], values, s.track_range, s)
        tubes = Tubes(points, np.arange(len(pairs) + 1) * 2, radii, np.repeat(values, 2), scale)
        return tubes, f"{_some(len(pairs), len(field.pairs))} pairs of particles"

    def _particles(self, number: int, box: Doubles, s: PictureSettings) -> Layer:
        found = read_particles(self.results.frames[number])[0]
        drawn = _at_most(found, s.most_tracks)
        radii = np.full(len(drawn), 1.5 * _tube_radius(box, len(drawn), s.thickness))
        scale = self._scale("intensity", "Intensity (counts)", drawn[:, 3], s.track_range, s)
        spheres = Tubes(drawn[:, :3], np.arange(len(drawn) + 1), radii, drawn[:, 3], scale)
        return spheres, f"{_some(len(drawn), len(found))} particles"

    def _solids(
        self, field: VelocityField | None, box: Doubles, s: PictureSettings
    ) -> dict[str, Layer]:
        triangles = self._kept("solids", box, lambda _: drawn_triangles(self.results.solids, box))
        are_walls = all(isinstance(each, Plane) and not each.slip for each in self.results.solids)
        name: str = s.solids or ("shear" if are_walls else "pressure")
        known = {}
        if field and field.surface and len(field.surface.points):
            known = surface_quantities(field)
        if name == "shear":
            name = "shear_stress" if "shear_stress" in known else "shear_rate"
        layers: dict[str, Layer] = {}
        if name in known and field and field.surface:
            unit, values = known[name]
            values = np.linalg.norm(values, axis=1) if values.ndim == 2 else values
            colors = values_on(triangles, field.surface, values, 2 * node_spacing(field))
            ends = self._kept(
                ("solids", name), values, lambda each: usual_range(each, name in SIGNED)
            )
            label = f"{name.replace('_', ' ').capitalize()} on the solid ({unit})"
            scale = ColorScale(DIVERGING if name in SIGNED else "viridis", *ends, label)
            is_measured = np.isfinite(colors).all(axis=1)
            layers["measured"] = facets_of(triangles[is_measured], colors[is_measured], scale), ""
            triangles = triangles[~is_measured]
        return layers | {"solids": (facets_of(triangles), "")}

    def _field_layers(
        self, field: VelocityField, box: Doubles, s: PictureSettings, has_tracks: bool
    ) -> Job[dict[str, Layer]]:
        """Only valid vectors are drawn. A layer is made anew only if what it uses has changed."""
        nodes = shapes.Nodes.of(field.x, field.y, field.z)
        name = s.color if s.color in self.quantities else "speed"
        colors = _valid(field, name)
        label = "{} ({})".format(*field.describe(name)).removesuffix(" ()")
        scale = self._scale(name, label, colors, s.color_range, s)
        if s.surface is None:
            s = s.replace(surface="q_criterion" if min(field.u.shape) >= _FEWEST_NODES else "none")
        is_colored = not has_tracks if s.colored_surface is None else s.colored_surface
        plane = None
        if s.plane != "none":
            axis = "xyz".index(s.plane)
            plane = axis, float(nodes.low[axis] + s.plane_position * nodes.span[axis])
        wanted: dict[str, tuple[Hashable, Callable[[], Layer]]] = {}
        if s.surface != "none":
            wanted["surface"] = (
                (s.surface, s.surface_share, s.level, is_colored),
                lambda: self._surface(
                    field, nodes, colors, scale if is_colored else _PLAIN_SURFACE, s
                ),
            )
        if s.streamlines or (s.streamlines is None and not has_tracks):
            wanted["streamlines"] = (
                (s.streamline_count, s.thickness, s.less_mean),
                lambda: _streamlines(field, nodes, colors, scale, box, s),
            )
        if s.vectors:
            wanted["vectors"] = (
                (s.vector_count, s.vector_scale, s.less_mean, plane),
                lambda: self._vectors(field, nodes, colors, scale, plane, s),
            )
        if plane:
            words = f"Plane {s.plane} = {plane[1]:.4g} mm".replace("-", "−")
            wanted["plane"] = (
                plane,
                lambda: (shapes.cutting_plane(nodes, colors, plane, scale), words),
            )
        for kind, (uses, make) in wanted.items():
            yield Step(f"Making the {kind}")
            key = (field, scale, uses)
            if kind not in self._layers or self._layers[kind][0] != key:
                self._layers[kind] = key, make()
        return {kind: self._layers[kind][1] for kind in wanted}

    def _surface(
        self,
        field: VelocityField,
        nodes: shapes.Nodes,
        colors: Array,
        scale: ColorScale,
        s: PictureSettings,
    ) -> Layer:
        if s.surface is None or s.surface not in self.quantities:
            return None, f"No iso-surface: this field has no {s.surface}"
        sign = -1 if s.surface in _LOW_IN_VORTICES else 1
        values = sign * _valid(field, s.surface)
        if s.level is None:
            key, top = (s.surface, s.surface_share), 1 - s.surface_share
            level = self._kept(key, values, lambda known: float(f"{np.quantile(known, top):.3g}"))
        else:
            level = sign * s.level
        mesh = shapes.surface(nodes, values, level, colors, scale)
        words = f"{_SYMBOLS[s.surface]} = {sign * level:.4g} {field.describe(s.surface)[1]}"
        words = f"Iso-surface {words}".replace("= -", "= −")
        return (mesh, words) if len(mesh.triangles) else (None, f"{words}: nowhere")

    def _vectors(
        self,
        field: VelocityField,
        nodes: shapes.Nodes,
        colors: Array,
        scale: ColorScale,
        plane: tuple[int, float] | None,
        s: PictureSettings,
    ) -> Layer:
        places, spacing = nodes.spread(s.vector_count, plane)
        velocity = nodes.sample_vectors(_valid_vectors(field, s), places)
        speeds = np.linalg.norm(velocity, axis=1)
        fast = self._kept(("arrows", s.less_mean), speeds, lambda known: usual_range(known, False))[
            1
        ]
        seconds, moving = 1.5 * s.vector_scale * spacing / fast, speeds > 0
        places, velocity = places[moving], velocity[moving]
        if plane:  # In the plane's own colours they would vanish.
            scale = ColorScale("#39404d" if scale.color_map == DIVERGING else "#ffffff")
        mesh = shapes.arrows(places, seconds * velocity, nodes.sample(colors, places), scale)
        return mesh, f"Arrows: 1 mm stands for {1 / seconds:.3g} mm/s" + _LESS_MEAN * s.less_mean


def _streamlines(
    field: VelocityField,
    nodes: shapes.Nodes,
    colors: Array,
    scale: ColorScale,
    box: Doubles,
    s: PictureSettings,
) -> Layer:
    if not field.valid.any():
        return None, "No streamlines: no vector is valid"
    # The same seeds in every frame, as far as the valid nodes allow.
    seeds = nodes.low + nodes.span * np.random.default_rng(0).random((20 * s.streamline_count, 3))
    vectors = _valid_vectors(field, s)
    seeds = seeds[np.isfinite(nodes.sample(vectors[0], seeds))][: s.streamline_count]
    points, starts = shapes.streamlines(nodes, vectors, seeds, 0.7 * radius_of(box))
    radii = np.full(len(points), _tube_radius(box, 8 * len(starts), s.thickness))
    tubes = Tubes(points, starts, radii, nodes.sample(colors, points), scale)
    return tubes, f"{len(starts) - 1:,} streamlines" + _LESS_MEAN * s.less_mean


def _valid(field: VelocityField, name: str) -> Doubles:
    return np.where(field.valid, field.quantity(name), np.nan)


def _valid_vectors(field: VelocityField, s: PictureSettings) -> Doubles:
    vectors = np.array([_valid(field, name) for name in "uvw"])
    if s.less_mean and field.valid.any():
        vectors -= np.nanmean(vectors, axis=(1, 2, 3), keepdims=True)
    return vectors


def _tube_radius(box: Doubles, count: int, thickness: float) -> float:
    """More lines are drawn thinner, so that one still sees into the cloud."""
    return float(thickness * radius_of(box) * 0.0042 * (2500 / max(count, 400)) ** 0.33)


def _at_most(rows: Array, most: int) -> Array:
    return rows if len(rows) <= most else np.random.default_rng(0).permutation(rows)[:most]


def _some(count: int, total: int) -> str:
    return f"{count:,} of {total:,}" if count < total else f"{count:,}"


def _title(number: int, field: VelocityField | None, time: float | None) -> str:
    if field and field.statistics:
        return "Mean flow"
    if field and (pair := field.settings.get("frames")) and field.frame is None:
        return f"Frames {pair[0]} and {pair[-1]}"
    return f"Frame {number}" + (f",  t = {time:.6g} s" if time is not None and time >= 0 else "")
