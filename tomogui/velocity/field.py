"""A velocity field, and the quantities that are derived from it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from tomogui.core.arrays import Array, Doubles, Flags
from tomogui.core.errors import TomoguiError, suggestion
from tomogui.core.findings import Finding, HasFindings
from tomogui.velocity.surface import Surface

QUANTITIES = {
    "speed": ("Speed", "mm/s"),
    "u": ("Velocity u", "mm/s"),
    "v": ("Velocity v", "mm/s"),
    "w": ("Velocity w", "mm/s"),
    "vorticity": ("Vorticity magnitude", "1/s"),
    "vorticity_x": ("Vorticity about x", "1/s"),
    "vorticity_y": ("Vorticity about y", "1/s"),
    "vorticity_z": ("Vorticity about z", "1/s"),
    "q_criterion": ("Vortex Q-criterion", "1/s²"),
    "lambda2": ("Vortex criterion λ₂", "1/s²"),
    "divergence": ("Divergence", "1/s"),
    "uncertainty": ("Uncertainty", "mm/s"),
    "pressure": ("Pressure", "mm²/s²"),
    "pressure_uncertainty": ("Uncertainty of pressure", "mm²/s²"),
}
"""The label and the unit of what `VelocityField.quantity` gives; pressure is per unit density."""

STATISTICS = {
    "u_rms": ("RMS of u′", "mm/s"),
    "v_rms": ("RMS of v′", "mm/s"),
    "w_rms": ("RMS of w′", "mm/s"),
    "uv": ("Mean of u′v′", "mm²/s²"),
    "uw": ("Mean of u′w′", "mm²/s²"),
    "vw": ("Mean of v′w′", "mm²/s²"),
    "valid_share": ("Share of valid vectors", ""),
    "pressure_rms": ("RMS of p′", "mm²/s²"),
    "dissipation": ("Dissipation rate", "mm²/s³"),
    "turbulent_dissipation": ("Dissipation rate of u′", "mm²/s³"),
    "samples": ("Samples in the bin", ""),
    "passages": ("Tracks through the bin", ""),
}
"""What the mean of a sequence may have besides. A prime marks the deviation from the mean."""

_OPTIONAL = ("uncertainty", "pressure", "pressure_uncertainty")
_PRESSURES = ("pressure", "pressure_uncertainty", "pressure_rms")
_SQUARE_METRES_PER_MM2 = 1e-6


@dataclass(frozen=True, eq=False)
class VelocityField(HasFindings):
    """Vectors on a regular lattice: `x`, `y`, `z` in mm, and `u`, `v`, `w` in mm/s, `[z, y, x]`.

    Where `valid` is false, a vector was filled in from its neighbours or is in doubt, or it is NaN
    because no particles are near.
    """

    x: Doubles
    y: Doubles
    z: Doubles
    u: Doubles
    v: Doubles
    w: Doubles
    valid: Flags
    uncertainty: Doubles | None = None
    """`[z, y, x]`: the RMS of the three components' standard deviations, in mm/s."""
    pairs: Doubles = field(default_factory=lambda: np.empty((0, 6)))
    """(N, 6): the midpoint of each pair of particles in mm, and its velocity in mm/s."""
    statistics: Mapping[str, Doubles] = field(default_factory=dict)
    """For the mean of a sequence: some of `STATISTICS`, `[z, y, x]`."""
    quality: Mapping[str, float] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    pressure: Doubles | None = None
    """`[z, y, x]`: pressure per unit density in mm²/s², about its mean."""
    density: float | None = None
    """The fluid's, in kg/m³."""
    frame: int | None = None
    """The frame at whose instant the field holds. None for a pair of frames, and for a mean."""
    time: float | None = None
    """That instant, in seconds since frame 0."""
    tables: Mapping[str, Mapping[str, Doubles]] = field(default_factory=dict)
    """For a mean: spectra or distributions, as named columns of which the first is the abscissa."""
    pressure_uncertainty: Doubles | None = None
    """`[z, y, x]`: the standard deviation of `pressure`."""
    surface: Surface | None = None
    """The flow on any solids, and their loads."""

    @property
    def vectors(self) -> Doubles:
        """`[z, y, x, 3]`: u, v and w together."""
        return np.stack([self.u, self.v, self.w], axis=-1)

    @cached_property
    def gradient(self) -> Doubles:
        """`[i, j, z, y, x]`: ∂uᵢ/∂xⱼ in 1/s from the valid vectors, and NaN without them."""
        axes = ((self.x, 2), (self.y, 1), (self.z, 0))
        measured = (np.where(self.valid, part, np.nan) for part in (self.u, self.v, self.w))
        return np.array([[_derivative(part, *axis) for axis in axes] for part in measured])

    def quantities(self) -> list[str]:
        """Return the names for which `quantity` has values."""
        absent = [name for name in _OPTIONAL if getattr(self, name) is None]
        return [name for name in (*QUANTITIES, *self.statistics) if name not in absent]

    def describe(self, name: str) -> tuple[str, str]:
        """Return the label and the unit of `quantity(name)`."""
        label, unit = (QUANTITIES | STATISTICS)[name]
        if name in _PRESSURES:
            return (label, "Pa") if self.density else (f"{label} over density", unit)
        return label, unit

    def quantity(self, name: str) -> Doubles:
        """Return one of `QUANTITIES` or of the `statistics`, `[z, y, x]`.

        Pressure is in Pa if the field has a `density`.
        """
        if name not in QUANTITIES and name not in self.statistics:
            hint = suggestion(name, self.quantities())
            raise TomoguiError(f"There is no quantity '{name}'. {hint}")
        if name in ("u", "v", "w", *_OPTIONAL, *self.statistics):
            stored = self.statistics[name] if name in self.statistics else getattr(self, name)
            if stored is None:
                return np.full(self.u.shape, np.nan)
            if name in _PRESSURES and self.density:
                return np.asarray(stored * self.density * _SQUARE_METRES_PER_MM2)
            return np.asarray(stored)
        if name == "speed":
            return np.asarray(np.linalg.norm(self.vectors, axis=-1))
        g = self.gradient
        if name == "divergence":
            return np.asarray(np.trace(g))
        if name == "q_criterion":  # (‖rotation‖² − ‖strain‖²) / 2
            return np.asarray(-0.5 * np.einsum("ij...,ji...->...", g, g))
        if name == "lambda2":
            return _lambda2(g)
        curl = np.array([g[2, 1] - g[1, 2], g[0, 2] - g[2, 0], g[1, 0] - g[0, 1]])
        whole = name == "vorticity"
        return np.asarray(np.linalg.norm(curl, axis=0) if whole else curl["xyz".index(name[-1])])

    def relative_divergence(self) -> float:
        """Return the RMS divergence over the RMS norm of the gradient.

        It is 0 for an incompressible flow, and 0.58 for noise.
        """
        squares = (self.gradient**2).sum(axis=(0, 1))
        known = np.isfinite(squares)
        total = squares[known].sum()
        return float(np.sqrt((np.trace(self.gradient)[known] ** 2).sum() / total)) if total else 0.0


