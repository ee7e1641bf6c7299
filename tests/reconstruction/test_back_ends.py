"""Every back end gives the same particles, whatever path a frame takes through the kernels."""

import numpy as np
import pytest

import gpumatch
from gpumatch import Cylinder, synthetic

from ..helpers import assert_identical, beside_the_cpu
from .test_real_lenses import with_shifts

SCENE = synthetic.imaged_scene(70, zoom=0.09, lens="real")
SIDE = len(SCENE.images[0])
HALF = SCENE.volume[0, 1]
FIELDS = ("points", "errors", "brightness", "ids")


@pytest.mark.parametrize(
    "change",
    [
        {"images": [(2 * image).clip(0, 255).astype(np.uint8) for image in SCENE.images]},
        {"mask": [np.indices((SIDE, SIDE))[0] > SIDE // 2, None, None, None]},
        {"cameras": with_shifts(SCENE, [[0, 0], [0, 0], [2, -1], [0, 0]])},
        {"volume": Cylinder([0, 0, -HALF], [0, 0, HALF], 1.5 * HALF, inner_radius=HALF / 50)},
        {"images": [*SCENE.images[:3], np.zeros((SIDE, SIDE))]},
    ],
    ids=["saturated", "masked", "knocked", "annulus", "a dark camera"],
)
@pytest.mark.filterwarnings("ignore::gpumatch.GpumatchWarning")
@beside_the_cpu
def test_the_same_bits_as_on_the_cpu(backend, change):
    arguments = {"images": SCENE.images, "cameras": SCENE.cameras, "volume": SCENE.volume} | change
    found = gpumatch.reconstruct(**arguments, backend=backend)
    assert synthetic.score_positions(SCENE, found.points).found > 0.8
    assert_identical(found, gpumatch.reconstruct(**arguments, backend="cpu"), FIELDS)


def test_a_card_keeps_the_peaks_and_their_rays_and_each_stage_has_its_own_time(emulate):
    machine = emulate(races=False)
    reconstructor = gpumatch.Reconstructor(SCENE.cameras, SCENE.volume, backend="cuda")
    reconstructor.reconstruct(SCENE.images)
    machine.counts.clear()
    machine.launches.clear()
    stats = reconstructor.reconstruct(SCENE.images).stats
    iterations = machine.launches["find_duplicates"]
    assert iterations > 3
    assert machine.counts["synchronisations"] <= 9 * iterations
    # The stand-in's clock gives each launch a millisecond.
    assert stats.seconds["rays"] == pytest.approx(machine.launches["trace_peaks"] / 1000)
    assert stats.seconds["shake"] > machine.launches["shake_particles"] / 1000
