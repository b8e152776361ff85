"""DaVis's calibrations, and the many ways in which OpenCV's users save theirs."""

import gzip
import json

import cv2
import numpy as np
import pytest
import tifffile
from scipy.spatial.transform import Rotation

import tomogui
from tests.formats import samples
from tomogui import TomoguiError, TomoguiWarning, load_camera
from tomogui.cameras.geometry import jacobian
from tomogui.cameras.pinhole import PinholeCamera
from tomogui.cameras.planes import POWERS, PlanesCamera
from tomogui.formats.calibration import save_camera

POINTS = np.mgrid[-20:21:10, -20:21:10, -6:7:6].reshape(3, -1).T.astype(float)
PINHOLE = """<CoordinateMapper CameraIdentifier="{}" Type="PinholeOpenCV">
<FitError RMS="0.1"/><OriginalImageSize Width="1000" Height="800"/><SensorPixelSizeMm Value="0.01"/>
<FocalLengthPixel x="50" y="50"/><PrincipalPoint x="510" y="390"/>
<RadialDistortion radialDistortionCoefficient1="0.2" radialDistortionCoefficient2="0"/>
<TangentialDistortion tangentialDistortionCoefficient1="0" tangentialDistortionCoefficient2="0"/>
<TranslationMm Tx="1" Ty="2" Tz="500"/><RotationAngles Rx="2.9" Ry="{}" Rz="0.1"/>
</CoordinateMapper>"""


def pinhole_pixels(rotation):
    local = rotation.apply(POINTS) + np.array([1, 2, 500])
    plane = local[:, :2] / local[:, 2:]
    return 5000 * plane * (1 + 0.2 * (plane**2).sum(axis=1, keepdims=True)) + (510, 390)


def write_project(folder, rotation_of):
    """Write two cameras, and return the pixels of their marks."""
    home, turns = folder / "Properties/Calibration", {1: -0.4, 2: 0.4}
    pixels = [pinhole_pixels(rotation_of([2.9, turn, 0.1])) for turn in turns.values()]
    for number, own in zip(turns, pixels, strict=True):
        marks = "".join(
            f'<Mark><RawPos x="{u}" y="{v}"/><WorldPos x="{x}" y="{y}" z="{z}"/></Mark>'
            for u, v, x, y, z in np.hstack([own, POINTS])
        )
        (home / f"camera{number}").mkdir(parents=True)
        (home / f"camera{number}/MarkPositionTable.xml").write_text(
            f'<MarkTable><Camera CameraNumber="{number}"><View>{marks}</View></Camera></MarkTable>'
        )
    mappers = "".join(PINHOLE.format(*each) for each in reversed(turns.items()))
    (home / "Calibration.xml").write_text(f"<Calibration>{mappers}</Calibration>")
    return pixels


def euler(angles):
    return Rotation.from_euler("xyz", angles)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rotation_of", [euler, Rotation.from_rotvec])
def test_the_marks_of_a_davis_project_decide_how_its_angles_are_read(tmp_path, rotation_of):
    pixels = write_project(tmp_path / "run", rotation_of)
    fitted = tomogui.calibrate(tmp_path / "run").cameras
    for number, own in enumerate(pixels, 1):
        assert np.allclose(load_camera(tmp_path / f"run#{number}").project(POINTS), own)
        assert np.allclose(fitted[number - 1].project(POINTS), own, atol=0.01)
    with pytest.raises(TomoguiError, match=r"cameras 1, 2.*Calibration\.xml#1"):
        load_camera(tmp_path / "run")


def test_a_davis_camera_that_is_far_from_its_marks_is_doubted(tmp_path):
    write_project(tmp_path / "run", lambda angles: Rotation.from_euler("XYZ", angles))
    with pytest.warns(TomoguiWarning, match="px RMS from its marks"):
        load_camera(tmp_path / "run#1")


def test_stale_marks_do_not_choose_how_the_angles_are_read(tmp_path):
    pixels = write_project(tmp_path / "run", euler)
    # These marks are nearer to the other reading, and far from both.
    write_project(tmp_path / "old", lambda angles: Rotation.from_rotvec(np.add(angles, 0.05)))
    marks = "Properties/Calibration/camera1/MarkPositionTable.xml"
    (tmp_path / "old" / marks).replace(tmp_path / "run" / marks)
    with pytest.warns(TomoguiWarning, match="stale"):
        assert np.allclose(load_camera(tmp_path / "run#1").project(POINTS), pixels[0])


