"""The scenes are as described, and the score counts as described."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from gpumatch import Matches, synthetic


def test_the_headline_frame():
    scene = synthetic.scene()
    assert scene.spacing == pytest.approx(0.00272, rel=0.01)
    offsets = scene.points[scene.particle] - scene.rays.origins
    distances = np.linalg.norm(np.cross(offsets, scene.rays.directions), axis=1) / (
        0.18 * scene.spacing
    )
    assert 0.99 < distances.max() <= 1
    assert np.mean(distances**2) == pytest.approx(0.4, rel=0.01)


@pytest.mark.parametrize("rig", synthetic.RIGS)
def test_spacing_against_a_tree(rig):
    scene = synthetic.scene(500, 0, rig)
    spacings = []
    for camera in range(4):
        origins, directions = (
            each[scene.rays.cameras == camera]
            for each in (scene.rays.origins, scene.rays.directions)
        )
        image = origins - directions * 25 / (directions @ origins[0])[:, None]
        spacings.append(KDTree(image).query(image, 2)[0][:, 1].mean())
    assert scene.spacing == pytest.approx(np.mean(spacings))


def test_missed_and_spurious_rays_and_the_score():
    scene = synthetic.scene(1000, missed=0.2, spurious=0.1)
    assert (scene.particle < 0).sum() == 400
    assert 3100 < (scene.particle >= 0).sum() < 3300
    a, b = (
        np.flatnonzero(scene.particle == particle)[:2]
        for particle in np.bincount(scene.particle + 1)[1:].argsort()[-2:]
    )
    strays = np.flatnonzero(scene.particle < 0)[:2]
    rows = np.array([[*a, -1], [-1, *a], [*a, b[0]], [*strays, -1], [*b, strays[0]]])
    matches = Matches(np.zeros((5, 3)), np.zeros(5), rows, np.arange(3), rows)
    assert synthetic.score(scene, matches) == synthetic.Score(found=0.001, wrong=0.6)
