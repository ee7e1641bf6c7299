"""Bodies that hide particles, and views that overlap in part."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import tifffile

import gpumatch
from gpumatch import synthetic
from gpumatch.reconstruction.ipr import iterations
from gpumatch.reconstruction.ipr.iterations import THOROUGH
from gpumatch.reconstruction.job import on_device
from gpumatch.reconstruction.optics.horizons import CLEAR, Horizons, Sightings, fit_horizons
from gpumatch.synthetic.flows import RADII
from gpumatch.synthetic.ideal import rig_directions
from gpumatch.synthetic.imaged import is_in_sight
from gpumatch.synthetic.moving import true_rows_of
from gpumatch.vectors import unit

from .test_real_lenses import job_for
from .test_reconstruct import SCENE

TURNS = np.arange(8) * np.pi / 4
RIGS = {
    "ring": np.column_stack([np.cos(TURNS), np.sin(TURNS), 0.3 * (-1) ** np.arange(8)]),
    "tetrahedral": "tetrahedral",
}


@cache
def around(flow, rig, particles=1200, frames=7, zoom=0.4):
    """A scene, and the cameras that see each of its true points."""
    scene = synthetic.moving_scene(particles, frames, RIGS[rig], flow=flow, zoom=zoom, step=2)
    directions = unit(rig_directions(RIGS[rig]))
    return scene, sum(is_in_sight(scene.truth.points, each, RADII[flow][0]) for each in directions)


def found_and_ghosts(scene, tracks):
    rows = true_rows_of(scene, tracks)
    return np.isin(np.arange(len(scene.truth)), rows), np.mean(rows < 0)


@pytest.mark.parametrize(
    ("flow", "rig"), [("couette", "ring"), ("couette", "tetrahedral"), ("body", "tetrahedral")]
)
def test_what_three_cameras_see_is_tracked(flow, rig):
    scene, seen_by = around(flow, rig)
    assert np.mean(seen_by < len(scene.cameras)) > 0.2
    tracks = gpumatch.track(scene.frames, scene.cameras, scene.volume)
    is_found, ghosts = found_and_ghosts(scene, tracks)
    lasts = np.bincount(scene.truth.ids[seen_by >= 3], minlength=len(scene.truth)) >= 4
    assert is_found[(seen_by >= 3) & lasts[scene.truth.ids]].mean() > 0.98
    assert ghosts < 0.003


def test_a_track_goes_on_where_two_cameras_see_it():
    scene = synthetic.moving_scene(150, 12, zoom=0.3, step=0.5, drift=(0, -2.5, 2.5))
    side = len(scene.frames[0][0])
    seen = [camera.project(scene.truth.points)[:, 0] for camera in scene.cameras]
    mask = np.tile(np.arange(side) < side / 2, (side, 1))
    seen_by = 2 + (seen[0] < side / 2).astype(int) + (seen[1] >= side / 2)
    tracks = gpumatch.track(
        scene.frames, scene.cameras, scene.volume, mask=[mask, ~mask, None, None]
    )
    is_found, ghosts = found_and_ghosts(scene, replace(tracks, points=tracks.raw_points))
    ids = scene.truth.ids
    has_begun = np.bincount(ids, seen_by >= 3)[ids] >= 5
    assert np.count_nonzero(has_begun & (seen_by == 2)) > 30
    assert is_found[has_begun & (seen_by == 2)].mean() > 0.9
    assert ghosts < 0.003


def test_eight_views_of_which_four_overlap():
    scene = synthetic.imaged_scene(800, RIGS["ring"], zoom=0.4)
    side = len(scene.images[0])
    upper = np.tile(np.arange(side)[:, None] < side / 2, side)
    matches = gpumatch.reconstruct(scene.images, scene.cameras, scene.volume, mask=[upper] * 8)
    seen_by = sum(camera.project(scene.points)[:, 1] < side / 2 - 2 for camera in scene.cameras)
    assert np.mean((seen_by >= 3) & (seen_by <= 4)) > 0.05
    assert synthetic.score_positions(scene, matches.points).ghosts < 0.02
    seen = replace(scene, points=scene.points[seen_by >= 3])
    assert synthetic.score_positions(seen, matches.points).found > 0.98


def test_the_back_ends_agree_behind_a_body(backend):
    scene, _ = around("couette", "tetrahedral", particles=40, frames=1, zoom=0.1)
    side = -(-len(scene.frames[0][0]) // 16)
    axes = -unit(rig_directions("tetrahedral")).astype(np.float32)
    depths = np.random.default_rng(0).uniform(-0.5, 0.1, (4, side, side)).astype(np.float32)
    results = []
    for name, horizons in (
        (backend, Horizons(axes, list(depths))),
        ("numpy", Horizons(axes, list(depths))),
        ("numpy", None),
    ):
        job, engine = job_for(scene, backend=name)
        with on_device(engine):
            ipr = replace(job, horizons=horizons).begin(
                engine, job.preprocess(scene.frames[0], 1), None
            )
            ipr.run(THOROUGH._replace(most_strict=1))
            results.append([each.tobytes() for each in ipr.residuals.particles()])
    assert results[0] == results[1] != results[2]


def sightings(is_dark_at, count=4000):
    """Of one camera, that looks along z."""
    random = np.random.default_rng(0)
    positions = random.uniform(-0.5, 0.5, (count, 3))
    pixels = 400 * (positions[:, None, :2] + 0.5)
    is_dark = is_dark_at(*positions.T, random.random(count))[:, None]
    return Sightings(positions, pixels, np.ones((count, 1), bool), is_dark)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_plate_s_shadow_is_learnt_whichever_way_the_line_of_sight_is_given(sign):
    seen = sightings(lambda x, y, z, chance: (abs(x) < 0.15) & (z > 0.1))
    horizons = fit_horizons(seen, np.array([[0, 0, sign]]), [(400, 400)])
    may_hide = Horizons.from_json(horizons.to_json()).may_hide(seen.positions, seen.pixels)
    x, _, z = seen.positions.T
    assert may_hide[seen.is_dark].mean() > 0.995
    assert not may_hide[(abs(x) > 0.25) | (z < -0.1)].any()


def test_views_that_are_dark_by_chance_make_no_shadow():
    seen = sightings(lambda x, y, z, chance: chance < 0.2)
    assert (fit_horizons(seen, np.array([[0, 0, 1]]), [(400, 400)]).depths[0] == CLEAR).all()


def test_shifts_that_make_the_peaks_meet_worse_are_refused(monkeypatch):
    monkeypatch.setattr(iterations, "find_shifts", lambda *_: np.eye(4, 2) * 3)
    matches = gpumatch.reconstruct(SCENE.images, SCENE.cameras, SCENE.volume)
    assert synthetic.score_positions(SCENE, matches.points).found > 0.98


def test_a_run_tells_what_the_cameras_see(tmp_path):
    scene, _ = around("couette", "tetrahedral")
    stacks = [tmp_path / f"cam{label}.tif" for label in range(4)]
    for stack, images in zip(stacks, zip(*scene.frames[:2])):
        tifffile.imwrite(stack, np.array(images), photometric="minisblack")
    given = stacks, scene.cameras, scene.volume
    line = gpumatch.reconstruct_recording(
        *given, output=tmp_path / "out.h5", preview=tmp_path / "preview.png"
    )["cameras that surely see the particles"]
    shares = {int(part.split()[-1]): int(part.split("%")[0]) for part in line.split(",")}
    assert shares[4] < 30 < shares[3]


def test_a_cylinder_s_shadow_is_exact():
    scene, _ = around("couette", "tetrahedral")
    inner, outer = RADII["couette"]
    gap = gpumatch.Cylinder([0, 0, -0.51], [0, 0, 0.51], outer + 0.01, inner_radius=inner)
    job, engine = job_for(replace(scene, volume=gap))
    rig = job.begin(engine, job.preprocess(scene.frames[0], 1), None).rig
    points = scene.truth.points[np.abs(scene.truth.points[:, 2]) < 0.1]
    may_hide = rig.projection.horizons.may_hide(points / rig.unit, rig.pixels(points / rig.unit))
    directions = unit(rig_directions("tetrahedral"))
    is_hidden = np.column_stack([~is_in_sight(points, each, inner) for each in directions])
    assert may_hide[is_hidden].mean() > 0.97
    assert may_hide[~is_hidden].mean() < 0.15


def test_a_camera_s_shift_is_found_where_no_place_is_seen_by_all():
    scene, _ = around("couette", "ring")
    job, engine = job_for(scene)
    job = job.learnt_from(engine, [job.preprocess(scene.frames[0], 1)])
    moved = list(scene.frames[1])
    moved[5] = np.roll(moved[5], (1, -2), axis=(0, 1))
    expected = np.zeros((8, 2))
    assert job.reconstruct(engine, scene.frames[1]).rig.shifts == pytest.approx(expected)
    expected[5] = -2, 1
    assert job.reconstruct(engine, moved).rig.shifts == pytest.approx(expected, abs=0.1)


def test_two_cameras_ghosts_in_tracks_are_named():
    scene = synthetic.moving_scene(900, 6, rig_directions("one_sided")[:2], zoom=0.3, step=1)
    with pytest.warns(gpumatch.GpumatchWarning, match="ghosts form tracks too.* With two cameras"):
        gpumatch.track(scene.frames, scene.cameras, scene.volume)
