"""A stand-in for the CuPy calls that gpumatch makes, which refuses much that CuPy lets pass."""

import ctypes
import mmap
import threading
import weakref
from collections import Counter, defaultdict
from functools import cache
from types import SimpleNamespace

import numpy as np

from gpumatch.devices.kernel_source import compile_for

from . import ptx

POISON = 0xCB
SLOTS = 2**20
MAP_NORESERVE = 0x4000
DEVICE_TO_DEVICE = 3


class Fault(Exception):
    """What would be a crash, or a silently wrong result, on a GPU."""


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"CUDA status {status}")
        self.status = status


@cache
def kernels_of(code, options, target="compute_75"):
    return ptx.parse(compile_for(target, code, options).ptx)


class Machine:
    """The state behind one stand-in.

    `cupy` is the module; `counts` and `places` tell what it was asked to do.
    """

    def __init__(
        self,
        memory=2**25,
        cards=1,
        seed=0,
        status=0,
        driver=12090,
        runtime=12090,
        multiprocessors=1,
        races=True,
        target=None,
        warps=False,
    ):
        self.memory = memory
        self.reported_memory = None
        self.cards = cards
        self.status = status
        self.driver = driver
        self.runtime = runtime
        self.multiprocessors = multiprocessors
        self.races = races
        self.target = [target] if target else []  # of the PTX that is run, if not the usual one
        # Per kernel, if warps are watched: the requests for memory, their lanes and their sectors.
        self.warps = defaultdict(lambda: np.zeros(3, np.uint64)) if warps else None
        self.random = np.random.default_rng(seed)
        self.hosts, self.shadows = np.zeros((2, SLOTS), np.uint64)
        self.sizes = np.zeros((cards, SLOTS), np.uint64)
        self.next_slot = 1
        self.used = 0
        self.peak = 0
        self.stamp = 0
        self.pooled = Counter()  # per card: freed bytes that CuPy's pool keeps from other libraries
        self.contexts = set()  # the cards on which this process has one
        self.exclusive = set()  # cards in exclusive mode that another process holds
        self._thread = threading.local()
        self.stream = 0
        self.counts = Counter()
        self.places = set()  # places: each (card, stream) that got work
        self.launches = Counter()  # per kernel
        self.blocks = {}  # per kernel, in its largest launch
        self.cupy = _Module(self)

    @property
    def card(self):
        """Each thread starts on card 0."""
        return getattr(self._thread, "card", 0)

    @card.setter
    def card(self, number):
        """As cudaSetDevice does since CUDA 12, this opens a context."""
        self.open_context(number)
        self._thread.card = number

    def open_context(self, card):
        if card in self.exclusive:
            raise CUDARuntimeError(46)
        self.contexts.add(card)

    def work(self, kind, amount=1):
        self.open_context(self.card)
        self.counts[kind] += amount
        self.places.add((self.card, self.stream))

    def reserve(self, size):
        self.open_context(self.card)
        if self.used + size > self.memory:
            self.counts["refusals"] += 1
            raise MemoryError(f"out of memory allocating {size} bytes")
        self.peak = max(self.peak, self.used + size)

    def allocate(self, size):
        self.reserve(size)
        # Large ones are not poisoned, so that pages appear only when touched.
        host = np.full(size, POISON, np.uint8) if size < 2**31 else _untouched(size)
        shadow = np.zeros(2 * size + 8, np.uint8) if size < 2**31 else _untouched(2 * size + 8)
        slot = self.next_slot
        self.next_slot = self.next_slot + 1
        self.used = self.used + size
        self.hosts[slot] = host.ctypes.data
        self.shadows[slot] = shadow.ctypes.data
        self.sizes[self.card, slot] = size
        self.pooled[self.card] = max(0, self.pooled[self.card] - size)
        self.counts["allocations"] += 1
        allocation = _Allocation(host, shadow, slot << 40, self.card)
        weakref.finalize(allocation, self._free, slot, size, self.card)
        return allocation

    def _free(self, slot, size, card):
        self.sizes[:, slot] = 0
        self.used -= size
        self.pooled[card] += size

    def host_address(self, ptr, size, stream):
        slot, offset = divmod(ptr, 2**40)
        if stream != self.stream or offset + size > self.sizes[self.card, slot]:
            raise Fault("a memset or copy is on the wrong stream, or outside any live allocation")
        return int(self.hosts[slot]) + offset

    def launch(self, kernel, grid, block, arguments):
        if not (
            len(grid) == len(block) == 1 and grid[0] >= 1 and 1 <= block[0] <= kernel.most_threads
        ):
            raise Fault(f"{kernel.name} is launched on {grid} blocks of {block}")
        values = [np.frombuffer(_bytes_of(argument), np.uint8).copy() for argument in arguments]
        if tuple(map(len, values)) != kernel.sizes:
            raise Fault(
                f"{kernel.name} takes arguments of {kernel.sizes} bytes, not "
                f"{tuple(map(len, values))}"
            )
        pointers = np.array([value.ctypes.data for value in values], np.uint64)
        order = np.arange(grid[0] * block[0], dtype=np.uint32)
        if self.warps is None:
            self.random.shuffle(order)
        watched = 0 if self.warps is None else self.warps[kernel.name].ctypes.data
        tables = (self.hosts.ctypes.data, self.sizes[self.card].ctypes.data, self.next_slot)
        self.stamp += 1
        shadows = (self.shadows.ctypes.data * self.races, self.stamp)
        threads = (grid[0], block[0], order.ctypes.data)
        launch = np.array(
            [*tables, *threads, pointers.ctypes.data, *shadows, watched, 0, 0, 0], np.uint64
        )
        self.work("launches")
        self.launches[kernel.name] += 1
        self.blocks[kernel.name] = max(grid[0], self.blocks.get(kernel.name, 0))
        trap = ptx.build(kernel)(ctypes.c_void_p(launch.ctypes.data))
        self.counts["bytes that kernels load and store"] += int(launch[-3])
        self.counts["atomics"] += int(launch[-2])
        if trap:
            cause = ("outside any live allocation or misaligned", "in a race with another thread")[
                trap - 1
            ]
            raise Fault(f"{kernel.name} touches {launch[-1]:#x}, {cause}")


