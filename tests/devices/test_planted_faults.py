"""A fault planted in any kernel must show, in the PTX executor or against the NumPy references."""

import re
import sys
from contextlib import suppress
from functools import cache, partial
from unittest import mock

import numpy as np
import pytest

from gpumatch import Rays, SharedVoxel, reconstruct, synthetic
from gpumatch.devices import kernel_source
from gpumatch.devices.arguments import signatures
from gpumatch.devices.cuda import CudaDevice
from gpumatch.errors import GpumatchError
from gpumatch.matching import backends
from gpumatch.matching.frame import UnorderedFrame
from gpumatch.matching.pipeline import Pipeline
from gpumatch.matching.reference import Reference
from gpumatch.matching.rules import Tolerance
from gpumatch.matching.search import Search, Tally
from gpumatch.matching.settings import Settings
from gpumatch.reconstruction.backends import card_check
from gpumatch.tracking import checked_device
from gpumatch.tracking.backends import launcher

from ..emulator import standin
from ..emulator.standin import Fault, Machine, kernels_of
from ..reconstruction.test_streaks import fitted_streaks
from ..tracking.test_neighbours import linked

pytestmark = pytest.mark.filterwarnings("ignore::gpumatch.GpumatchWarning")

# Each replaces the first such text after the kernel's name.
MATCHER_FAULTS = {
    "sum_chunks": ("total += sums[worker]", "total += sums[worker] / 2"),
    "rank_in_runs": (">> shift) + 1)", ">> shift) + 1) / 2"),
    "place_in_runs": ("= keys[i]", "= keys[i] | 1"),
    "follow_digits": ("items[(u32)digits[i]]", "items[i]"),
    "find_starts": ("starts[key] = i;", "starts[key] = i - (i > 0);"),
    "take_rows": ("= row[c]", "= row[0]"),
    "code_rays": ("<< 1 |", "<< 2 |"),
    "settle_rays": ("count, index_bits, settled", "count - 1, index_bits, settled"),
    "digits_of_rays": ("digit, digits)", "digit & ~1, digits)"),
    "measure_cameras": ("d[k / 3] * d[k % 3]", "d[k / 3]"),
    "order_cameras": ("squared_cosine < least", "squared_cosine > -least"),
    "place_rays": ("(int)row;", "(int)at;"),
    "list_rays": ("y * w - z * v", "y * w + z * v"),
    "cull_rays": ("& first_lanes(count - i)", "& first_lanes(count - i - 1)"),
    "traverse_rays": ("+ root(mul_add(ru, ru, rv * rv))", "- root(mul_add(ru, ru, rv * rv))"),
    "cross_voxels": ("y.advance(time);", "y.advance(time + 0.02);"),
    "mark_fresh": ("splat(0), splat(1)", "splat(1), splat(0)"),
    "drop_repeats": ("load(ranks + i) - load(fresh + i)", "load(ranks + i)"),
    "find_runs": ("(int)i + 1", "(int)i"),
    "keep_voxels": ("(int)needed - 1", "(int)needed"),
    "measure_runs": ("needed <= keys.cameras", "needed < keys.cameras"),
    "multiply_runs": ("product *= rays ? rays : 1", "product *= rays"),
    "pack_rows": ("reaches[camera] * reaches[camera]", "0.1f * reaches[camera] * reaches[camera]"),
    "gather_runs": ("columns + i", "columns + i / 2"),
    "link_pairs": ("(int)size - 1", "(int)size"),
    "link_tuples": ("shorter, 0, count, (int)", "shorter, 0, count / 2, (int)"),
    "name_tuples": ("row[camera] = -1", "row[camera] = 0"),
    "narrow_pairs": (
        "bound_pair(a, b, cosine, allowance",
        "bound_pair(a, b, cosine, 0.2f * allowance",
    ),
    "narrow_tuples": ("(ball.radius + box.reach) * (", "(ball.radius + 0.3f * box.reach) * ("),
    "sample_lines": ("camera * keys.stride +", ""),
    "cover_cells": ("chord.cover(sheet, reach)", "chord.cover(sheet, 0)"),
    "visit_cells": ("(first_run + first)", "(first_run + first / 2)"),
    "index_cells": ("(int)visits[i]", "(int)visits[i / 2]"),
    "gather_lines": ("load(places + first + i,", "load(places + first + i / 2,"),
    "meet_along_rays": ("one * one + other * other", "one * one / 4"),
    "narrow_at_depths": ("(ball.radius + box.reach) * (", "(ball.radius + 0.3f * box.reach) * ("),
    "expand_voxels": ("digits /= rays;", ""),
    "deal_rows": ("hash_of(rows + i * width, width) >> 12", "(i * 0x9e3779b97f4a7c15ull) >> 12"),
    "drop_equal_rows": ("if (!difference) break;", "if (difference) break;"),
    "fit_tuples": ("sum / members", "sum * (1 / members)"),
    "code_candidates": ("<< 1 >>", "<< 13 >>"),
    "settle_candidates": ("count, index_bits, settled", "count, index_bits - 1, settled"),
    "digits_of_candidates": ("digit, digits)", "digit & ~1, digits)"),
    "take_fits": ("k < 4", "k < 3"),
    "code_edges": ("rows[edge] + 1", "rows[edge] + 2"),
    "count_votes": ("== edge", "<= edge"),
    "sum_messages": ("others += smaller(largest, message)", "others += message"),
    "update_messages": ("sqrt(messages[edge] *", "sqrt(1 *"),
}
IMAGE_FAULTS = {
    "load_image": (".at(strip_columns())", ".at(0.0f)"),
    "list_peaks": ("to[2] = left", "to[2] = right"),
    "fit_peaks": ("rise -= fall / 4", "rise -= fall / 2"),
    "trace_peaks": ("* scale[2]", "* scale[2] * 1.001"),
    "start_particles": ("birth.share * lowest", "lowest"),
    "choose_sample": ("? i * step", "? i * step / 2"),
    "draw_spots": ("before, before.peak", "before, now.peak"),
    "place_particles": ("scale * p.brightness", "p.brightness / 2"),
    "reshape_spots": ("sqrtf(area / view.area)", "(area / view.area)"),
    "measure_places": ("particles[batch.particle(i)], wake)", "particles[batch.particle(i)], 0)"),
    "measure_shapes": ("add_moments<6>", "add_moments<5>"),
    "shake_particles": ("share * step.y", "share * step.x"),
    "measure_streaks": ("light * slope_v", "light * slope_u"),
    "shake_streaks": ("share * step.y", "share * step.x"),
    "code_particles": ("cell_of(p.y,", "cell_of(p.x,"),
    "count_kept": ("DROPPED_CODE", "1ull << 10"),
    "find_duplicates": ("j < i)", "j <= i)"),
    "drop_particles": ("if (!chosen[i])", "if (!chosen[i] && i)"),
}
TRACKER_FAULTS = {
    "code_points": ("1, at[1])", "1, at[0])"),
    "take_points": ("* width + axis];", "* width];"),
    "find_nearest": ("= sqrt(squares[n])", "= squares[n]"),
    "fit_locally": ("step < REWEIGHTINGS", "step < 1"),
    "extrapolate_tracks": ("= next.y", "= next.x"),
    "choose_filters": ("least[i] = own[best]", "least[i] = 1e6 * own[best]"),
    "measure_links": ("square += whitened * whitened", "square += 1e3 * whitened * whitened"),
    "extend_tracks": ("history[n + 3]", "history[n]"),
    "mask_windows": ("&& is_seen[j]", "&& j != i"),
    "filter_tracks": ("- own[axis]", "- own[0]"),
    "judge_fits": ("jerk += fit[3]", "jerk += 2 * fit[3]"),
    "sum_windows": ("own[n] += weights", "own[n] += 2 * weights"),
    "finish_fits": ("noises[i] * own", "own"),
}
FAULTS = MATCHER_FAULTS | IMAGE_FAULTS | TRACKER_FAULTS
RACES = {
    "draw_spots": ("atomicAdd(first + own_column(), amounts)", "first[own_column()] += amounts"),
    "cull_rays": ("(i64)atomicAdd(length, 1ull)", "(i64)(*length)++"),
    "drop_equal_rows": (
        "return atomicCAS(place, 0, value);",
        "const int old = *place; if (!old) *place = value; return old;",
    ),
    "measure_runs": ("atomicAdd(total, amount)", "*total += amount"),
}


