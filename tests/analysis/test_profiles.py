import csv

import numpy as np
import pytest
from scipy.signal import lfilter

import tomogui
from tests.analysis.known import write_fields, write_tracks, write_wall
from tomogui.analysis.coordinates import AlongAxis, FromWall
from tomogui.analysis.profiles import Profile, ProfileSums, VelocitySamples
from tomogui.solids.plane import Plane

STRESS = np.array([[4, 0, -1.2], [0, 1, 0], [-1.2, 0, 2]])


@pytest.fixture(scope="module")
def wall(tmp_path_factory):
    return write_wall(tmp_path_factory.mktemp("wall"))


def test_thick_bins_give_the_stresses_without_the_shear_and_the_noise(tmp_path):
    def flow(points, frame, random):
        eddies = random.multivariate_normal(np.zeros(3), STRESS, len(points))
        eddies[::50] = np.nan
        return eddies + np.outer(40 * (points[:, 2] - 5), [1, 0, 0])

    (write_tracks(tmp_path, flow, noise=1.5) / "frame_000007.h5").unlink()
    table = tomogui.profile(tmp_path, along="z", step=0.5)
    assert table["position"] == pytest.approx([5.25, 5.75, 6.25, 6.75])
    exact = {"u": 40 * (table["position"] - 5), "w": 0, "uu": 4, "vv": 1, "uw": -1.2, "uv": 0}
    for name, value in exact.items():
        assert (abs(table[name] - value) < 3.5 * table[f"{name}_error"]).all(), name
        assert table[f"{name}_error"].max() < 0.25
    assert table["uu_noise"] == pytest.approx(2.25) and not table.warnings


def test_a_steady_flow_of_fields_is_exact_despite_invalid_nodes(tmp_path):
    write_fields(tmp_path, lambda x, y, z, t: (z**2, y, 0 * x), [0, 1, 2, 5, 6], invalid=0.2)
    table = tomogui.profile(tmp_path, "z", y=(0.4, 0.6))
    assert table["u"] == pytest.approx(np.linspace(0, 2, 5) ** 2)
    assert table["v"] == pytest.approx(0.5) and table["uu"] == pytest.approx(0, abs=1e-9)


def test_a_swirling_jet_by_its_radius(tmp_path):
    def flow(points, frame, random):
        across = (points - [2, 0.5, 6]) * [0, 1, 1]
        return np.cross([3, 0, 0], across) + np.outer(5 - np.linalg.norm(across, axis=1), [1, 0, 0])

    table = tomogui.profile(write_tracks(tmp_path, flow, 16, 500), "radius", 0.1)
    assert table["position"][0] == pytest.approx(0.05)
    for name, exact in (("u", 5 - table["position"]), ("v", 0), ("w", 3 * table["position"])):
        assert table[name] == pytest.approx(exact, abs=1e-6)


def test_wall_units_of_a_laminar_flow(wall):
    table = tomogui.profile(wall, viscosity=0.5)
    assert table.summary["friction_velocity"] == pytest.approx(10, rel=0.005)
    assert table["u_plus"] == pytest.approx(table["y_plus"] - table["y_plus"] ** 2 / 80, rel=0.01)
    assert table["ww_plus"][:30] == pytest.approx(table["position"][:30] ** 2 / 100, rel=0.4)
    coarse = tomogui.profile(wall, step=0.5, viscosity=0.5, friction_velocity=5)
    assert coarse["y_plus"][0] == pytest.approx(2.5)
    with pytest.warns(tomogui.TomoguiWarning, match="no wall units"):
        assert "y_plus" not in tomogui.profile(wall, step=0.5, viscosity=0.5)


def test_particles_that_their_mirror_images_draw_to_the_wall_leave_the_friction_alone(tmp_path):
    def flow(points, frame, random):
        velocity = np.outer(20 * (points[:, 2] - 5), [1, 0, 0])
        points[:, 2] -= 0.7 * (points[:, 2] - 5) * (points[:, 2] < 5.15)
        return velocity

    wall = {"origin": (0, 0, 5), "direction": (0, 0, 1), "viscosity": 0.8}
    table = tomogui.profile(write_tracks(tmp_path, flow, 16, 500), "wall", **wall)
    assert table.summary["friction_velocity"] == pytest.approx(4)


@pytest.mark.parametrize("normal", [(0, 1, 0.1), (0, 0.1, -1), (1, 0.1, 0)])
def test_a_walls_normal_takes_the_place_of_the_nearest_axis(normal):
    wall = FromWall(Plane(np.zeros(3), np.array(normal)))
    axes = wall.place(np.zeros((1, 3))).axes
    assert np.linalg.det(axes) == pytest.approx(1) and wall.component == np.argmax(np.abs(normal))
    assert axes[wall.component] == pytest.approx(wall.solid.normal)


@pytest.mark.parametrize("time, frames", [(0.01, 30), (3, 100), (10, 60)])
def test_two_error_bars_hold_most_means(time, frames):
    """Each of 600 bins is a seed: 16 eddies side by side, which last for `time` frames."""
    random = np.random.default_rng(1)
    points = np.indices((4, 4, 600)).reshape(3, -1).T + 0.5
    sums = ProfileSums(AlongAxis(2), np.arange(601.0), points, frames)
    eddies = lfilter(
        [1], [1, -np.exp(-1 / time)], random.normal(size=(frames + 40, len(points))), 0
    )
    for index, u in enumerate(eddies[40:]):
        sums.add(index, VelocitySamples(points, np.outer(u, [1, 0, 0])))
    profile = Profile(sums)
    assert 0.9 <= np.mean(abs(profile.mean[:, 0]) < 2 * profile.mean_error()[:, 0]) <= 0.98


def test_the_command_writes_tables_and_figures(wall, command, tmp_path):
    words = ["profile", wall, "--along", "wall", "--viscosity", 0.5, "--out"]
    assert "friction velocity 9.99" in command(*words, tmp_path / "a.csv", "--step", 0.05).out
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert float(rows[0]["position"]) == 0.025 and float(rows[0]["v"]) == pytest.approx(5, abs=0.1)
    assert command(*words, tmp_path / "a.svg", wall, "--width", 127, "--font-size", 9).code == 0
    drawing = (tmp_path / "a.svg").read_text(encoding="utf-8")
    assert 'width="360pt"' in drawing and ">U⁺</text>" in drawing and "9px" in drawing
    assert f">{wall.name} 2</text>" in drawing
    assert command(*words, tmp_path / "c.csv", "--plot", "convergence").code == 0
    assert (tmp_path / "c.csv").read_text().startswith("instants,v_at_")


@pytest.mark.parametrize(
    "words, said",
    [
        ("--out a.doc", "End the name"),
        ("--out a.pdf --along q", "along"),
        ("--out a.pdf --step 1e-6", "limit is 4,000"),
        ("--out a.pdf --plot wall", "viscosity"),
        ("--out a.pdf --set solid=2", "know of 1 solid"),
        ("--out a.pdf --set x=50,60", "no bin"),
        ("--out a.pdf --set font=Nonesuch", "not installed"),
    ],
)
def test_bad_options_are_named(wall, command, tmp_path, monkeypatch, words, said):
    monkeypatch.chdir(tmp_path)
    ended = command("profile", wall, "--frames", "0:3", *words.split())
    assert ended.code == 2 and said in ended.err and not list(tmp_path.iterdir())
