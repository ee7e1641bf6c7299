"""How the cuda back end treats a card. Everything here runs on the stand-in, not on a GPU."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest

import gpumatch
from gpumatch import GpumatchError, GpumatchWarning, Matcher, SharedVoxel, synthetic
from gpumatch.batch import workers
from gpumatch.cli import main
from gpumatch.devices import cards, cuda, kernel_source
from gpumatch.devices.arguments import ABSENT
from gpumatch.devices.cpu import CpuDevice
from gpumatch.matching import backends
from gpumatch.matching.pipeline.structs import Keys, SearchBox
from gpumatch.matching.rules import Tolerance
from gpumatch.matching.settings import Settings

from ..helpers import CUBE, altered, assert_identical, match_flags, run_python, write_table

SCENE = synthetic.scene(1500, 0.1)
RULES = [{"tolerance": SCENE.tolerance}, {"rule": SharedVoxel(SCENE.tolerance, 70, 0)}]


def on_cpu(**options):
    return gpumatch.match(SCENE.rays, SCENE.volume, min_cameras=4, backend="cpu", **options)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.slow
def test_only_candidates_come_back_and_a_second_frame_reuses_everything(emulate, rule):
    machine = emulate(memory=2**24)
    matcher = Matcher(SCENE.volume, min_cameras=4, backend="cuda", **rule)
    matcher.match(SCENE.rays)
    buffers = matcher._engine.backend._devices[0].buffers
    before = int(buffers["visits"])
    machine.counts.clear()
    stats = matcher.match(SCENE.rays).stats
    counts = machine.counts
    assert stats.slabs > 3
    assert counts["compilations"] == 0
    assert buffers["visits"] == before
    assert counts["synchronisations"] <= 8 * stats.slabs
    assert counts["uploads"] <= 10
    assert (
        counts["bytes to host"]
        <= 70 * stats.candidates + 4 * len(SCENE.rays) + 300 * stats.slabs
        < 4 * stats.visits
    )
    assert counts["bytes to device"] <= 70 * len(SCENE.rays) + 3000


@pytest.mark.parametrize("rule", RULES)
def test_slabs_fit_the_free_memory_and_shrink_when_it_runs_out(emulate, rule):
    machine = emulate(memory=2**22)
    first = gpumatch.match(SCENE.rays, SCENE.volume, min_cameras=4, backend="cuda", **rule)
    assert machine.counts["refusals"] == 0
    assert first.stats.slabs > 8
    machine.reported_memory = 2**30  # as if another program took it after we looked
    second = gpumatch.match(SCENE.rays, SCENE.volume, min_cameras=4, backend="cuda", **rule)
    assert machine.counts["refusals"] > 0
    for matches in first, second:
        assert_identical(matches, on_cpu(**rule))
        assert matches.stats.candidates == on_cpu(**rule).stats.candidates


def test_memory_limit_bounds_the_buffers(emulate):
    machine = emulate(memory=2**30)
    matcher = Matcher(SCENE.volume, SCENE.tolerance, backend="cuda", memory_limit=2**22)
    machine.peak = 0
    matcher.match(SCENE.rays)
    assert 2**20 < machine.peak <= 2**22 + 250 * len(SCENE.rays)


def test_no_memory_at_all_is_a_clear_error(emulate):
    machine = emulate()
    matcher = Matcher(SCENE.volume, SCENE.tolerance, backend="cuda")
    machine.memory = 1000
    with pytest.raises(
        GpumatchError, match="out of memory for 6000 rays even with the smallest slabs"
    ):
        matcher.match(SCENE.rays)


@pytest.mark.slow
def test_images_that_do_not_fit_the_card_are_a_clear_error(emulate):
    emulate(memory=2**21)
    scene = synthetic.imaged_scene(50, zoom=0.3)
    with pytest.raises(GpumatchError, match="GPU 0 has too little free memory"):
        gpumatch.reconstruct(scene.images, scene.cameras, scene.volume, backend="cuda")


@pytest.mark.slow
def test_device_applies_to_self_calibration_too(emulate, tmp_path, monkeypatch):
    machine = emulate(cards=2, races=False)
    monkeypatch.setattr(backends, "cpu_backend", mock.Mock(wraps=backends.cpu_backend))
    frames = [altered(synthetic.scene(150, 0.02, seed=n).rays, frame=n) for n in range(2)]
    flags = match_flags(write_table(tmp_path / "rays.csv", frames), tmp_path / "out.csv")
    assert main([*flags, "--backend", "cuda", "--device", "1", "--calibrate", "--quiet"]) == 0
    assert machine.contexts == {1}
    assert backends.cpu_backend.call_count == 1  # for the self-check


def test_offsets_past_2_to_the_31(emulate):
    device = cuda.CudaDevice(emulate(memory=2**36).cupy, 0)
    keys = Keys([1], 16, (1, 1, 1))
    pitch = 2**29 + 16
    rows = device.upload(np.arange(1, 9, dtype=np.float32))
    visits = device.upload(np.zeros(16, np.uint64))
    columns = device.allocate("float32", 6 * pitch)
    box = SearchBox([-1] * 3, [1] * 3, 1, 0)
    device.launch(
        "gather_runs",
        1,
        visits=visits,
        count=1,
        rows=rows,
        keys=keys,
        box=box,
        columns=columns,
        pitch=pitch,
    )
    assert [device.read(columns.part(pitch * i, 1))[0] for i in range(6)] == [1, 2, 3, 4, 5, 6]

    # Tuple 2^33 of a slab is the last of the three in its second voxel.
    firsts, ends, ids, voxels = (
        device.upload(np.int32(each)) for each in ([0, 1], [1, 4], [10, 11, 12, 13], [0, 1])
    )
    visits = device.upload(np.uint64([0, 5, 6, 7]))
    sums = device.upload(np.array([2**33 - 2, 2**33 + 1]))
    rows = device.allocate("int32", 3)
    runs = {"visits": visits, "firsts": firsts, "run_ends": ends, "ids": ids}
    tuples = {"ends": sums, "voxel_count": 2, "first": 2**33 - 2, "count": 3, "rows": rows}
    device.launch(
        "expand_voxels", 3, **runs, keys=Keys([4], 16, (2, 1, 1)), voxels=voxels, **tuples
    )
    assert sorted(device.read(rows)) == [11, 12, 13]


@pytest.mark.parametrize("on_card", [False, True])
def test_a_wrong_name_or_type_fails_at_the_launch(emulate, on_card):
    device = cuda.CudaDevice(emulate().cupy, 0) if on_card else CpuDevice()
    rows = device.upload(np.int32([4, -1]))
    items = device.allocate("uint64", 2)
    for wrong, message in [
        (
            {"rows": rows, "length": 2, "items": items},
            r"takes \(rows, count, items\), not \(rows, length, items\)",
        ),
        (
            {"rows": items, "count": 2, "items": items},
            r"rows of code_edges is int\*, not uint64 buffer",
        ),
        ({"rows": rows + 4, "count": 1, "items": items}, r"is int\*, not int"),
        ({"rows": ABSENT, "count": 2, "items": items}, "not Absent"),
        ({"rows": rows, "count": 2.0, "items": items}, "is i64, not float"),
    ]:
        with pytest.raises(TypeError, match=message):
            device.launch("code_edges", 2, **wrong)
    with pytest.raises(IndexError):
        items.part(1, 2)
    device.launch("code_edges", 2, rows=rows, count=2, items=items)
    assert device.read(items).tolist() == [5 << 32, 1]


def test_a_small_frame_gets_small_buffers_and_a_dropped_matcher_gives_them_back(emulate):
    machine = emulate(memory=2**35, cards=2)
    matcher = Matcher(SCENE.volume, SCENE.tolerance, backend="cuda", device=1)
    matches = matcher.match(SCENE.rays)
    assert 0 < machine.used <= machine.peak < 2**25
    del matcher
    assert len(matches)
    assert machine.used == machine.pooled[1] == 0


def test_a_worker_touches_only_its_own_card(emulate, monkeypatch):
    machine = emulate(cards=3)
    machine.exclusive = {0, 1}

    def work():
        settings = Settings(CUBE, Tolerance(0.01, None), backend="cuda")
        return workers.run_in_worker(workers.MatchJob(settings), synthetic.scene(30, 0.01).rays, 3)[
            0
        ].stats.backend

    monkeypatch.setattr(workers.pool, "seat", 2)
    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(work).result() == "cuda"
    assert machine.contexts == {2}
    with pytest.raises(GpumatchError, match="GPU 0 fails"):
        Matcher(CUBE, 0.01, backend="cuda")


def test_the_chosen_card_and_the_callers_stream_are_used(emulate):
    machine = emulate(cards=3)
    rays = synthetic.scene(30).rays
    machine.card = 2
    machine.stream = 77
    gpumatch.match(rays, CUBE, 0.01, device=1)
    assert (machine.places, machine.card) == ({(1, 77)}, 2)
    machine.places.clear()
    gpumatch.match(rays, CUBE, 0.01)
    assert machine.places == {(2, 77)}
    with pytest.raises(GpumatchError, match="no device 3"):
        Matcher(CUBE, 0.01, backend="cuda", device=3)


def test_workers_share_out_cards_and_cores(emulate, monkeypatch):
    emulate(cards=2)
    monkeypatch.setattr(workers.host_library, "usable_cores", lambda: 12)
    settings = Settings(CUBE, SharedVoxel(1, 1))
    for seat in range(3):
        monkeypatch.setattr(workers.pool, "seat", seat)
        share = workers.own_share(settings, 3)
        assert (share.device, share.threads) == (seat % 2, 4)
    monkeypatch.setitem(sys.modules, "mpi4py.MPI", object())
    monkeypatch.setenv("OMPI_COMM_WORLD_LOCAL_RANK", "3")
    assert workers.own_share(settings, None).device == 1


def test_rays_take_device_arrays(emulate):
    class Tensor:  # what PyTorch demands of one that is on a GPU and in a graph
        def __init__(self, values, steps=("detach", "cpu")):
            self.values = values
            self.steps = steps

        def detach(self):
            return Tensor(self.values, tuple(set(self.steps) - {"detach"}))

        def cpu(self):
            return Tensor(self.values, tuple(set(self.steps) - {"cpu"}))

        def numpy(self):
            assert not self.steps
            return self.values

    cameras = emulate().cupy.empty(3, np.int64)
    cameras.set(np.array([4, 5, 6]))
    rays = gpumatch.Rays(Tensor(np.zeros((3, 3))), Tensor(np.eye(3)), cameras)
    assert rays.cameras.tolist() == [4, 5, 6]
    assert (rays.directions == np.eye(3)).all()


@pytest.mark.parametrize(
    ("state", "message", "warns"),
    [
        ({"status": 35, "driver": 0}, "no NVIDIA driver was found: install one", False),
        ({"status": 100}, "no CUDA device is visible: check", False),
        (
            {"status": 35, "driver": 11080},
            "too old: it supports CUDA 11.8, but CuPy needs 12.0 or later. Update",
            True,
        ),
        ({"status": 35, "driver": 12040, "runtime": 13000}, "or install the cuda12 extra", True),
        ({"memory": 10}, "GPU 0 fails to run the kernels", True),
        (None, r"CuPy is not installed: .*pip install", False),
    ],
)
def test_each_cause_is_named_and_auto_falls_back(
    emulate, monkeypatch, recwarn, state, message, warns
):
    emulate(**state) if state else monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(cards, "card_is_installed", lambda: False)
    with pytest.raises(GpumatchError, match=message) as caught:
        Matcher(CUBE, 0.01, backend="cuda")
    stats = gpumatch.match(synthetic.scene(10).rays, CUBE, 0.01).stats
    assert (stats.backend, stats.fallback, len(recwarn)) == ("cpu", str(caught.value), warns)


def test_a_card_without_cupy_is_worth_a_warning(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(cards, "card_is_installed", lambda: True)
    with pytest.warns(GpumatchWarning, match="using the CPU, not the GPU: CuPy is not installed"):
        Matcher(CUBE, 0.01)


def test_a_card_that_is_off_by_one_bit_is_not_trusted(emulate, monkeypatch, capsys):
    faulty = kernel_source.source().replace("fit[3] = error;", "fit[3] = error * (1 + 0x1p-52);")
    monkeypatch.setattr(cuda, "source", lambda: faulty)
    emulate()
    with pytest.raises(GpumatchError, match="failed the self-check"):
        Matcher(CUBE, 0.01, backend="cuda")
    with pytest.warns(GpumatchWarning, match="failed the self-check"):
        assert gpumatch.match(SCENE.rays, CUBE, 0.001).stats.backend == "cpu"
    assert main(["doctor", "--particles", "100"]) == 1
    assert "GPU 0 FAILS" in capsys.readouterr().out


def test_doctor_compares_each_card(emulate, capsys):
    emulate(cards=2)
    assert main(["doctor", "--particles", "300"]) == 0
    report = capsys.readouterr().out
    assert report.count("equals the CPU bit for bit") == 6
    assert "GPU 1: " in report
    assert "traverse" in report


def test_import_is_light():
    heavy = "{'cupy', 'cuda.bindings.nvrtc', 'h5py', 'pyarrow', 'pandas', 'matplotlib', 'mpi4py'}"
    assert (
        run_python(f"import sys, gpumatch; print({heavy} & set(sys.modules))").stdout == "set()\n"
    )


def test_the_real_cupy_imports_with_an_unwritable_home(tmp_path):
    pytest.importorskip("cupy")
    (home := tmp_path / "a file").touch()
    environment = {
        name: value for name, value in os.environ.items() if name != "CUPY_CACHE_DIR"
    } | {"HOME": str(home)}
    assert run_python("import cupy", env=environment).returncode == 1
    assert (
        run_python(
            "from gpumatch.devices import cards; cards.import_cupy()", env=environment
        ).returncode
        == 0
    )
