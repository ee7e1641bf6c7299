"""The search with ordered runs finds every candidate once, wherever the rays come from."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import gpumatch
from gpumatch import synthetic
from gpumatch.devices.device import Device
from gpumatch.matching.pipeline import coarse_voxel, sheets

from .. import brute_force as brute
from ..helpers import altered, assert_identical
from .rigs import DIRECTIONS, OPPOSED, scene_with

SPREAD_OUT = [[1, 0, 0], [0, 1, 0], [0, 0, 1], [-1, -1, 1], [1, -1, 1]]

pytestmark = pytest.mark.filterwarnings("ignore::gpumatch.GpumatchWarning")


@pytest.fixture
def outcomes(monkeypatch):
    """Sheets are tried on any rays, however they stray. This lists whether they served."""
    monkeypatch.setattr(Device, "fewest_coarse_rays", 1)
    monkeypatch.setattr(Device, "fewest_visits_for_coarse", 0)
    monkeypatch.setattr(coarse_voxel, "COARSE", replace(coarse_voxel.COARSE, stray=np.inf))
    monkeypatch.setattr(sheets, "SHEETS", replace(sheets.SHEETS, outlier=np.inf))
    served = []
    run = coarse_voxel.CoarseSearch.run
    monkeypatch.setattr(
        coarse_voxel.CoarseSearch, "run", lambda *given: served.append(run(*given)) or served[-1]
    )
    return served


def candidates(rays, volume, tolerance, **options):
    seen = []
    gpumatch.match(
        rays,
        volume,
        tolerance,
        select=lambda offered: seen.append(offered) or offered.errors,
        **options,
    )
    return seen[0]


@cache
def case(kind, seed):
    scene = scene_with(
        kind, 60, 0.15, ["tetrahedral", "one_sided", OPPOSED][seed], missed=0.1, seed=seed
    )
    needed = [2, 3, 3][seed]
    return (
        scene,
        needed,
        brute.tolerance_candidates(scene.rays, brute.in_box(scene.volume), scene.tolerance, needed),
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", DIRECTIONS)
def test_equals_brute_force(backend, outcomes, kind, seed):
    scene, needed, expected = case(kind, seed)
    found = candidates(
        scene.rays, scene.volume, scene.tolerance, min_cameras=needed, backend=backend
    )
    brute.assert_same(found, expected, in_order=False)
    has_centres = kind in ("pinhole", "glass", "corrected", "parallel", "either sign")
    if backend != "numpy" and has_centres:
        assert any(outcomes)


@pytest.mark.parametrize("seed", range(12))
def test_equals_fine_voxels_at_any_scale_and_tolerance(outcomes, seed):
    random = np.random.default_rng(seed)
    kind = ["pinhole", "glass", "corrected", "parallel"][seed % 4]
    scene = scene_with(
        kind,
        1500,
        10 ** random.uniform(-3.5, -0.6),
        random.normal(SPREAD_OUT, 0.15)[: 3 + seed % 3],
        seed=seed,
    )
    scale = 10 ** random.uniform(-4, 4)
    shift = scale * random.uniform(-100, 100, 3)
    rays = altered(scene.rays, origins=scale * scene.rays.origins + shift)
    volume = scale * scene.volume * random.uniform(0.3, 1.5, (3, 2)) + shift[:, None]
    tolerance = {
        label: scale * scene.tolerance * random.choice([1, 1.7]) for label in rays.rig.tolist()
    }
    options = {
        "min_cameras": len(rays.rig) - 1,
        "backend": "cpu",
        "memory_limit": [None, 2**22][seed % 2],
    }
    found = candidates(rays, volume, tolerance, **options)
    assert any(outcomes)
    assert_identical(found, candidates(rays, volume, tolerance, divisions=9, **options))


@pytest.mark.parametrize(
    ("module", "name", "change", "served"),
    [
        (sheets, "SHEETS", {"span_margin": 0.1, "depth_cell": 0, "cells_per_partner": 999}, False),
        (sheets, "SHEETS", {"outlier": 0}, False),
        (coarse_voxel, "COARSE", {"room": 0.01}, True),
        (coarse_voxel, "COARSE", {"room": 0.01, "most_room": 0.02}, False),
    ],
    ids=["spans too long", "windows too wide", "room that grows", "room that may not"],
)
def test_a_search_that_outgrows_its_layout_loses_nothing(
    outcomes, monkeypatch, module, name, change, served
):
    monkeypatch.setattr(module, name, replace(getattr(module, name), **change))
    scene = scene_with("pinhole", 2000, 0.3)
    found, fine = (
        gpumatch.match(
            scene.rays, scene.volume, scene.tolerance, min_cameras=4, backend="cpu", divisions=own
        )
        for own in (None, 3)
    )
    assert set(outcomes) == {served}
    assert_identical(found, fine)
    assert found.stats.candidates == fine.stats.candidates


@pytest.mark.parametrize(
    ("kind", "is_coarse"), [("pinhole", True), ("glass", True), ("no centre", False)]
)
def test_by_default_sheets_serve_where_they_pay(kind, is_coarse):
    scene = scene_with(kind, 12_000)
    found, fine = (
        gpumatch.match(
            scene.rays, scene.volume, scene.tolerance, min_cameras=4, backend="cpu", divisions=own
        )
        for own in (None, 30)
    )
    assert_identical(found, fine)
    assert (found.stats.visits < fine.stats.visits / 5) == is_coarse


@pytest.mark.parametrize(("depth", "is_coarse"), [(0.01, False), (0.3, True)])
def test_a_thin_volume_is_left_to_fine_voxels(depth, is_coarse):
    sides = np.array([1, 1, depth])
    scene = synthetic.scene(np.random.default_rng(0).uniform(-0.5, 0.5, (6000, 3)) * sides, 0.09)
    volume = np.outer(sides, [-0.55, 0.55])
    found = gpumatch.match(scene.rays, volume, scene.tolerance, min_cameras=4, backend="cpu")
    assert len(found) > 5800
    assert (found.stats.voxels == found.stats.slabs) == is_coarse
