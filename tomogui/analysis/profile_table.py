"""A profile as a table with its plots, in millimetres and in wall units."""

from dataclasses import replace

import numpy as np

from tomogui.analysis.error_bars import SHORT_RECORDING
from tomogui.analysis.profiles import STRESSES, Profile
from tomogui.analysis.table import DataTable, Plot
from tomogui.analysis.wall_units import FEWEST_BINS, SUBLAYER, Friction, friction_of
from tomogui.core.findings import FindingKind

SHORT = FindingKind(
    "short_recording",
    "The recording spans only about {spans:.0f} correlation times, so the means have not "
    "converged, and even their error bars are rough. Use more frames.",
)
NO_SUBLAYER = FindingKind(
    "no_sublayer",
    f"Fewer than {FEWEST_BINS} bins lie below y⁺ = {SUBLAYER:g}, or none near the wall, so there "
    "are no wall units. Lower the step, use tracks, or give the friction_velocity.",
)
_STRESS_NAMES = {name: f"⟨{name[0]}′{name[1]}′⟩" for name in STRESSES}


def profile_table(profile: Profile, label: str) -> DataTable:
    """Return the table of a profile whose coordinate is called `label`."""
    columns, x_label = profile.columns(), f"{label} (mm)"
    units = {name: "mm²/s²" if name[:2] in STRESSES else "mm/s" for name in columns}
    plots = {
        "mean": Plot("position", {c: c.upper() for c in "uvw"}, x_label, "Mean velocity (mm/s)"),
        "stresses": Plot("position", _STRESS_NAMES, x_label, "Reynolds stress (mm²/s²)"),
        "convergence": _convergence(profile),
    }
    spans = profile.correlation_times
    return DataTable(
        columns,
        units | {"position": "mm", "samples": ""},
        plots,
        {"instants": profile.instants, "correlation_times": spans},
        (SHORT(spans=spans),) * (spans < SHORT_RECORDING),
    )


def in_wall_units(
    table: DataTable,
    profile: Profile,
    normal: int,
    viscosity: float,
    given: float | None,
    blurred: float,
) -> DataTable:
    """Add the columns NAME_plus. `u_plus` is the component along the wall's shear."""
    friction = friction_of(profile, normal, viscosity, blurred)
    if given:
        flow = profile.samples @ profile.mean * (np.arange(3) != normal)
        friction = Friction(given, 0.0, flow / (np.linalg.norm(flow) or 1))
    if friction is None:
        return replace(table, findings=(*table.findings, NO_SUBLAYER()))
    speed, error, direction = friction
    errors = np.stack([table[f"{name}_error"] for name in "uvw"], axis=1)
    y = profile.position * speed / viscosity
    columns = {
        "y_plus": y,
        "u_plus": profile.mean @ direction / speed,
        "u_plus_error": np.linalg.norm(errors * direction, axis=1) / speed,
    }
    for name in STRESSES:
        columns |= {f"{name}_plus{end}": table[name + end] / speed**2 for end in ("", "_error")}
    inner, outer = np.geomspace(min(y[0], 1), 12, 40), np.geomspace(10, max(y[-1], 30), 2)
    guides = ("U⁺ = y⁺", inner, inner), ("ln(y⁺)/0.41 + 5.0", outer, np.log(outer) / 0.41 + 5)
    note = f"Friction velocity {speed:.3g}{f' ± {error:.2g}' * bool(error > 0)} mm/s"
    stresses = {f"{name}_plus": f"{text}⁺" for name, text in _STRESS_NAMES.items()}
    plots = {
        "wall": Plot("y_plus", {"u_plus": "U⁺"}, "y⁺", "U⁺", log_x=True, note=note, guides=guides),
        "wall-stresses": Plot("y_plus", stresses, "y⁺", "Reynolds stress", log_x=True, note=note),
    }
    summary = {"friction_velocity": speed, "friction_velocity_error": error}
    return replace(
        table,
        columns={**table, **columns},
        units={**table.units, **dict.fromkeys(columns, "")},
        plots={**plots, **table.plots},
        summary={**table.summary, **summary, "viscous_length": viscosity / speed},
    )


def _convergence(profile: Profile) -> Plot:
    """Plot the running mean of the largest component at up to four places."""
    axis = int(np.square(profile.mean).sum(axis=0).argmax())
    bins = np.unique((np.arange(0.5, 4) / 4 * len(profile.position)).astype(int))
    instants, means, errors = profile.convergence(bins, axis)
    columns, curves, name = {"instants": instants}, {}, "uvw"[axis]
    for position, mean, error in zip(profile.position[bins], means.T, errors.T, strict=True):
        key = f"{name}_at_{position:.4g}"
        columns |= {key: mean, f"{key}_error": error}
        curves[key] = f"at {position:.3g} mm"
    y_label = f"Running mean of {name} − last (mm/s)"
    return Plot("instants", curves, "Instants averaged", y_label, columns=columns)
