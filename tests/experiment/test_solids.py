"""The `[[solids]]` tables, and the meshes that users bring."""

from pathlib import Path

import numpy as np
import pytest
import trimesh

import tomogui
from tomogui.experiment.loading import save_experiment
from tomogui.formats.solid_mask import read_solid_mask
from tomogui.formats.solids_file import read_solids

BOX = trimesh.creation.box([1, 1, 0.5])


@pytest.fixture(scope="module")
def experiment(tmp_path_factory):
    made = tomogui.synthesize(tmp_path_factory.mktemp("scene"), size=(32, 32, 16))
    return made if hasattr(made, "cameras") else tomogui.load_experiment(made)


def body(experiment, path, vertices=BOX.vertices, faces=BOX.faces, kind="stl", **keys):
    trimesh.Trimesh(vertices, faces, process=False).export(path, kind)
    return experiment.with_settings(solids=[{"mesh": str(path), **keys}])


@pytest.mark.parametrize("kind", ["stl", "stl_ascii"])
def test_a_placed_body_survives_saving_elsewhere(experiment, tmp_path, kind):
    keys = {"unit": "m", "turn": [90, 0, 0], "move": [0.1, 0, 0], "slip": True}
    placed = body(experiment, tmp_path / "b.stl", BOX.vertices / 1000, kind=kind, **keys)
    save_experiment(placed.settings, tmp_path / "other" / "e.toml", placed.folder)
    (solid,) = tomogui.load_experiment(tmp_path / "other" / "e.toml").solids
    np.testing.assert_allclose(solid.vertices.max(axis=0), [0.6, 0.25, 0.5], atol=1e-6)
    assert solid.slip and not solid.transparent and not experiment.solids


@pytest.mark.parametrize(
    "change, words",
    [
        ({"faces": BOX.faces[1:]}, "is open: 3 edges"),
        ({"faces": BOX.faces[:, ::-1]}, "is inside out"),
        ({"faces": np.r_[BOX.faces[:1, ::-1], BOX.faces[1:]]}, "partly inside out"),
        ({"vertices": BOX.vertices / 1000}, "in metres"),
        ({"vertices": BOX.vertices + 500}, "away from the box"),
    ],
)
def test_a_faulty_mesh_is_named(experiment, tmp_path, change, words):
    with pytest.raises(tomogui.TomoguiError, match=f"Solid 1: .*b.stl.*{words}"):
        body(experiment, tmp_path / "b.stl", **change)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("fluid", ["inside", "outside"])
def test_the_fluids_side_settles_which_way_a_mesh_faces(experiment, tmp_path, order, fluid):
    solids = body(experiment, tmp_path / "b.stl", faces=BOX.faces[:, ::order], fluid=fluid).solids
    assert solids.contains(np.zeros((1, 3)))[0] == (fluid == "outside") != solids[0].transparent


@pytest.mark.parametrize(
    "table, words",
    [
        ({"point": [0, 0, 0]}, "either"),
        ({"point": [0, 0, 0], "normal": [0, 0, 0]}, "no direction"),
        ({"point": [0, 0, -99], "normal": [0, 0, -1]}, "behind this wall"),
        ({"mesh": "absent.stl"}, "cannot be read"),
        ({"mesh": "experiment.toml"}, "no STL file"),
    ],
)
def test_a_faulty_table_is_named(experiment, table, words):
    with pytest.raises(tomogui.TomoguiError, match=words):
        experiment.with_settings(solids=[table])


@pytest.mark.parametrize(
    "content",
    [
        BOX.export(file_type="stl") + bytes(2),
        BOX.export(file_type="stl_ascii").replace("solid", "solid Flügel", 1).encode("cp1252"),
        BOX.export(file_type="stl_ascii").replace(".", ",").encode("utf-16"),
    ],
    ids=["padded", "windows", "commas"],
)
def test_meshes_as_other_programs_save_them(experiment, tmp_path, content):
    (tmp_path / "b.stl").write_bytes(content)
    assert (
        experiment.with_settings(solids=[{"mesh": str(tmp_path / "b.stl")}]).solids[0].volume == 0.5
    )


def test_huge_files_are_refused_by_their_headers(experiment, tmp_path):
    with (tmp_path / "huge.stl").open("wb") as file:
        file.write(bytes(80) + (2_000_001).to_bytes(4, "little"))
        file.truncate(84 + 50 * 2_000_001)
    with pytest.raises(tomogui.TomoguiError, match="limit is 2,000,000"):
        experiment.with_settings(solids=[{"mesh": str(tmp_path / "huge.stl")}])
    with (tmp_path / "huge.npy").open("wb") as file:
        header = {"descr": "|u1", "fortran_order": False, "shape": (2048,) * 3}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(tomogui.TomoguiError, match="limit is 134,217,728"):
        read_solid_mask(tmp_path / "huge.npy")


def test_stored_solids_open():
    solids = read_solids(Path(__file__).parents[1] / "stored" / "solids_1")
    points = np.array([[0.0, 0, -3], [0, 0, 0], [4, 0, 0], [2, 0, 0]])
    assert solids.nearest(points).distance.tolist() == [-1, -0.25, -1, 1]
    assert [solid.slip for solid in solids] == [False, True, False]