def _untouched(size):
    return np.frombuffer(mmap.mmap(-1, size, mmap.MAP_PRIVATE | MAP_NORESERVE), np.uint8)


class _Allocation:
    def __init__(self, host, shadow, address, card):
        self.host = host
        self.shadow = shadow
        self.address = address
        self.card = card


def _bytes_of(argument):
    if isinstance(argument, ndarray):
        return np.uint64(argument.data.ptr).tobytes()
    if isinstance(argument, np.generic) or (
        isinstance(argument, np.ndarray) and argument.size == 1
    ):
        return argument.tobytes()
    raise Fault(f"an argument of type {type(argument).__name__} has no stated size")


class ndarray:
    """One-dimensional and contiguous. The host cannot look inside."""

    def __init__(self, machine, allocation, host):
        self._machine = machine
        self._allocation = allocation
        self._host = host
        self.size = host.size
        self.data = SimpleNamespace(
            ptr=allocation.address + host.ctypes.data - allocation.host.ctypes.data
        )

    @property
    def __cuda_array_interface__(self):
        return {
            "shape": (self.size,),
            "typestr": self._host.dtype.str,
            "data": (self.data.ptr, False),
            "version": 3,
        }

    def __array__(self, *arguments, **options):
        raise Fault("the host reads a device array")

    def __getitem__(self, key):
        if not isinstance(key, slice) or key.step or not 0 <= key.start <= key.stop <= self.size:
            raise Fault(f"a device array of {self.size} is indexed with {key}")
        return ndarray(self._machine, self._allocation, self._host[key])

    def _on_card(self):
        if self._allocation.card != self._machine.card:
            raise Fault("an array is used while another device is current")
        return self._host

    def view(self, dtype):
        if self.data.ptr % np.dtype(dtype).itemsize:
            raise Fault("a view is misaligned")
        return ndarray(self._machine, self._allocation, self._host.view(dtype))

    def get(self):
        self._machine.work("synchronisations")
        self._machine.work("bytes to host", self._host.nbytes)
        return self._on_card().copy()

    def set(self, arr):
        if (arr.shape, arr.dtype) != (self._host.shape, self._host.dtype):
            raise Fault("set needs the same shape and dtype")
        self._machine.work("uploads")
        self._machine.work("bytes to device", arr.nbytes)
        self._on_card()[:] = arr

    def sort(self):
        self._machine.reserve(self._host.nbytes)  # the radix sort's second copy
        self._machine.work("sorts")
        self._on_card().sort()


