"""The harness must refuse what it does not know, and must call CuPy as CuPy is called."""

import inspect
import re
from contextlib import nullcontext
from functools import reduce
from pathlib import Path

import numpy as np
import pytest

from gpumatch import GpumatchError
from gpumatch.devices import cards, kernel_source

from ..emulator import ptx
from ..emulator.standin import POISON, Fault, Machine, kernels_of


def test_memory_is_poisoned_private_capped_and_freed(nvrtc):
    machine = Machine(memory=1000)
    array = machine.cupy.empty(600, np.uint8)
    assert set(array.get()) == {POISON}
    for peek in np.asarray, lambda a: a[0], lambda a: a[0:601]:
        with pytest.raises(Fault):
            peek(array)
    with pytest.raises(MemoryError):
        array.sort()
    address = np.int64(array.data.ptr)
    kernel = kernels_of(kernel_source.source(), kernel_source.OPTIONS)["mark_fresh"]
    del array
    with pytest.raises(Fault, match="outside any live allocation"):
        machine.launch(kernel, (1,), (1,), (address, np.int64(1), address))
    with pytest.raises(Fault, match="takes arguments of"):
        machine.launch(kernel, (1,), (1,), (address, np.int32(1), address))
    with pytest.raises(AttributeError):
        machine.cupy.lexsort  # noqa: B018


@pytest.mark.parametrize(
    ("statement", "options"),
    [
        ("x[0] = __sinf(x[0]);", kernel_source.OPTIONS),
        ("__syncthreads();", kernel_source.OPTIONS),
        ("x[0] *= x[1];", ()),
    ],
)
def test_unknown_opcodes_and_fusable_arithmetic_are_refused(nvrtc, statement, options):
    code = f'extern "C" __global__ void kernel(float* x) {{ {statement} }}'
    with pytest.raises(ptx.Unsupported):
        ptx.translate(
            ptx.parse(kernel_source.compile_for("compute_75", code, options).ptx)["kernel"]
        )


@pytest.mark.parametrize(("place", "races"), [("threadIdx.x", False), ("threadIdx.x / 2", True)])
def test_threads_may_store_the_bytes_of_one_word_but_not_the_same_byte(nvrtc, place, races):
    code = f'extern "C" __global__ void kernel(char* x) {{ x[{place}] = 1; }}'
    kernel = kernels_of(code, kernel_source.OPTIONS)["kernel"]
    machine = Machine()
    array = machine.cupy.empty(8, np.uint8)
    with pytest.raises(Fault, match="in a race") if races else nullcontext():
        machine.launch(kernel, (1,), (8,), (array,))
        assert array.get().tolist() == [1] * 8


def parameters_of(function):
    """Cython keeps a signature in the first line of the docstring."""
    try:
        return [name for name in inspect.signature(function).parameters if name != "self"]
    except ValueError:
        listed = re.match(r"[\w.]+\((.*)\)", function.__doc__)[1]
        names = [
            re.sub(r"[=:].*", "", part).split()[-1]
            for part in listed.split(", ")
            if part not in ("", "*")
        ]
        return [name for name in names if name != "self"]


CALLS = """empty cumsum RawModule RawModule.get_function get_default_memory_pool
ndarray.get ndarray.set ndarray.sort ndarray.view cuda.Device cuda.Event cuda.Event.record
cuda.Event.synchronize cuda.get_current_stream cuda.get_elapsed_time
cuda.runtime.driverGetVersion cuda.runtime.runtimeGetVersion cuda.runtime.getDevice
cuda.runtime.getDeviceCount cuda.runtime.memGetInfo cuda.runtime.memsetAsync
cuda.runtime.memcpyAsync"""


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
    assert "InsufficientDriver" in str(
        cupy.cuda.runtime.CUDARuntimeError(cards.INSUFFICIENT_DRIVER)
    )
    assert "NoDevice" in str(cupy.cuda.runtime.CUDARuntimeError(cards.NO_DEVICE))
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert "MultiProcessorCount" in cupy.cuda.Device.attributes.__doc__ + str(
        dir(cupy.cuda.runtime)
    )
    assert cupy.cuda.runtime.memcpyDeviceToDevice == 3
    assert hasattr(cupy.cuda.Device, "use")
    assert hasattr(cupy.cuda.MemoryPool, "free_all_blocks")
    assert hasattr(cupy.cuda.MemoryPool, "free_bytes")
    assert hasattr(cupy.cuda.MemoryPointer, "ptr")
    compiler = Path(cupy.cuda.compiler.__file__).read_text()
    assert all(option in compiler for option in kernel_source.ADDED_BY_CUPY[1:])
