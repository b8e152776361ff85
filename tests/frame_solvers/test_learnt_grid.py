"""Solvers on the grid with the learnt optics, alone and with their volume shared."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from tests.particles.scenes import GRID, scene, tilted, views_of
from tomogui.core.jobs import finish
from tomogui.frame_solvers.base import FrameInput
from tomogui.frame_solvers.grid_model import GridModel, spot_tables
from tomogui.frame_solvers.judging import judge_peaks
from tomogui.frame_solvers.on_grid import GridSolver
from tomogui.frame_solvers.split_volume import SplitVolumeSolver
from tomogui.particles.recording import learn_optics
from tomogui.projection.lattice import Lattice
from tomogui.projection.settings import ModelSettings
from tomogui.projection.spot import SpotOperator
from tomogui.solvers.table import parse_solver
from tomogui.synthetic.quality import match


def turning_spots(_, pixels, light, points):
    """Their long axis turns by a right angle between the front and the back."""
    is_front = points[:, 2] < 0
    return sum(
        tilted(pixels[own], light[own], turn=turn)
        for own, turn in ((is_front, np.pi / 4), (~is_front, -np.pi / 4))
    )


@pytest.fixture(scope="module")
def made():
    return scene(600, lit=(1.3, 1.3, 1), draw=turning_spots)


@pytest.fixture(scope="module")
def frame(made):
    views = views_of(made.images)
    return FrameInput(made.cameras, views, GRID, finish(learn_optics(made.cameras, [views], GRID)))


def solved(solver):
    finish(solver.run(30))
    return solver.solution()


def shares(made, solution):
    """The found particles and the ghosts, per true particle in the box."""
    true, own, _ = match(made.points, solution.particles[:, :3], 1.0)
    inside = GRID.contains(made.points)
    return np.array([inside[true].sum(), len(solution.particles) - len(own)]) / inside.sum()


@pytest.mark.parametrize("name", ["a-smart", "admm-cg", "admm-kl"])
def test_the_learnt_optics_remove_ghosts(made, frame, name):
    settings = ModelSettings(), parse_solver({"name": name})
    learnt, plain = (solved(GridSolver(frame, *settings, learns)) for learns in (True, False))
    (found, ghosts), (_, plain_ghosts) = shares(made, learnt), shares(made, plain)
    assert found > 0.95 and ghosts < plain_ghosts / 5
    assert GRID.contains(GRID.to_world(learnt.volume.positions)).all()
    assert learnt.missed_share == pytest.approx(1 - found, abs=0.03)
    assert learnt.ghost_share == pytest.approx(ghosts / (found + ghosts), abs=0.02)


def test_judging_drops_false_peaks_moves_none_and_counts_the_missing(made, frame):
    random = np.random.default_rng(0)
    peaks = solved(GridSolver(frame, ModelSettings(), parse_solver({"name": "a-smart"}), True))
    true = peaks.particles
    false = np.c_[
        GRID.to_world(random.uniform(2, np.subtract(GRID.size, 3), (200, 3))), true[:200, 3]
    ]
    judged = finish(judge_peaks(frame, np.vstack([true, false])))
    is_true = (judged.particles[:, None] == true).all(axis=2).any(axis=1)
    assert is_true.sum() > 0.97 * len(true) and (~is_true).sum() < 10
    judged = finish(judge_peaks(frame, true[np.arange(len(true)) % 3 > 0]))
    assert judged.missed_share == pytest.approx(1 / 3, abs=0.07) and judged.findings


@pytest.mark.parametrize("name", ["admm-cg", "admm-kl"])
def test_dropping_positions_loses_no_particles(made, frame, name):
    kept, dropped = (
        solved(GridSolver(frame, ModelSettings(), parse_solver({"name": name} | more), True))
        for more in ({"patience": 0}, {})
    )
    assert shares(made, dropped)[0] > shares(made, kept)[0] - 0.01


def test_a_column_is_the_learnt_spot_of_its_place(frame):
    nodes = np.array([[40, 30, 6], [55, 42, 44]], np.int16)
    lattice, tables = Lattice.of(frame.cameras, GRID), spot_tables(frame.optics, GRID, 16)
    operator = SpotOperator(lattice, nodes, tables, [1.0] * 4)
    assert len(set(tables.regions(nodes.astype("f4"))[0])) == 2
    for x, point in zip(np.eye(2), GRID.to_world(nodes), strict=True):
        image, centre = operator.images(operator.forward(x))[0], frame.cameras[0].project(point)
        spot = frame.optics.spot_at(0, point)
        down, right = np.indices(image.shape) - centre[::-1, None, None]
        rows, columns = np.indices(spot.shape) - len(spot) // 2
        near = (abs(rows) < 4) & (abs(columns) < 4)
        assert image.sum() == pytest.approx(1, abs=0.05)
        assert np.abs([np.sum(image * right), np.sum(image * down)]).max() < 0.15
        tilt = np.sum(spot * rows * columns * near)
        assert abs(tilt) > 0.2 and np.sum(image * right * down) == pytest.approx(tilt, abs=0.15)
    y = np.random.default_rng(0).random(operator.shape[0])
    assert np.allclose(operator.adjoint(y), y @ operator.matrix(), rtol=1e-4)


def test_only_faces_with_light_beyond_them_get_a_margin(frame):
    optics = replace(frame.optics, margins=np.array([[80, 8, 8], [8, 8, 16]]))
    margins = GridModel(frame.cameras, frame.views, GRID, ModelSettings(), optics).margins
    assert np.array_equal(margins > 0, optics.margins > 8)


class InProcess:
    """Workers that are objects of this process. All passes through pickle, as it would travel."""

    def __init__(self, count):
        self.count = count

    def __len__(self):
        return self.count

    def creating(self, factories):
        self.objects = [pickle.loads(pickle.dumps(factory))() for factory in factories]
        yield from ()

    def call(self, method, arguments):
        pairs = zip(self.objects, arguments, strict=True)
        return pickle.loads(pickle.dumps([getattr(own, method)(*given) for own, given in pairs]))


@pytest.mark.parametrize(
    ("name", "model", "workers"),
    [("admm-cg", "spot", 2), ("admm-cg-l1", "spot", 5), ("admm-kl", "tomographic", 3)],
)
def test_a_split_volume_is_that_of_one_process(frame, name, model, workers):
    settings = frame, ModelSettings(name=model), parse_solver({"name": name, "cg_steps": 2}), True
    whole = solved(GridSolver(*settings))
    split = solved(SplitVolumeSolver(*settings, InProcess(workers)))
    one, other = whole.volume.dense(), split.volume.dense()
    # Each slab samples the columns' norm by itself, so ρ differs a little.
    assert np.linalg.norm(one - other) < 0.04 * np.linalg.norm(one)
    counts, pixels = split.measured["positions_by_worker"], whole.measured["pixels"]
    # Pruning rounds to pixels, block by block, so a few positions may differ.
    assert sum(counts) == pytest.approx(whole.measured["positions"], rel=1e-3)
    assert max(counts) < 1.3 * sum(counts) / workers
    # Three images go out and come back in each iteration, and no slab lights all of them.
    assert 24 * pixels <= split.measured["bytes_per_iteration"] < 24 * pixels * workers * 0.9