def results_of(backend):
    scene = synthetic.scene(150, 0.25, missed=0.1, spurious=0.1)
    # Rays and errors tie in great numbers.
    line = np.random.default_rng(0).permutation(140)[:, None] * [0, 0, 1 / 256]
    ties = Rays(
        np.tile(line, (2, 1)), np.repeat(np.eye(3)[:2], 140, axis=0), np.repeat([0, 1], 140)
    )
    for rays, volume, rule, size in [
        (scene.rays, scene.volume, Tolerance(scene.tolerance, (12, 12, 12)), 3),
        (scene.rays, scene.volume, Tolerance(scene.tolerance, None), 4),
        (scene.rays, scene.volume, SharedVoxel(scene.tolerance, 16, 6), 3),
        (ties, [[-1024, 1024]] * 3, Tolerance(0.001, None), 2),
    ]:
        settings = Settings(volume, rule)
        frame = backend.order(UnorderedFrame(rays, settings))
        yield frame.rays.tobytes(), frame.rows.tobytes(), frame.columns.tobytes()
        search = Search(frame, settings, size, np.arange(len(frame), dtype=np.int32), Tally())
        found = backend.find(search)
        if size == 4 and backend.name == "cuda":
            yield search.tally.counts["voxels"] == search.tally.counts["slabs"]  # all are coarse
        elif size == 4:
            yield True
        yield found.rows.tobytes(), found.fits.tobytes()
        yield backend.by_votes(found.rows, len(frame)).tobytes()
        odds = 1 / (found.fits[:, 3] + 0.01)
        yield backend.propagate(found.rows, odds, np.ones(found.rows.shape), len(frame), 3)[
            1
        ].tobytes()