@pytest.mark.parametrize(
    ("folder", "said"),
    [
        ("Calibration/Correction field/camera1", "self-calibration.* is not applied"),
        ("Calibration History/Calibration_240101", "older recording.*Calibration_240101"),
    ],
)
def test_what_a_davis_project_holds_besides_its_calibration_is_named(tmp_path, folder, said):
    write_project(tmp_path / "run", euler)
    (tmp_path / "run/Properties" / folder).mkdir(parents=True)
    with pytest.warns(TomoguiWarning, match=said):
        load_camera(tmp_path / "run#1")


def test_rays_are_followed_beyond_the_planes_of_a_davis_polynomial(shared, tmp_path):
    folder = shared / "data/mishaps/files/davis_two_planes"
    truth = np.loadtxt(folder / "truth.csv", delimiter=",", skiprows=1)
    save_camera(load_camera(folder), tmp_path / "saved.toml")
    errors = load_camera(tmp_path / "saved.toml").project(truth[:, 2:]) - truth[:, :2]
    assert np.linalg.norm(errors, axis=1).max() < 0.2


@pytest.mark.parametrize("depths", [(-3, 0), (-3, 0, 2, 5)])
def test_planes_of_a_pinhole_give_that_pinhole_far_beyond_them(depths):
    pinhole = PinholeCamera.looking_at((200, 100, 400), (0, 0, 0), 5000, (1000, 800))
    unit = np.mgrid[-1:1:9j, -1:1:9j].reshape(2, -1).T
    terms = (unit[:, None] ** POWERS).prod(axis=2)
    fits = [
        np.linalg.lstsq(terms, pinhole.project(np.insert(40 * unit, 2, z, 1)))[0] for z in depths
    ]
    camera = PlanesCamera(depths, [(0, 0)] * len(depths), [(40, 40)] * len(depths), fits)
    points = np.random.default_rng(0).uniform(-25, 25, (300, 3))
    assert np.abs(camera.project(points) - pinhole.project(points)).max() < 0.05


def test_a_davis_polynomial_passes_through_its_planes(tmp_path):
    terms = {"o": (0, 0), "s": (1, 0), "s2": (2, 0), "s3": (3, 0), "t": (0, 1)}
    terms |= {"t2": (0, 2), "t3": (0, 3), "st": (1, 1), "s2t": (2, 1), "st2": (1, 2)}
    planes, expected, rng = [], np.empty((len(POINTS), 2)), np.random.default_rng(0)
    for z in (-6, 0, 6):
        weights, own = rng.normal(0, 3, (2, 10)), POINTS[:, 2] == z
        a, b = (
            " ".join(f'{row}_{term}="{w}"' for term, w in zip(terms, values, strict=True))
            for row, values in zip("ab", weights, strict=True)
        )
        planes.append(
            f'<PolynomialMapping><ZPosition Value="{10 * z}"/><Origin s_o="{300 + z}" t_o="250"/>'
            f'<NormalisationFactor nx="600" ny="500"/><CoefficientsA {a}/><CoefficientsB {b}/>'
            "</PolynomialMapping>"
        )
        dewarped = (POINTS[own, :2] - (-30, 25)) / (0.1, -0.1)
        s, t = (2 * (dewarped - (300 + z, 250)) / (600, 500)).T
        expected[own] = dewarped - (weights @ [s**i * t**j for i, j in terms.values()]).T
    start = (
        '<CoordinateMapper CameraIdentifier="1" Type="Polynomial3rdOrder">'
        '<PixelPerMmFactor Value="10"/><LinearScaleX FactorMmPerPixel="0.1" OffsetMm="-30"/>'
        '<LinearScaleY FactorMmPerPixel="-0.1" OffsetMm="25"/>'
    )
    (tmp_path / "c.xml").write_text(start + "".join(planes) + "</CoordinateMapper>")
    with pytest.warns(TomoguiWarning, match="unconfirmed"):
        assert np.allclose(load_camera(tmp_path / "c.xml").project(POINTS), expected)
    (tmp_path / "c.xml").write_text(start + planes[0] + "</CoordinateMapper>")
    with pytest.raises(TomoguiError, match="one plane"):
        load_camera(tmp_path / "c.xml")


def test_the_davis_sample_has_its_own_scale(shared):
    with pytest.warns(TomoguiWarning, match="unconfirmed"):
        camera = load_camera(shared / "data/formats/davis_pinhole")
    assert jacobian(camera, np.zeros(3))[0, 0] == pytest.approx(10.9839, rel=0.002)


MATRIX = [[2000.0, 0, 640], [0, 2010, 512], [0, 0, 1]]
POSE = {"rvec": [0.1, 0.4, -0.2], "tvec": [5.0, -3, 400]}
LENS = [-0.3, 0.1, 0, 0, 0]


