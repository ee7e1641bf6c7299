"""Every camera model against its own program's rays, and against formulas written out here."""

import csv
import pickle
import shutil

import numpy as np
import pytest

import gpumatch
from gpumatch import Camera

K = np.array([[900, 0, 640], [0, 910, 512], [0, 0, 1.0]])
LABS = """myptv_fibers myptv_legacy myptv_tsai myptv_zolof opencv_rig opencv_sample
openlpt_models openlpt_pinhole openptv_affine openptv_all_terms openptv_cavity proptv
pyptv_splitter"""


@pytest.mark.parametrize("name", LABS.split())
def test_rays_are_those_of_the_program_and_project_inverts_them(outside_data, tmp_path, name):
    folder = outside_data / "labs" / name
    if name == "myptv_legacy":
        with pytest.raises(gpumatch.GpumatchError, match="lacks the image's size"):
            gpumatch.read_cameras(folder)
        for path in folder.iterdir():
            shutil.copyfile(path, tmp_path / path.name)
        ((folder := tmp_path) / "params_file.yml").write_text(
            "- matching:\n    cam_resolution: 1280, 1024\n"
        )
    rows = list(csv.reader((folder / "expected_rays.csv").read_text().splitlines()))[1:]
    cameras = pickle.loads(
        pickle.dumps(gpumatch.read_cameras(folder, [[0, 1]] * 3 if name == "proptv" else None))
    )
    labels = list(dict.fromkeys(row[0] for row in rows))
    for label, camera in zip(labels, cameras[: len(labels)], strict=True):
        pixels, on_line, along = np.hsplit(
            np.array([row[1:] for row in rows if row[0] == label], float), [2, 5]
        )
        pixels = pixels[:, ::-1] if "myptv" in name else pixels
        origins, directions = camera.rays(pixels)
        assert np.linalg.norm(np.cross(origins - on_line, along), axis=1).max() < 1e-6
        assert np.abs(np.cross(directions, along)).max() < 1e-8
        # Of the world's origin, which is in or by the scene.
        ahead = -(origins * directions).sum(axis=1)
        assert ahead.min() > 0
        curved = name == "proptv" or "poly" in label
        assert (
            np.abs(
                camera.project(on_line if curved else origins + ahead[:, None] * directions)
                - pixels
            ).max()
            < 1e-4
        )


def test_opencvs_three_formats_agree(outside_data):
    rays = [
        gpumatch.read_cameras([outside_data / f"labs/opencv_rig/cam2.{end}"])[0].rays([[5, 7]])
        for end in ("yml", "xml", "npz")
    ]
    np.testing.assert_allclose(rays[1:], [rays[0]] * 2, atol=1e-12)


def test_every_distortion_term_of_opencv():
    k1, k2, p1, p2, k3, k4, k5, k6, s1, s2, s3, s4 = terms = (
        np.array([-20, 5, 1, -2, 3, 4, -1, 2, 1, -1, 2, 1]) / 100
    )
    points = np.random.default_rng(0).uniform(-1, 1, (500, 3))
    x, y, z = (points @ [[0, 1, 0], [-1, 0, 0], [0, 0, 1]] + [0.1, 0, 4]).T
    x = x / z
    y = y / z
    r2 = x * x + y * y
    q = (1 + k1 * r2 + k2 * r2**2 + k3 * r2**3) / (1 + k4 * r2 + k5 * r2**2 + k6 * r2**3)
    u = 900 * (x * q + 2 * p1 * x * y + p2 * (r2 + 2 * x * x) + s1 * r2 + s2 * r2**2) + 640
    v = 910 * (y * q + 2 * p2 * x * y + p1 * (r2 + 2 * y * y) + s3 * r2 + s4 * r2**2) + 512
    camera = Camera.pinhole(K, [0, 0, np.pi / 2], [0.1, 0, 4], terms)
    np.testing.assert_allclose(camera.project(points), np.column_stack([u, v]), atol=1e-9)
    origins, directions = camera.rays(np.column_stack([u, v]))
    assert np.abs(np.cross(points - origins, directions)).max() < 1e-10


def test_what_has_no_solution_is_reported():
    # Folds back at a slope of 1.05.
    camera = Camera.pinhole(K, np.eye(3), [0, 0, 0], [-0.3, 0, 0, 0])
    assert camera.project(np.empty((0, 3))).shape == (0, 2)
    for point in [0, 0, -1], [0, 0, 0], [1.5, 0, 1], [3, 0, 1]:
        with pytest.raises(ValueError, match="row 1: the camera cannot see the point"):
            camera.project([[0, 0, 1], point])
    with pytest.raises(
        ValueError, match=r"pixels\[1\], row 0: the camera has no ray through the pixel"
    ):
        gpumatch.Rays.from_pixels([camera] * 2, [[[600, 500]], [[1400, 512]]])
    for distortion, message in ([0] * 13 + [0.1], "tilted sensor"), ([0] * 6, "4, 5, 8, 12 or 14"):
        with pytest.raises(ValueError, match=message):
            Camera.pinhole(K, np.eye(3), [0, 0, 0], distortion)


def test_4d_ptv_from_files_made_here(tmp_path):
    import h5py
    from scipy.io import savemat

    scene = gpumatch.synthetic.imaged_scene(
        np.random.default_rng(0).uniform(-0.3, 0.3, (40, 3)), "one_sided"
    )
    calib = np.empty((5, 4), [("posPlane", "O"), ("pimg", "O"), ("pos3D", "O")])
    for c, camera in enumerate(scene.cameras):
        for plane, z in enumerate(np.linspace(-0.5, 0.5, 5)):
            dots = np.array(np.meshgrid(*[np.linspace(-0.6, 0.6, 7)] * 2, [z])).reshape(3, -1).T
            calib[plane, c] = (z, camera.project(dots) + 1, dots)
        with h5py.File(tmp_path / f"centers_cam{c + 1}.mat", "w") as file:
            # The first is outside every hull.
            pixels = np.vstack([[1, 1], camera.project(scene.points) + 1])
            for name, values in zip("XY", pixels.T):
                stored = [
                    file.create_dataset(f"#refs#/{name}{frame}", data=values[None]).ref
                    for frame in range(2)
                ]
                file.create_dataset(f"CC/{name}", data=np.array(stored, h5py.ref_dtype)[:, None])
    savemat(tmp_path / "calib.mat", {"calib": calib})
    frames = list(gpumatch.read_rays(tmp_path))
    matches = gpumatch.match(frames[1], scene.volume, 1e-6)
    assert [each.frame for each in frames] == [1, 2]
    assert len(matches) == 40
    np.testing.assert_allclose(matches.points, scene.points[matches.ids[:, 0] - 1], atol=1e-9)
    camera = gpumatch.read_cameras(tmp_path / "calib.mat")[0]
    true = scene.cameras[0]
    np.testing.assert_allclose(
        camera.project(scene.points), true.project(scene.points) + 1, atol=1e-6
    )
    np.testing.assert_allclose(camera.rays([[600, 700]])[1], true.rays([[599, 699]])[1], atol=1e-9)