@cache
def expected():
    return list(results_of(Reference()))


@cache
def reconstructed(backend, cupy=None):
    scene = synthetic.imaged_scene(120, zoom=0.08, lens="real")
    found = reconstruct(scene.images, scene.cameras, scene.volume, backend=backend)
    return (
        found.points.tobytes(),
        found.errors.tobytes(),
        found.brightness.tobytes(),
        found.stats.rays_per_camera,
        [each.tobytes() for each in fitted_streaks(backend, 1)[1]],
    )


@cache
def tracked(backend, cupy=None):
    """All that the kernels return, since the tracks alone forgive small faults."""
    outputs = []

    def noting(*arguments, **named):
        filled = launcher.run(*arguments, **named)
        outputs.extend(np.nan_to_num(each + 0.0).tobytes() for each in filled)
        return filled

    with pytest.MonkeyPatch.context() as patch:
        for name, module in list(sys.modules.items()):
            is_ours = name.startswith("gpumatch.tracking.") and module is not launcher
            if is_ours and getattr(module, "run", None) is launcher.run:
                patch.setattr(module, "run", noting)
        return linked(backend), outputs


def agrees(machine, kernel="sum_chunks"):
    """Whether the machine's results are right, in the work that uses a kernel."""
    if kernel not in MATCHER_FAULTS:
        results = reconstructed if kernel in IMAGE_FAULTS else tracked
        with (
            pytest.MonkeyPatch.context() as patch,
            mock.patch.object(backends, "_agrees_with_cpu"),
            mock.patch.object(card_check, "_agrees_with_cpu"),
            mock.patch.object(checked_device, "_agrees_with_cpu"),
        ):
            patch.setitem(sys.modules, "cupy", machine.cupy)
            return results("cuda", machine.cupy) == results("numpy") == results("cpu")
    backend = Pipeline("cuda", partial(CudaDevice, machine.cupy, 0), 1, 2**20)
    backend.device.fewest_coarse_rays = 1
    backend.device.fewest_visits_for_coarse = 0
    return all(got == right for got, right in zip(results_of(backend), expected()))


