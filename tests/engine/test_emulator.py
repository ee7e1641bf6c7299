"""The harness must catch planted faults, and must call CuPy as CuPy is called."""

import inspect
import re
from functools import reduce
from pathlib import Path

import numpy as np
import pytest

import gpumatch
from gpumatch import GpumatchError, synthetic
from gpumatch.engine.devices import cards, cuda, source

from ..emulator import ptx
from ..emulator.standin import POISON, Fault, Machine
from ..helpers import CUBE


def device_on(machine):
    return cuda.CudaDevice(machine.cupy, 0)


@pytest.mark.parametrize(
    ("sound", "faulty", "message"),
    [
        ("return {at, at < capacity};", "return {at, true};", "outside any live allocation"),
        ("i < (count); i += thread_count())", "i <= (count); i += thread_count())", "outside any live|self-check"),
        (
            "KERNEL keep_voxels(const int* bounds, Keys keys, i64 needed,",
            "KERNEL keep_voxels(const int* bounds, Keys keys, int needed,",
            "takes arguments of",
        ),
        (
            "KERNEL find_runs(const int* visits, const u64* length,",
            "KERNEL find_runs(const u64* length, const int* visits,",
            "outside any live",
        ),
        # Right on the CPU, where appends come in order.
        (
            "kept_rows[slot.at * cameras + c] = row[c];",
            "kept_rows[(i64)(*length - 1 < i ? *length - 1 : i) * cameras + c] = row[c];",
            "self-check",
        ),
    ],
    ids=["list_guard", "loop_guard", "argument_size", "swapped_arguments", "atomic_order"],
)
def test_faults_planted_in_the_kernels_are_caught(emulate, monkeypatch, sound, faulty, message):
    assert sound in source.source()
    monkeypatch.setattr(cuda, "source", lambda: source.source().replace(sound, faulty))
    emulate()
    with pytest.raises((GpumatchError, Fault), match=message):
        gpumatch.match(synthetic.scene(40).rays, CUBE, 0.1, backend="cuda", memory_limit=1)


def test_memory_is_poisoned_private_capped_and_freed(nvrtc):
    machine = Machine(memory=1000)
    array = machine.cupy.empty(600, np.uint8)
    assert set(array.get()) == {POISON}
    for peek in np.asarray, lambda a: a[0], lambda a: a[0:601]:
        with pytest.raises(Fault):
            peek(array)
    with pytest.raises(MemoryError):
        array.sort()
    address = array.data.ptr
    del array
    with pytest.raises(Fault, match="outside any live allocation"):
        device_on(machine).launch("mark_fresh", 1, address, 1, address)
    with pytest.raises(Fault, match="takes arguments of"):
        device_on(machine).launch("mark_fresh", 1, address, 1)
    with pytest.raises(AttributeError):
        machine.cupy.lexsort  # noqa: B018


@pytest.mark.parametrize(
    ("statement", "options"),
    [("x[0] = __sinf(x[0]);", source.OPTIONS), ("__syncthreads();", source.OPTIONS), ("x[0] *= x[1];", ())],
)
def test_unknown_opcodes_and_fusable_arithmetic_are_refused(nvrtc, statement, options):
    code = f'extern "C" __global__ void kernel(float* x) {{ {statement} }}'
    with pytest.raises(ptx.Unsupported):
        ptx.translate(ptx.parse(source.compile_for("compute_75", code, options).ptx)["kernel"])


def parameters_of(function):
    """Cython keeps a signature in the first line of the docstring."""
    try:
        return [name for name in inspect.signature(function).parameters if name != "self"]
    except ValueError:
        listed = re.match(r"[\w.]+\((.*)\)", function.__doc__)[1]
        names = [re.sub(r"[=:].*", "", part).split()[-1] for part in listed.split(", ") if part not in ("", "*")]
        return [name for name in names if name != "self"]


CALLS = """empty cumsum RawModule RawModule.get_function get_default_memory_pool ndarray.get ndarray.set ndarray.sort
ndarray.view cuda.Device cuda.Event cuda.Event.record cuda.Event.synchronize cuda.get_current_stream
cuda.get_elapsed_time cuda.runtime.driverGetVersion cuda.runtime.runtimeGetVersion cuda.runtime.getDevice
cuda.runtime.getDeviceCount cuda.runtime.memGetInfo cuda.runtime.memsetAsync"""


@pytest.fixture
def cupy():
    try:
        return cards.import_cupy()
    except GpumatchError as error:
        pytest.skip(str(error))


@pytest.mark.parametrize("name", CALLS.split())
def test_signatures_agree_with_the_installed_cupy(cupy, name):
    real, ours = (reduce(getattr, name.split("."), module) for module in (cupy, Machine().cupy))
    theirs = parameters_of(real)
    given = [p for p in inspect.signature(ours).parameters.values() if p.name != "self"]
    by_place = [p.name for p in given if p.kind is not p.KEYWORD_ONLY]
    assert by_place == theirs[: len(by_place)]
    assert {p.name for p in given} <= set(theirs)


def test_other_assumptions_agree_with_the_installed_cupy(cupy):
    assert parameters_of(cupy.RawKernel.__call__)[:3] == ["grid", "block", "args"]
    assert cupy.cuda.runtime.CUDARuntimeError(35).status == 35
    assert "InsufficientDriver" in str(cupy.cuda.runtime.CUDARuntimeError(cards.INSUFFICIENT_DRIVER))
    assert "NoDevice" in str(cupy.cuda.runtime.CUDARuntimeError(cards.NO_DEVICE))
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert "MultiProcessorCount" in cupy.cuda.Device.attributes.__doc__ + str(dir(cupy.cuda.runtime))
    assert hasattr(cupy.cuda.MemoryPool, "free_bytes") and hasattr(cupy.cuda.MemoryPointer, "ptr")
    compiler = Path(cupy.cuda.compiler.__file__).read_text()
    assert all(option in compiler for option in source.ADDED_BY_CUPY[1:])
