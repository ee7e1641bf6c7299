"""Reconstruction against the truth of imaged scenes.

At a zoom of 0.3, 4,500 particles are as crowded as 50,000.
"""

import pickle
from functools import cache

import numpy as np
import pytest
from scipy.spatial import KDTree

import gpumatch
from gpumatch import GpumatchWarning, synthetic
from gpumatch.io.images.formats import Page, read_image
from gpumatch.reconstruction.images.options import OpticsOptions
from gpumatch.reconstruction.images.preprocessing import preprocess

from ..helpers import assert_identical, at_full_speed

imaged = cache(synthetic.imaged_scene)
SCENE = imaged(1100, zoom=0.3)


def score(scene, images=None, **options):
    found = gpumatch.reconstruct(images or scene.images, scene.cameras, scene.volume, **options)
    return synthetic.score_positions(scene, found.points)


@pytest.mark.parametrize(
    ("particles", "rig", "spot"),
    [(4500, "tetrahedral", 0.6), (1350, "one_sided", 0.9), (400, "in_line", 1.5)],
)
@at_full_speed
def test_crowded_frames_and_wide_spots(particles, rig, spot, backend):
    scene = imaged(particles, rig, spot=spot, zoom=0.3)
    result = score(scene, backend=backend)
    optics = preprocess("image", scene.images[0], OpticsOptions())
    assert result.found >= 0.99
    assert result.ghosts < 0.01
    assert result.error < 0.13
    assert optics.widths == pytest.approx((spot, spot), rel=0.04)
    assert optics.noise == pytest.approx(3, rel=0.15)


def eight_bits(camera, image):
    slope = np.linspace(0, 60, len(image))
    noise = np.random.default_rng(camera).normal(0, 5, image.shape)
    return np.rint(1.3 * image + slope + noise).clip(0, 255).astype(np.uint8)


def hidden(camera, image):
    covered = image.copy()
    covered[120:240, 120:240] = np.random.default_rng(0).normal(20, 3, (120, 120))
    return covered if camera == 1 else image


def glare(camera, image):
    bright = np.zeros(image.shape, bool)
    bright[150:200, 100:300] = camera == 2
    return np.ma.masked_array(np.where(bright, 4000, image), bright)


@pytest.mark.parametrize(
    "change",
    [
        eight_bits,
        hidden,
        glare,
        lambda c, image: (image - 25.0) * 10.0 ** (c - 4),
        lambda c, image: np.dstack([image] * 3),
    ],
    ids=["eight_bits", "hidden", "masked", "float_gains", "colour"],
)
@at_full_speed
def test_kinds_of_image(change, backend):
    result = score(
        SCENE, [change(camera, image) for camera, image in enumerate(SCENE.images)], backend=backend
    )
    assert result.found > 0.98
    assert result.ghosts < 0.015


@at_full_speed
def test_a_streaked_particle_is_reported_once_and_close_neighbours_twice(backend):
    points = imaged(300, zoom=0.3).points
    along = [points[:60] + step * SCENE.pixel * np.array([0.8, 0.6, 0]) for step in (-2, -1, 1, 2)]
    streaked = synthetic.imaged_scene(np.vstack([points, *along]), zoom=0.3)
    found = gpumatch.reconstruct(
        streaked.images, streaked.cameras, streaked.volume, backend=backend
    ).points
    assert len(found) < 308
    assert (KDTree(found).query(points)[0] < SCENE.pixel).mean() > 0.98
    pair = synthetic.imaged_scene(np.vstack([points, points[:1] + 1.7 * SCENE.pixel]), zoom=0.3)
    assert score(pair, backend=backend).found == 1
    sheet = synthetic.imaged_scene(imaged(800, zoom=0.3).points * [1, 1, 0], "one_sided", zoom=0.3)
    assert score(sheet, backend=backend).found > 0.95


@at_full_speed
def test_the_optics_can_be_overridden(backend):
    pattern = np.random.default_rng(0).uniform(0, 200, SCENE.images[0].shape)
    assert (
        score(
            SCENE,
            [image + pattern for image in SCENE.images],
            background=pattern + 20,
            backend=backend,
        ).found
        > 0.99
    )
    assert (
        score(
            SCENE, background=20, noise=3, spot=0.6, gain=[150] * 4, saturation=1e4, backend=backend
        ).found
        > 0.99
    )
    assert 0.1 < score(SCENE, threshold=150, backend=backend).found < 0.6
    left = np.indices(pattern.shape)[1] < 192
    assert (
        0.5
        < len(gpumatch.detect(SCENE.images, SCENE.cameras, mask=[left, left, None, None]))
        / len(SCENE.rays())
        < 0.8
    )