def planted(faults):
    code = kernel_source.source()
    for kernel, (sound, faulty) in faults.items():
        start = re.search(rf"KERNEL {kernel}\(", code).start()
        end = code.index("\n}\n", start)
        found = re.compile(re.escape(sound).replace(r"\ ", r"\s+")).search(code, start, end)
        assert found, f"{kernel} has no {sound!r}"
        code = code[: found.start()] + faulty + code[found.end() :]
    return code


@pytest.fixture
def with_fault(nvrtc, monkeypatch):
    """A machine that takes one kernel from other code. So one compilation serves all faults."""

    def install(kernel, code):
        kernels = kernels_of(kernel_source.source(), kernel_source.OPTIONS) | {
            kernel: kernels_of(code, kernel_source.OPTIONS)[kernel]
        }
        monkeypatch.setattr(standin, "kernels_of", lambda *_: kernels)
        return Machine()

    return install


@pytest.mark.slow
def test_the_sound_kernels_pass_and_each_has_a_fault(nvrtc):
    assert agrees(machine := Machine())
    assert agrees(machine, "load_image")
    assert agrees(machine, "code_points")
    assert set(machine.blocks) == set(FAULTS) == set(signatures())


@pytest.mark.slow
def test_the_ptx_of_the_newest_target_passes_too(nvrtc):
    machine = Machine(target=f"compute_{max(kernel_source.nvrtc_call('nvrtcGetSupportedArchs'))}")
    assert agrees(machine)
    assert agrees(machine, "load_image")
    assert agrees(machine, "code_points")


def test_a_card_whose_tracking_kernels_differ_is_refused(with_fault, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", with_fault("finish_fits", planted(FAULTS)).cupy)
    with pytest.raises(GpumatchError, match="its tracks differ"):
        linked("cuda")


def test_a_card_whose_image_kernels_differ_is_refused(with_fault, monkeypatch):
    machine = with_fault("shake_particles", planted(FAULTS))
    monkeypatch.setitem(sys.modules, "cupy", machine.cupy)
    scene = synthetic.imaged_scene(20, zoom=0.08)
    with pytest.raises(GpumatchError, match="failed the self-check"):
        reconstruct(scene.images, scene.cameras, scene.volume, backend="cuda")


@pytest.mark.slow
@pytest.mark.parametrize("kernel", FAULTS)
def test_a_fault_in_each_kernel_is_caught(with_fault, kernel):
    machine = with_fault(kernel, planted(FAULTS))
    with suppress(Fault):
        assert not agrees(machine, kernel)
    assert kernel in machine.blocks


@pytest.mark.parametrize("kernel", RACES)
def test_an_append_a_claim_and_sums_that_are_not_atomic_are_caught(with_fault, kernel):
    code = kernel_source.source()
    for sound, faulty in RACES.values():
        assert sound in code
        code = code.replace(sound, faulty)
    with pytest.raises(Fault, match=f"{kernel} touches .* in a race"):
        agrees(with_fault(kernel, code), kernel)


def test_a_loop_that_runs_past_its_end_is_caught(with_fault):
    code = kernel_source.source().replace("i < (count)", "i < (count) + 64")
    with pytest.raises(Fault, match="code_rays touches .* outside any live allocation"):
        agrees(with_fault("code_rays", code))
