"""A ball in a hydrostatic pressure, which buoys it up: its loads, its exports and its picture."""

import csv

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

import tomogui
from tests.analysis.known import waves, write_fields
from tomogui.core.jobs import finish
from tomogui.formats.solids_file import write_solids
from tomogui.solids.base import Solids
from tomogui.solids.mesh import Mesh
from tomogui.velocity.surface import Surface
from tomogui.workflows.pictures.results import FlowResults
from tomogui.workflows.pictures.scenes import SceneMaker
from tomogui.workflows.pictures.settings import PictureSettings
from tomogui.workflows.solids.motion import RigidMotion

CENTRE, GRAVITY = np.array([0.5, 0, 1]), 9810


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, ball = tmp_path_factory.mktemp("ball"), trimesh.creation.icosphere(4, 1)
    solids = Solids((Mesh(ball.vertices + CENTRE, np.array(ball.faces, np.int32)),))
    points, normals, areas, solid = solids.surface(CENTRE - 2, CENTRE + 2, 0.2)
    whole = Surface(points, normals, areas, solid, 30 * normals, -GRAVITY * (points[:, 2] - 1))
    surface = whole.measured(np.ones(len(points), bool), [1.0])
    others = {"density": 1000, "settings": {"viscosity": 1.0}}
    write_solids(write_fields(folder, waves, [0, 1], surface=surface, **others), solids)
    return folder


def test_the_force_and_its_moment_against_time(folder):
    loads, buoyancy = tomogui.probe(folder, of="force"), 1000 * 9.81 * 4 / 3 * np.pi * 1e-9
    assert loads["force_z"] == pytest.approx(buoyancy, rel=0.01) and loads.units["force_z"] == "N"
    assert loads["moment_y"] == pytest.approx(-0.5 * buoyancy, rel=0.01)
    assert abs(tomogui.probe(folder, CENTRE, of="force")["moment_y"]).max() < 0.002 * buoyancy
    with pytest.raises(tomogui.TomoguiError, match="no force on a solid 2"):
        tomogui.probe(folder, of="force", solid=2)


def test_loads_move_with_the_axes(folder):
    motion = RigidMotion(Rotation.from_rotvec([0.2, 0.1, 0.3]).as_matrix(), np.array([1, 2, 3]))
    moved = motion.field(tomogui.load_fields(folder)[0]).surface
    again = moved.measured(np.ones(len(moved.points), bool), [1.0])
    assert np.r_[moved.force, moved.moment] == pytest.approx(np.r_[again.force, again.moment])


def test_the_surface_is_in_the_exports(folder, tmp_path):
    names = [path.name for path in tomogui.export(folder, tmp_path / "a.csv")]
    assert names[:2] == ["a_000000.csv", "a_surface_000000.csv"]
    for row in csv.DictReader((tmp_path / names[1]).read_text().splitlines()):
        assert float(row["pressure [Pa]"]) == pytest.approx(
            9.81 * (1 - float(row["z [mm]"])), abs=1e-6
        )
        assert float(row["shear_stress_x [Pa]"]) == pytest.approx(0, abs=1e-9)
    field = tomogui.load_fields(folder)[0]
    assert tomogui.export(field, tmp_path / "b.mat")[1].name == "b_surface.mat"

    reader = pytest.importorskip("vtkmodules.vtkIOXML").vtkXMLPolyDataReader()
    reader.SetFileName(str(tomogui.export(folder, tmp_path / "c.pvd")[2]))
    reader.Update()
    read = reader.GetOutput()
    assert read.GetNumberOfVerts() == len(field.surface.points)
    assert read.GetPoint(7) == pytest.approx(field.surface.points[7])
    assert read.GetPointData().GetArray("shear_rate").GetTuple3(7) == pytest.approx(
        field.surface.shear_rate[7]
    )

    tomogui.export(folder, tmp_path / "d.nc")
    with pytest.importorskip("xarray").open_dataset(tmp_path / "d.nc", group="surface") as stored:
        assert np.unique(stored.instant).tolist() == [0, 0.01]
        assert stored.pressure.values == pytest.approx(9.81 * (1 - stored.point_z.values))


def test_the_body_is_coloured_by_its_pressure(folder):
    maker = SceneMaker(FlowResults.in_folder(folder))
    layer = finish(maker.making(0, PictureSettings())).layers["measured"]
    assert layer.values == pytest.approx(9.81 * (1 - layer.points[:, 2]), abs=1.2)
    assert layer.scale.label == "Pressure on the solid (Pa)"
    assert "measured" not in finish(maker.making(0, PictureSettings(solids="plain"))).layers
