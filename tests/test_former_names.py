"""What a release has pickled still loads, and works as it did."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import gpumatch
from gpumatch import synthetic

from .helpers import assert_identical

DATA = Path(__file__).parent / "data" / "version_2"
MODELS = ["pinhole", "window", "directions", "polynomial", "planes"]


@pytest.fixture(params=["as released", "pickled again"])
def old(request):
    objects = pickle.loads((DATA / "objects.pickle").read_bytes())
    if request.param == "pickled again":
        return pickle.loads(pickle.dumps(objects))
    return objects


@pytest.mark.parametrize("model", MODELS)
def test_a_camera_of_each_model(old, model):
    camera = old["cameras"][model]
    origins, directions = camera.rays(old["pixels"])
    assert isinstance(camera, gpumatch.Camera)
    assert repr(camera) == old["reprs"][model]
    np.testing.assert_allclose((origins, directions), old["camera_rays"][model], atol=1e-9)
    at_z_zero = origins - directions * (origins[:, 2:] / directions[:, 2:])
    # A ray may be a chord.
    np.testing.assert_allclose(camera.project(at_z_zero), old["pixels"], atol=0.2)


def test_a_camera_keeps_its_size_and_its_first_pixel(old):
    camera = old["cameras"]["window"]
    image = np.zeros((480, 640))
    image[199:202, 299:302] = np.outer([3, 10, 3], [3, 10, 3])
    assert camera.size == (640, 480)
    detected = gpumatch.detect([image], [camera], threshold=10)
    np.testing.assert_allclose(detected.directions, camera.rays([[300.5, 200.5]])[1], atol=1e-6)


def test_a_correction(old):
    corrected = old["correction"].apply(old["rays"])
    np.testing.assert_allclose(corrected.origins, old["corrected"].origins, atol=1e-12)
    np.testing.assert_allclose(corrected.directions, old["corrected"].directions, atol=1e-12)


@pytest.mark.filterwarnings("ignore::gpumatch.GpumatchWarning")
@pytest.mark.parametrize("rule", ["", "shared_voxel_"])
def test_a_matcher(old, rule):
    matches = old[f"{rule}matcher"].match(old["corrected"])
    assert_identical(matches, old[f"{rule}matches"], ("rays", "points", "errors"))


def test_a_reconstructor_keeps_its_correction_and_its_mask(old):
    scene = synthetic.imaged_scene(150, zoom=0.1)
    found = old["reconstructor"].reconstruct(scene.images)
    gaps = np.linalg.norm(found.points[:, None] - old["particles"].points, axis=2)
    assert np.mean(gaps.min(axis=0) < 0.2 * scene.pixel) > 0.97
    assert 0.02 < np.mean(found.ids[:, 0] < 0) < 0.4


def test_values_and_functions(old):
    assert old["particles"].frame == 7
    assert old["particles"].stats.backend == "cpu"
    assert old["inspection"].frames == 3
    assert len(old["scene"].rays) == 20
    assert len(old["imaged_scene"].rays().rig) == 4
    for name, function in old["functions"].items():
        assert function is getattr(gpumatch, name)


def test_the_released_classes_have_no_further_public_attributes(old):
    released = json.loads((DATA / "public_attributes.json").read_text())
    examples = [
        *(old[name] for name in ("correction", "reconstructor", "matcher", "rays", "matches")),
        gpumatch.Cylinder([0, 0, 0], [0, 0, 1], 1),
        gpumatch.SharedVoxel(1, 2),
        *old["cameras"].values(),
    ]
    for example in examples:
        (name,) = released.keys() & {kind.__name__ for kind in type(example).__mro__}
        assert [each for each in dir(example) if not each.startswith("_")] == released[name]