def from_json(tmp_path, **entries):
    (tmp_path / "c.json").write_text(json.dumps({"K": MATRIX} | POSE | entries))
    return load_camera(tmp_path / "c.json")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "entries",
    [{name: LENS} for name in ("kc", "D1", "lens_distortion", "distCoeffsLeft")]
    + [{"k1": -0.3, "k2": 0.1, "distance": 400}],
)
def test_distortion_is_found_under_other_names(tmp_path, entries):
    assert from_json(tmp_path, **entries).distortion[:5].tolist() == LENS


def test_what_is_not_read_or_not_applied_is_named(tmp_path):
    with pytest.warns(TomoguiWarning, match="Verzeichnung was not read"):
        from_json(tmp_path, Verzeichnung=LENS)
    with pytest.warns(TomoguiWarning, match="skew"):
        assert from_json(tmp_path, K=[[2000, 5, 640], *MATRIX[1:]]).matrix.tolist() == MATRIX
    with pytest.raises(TomoguiError, match="D1 and D2"):
        from_json(tmp_path, D1=LENS, D2=LENS)
    with pytest.raises(TomoguiError, match="Join it"):
        from_json(tmp_path, radial_distortion=[0.1, 0], tangential_distortion=[0, 0])


@pytest.mark.parametrize("name", ["c.yml", "c.xml", "c.json", "c.yml.gz", "c.xml.gz"])
@pytest.mark.parametrize("is_base64", [False, True])
def test_comments_base64_and_gzip_are_read(tmp_path, name, is_base64):
    flags = cv2.FILE_STORAGE_WRITE | cv2.FILE_STORAGE_BASE64 * is_base64
    storage = cv2.FileStorage(str(tmp_path / name), flags)
    for key, value in ({"K": MATRIX, "D": LENS} | POSE).items():
        storage.write(key, np.atleast_2d(value))
        storage.writeComment("see http://a.b", True)
    storage.release()
    camera = load_camera(tmp_path / name)
    assert camera.matrix.tolist() == MATRIX and camera.distortion.tolist() == LENS


def test_an_npz_is_read_but_never_unpickled(tmp_path):
    np.savez(tmp_path / "c.npz", mtx=np.asfortranarray(MATRIX), dist=[LENS], **POSE)
    assert load_camera(tmp_path / "c.npz").matrix.tolist() == MATRIX
    np.savez(tmp_path / "c.npz", mtx=MATRIX, dist=np.array(LENS, object), **POSE)
    with pytest.raises(TomoguiError, match="dist: is missing"):
        load_camera(tmp_path / "c.npz")
    (tmp_path / "c.gz").write_bytes(gzip.compress(b"K: [1, 2]" * 99)[:20])
    with pytest.raises(TomoguiError, match="damaged archive"):
        load_camera(tmp_path / "c.gz")


@pytest.mark.filterwarnings("ignore:.*skew")
def test_the_listed_mishaps_of_opencv_files(shared):
    files = sorted(shared.glob("data/mishaps/files/cv*"))
    cameras = [load_camera(file) for file in files]
    assert len(files) >= 8
    assert all(c.matrix.tolist() == MATRIX and c.distortion.tolist() == LENS for c in cameras)


def test_a_davis_project_is_imported_with_all_its_cameras(command, tmp_path):
    pixels = write_project(tmp_path / "run", euler)
    for number in (1, 2):
        (tmp_path / f"cam{number}").mkdir()
        tifffile.imwrite(tmp_path / f"cam{number}/0.tif", np.zeros((800, 1000), np.uint8))
    images = "--images", tmp_path / "cam1/*.tif"
    assert command("import", tmp_path / "run", *images, "--out", tmp_path / "e.toml").code == 0
    cameras = tomogui.load_experiment(tmp_path / "e.toml").cameras
    assert np.allclose([camera.project(POINTS) for camera in cameras], pixels)


@pytest.mark.filterwarnings("error")
def test_a_davis_project_brings_its_recording_of_pairs(tmp_path):
    write_project(tmp_path / "run", euler)
    streams = np.arange(8, dtype="u2").reshape(4, 2, 1, 1, 1) + np.zeros((800, 1000), "u2")
    samples.davis_set(tmp_path / "run/flow.set", streams, "raw-8-bit")
    experiment = tomogui.load_experiment(tmp_path / "run")
    assert experiment.settings.double_frame
    frames = [[image[0, 0] for image in experiment.read_frame(frame)] for frame in range(4)]
    assert frames == [[0, 4], [2, 6], [1, 5], [3, 7]]
