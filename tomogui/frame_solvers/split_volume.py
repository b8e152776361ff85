"""Distributed ADMM: one frame's volume in slabs along y, each with a worker of its own.

A worker prunes its slab, and keeps its columns and unknowns. Only the pixels that a slab lights
travel. The iterates are those of one process, but for rounding.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from tomogui.core.arrays import Array, Floats
from tomogui.core.jobs import Job, Step, finish
from tomogui.frame_solvers.base import FrameInput, Solution, Workers
from tomogui.frame_solvers.grid_model import GridModel
from tomogui.frame_solvers.on_grid import GridSolver, KeptColumns, column_bytes
from tomogui.projection.lattice import Lattice
from tomogui.projection.models import build_operator
from tomogui.projection.sensors import SensorOperator
from tomogui.projection.settings import ModelSettings
from tomogui.projection.support import even_slabs
from tomogui.solvers.admm import ConjugateGradient
from tomogui.solvers.run import Run
from tomogui.solvers.unknowns import LocalUnknowns, Prox


class SplitVolumeSolver(GridSolver):
    """A solver on the grid whose unknowns are with the workers."""

    def __init__(
        self,
        frame: FrameInput,
        model: ModelSettings,
        solver: ConjugateGradient,
        learns: bool,
        workers: Workers,
    ) -> None:
        super().__init__(frame, model, solver, learns)
        self._workers = workers
        self._slabs: _Slabs | None = None

    def solution(self) -> Solution:
        """Return the solution, whose record tells how the work was shared."""
        if self._slabs and self._run:
            self.measured["positions_by_worker"] = self._slabs.counts
            self.measured["bytes_per_iteration"] = self._slabs.traffic / max(self._run.iteration, 1)
        return super().solution()

    def _columns(self, model: GridModel) -> Job[KeptColumns]:
        scene = model.cameras, model.views, model.grid, model.settings
        slabs = even_slabs(*scene, model.margins, len(self._workers))
        size = column_bytes(self._model, self._solver)
        yield Step("Sharing the volume")
        yield from self._workers.creating([partial(_Slab, model, size, slab) for slab in slabs])
        # It has no columns, and only gives the rows their shape.
        sigmas, lattice = (
            [view.sigma for view in model.views],
            Lattice.of(model.cameras, model.grid),
        )
        nodes = np.zeros((0, 3), np.int16)
        operator = build_operator(model.settings, lattice, nodes, sigmas, [1.0] * len(sigmas))
        self._slabs = shared = _Slabs(self._workers, len(slabs), operator.shape[0])
        reached = np.zeros(operator.shape[0], bool)
        reached[np.concatenate(shared.rows)] = True
        return KeptColumns(operator, reached, sum(shared.counts), shared)

    def _lit_points(self, run: Run) -> tuple[Floats, Floats]:
        if self._slabs is None or self.stopped == "diverged":
            return super()._lit_points(run)
        points, values = zip(*self._slabs.ask("lit_points"), strict=True)
        return np.concatenate(points), np.concatenate(values)


class _Slabs:
    """`Unknowns` whose results are summed over the workers."""

    def __init__(self, workers: Workers, count: int, pixels: int) -> None:
        self._workers, self._count, self._pixels = workers, count, pixels
        self.counts, self.rows = map(list, zip(*self.ask("layout"), strict=True))
        self.traffic = 0
        """The bytes of images that have been sent and received."""

    def ask(self, method: str, *arguments: Any) -> list[Any]:
        return self._workers.call(method, [arguments] * self._count)

    def squared_norm(self) -> float:
        return float(sum(self.ask("squared_norm")))

    def gram(self, image: Array) -> Array:
        return self._summed(self._workers.call("gram", self._parts(image)))

    def take_step(self, multipliers: Array) -> None:
        self._workers.call("take_step", self._parts(multipliers))

    def step_sums(self) -> Array:
        return np.asarray(np.sum(self.ask("step_sums"), axis=0))

    def advance(self, prox: Prox) -> tuple[Array, Array]:
        images, sums = zip(*self.ask("advance", prox), strict=True)
        return self._summed(images), np.sum(sums, axis=0)

    def count_faded(self, patience: int) -> Array:
        return np.asarray(np.sum(self.ask("count_faded", patience), axis=0))

    def drop_faded(self, patience: int) -> Array:
        return self._summed(self.ask("drop_faded", patience))

    def _parts(self, image: Array) -> list[tuple[Array]]:
        parts = [(image.take(rows),) for rows in self.rows]
        self.traffic += sum(part.nbytes for (part,) in parts)
        return parts

    def _summed(self, parts: Sequence[Array]) -> Floats:
        image = np.zeros(self._pixels, np.float32)
        for rows, part in zip(self.rows, parts, strict=True):
            image[rows] += part
            self.traffic += part.nbytes
        return image


class _Slab(LocalUnknowns):
    """A worker's unknowns. Its vectors of pixels hold only those that it lights."""

    def __init__(self, model: GridModel, column_bytes: int, slab: tuple[int, int]) -> None:
        sensors = finish(model.operator(column_bytes, slab))
        self._rows = np.flatnonzero(sensors.reached_rows()).astype(np.int32)
        super().__init__(sensors, np.dtype(np.float32))

    def layout(self) -> tuple[int, Array]:
        return len(self.z1), self._rows

    def lit_points(self) -> tuple[Floats, Floats]:
        assert isinstance(self.operator, SensorOperator)
        return self.operator.lit_points(self.z1)

    def gram(self, image: Array) -> Array:
        return super().gram(self._whole(image)).take(self._rows)

    def take_step(self, multipliers: Array) -> None:
        super().take_step(self._whole(multipliers))

    def advance(self, prox: Prox) -> tuple[Array, Array]:
        image, sums = super().advance(prox)
        return image.take(self._rows), sums

    def drop_faded(self, patience: int) -> Array:
        return super().drop_faded(patience).take(self._rows)

    def _whole(self, part: Array) -> Floats:
        image = np.zeros(self.operator.shape[0], np.float32)
        image[self._rows] = part
        return image
