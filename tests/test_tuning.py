"""The grid search. What it finds depends on the machine, so its logic is tested on known costs."""

import math
from types import SimpleNamespace

import pytest

from gpumatch import SharedVoxel, synthetic, tune_divisions
from gpumatch.matching.engine import Engine
from gpumatch.tuning import TUNING, minimise


@pytest.mark.parametrize("valley", [-2.9, -0.3, 0, 1.7, 5])
def test_finds_the_valley_in_few_steps(valley):
    tried = set()

    def cost(at):
        tried.add(at)
        return math.inf if at < min(valley, 3) - 1 else math.cosh(at - valley)

    assert minimise(cost, -3, 3) == pytest.approx(min(valley, 3), abs=TUNING.precision)
    assert len(tried) < 20
    assert all(-3 <= at <= 3 for at in tried)


def test_voxels_are_never_smaller_than_the_allowed_error():
    scene = synthetic.scene(40, 0.01)
    volume = [[-0.5, 0.5], [-0.5, 0.5], [-1, 1]]
    x, y, z = tune_divisions(scene.rays, volume, rule=SharedVoxel(0.09, 1), backend="cpu")
    assert x == y <= 11
    assert x < z <= 22
    with pytest.raises(ValueError, match="no voxel is large enough"):
        tune_divisions(scene.rays, volume, rule=SharedVoxel(2, 1))


def test_under_the_tolerance_rule_the_fastest_grid_is_found(monkeypatch):
    scene = synthetic.scene(500, 0.1)
    clock = SimpleNamespace(now=0.0)
    match_only = Engine.match_only

    def timed(engine, rays, settings):
        """Takes the least time with 23 divisions."""
        grid = settings.rule.divisions or (1, 1, 1)
        clock.now += math.cosh(math.log(math.prod(grid) / 23**3))
        return match_only(engine, rays, settings)

    monkeypatch.setattr(Engine, "match_only", timed)
    monkeypatch.setattr("gpumatch.tuning.time", SimpleNamespace(perf_counter=lambda: clock.now))
    grid = tune_divisions(scene.rays, scene.volume, scene.tolerance)
    assert abs(math.log(math.prod(grid)) / 3 - math.log(23)) < TUNING.precision
