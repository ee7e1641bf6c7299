"""DaVis's and OpenCV's calibrations, of which no setting may be dropped in silence."""

import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import gpumatch

from ...labs import write

K = np.array([[4000.0, 0, 600], [0, 4000, 500], [0, 0, 1]])
DISTORTION = np.array([-0.3, 0.1, 0.001, -0.002, 0])
ANGLES = [2.9, 0.2, -0.1]
ROTATION = Rotation.from_euler("xyz", ANGLES)
SHIFT = np.array([5.0, -8, 600])
POINTS = np.random.default_rng(0).uniform(-40, 40, (20, 3))
PIXELS = gpumatch.Camera.pinhole(K, ROTATION.as_matrix(), SHIFT, DISTORTION).project(POINTS)
PINHOLE = """
<SensorPixelSizeMm Value="0.01"/><FocalLengthPixel x="40" y="40"/><PrincipalPoint x="600" y="500"/>
<RadialDistortion radialDistortionCoefficient1="-0.3" radialDistortionCoefficient2="0.1"/>
<TangentialDistortion tangentialDistortionCoefficient1="0.001"
  tangentialDistortionCoefficient2="-0.002"/>
<TranslationMm Tx="5" Ty="-8" Tz="600"/><RotationAngles Rx="2.9" Ry="0.2" Rz="-0.1"/>"""


def write_davis(folder, body=PINHOLE, kind="PinholeOpenCV"):
    write(
        folder / "Calibration.xml",
        '<?xml version="1.0"?><Calibration Version="2"><CoordinateSystemsForEachView>',
        f'<CoordinateMapper CameraIdentifier="1" Type="{kind}">{body}</CoordinateMapper>',
        "</CoordinateSystemsForEachView></Calibration>",
    )
    return folder / "Calibration.xml"


def write_marks(folder, pixels):
    marks = [
        f'<Mark><WorldPos x="{x}" y="{y}" z="{z}"/><RawPos x="{u}" y="{v}"/></Mark>'
        for x, y, z, u, v in np.hstack([POINTS, pixels])
    ]
    head = '<MarkTable><Camera CameraNumber="1"><View>'
    write(folder / "camera1/MarkPositionTable.xml", head, *marks, "</View></Camera></MarkTable>")


def assert_is_the_camera(path):
    (camera,) = gpumatch.read_cameras(path)
    np.testing.assert_allclose(camera.project(POINTS), PIXELS, atol=1e-6)


def test_davis_pinhole_is_checked_against_its_marks(tmp_path):
    path = write_davis(tmp_path)
    write_marks(tmp_path, PIXELS)
    assert_is_the_camera(path)
    write_marks(tmp_path, np.add(PIXELS, [3, 4]))
    with pytest.warns(gpumatch.GpumatchWarning, match="marks by 5.0 px"):
        gpumatch.read_cameras(path)


def test_the_real_sample_of_davis_projects_as_opencv_does(outside_data):
    (camera,) = gpumatch.read_cameras(outside_data / "formats/CameraPinholeCalibration.xml")
    expected = [[1316.8735, 1152.7960], [2442.2901, 2018.3986]]
    np.testing.assert_allclose(camera.project([[0, 0, 0], [100, -80, 5]]), expected, atol=1e-3)


def test_what_is_unknown_of_davis_is_not_passed_over(tmp_path):
    for tag in '<Transformations FrameRotation="90"/>', '<CoordinateSystemOrientation Value="L"/>':
        with pytest.raises(gpumatch.GpumatchError, match="unknown"):
            gpumatch.read_cameras(write_davis(tmp_path, PINHOLE + tag))
    with pytest.warns(gpumatch.GpumatchWarning, match="AoiOrigin"):
        gpumatch.read_cameras(write_davis(tmp_path, PINHOLE + '<Transformations AoiOriginX="8"/>'))
    (tmp_path / "Correction field").mkdir()
    with pytest.warns(gpumatch.GpumatchWarning, match="correction field"):
        gpumatch.read_cameras(write_davis(tmp_path))