def _lambda2(gradient: Doubles) -> Doubles:
    """Return the middle eigenvalue of S² + Ω², which is negative in a vortex.

    Jeong and Hussain (1995), J. Fluid Mech. 285, 69. S² + Ω² is the symmetric part of (∇u)².
    """
    squared = np.einsum("ij...,jk...->ik...", gradient, gradient)
    mean = np.trace(squared) / 3
    xx, yy, zz = (squared[axis, axis] - mean for axis in range(3))
    xy, xz, yz = ((squared[a, b] + squared[b, a]) / 2 for a, b in ((0, 1), (0, 2), (1, 2)))
    # The cubic's roots in closed form, which is ten times quicker than LAPACK for each node.
    square = (xx * xx + yy * yy + zz * zz) / 6 + (xy * xy + xz * xz + yz * yz) / 3
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    sine = np.clip(determinant / np.maximum(2 * square * np.sqrt(square), 1e-300), -1, 1)
    values: Doubles = mean - 2 * np.sqrt(square) * np.sin(np.arcsin(sine) / 3)
    return values


def _derivative(values: Doubles, coordinates: Doubles, axis: int) -> Array:
    """Return central differences, and one-sided ones at a face or beside a gap."""
    values = np.moveaxis(values, axis, -1)
    steps = np.full((*values.shape[:-1], len(coordinates) + 1), np.nan)
    steps[..., 1:-1] = np.diff(values) / np.diff(coordinates)
    before, after = steps[..., :-1], steps[..., 1:]
    slope = np.where(
        np.isnan(before), after, np.where(np.isnan(after), before, (before + after) / 2)
    )
    return np.moveaxis(slope, -1, axis)
