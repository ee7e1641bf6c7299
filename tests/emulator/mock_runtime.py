"""A CUDA runtime and driver without a card, under the real CuPy. ``install`` it before that import.

Arrays, the pool, streams, events, compilation and the packing of arguments are then CuPy's own.
Kernels run in the PTX executor. A stream's work waits until the host waits for that stream, so a
missing wait gives wrong data. CuPy's sort, scan and copy kernel have stand-ins.
"""

import ctypes
import itertools
import os
import sys
import traceback
from collections import defaultdict
from ctypes import c_int, c_size_t, c_uint64

import numpy as np

from gpumatch.devices import kernel_source

from .standin import Machine, kernels_of

OUT_OF_MEMORY = 2
NOT_READY = 600
HOST_TO_DEVICE, DEVICE_TO_HOST = 1, 2
ATTRIBUTES = {16: 1, 75: 7, 76: 5}  # one multiprocessor, of compute capability 7.5
WORD = 2**32 - 1  # the part of a register that an int argument fills
MOST_ARGUMENTS = 11  # of cuLaunchKernel; a callback takes so many, and ignores those beyond its own


def put(pointer, value, kind=c_uint64):
    kind.from_address(pointer).value = value


class Runtime:
    """A method whose name begins with ``cu`` serves that call, and returns its status or None."""

    def __init__(self, memory):
        self.machine = Machine(memory=memory)
        self.allocations = {}
        self.queues = defaultdict(list)  # by stream; those of the tests do not block on each other
        self.handles = itertools.count(16)
        self.functions = {}
        self.events = {}  # each one's stream, and whether it has been reached

    def bytes_at(self, pointer, size):
        address = self.machine.host_address(pointer, size, 0)
        return np.frombuffer((ctypes.c_char * size).from_address(address), np.uint8)

    def cudaStreamSynchronize(self, stream):
        while self.queues[stream]:
            self.queues[stream].pop(0)()

    def cudaDeviceSynchronize(self):
        for stream in list(self.queues):
            self.cudaStreamSynchronize(stream)

    def cudaGetDeviceCount(self, count):
        put(count, 1, c_int)

    def cudaGetDevice(self, device):
        put(device, 0, c_int)

    def cudaDriverGetVersion(self, version):
        major, minor = kernel_source.nvrtc_call("nvrtcVersion")
        put(version, 1000 * major + 10 * minor, c_int)

    cudaRuntimeGetVersion = cuDriverGetVersion = cudaDriverGetVersion

    def cudaDeviceGetAttribute(self, value, attribute):
        put(value, ATTRIBUTES.get(attribute & WORD, 0), c_int)

    def cudaMemGetInfo(self, free, total):
        put(free, self.machine.memory - self.machine.used, c_size_t)
        put(total, self.machine.memory, c_size_t)

    def cudaMalloc(self, pointer, size):
        try:
            allocation = self.machine.allocate(size)
        except MemoryError:
            return OUT_OF_MEMORY
        self.allocations[allocation.address] = allocation
        put(pointer, allocation.address)

    def cudaFree(self, pointer):
        self.cudaDeviceSynchronize()
        self.allocations.pop(pointer, None)

    def cudaMemsetAsync(self, pointer, value, size, stream):
        self.queues[stream].append(lambda: self.bytes_at(pointer, size).fill(value & 255))

    def cudaMemcpyAsync(self, to, source, size, kind, stream):
        """Pageable memory is staged at once on its way in, and waited for on its way out."""
        if kind & WORD == DEVICE_TO_HOST:
            self.cudaStreamSynchronize(stream)
            ctypes.memmove(to, self.bytes_at(source, size).ctypes.data, size)
            return
        if kind & WORD == HOST_TO_DEVICE:
            data = np.frombuffer(ctypes.string_at(source, size), np.uint8)
        else:
            data = self.bytes_at(source, size)
        self.queues[stream].append(lambda: np.copyto(self.bytes_at(to, size), data))

    def cudaMemcpy(self, to, source, size, kind):
        self.cudaMemcpyAsync(to, source, size, kind, 0)
        self.cudaStreamSynchronize(0)

    def new_handle(self, handle):
        put(handle, next(self.handles))

    cudaStreamCreateWithFlags = cudaStreamCreateWithPriority = new_handle
    cudaEventCreateWithFlags = cuModuleLoadData = cuCtxGetCurrent = new_handle

    def nothing(self):
        pass

    cudaSetDevice = cudaStreamDestroy = cudaEventDestroy = cuModuleUnload = nothing
    cudaGetLastError = nothing

    def cudaStreamIsCapturing(self, stream, status):
        put(status, 0, c_int)

    def cudaEventRecord(self, event, stream):
        self.events[event] = stream, False
        self.queues[stream].append(lambda: self.events.update({event: (stream, True)}))

    def cudaEventSynchronize(self, event):
        self.cudaStreamSynchronize(self.events[event][0])

    def cudaEventElapsedTime(self, milliseconds, start, end):
        put(milliseconds, 0, ctypes.c_float)
        return None if self.events[start][1] and self.events[end][1] else NOT_READY

    def cuModuleGetFunction(self, function, module, name):
        self.new_handle(function)
        self.functions[c_uint64.from_address(function).value] = ctypes.string_at(name).decode()

    def cuLaunchKernel(self, function, blocks, _1, _2, threads, _3, _4, _5, stream, parameters):
        name = self.functions[function]

        def argument(place, size):
            pointer = c_uint64.from_address(parameters + 8 * place).value
            return np.frombuffer(ctypes.string_at(pointer, size), [("bytes", np.uint8, size)])

        if name.startswith("cupy_copy"):  # its arrays begin with their address and their length
            (source, count), (to, _) = (
                argument(each, 16).view(np.uint64).tolist() for each in (0, 1)
            )
            size = count * np.dtype(name.rpartition("_")[2]).itemsize
            self.cudaMemcpyAsync(to, source, size, 0, stream)
            return
        kernel = kernels_of(kernel_source.source(), kernel_source.OPTIONS)[name]
        arguments = list(itertools.starmap(argument, enumerate(kernel.sizes)))
        self.queues[stream].append(
            lambda: self.machine.launch(kernel, (blocks & WORD,), (threads & WORD,), arguments)
        )

    def on_stream(self, pointer, count, dtype, work):
        """Queue some work on an array."""
        size = count * np.dtype(dtype).itemsize
        stream = sys.modules["cupy"].cuda.get_current_stream().ptr
        self.queues[stream].append(lambda: work(self.bytes_at(pointer, size).view(dtype)))

    def sort(self, dtype, data, keys, shape, *more):
        self.on_stream(data, shape[0], dtype, np.ndarray.sort)

    def scan(self, array, operation):
        self.on_stream(array.data.ptr, array.size, array.dtype, lambda own: own.cumsum(out=own))
        return array


