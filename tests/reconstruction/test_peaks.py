"""The kernels' peaks, and the table of their rays, against the formulas that they stand for."""

import numpy as np
import pytest

import gpumatch
from gpumatch import Camera, synthetic
from gpumatch.cameras.camera import model_of
from gpumatch.cameras.model import CameraModel
from gpumatch.reconstruction.backends.numpy_peaks import fit_peaks, trace_peaks
from gpumatch.reconstruction.ipr.otf_fit import SpotSample, fit_otf
from gpumatch.reconstruction.optics.otf import Otf
from gpumatch.reconstruction.optics.ray_table import RayTable, node_places


@pytest.mark.parametrize("width", [0.55, 1, 4])
def test_the_fit_gives_back_a_gaussian(width):
    centres = np.random.default_rng(0).uniform(-0.5, 0.5, (200, 2))
    cross = np.array([[0, 0], [-1, 0], [1, 0], [0, -1], [0, 1]])
    squares = np.square(cross - centres[:, None]).sum(axis=2)
    crosses = np.rint(5e6 * np.exp(-squares / 2 / width**2))
    places, heights = fit_peaks(np.hstack([np.full((200, 2), 7), crosses]).astype(np.int32))
    assert places == pytest.approx(7 + centres, abs=1e-4)
    assert heights == pytest.approx(5e6, rel=1e-4)


@pytest.mark.parametrize("shape", [(1024, 1280), (2160, 4096), (40, 300)])
def test_the_table_follows_a_strong_lens(shape):
    height, width = shape
    K = [[width, 0, width / 2], [0, width, height / 2], [0, 0, 1]]
    camera = Camera.pinhole(K, [0.2, -0.3, 0.1], [0, 0, 5], [-0.25, 0.05, 0.002, -0.001, 0])
    table = RayTable.of([np.hstack(camera.rays(node_places(shape)))], [shape])
    shift = np.array([[2.5, -3]])
    places = np.random.default_rng(0).uniform(0, [width - 1, height - 1], (2000, 2))
    origins, directions = trace_peaks(places, np.zeros(2000, int), table.shifted(shift))
    errors = camera.project(origins + 5 * directions) - (places - shift)
    assert np.abs(errors).max() < 0.01
    assert table.has_rays.all()


class WithinDisc(CameraModel):
    """Another camera, calibrated only within a circle, whose rays begin at unequal depths."""

    def __init__(self, camera, centre, radius):
        self.model = model_of(camera)
        self.centre = centre
        self.radius = radius

    def covers(self, u, v):
        return np.hypot(u - self.centre, v - self.centre) < self.radius

    def lines(self, u, v):
        origins, directions = self.model.lines(u, v)
        return origins + directions * (u // 20 % 2), np.where(self.covers(u, v), directions, np.nan)

    def pixels(self, points):
        pixels = self.model.pixels(points)
        return np.where(self.covers(*pixels), pixels, np.nan)


def test_particles_are_found_up_to_the_edge_of_a_calibration():
    scene = synthetic.imaged_scene(500, zoom=0.3)
    models = [WithinDisc(camera, 192, 110) for camera in scene.cameras]
    is_seen = np.all(
        [model.covers(*model.model.pixels(scene.points.T)) for model in models], axis=0
    )
    found = gpumatch.reconstruct(scene.images, list(map(Camera, models)), scene.volume)
    gaps = np.linalg.norm(scene.points[is_seen, None] - found.points, axis=2).min(axis=1)
    assert 100 < is_seen.sum() < 400
    assert gaps.max() < 0.5 * scene.pixel
    assert synthetic.score_positions(scene, found.points).ghosts < 0.02


def test_the_otf_fit_gives_back_polynomials_whatever_the_weights():
    random = np.random.default_rng(0)
    x, y, z = positions = random.uniform(-0.5, 0.5, (3, 2000))
    one = [0.5 + z * z, 0.1 * x * y, 0.6 + 0.2 * x, 1 + 0.3 * y]
    asked = np.array([one, np.multiply(one, 1.5)])
    sample = SpotSample(positions, asked, random.uniform(0.1, 1, (2, 2, 2000)))
    otf = fit_otf(sample, Otf.uniform([(0.7, 0.7)] * 2), [False, False])
    assert otf.degree == 2
    assert otf.at(positions.T) == pytest.approx(asked.swapaxes(1, 2), abs=0.015)
