"""Aligning the axes, and what helps to place a solid."""

from dataclasses import replace

import numpy as np
import pytest
import trimesh

import tomogui
from tests.analysis.known import write_fields, write_wall
from tests.tracking.samples import GRID
from tomogui.cameras.editing import Adjustment
from tomogui.core.jobs import finish
from tomogui.experiment.loading import save_experiment
from tomogui.formats.solids_file import read_solids
from tomogui.workflows.pictures.results import FlowResults
from tomogui.workflows.pictures.scenes import SceneMaker
from tomogui.workflows.pictures.settings import PictureSettings
from tomogui.workflows.solids.placing import outline


@pytest.fixture(scope="module")
def experiment(tmp_path_factory):
    scene = tomogui.synthesize(tmp_path_factory.mktemp("scene"), size=(48, 48, 32))
    trimesh.creation.box([0.8, 0.4, 0.4]).export(scene.folder / "brick.stl")
    body = {"mesh": "brick.stl", "turn": [10, 20, 30], "move": [0.1, 0, 0]}
    wall = {"point": [0, 0, -0.6], "normal": [0.03, 0, 1]}
    return scene.with_settings(solids=[wall, body])


@pytest.mark.parametrize("solid, normal", [(1, None), (1, "y"), (2, None)])
def test_cameras_see_the_moved_solids_where_they_saw_them(experiment, tmp_path, solid, normal):
    other_model = Adjustment(shift=(1, 2)).applied_to(experiment.cameras[1])
    before = replace(
        experiment, cameras=[experiment.cameras[0], other_model, *experiment.cameras[2:]]
    )
    after = tomogui.align(before, tmp_path, solid=solid, normal=normal)
    old, new = before.solids[1].vertices, after.solids[1].vertices
    for one, other in zip(before.cameras, after.cameras, strict=True):
        assert other.project(new) == pytest.approx(one.project(old), abs=1e-5)
    assert after.solids[0].height(new) == pytest.approx(before.solids[0].height(old), abs=1e-7)
    if solid == 1:
        assert new[:, "xyz".index(normal or "z")] == pytest.approx(after.solids[0].height(new))
    else:
        assert abs(new) == pytest.approx(np.tile([0.4, 0.2, 0.2], (8, 1)), abs=1e-6)


def test_results_move_with_the_wall_that_they_were_measured_with(experiment, command, tmp_path):
    run, out = tmp_path / "run", tmp_path / "aligned"
    wall = read_solids(write_wall(run / "frames", 4, 1000))[0]

    def flow(x, y, z, time):
        height = wall.height(np.stack([x, y, z], axis=-1))
        return np.moveaxis(height[..., None] * wall.axes()[0], -1, 0)

    write_fields(run / "fields", flow, [1], invalid=0.01)
    path = tmp_path / "wall.toml"
    declared = experiment.with_settings(solids=[{"point": [0, 0, -0.6], "normal": [0, 0, 1]}])
    declared = declared.with_settings(volume=GRID)
    save_experiment(declared.settings, path, declared.folder)
    assert command("align", path, run, "--out", out).code == 0
    old, new = (tomogui.load_tracks(each / "frames") for each in (run, out))
    assert new.z == pytest.approx(wall.height(old.position))
    assert new.w == pytest.approx(old.velocity @ wall.normal) and (new.track == old.track).all()
    assert tomogui.load_experiment(out / "experiment.toml").grid.contains(new.position).all()
    assert read_solids(out / "frames")[0].normal == pytest.approx([0, 0, 1])
    field = tomogui.load_fields(out)[0]
    heights = np.broadcast_to(field.z[:, None, None], field.u.shape)
    assert field.valid.mean() > 0.6 and field.time == 0.01
    assert field.u[field.valid] == pytest.approx(heights[field.valid], abs=0.04)
    assert field.w[field.valid] == pytest.approx(0, abs=1e-9)
    assert "not empty" in command("align", path, "--out", out).err
    assert "no solid 2" in command("align", path, "--solid", 2, "--out", tmp_path / "b").err

    scene = finish(SceneMaker(FlowResults.in_folder(out / "frames")).making(1, PictureSettings()))
    assert scene.layers["solids"].points[:, 2] == pytest.approx(0, abs=1e-9)


def test_a_body_is_outlined_and_hides_what_is_behind_it(experiment, command):
    camera, body = experiment.cameras[0], experiment.solids[1]
    drawn, corners = (
        outline(body, camera, experiment.grid).reshape(-1, 2),
        camera.project(body.vertices),
    )
    assert np.ptp(drawn, axis=0) == pytest.approx(np.ptp(corners, axis=0), abs=2.5)
    assert drawn.mean(axis=0) == pytest.approx(corners.mean(axis=0), abs=1)
    behind = -0.5 * camera.position / np.linalg.norm(camera.position)
    counts = tomogui.coverage(experiment, [[0, 0, 0.6], behind, [0, 0, 0], [0, 0, -0.7]])
    assert counts[0] == 4 > counts[1] and np.isnan(counts[2:]).all()
    assert (
        "Cameras: 4 see"
        in command("coverage", experiment.path, "--out", experiment.folder / "c.vti").out
    )
