"""The calibrations of DLTdv, easyWand and anipose, and OpenPTV's from before 2010."""

import cv2
import numpy as np
import pytest

import tomogui
from tests.formats.samples import write_texts
from tests.recordings import SIZE, pinholes, record
from tomogui import TomoguiError, TomoguiWarning, load_camera

POINTS = np.random.default_rng(0).uniform(-2, 2, (20, 3))


def write_dlt(path, rows_run_up=False):
    """Solve for each camera's coefficients from pixels that count from 1, as DLTdv does."""
    columns = []
    for camera in pinholes():
        u, v = camera.project(POINTS).T[:, :, None] + 1
        v = SIZE[1] + 1 - v if rows_run_up else v
        own, zero = np.insert(POINTS, 3, 1, axis=1), np.zeros((len(POINTS), 4))
        design = np.block([[own, zero, -u * POINTS], [zero, own, -v * POINTS]])
        columns.append(np.linalg.lstsq(design, np.vstack([u, v]))[0])
    np.savetxt(path, np.hstack(columns), "%.12g", ",")
    return path


@pytest.mark.filterwarnings("error")
def test_dlt_coefficients_are_imported_with_all_their_cameras(tmp_path):
    record(tmp_path)
    file, images = write_dlt(tmp_path / "dltCoefs.csv"), [f"{tmp_path}/cam1/*.tif"]
    path = tomogui.import_experiment(file, tmp_path / "new.toml", images=images)
    for camera, true in zip(tomogui.load_experiment(path).cameras, pinholes(), strict=True):
        assert np.allclose(camera.project(POINTS), true.project(POINTS))
    with pytest.raises(TomoguiError, match=r"cameras 1, 2, 3.*dltCoefs\.csv#1"):
        load_camera(file)


def test_dlt_rows_that_count_from_the_bottom_are_told_by_their_handedness(tmp_path):
    second = f"{write_dlt(tmp_path / 'dltCoefs.csv', rows_run_up=True)}#2"
    with pytest.warns(TomoguiWarning, match="from the bottom"):
        camera = load_camera(second, size=SIZE)
    assert np.allclose(camera.project(POINTS), pinholes()[1].project(POINTS))
    with pytest.raises(TomoguiError, match="needs the images' height"):
        load_camera(second)


def test_anipose_projects_as_opencv_does(tmp_path):
    matrix, lens = [[900.0, 0, 320], [0, 910, 240], [0, 0, 1]], [-0.2, 0.05, 0.001, 0, 0]
    tables = (
        f'[cam_{n}]\nname = "{n}"\nsize = [ 640, 480,]\nmatrix = {matrix}\ndistortions = {lens}\n'
        f"rotation = [ 0.1, {n / 10}, 0.2,]\ntranslation = [ 1.0, 2.0, 9.0,]\n"
        + "fisheye = true\n"
        * (n == 10)
        for n in (0, 10, 2)
    )
    (path := tmp_path / "calibration.toml").write_text("".join(tables) + "[metadata]\nerror = 1")
    pose = np.array([0.1, 0.2, 0.2]), np.array([1.0, 2, 9])
    expected = cv2.projectPoints(POINTS, *pose, np.array(matrix), np.array(lens))[0][:, 0]
    camera = load_camera(f"{path}#2")
    assert camera.size == (640, 480) and np.allclose(camera.project(POINTS), expected)
    with pytest.raises(TomoguiError, match="fisheye"):
        load_camera(f"{path}#3")


def test_an_openptv_camera_without_a_glass_vector_has_its_wall_at_zero(tmp_path):
    write_texts(tmp_path)
    ori, par = tmp_path / "cam.ori", tmp_path / "ptv.par"
    text = ori.read_text()
    ori.write_text(text.replace("0 0 20.5", "0 0 1e-9"))
    expected = load_camera(ori).project(POINTS)
    ori.write_text(text.replace("0 0 20.5", ""))
    par.rename(par := tmp_path / "PTV.PAR")
    par.write_text(par.read_text().replace("\n1\n0\n1\n", "\n1\n1\n"))
    assert np.allclose(load_camera(ori).project(POINTS), expected)


def test_real_old_openptv_files_equal_their_present_form(shared):
    old = shared / "data/formats/openptv_old"
    present = load_camera(shared / "data/scan/cal/cam1.tif.ORI").project(POINTS)
    assert np.allclose(load_camera(old / "cam1.tif.ORI").project(POINTS), present, atol=0.001)