def test_threads_and_pickling_change_no_bit_and_brightness_is_the_peak():
    scene = imaged(4500, "tetrahedral", spot=0.6, zoom=0.3)
    one = gpumatch.reconstruct(scene.images, scene.cameras, scene.volume, threads=1, backend="cpu")
    three = pickle.loads(
        pickle.dumps(gpumatch.Reconstructor(scene.cameras, scene.volume, threads=3, backend="cpu"))
    )
    assert_identical(
        one, three.reconstruct(scene.images), ("points", "errors", "brightness", "ids")
    )
    ratios = one.brightness / scene.brightness[KDTree(scene.points).query(one.points)[1]]
    assert np.median(ratios) == pytest.approx(1, abs=0.04)
    assert np.quantile(np.abs(ratios - 1), 0.9) < 0.15


def test_detect_agrees_with_the_true_pixels():
    scene = imaged(60, zoom=0.3)
    rays = gpumatch.detect(scene.images, scene.cameras, frame=7)
    result = synthetic.score_positions(
        scene, gpumatch.match(rays, scene.volume, 0.5 * scene.pixel).points
    )
    assert rays.frame == 7
    assert result.found == 1
    assert result.error < 0.06
    assert np.median(rays.sizes) == pytest.approx(150, rel=0.1)


@at_full_speed
def test_a_calibration_that_is_off_is_named_and_can_be_corrected(backend):
    cameras = synthetic.miscalibrated(SCENE, 1)
    with pytest.warns(GpumatchWarning, match="--calibrate"):
        gpumatch.reconstruct(SCENE.images, cameras, SCENE.volume, backend=backend)
    correction = gpumatch.calibrate(gpumatch.detect(SCENE.images, cameras))
    points = gpumatch.reconstruct(
        SCENE.images, cameras, 1.03 * SCENE.volume, correction, backend=backend
    ).points
    result = synthetic.score_positions(SCENE, points, align=True)
    assert result.found > 0.99
    assert result.ghosts < 0.01


@pytest.mark.parametrize(
    "noise",
    [
        lambda r, n: r.normal(99, 5, n),
        lambda r, n: r.poisson(2, n),
        lambda r, n: r.normal(0, 3, n).clip(0),
        lambda r, n: np.zeros(n),
    ],
)
@at_full_speed
def test_pure_noise_gives_nothing_and_a_warning(noise, backend):
    random = np.random.default_rng(0)
    with pytest.warns(GpumatchWarning, match="almost no spots"):
        assert (
            len(
                gpumatch.reconstruct(
                    [noise(random, (384, 384)) for _ in range(4)],
                    SCENE.cameras,
                    SCENE.volume,
                    backend=backend,
                )
            )
            == 0
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"images": SCENE.images[:3]}, "one array for each of the 4 cameras"),
        (
            {"images": [image[:100] for image in SCENE.images]},
            r"images\[0\] is 384 by 100 pixels, but .* 384 by 384",
        ),
        ({"volume": [[50, 51]] * 3}, "camera 0 sees none of the volume"),
        ({"spot": 9}, "from 0.4 to 4"),
        ({"noise": [1, 2]}, "one for each of the 4"),
        ({"mask": np.ones((5, 5))}, "has the shape"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises((ValueError, TypeError, gpumatch.GpumatchError), match=message):
        gpumatch.reconstruct(
            **{"images": SCENE.images, "cameras": SCENE.cameras, "volume": SCENE.volume} | change
        )


def test_openlpts_own_images(outside_data):
    folder = outside_data / "labs/openlpt_images"
    images = [read_image(Page(path)) for path in sorted(folder.glob("img_cam*"))]
    points = gpumatch.reconstruct(images, gpumatch.read_cameras(folder), [[-20.1, 20.1]] * 3).points
    truth = np.loadtxt(folder / "pt3d_list_img.csv", delimiter=",")[:, :3]
    assert (KDTree(points).query(truth)[0] < 0.04).mean() > 0.999
    assert len(points) < 1.001 * len(truth)