def _serve(runtime, name):
    """An exception cannot pass through C, so any ends the process."""

    def call(*arguments):
        try:
            method = getattr(runtime, name)
            return method(*arguments[: method.__code__.co_argcount - 1]) or 0
        except BaseException:
            traceback.print_exc()
            os._exit(3)

    if name.endswith(("GetErrorName", "GetErrorString")) and name.startswith("cuda"):
        return ctypes.CFUNCTYPE(c_uint64)(lambda: ctypes.addressof(_ERROR_TEXT))
    return ctypes.CFUNCTYPE(c_int, *[c_uint64] * MOST_ARGUMENTS)(call)


_ERROR_TEXT = ctypes.create_string_buffer(b"an error of the mock runtime")
_kept = []


def install(memory):
    """CuPy takes its CUDA functions from capsules of cuda-python's, so these are replaced."""
    from cuda.bindings import cydriver, cyruntime

    if "cupy" in sys.modules:
        raise RuntimeError("CuPy is imported already, perhaps by a plugin of pytest's")

    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    new_capsule = ctypes.PYFUNCTYPE(
        ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p
    )(("PyCapsule_New", ctypes.pythonapi))
    runtime = Runtime(memory)
    for capsules in cyruntime.__pyx_capi__, cydriver.__pyx_capi__:
        for name, capsule in capsules.items():
            callback = _serve(runtime, name)
            signature = name_of(capsule)
            _kept.append((callback, signature))
            capsules[name] = new_capsule(ctypes.cast(callback, ctypes.c_void_p), signature, None)

    import cupy

    cupy.cuda.thrust.sort = runtime.sort
    cupy.cuda.cub.cub_scan = runtime.scan
    return cupy, runtime