def polynomial(heights):
    """A = 2 z + 3 s t, and B = 5 s^2 t."""
    terms = ["o", "s", "s2", "s3", "t", "t2", "t3", "st", "s2t", "st2"]
    body = """<PixelPerMmFactor Value="10"/><LinearScaleX OffsetMm="-50" FactorMmPerPixel="0.1"/>
        <LinearScaleY OffsetMm="40" FactorMmPerPixel="-0.1"/>"""
    for z in heights:
        given = {"o": 2 * z, "st": 3}
        a = " ".join(f'a_{term}="{given.get(term, 0)}"' for term in terms)
        b = " ".join(f'b_{term}="{5 * (term == "s2t")}"' for term in terms)
        body += f"""<PolynomialMapping><ZPosition Value="{10 * z}"/><Origin s_o="500" t_o="400"/>
            <NormalisationFactor nx="1000" ny="800"/><Polynomial3rdOrder><CoefficientsA {a}/>
            <CoefficientsB {b}/></Polynomial3rdOrder></PolynomialMapping>"""
    return body


def test_davis_polynomial(tmp_path):
    (camera,) = gpumatch.read_cameras(
        write_davis(tmp_path, polynomial([-5, 5]), "Polynomial3rdOrder")
    )
    # There p is 750 and q is 600, so s and t are both a half.
    point = np.array([[25, -20, 5.0]])
    pixel = [[750 - 10 - 3 / 4, 600 - 5 / 8]]
    np.testing.assert_allclose(camera.project(point), pixel, atol=1e-9)
    origins, directions = camera.rays(pixel)
    assert np.linalg.norm(np.cross(point - origins, directions)) < 1e-6
    with pytest.raises(gpumatch.GpumatchError, match="plane"):
        gpumatch.read_cameras(write_davis(tmp_path, polynomial([0]), "Polynomial3rdOrder"))


def write_json(path, **more):
    values = {"K": K, "rvec": ROTATION.as_rotvec(), "tvec": SHIFT} | more
    path.write_text(json.dumps(values, default=np.ndarray.tolist))
    return path


@pytest.mark.parametrize(
    "name", ["D", "distCoef", "distortion_coeffs", "distortions", "distCoeffs"]
)
def test_distortion_under_its_usual_names(tmp_path, name):
    assert_is_the_camera(write_json(tmp_path / "a.json", **{name: DISTORTION}))


def test_an_unused_key_that_looks_like_distortion_is_told(tmp_path):
    with pytest.warns(gpumatch.GpumatchWarning, match="my_radial_distortion"):
        gpumatch.read_cameras(write_json(tmp_path / "a.json", my_radial_distortion=[0.1, 0.2]))


@pytest.mark.parametrize("suffix", [".yml", ".xml", ".json"])
@pytest.mark.parametrize("base64", [False, True])
def test_what_opencv_writes_and_appends(tmp_path, suffix, base64):
    cv2 = pytest.importorskip("cv2")
    path = tmp_path / f"a{suffix}"
    encoding = cv2.FILE_STORAGE_BASE64 if base64 else 0

    def store(mode, **values):
        file = cv2.FileStorage(str(path), mode | encoding)
        for name, value in values.items():
            file.write(name, value)
        file.writeComment("flags: +fix_aspect_ratio")
        file.release()

    store(cv2.FILE_STORAGE_WRITE, camera_matrix=K, distortion_coefficients=DISTORTION[None])
    store(cv2.FILE_STORAGE_APPEND, R=ROTATION.as_matrix(), T=SHIFT[:, None])
    assert_is_the_camera(path)
    store(cv2.FILE_STORAGE_APPEND, distortion_model="fisheye")
    with pytest.raises(gpumatch.GpumatchError, match="fisheye"):
        gpumatch.read_cameras(path)