class _Module:
    """Has only the names below, so any other use of CuPy is an AttributeError."""

    def __init__(self, machine):
        def empty(shape, dtype):
            allocation = machine.allocate(shape * np.dtype(dtype).itemsize)
            return ndarray(machine, allocation, allocation.host.view(dtype))

        def cumsum(a, *, dtype, out):
            if (a.size, np.dtype(dtype)) != (out.size, out._host.dtype) or a.size >= 2**31:
                raise Fault("cumsum's output does not fit")
            machine.work("scans")
            np.cumsum(a._on_card(), dtype=dtype, out=out._on_card())

        class RawModule:
            def __init__(self, code, *, options):
                machine.counts["compilations"] += 1
                self._kernels = kernels_of(code, options, *machine.target)

            def get_function(self, name):
                kernel = self._kernels[name]
                return lambda grid, block, args: machine.launch(kernel, grid, block, args)

        class Device:
            def __init__(self, device):
                if not 0 <= device < machine.cards:
                    raise CUDARuntimeError(101)
                self._card = device

            @property
            def attributes(self):
                return {"MultiProcessorCount": machine.multiprocessors}

            def use(self):
                machine.card = self._card

            def __enter__(self):
                self._before = machine.card
                machine.card = self._card

            def __exit__(self, *error):
                machine.card = self._before

        class Event:
            def record(self):
                machine.work("events")
                self._time = machine.counts["launches"]
                self._after = machine.counts["synchronisations"]

            def synchronize(self):
                machine.work("synchronisations")

        def get_elapsed_time(start_event, end_event):
            if end_event._after == machine.counts["synchronisations"]:
                raise CUDARuntimeError(600)  # not ready
            return float(end_event._time - start_event._time)  # no time: a launch counts as 1

        def getDeviceCount():
            if machine.status:
                raise CUDARuntimeError(machine.status)
            return machine.cards

        def memGetInfo():
            machine.open_context(machine.card)
            held = machine.used + machine.pooled[machine.card]
            return (machine.reported_memory or machine.memory) - held, machine.memory

        def memsetAsync(ptr, value, size, stream):
            machine.work("memsets")
            ctypes.memset(machine.host_address(ptr, size, stream), value, size)

        def memcpyAsync(dst, src, size, kind, stream):
            if kind != DEVICE_TO_DEVICE:
                raise Fault("only copies within the device are modelled")
            machine.work("copies")
            ctypes.memmove(
                machine.host_address(dst, size, stream),
                machine.host_address(src, size, stream),
                size,
            )

        self.empty = empty
        self.cumsum = cumsum
        self.RawModule = RawModule
        self.ndarray = ndarray
        self.get_default_memory_pool = lambda: SimpleNamespace(
            free_bytes=lambda: machine.pooled[machine.card],
            free_all_blocks=lambda: machine.pooled.pop(machine.card, 0),
        )
        runtime = SimpleNamespace(
            CUDARuntimeError=CUDARuntimeError,
            driverGetVersion=lambda: machine.driver,
            runtimeGetVersion=lambda: machine.runtime,
            getDevice=lambda: machine.card,
            getDeviceCount=getDeviceCount,
            memGetInfo=memGetInfo,
            memsetAsync=memsetAsync,
            memcpyAsync=memcpyAsync,
            memcpyDeviceToDevice=DEVICE_TO_DEVICE,
        )
        self.cuda = SimpleNamespace(
            Device=Device,
            Event=Event,
            get_current_stream=lambda: SimpleNamespace(ptr=machine.stream),
            get_elapsed_time=get_elapsed_time,
            runtime=runtime,
        )
