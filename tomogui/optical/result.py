"""An estimated medium, with how it came about."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tomogui.core.arrays import Doubles


@dataclass(frozen=True, eq=False)
class OpticalResult:
    """The outcome of an optical reconstruction."""

    extinction: Doubles
    """[row, column], in mm⁻¹."""
    settings: Mapping[str, Any] = field(default_factory=dict)
    """The tables `model` and `solver`."""
    history: Mapping[str, Doubles] = field(default_factory=dict)
    """`iteration`, `seconds` and `cost`, and `rmse` if there was a truth to compare with."""
    summary: Mapping[str, Any] = field(default_factory=dict)
    """`converged`, `iterations`, `seconds`, `noise`, `prior`, `light_kept` and `warnings`."""

    def describe(self) -> str:
        """Say in a line what was found."""
        rows, columns = self.extinction.shape
        low, high = self.extinction.min(), self.extinction.max()
        parts = [f"{rows} x {columns} voxels of {low:.4g} to {high:.4g} /mm"]
        if (noise := self.summary.get("noise") or 0) >= 1e-5:
            parts.append(f"noise {100 * noise:.3g}%")
        if spread := self.summary.get("gain_spread"):
            parts.append(f"gains fitted ({100 * spread:.2g}% off)")
        if prior := self.summary.get("prior"):
            parts.append(f"prior '{prior}'")
        if (kept := self.summary.get("light_kept", 1)) < 1:
            parts.append(f"{kept:.1%} of the light in the listed paths")
        if "rmse" in self.history:
            parts.append(f"RMSE {self.history['rmse'][-1]:.3g}")
        return ", ".join(parts)

    def rmse(self, truth: Doubles) -> float:
        """Return the root mean square of the error, in mm⁻¹."""
        return float(np.sqrt(np.mean((self.extinction - truth) ** 2)))
