"""What runs in a worker, and how workers share a machine's cores and GPUs."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from ..engine import native
from ..engine.devices import cards
from ..errors import CudaUnavailable
from ..matcher import Engine
from ..matches import Matches
from ..rays import Rays
from ..settings import Settings

Outcome = tuple[Matches, list[tuple[str, str]]]  # with the kind and text of each warning

# As MPICH and Intel MPI, Open MPI, MVAPICH and SLURM name them.
LOCAL_RANK = ("MPI_LOCALRANKID", "OMPI_COMM_WORLD_LOCAL_RANK", "MV2_COMM_WORLD_LOCAL_RANK", "SLURM_LOCALID")
LOCAL_SIZE = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "MV2_COMM_WORLD_LOCAL_SIZE")

_here = threading.local()
_seat: int | None = None  # this process's place in a pool of ours


def match_with(engine: Engine, settings: Settings, rays: Rays) -> Outcome:
    notes: list[tuple[str, str]] = []
    return engine.match(rays, settings, lambda kind, message: notes.append((kind, message))), notes


def match_in_worker(settings: Settings, rays: Rays, neighbours: int | None) -> Outcome:
    """``neighbours`` is how many workers share this machine, if the caller knows."""
    key = (os.getpid(), settings.backend, settings.device, settings.threads, settings.memory_limit, neighbours)
    if getattr(_here, "key", None) != key:
        _here.engine, _here.key = Engine(own_share(settings, neighbours)), key
    return match_with(_here.engine, settings, rays)


def _from_environment(names: tuple[str, ...]) -> int | None:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)


def own_share(settings: Settings, neighbours: int | None) -> Settings:
    """The settings with this worker's threads and GPU, unless the user chose them."""
    cores, seat = native.usable_cores(), _seat
    if neighbours is not None:
        threads = cores // neighbours
    elif _is_mpi_worker():
        seat = _from_environment(LOCAL_RANK)
        if ranks := _from_environment(LOCAL_SIZE):
            # The launcher sees the job's cores on this node, even if it has bound us to some. Rank 0 only writes.
            node = len(os.sched_getaffinity(os.getppid())) if hasattr(os, "sched_getaffinity") else cores
            threads = min(cores, node // ranks)
        else:
            threads = min(cores, _from_environment(("SLURM_CPUS_PER_TASK",)) or 1)
    else:  # a scheduler such as Dask's already runs a task per core
        threads = 1
    device = settings.device
    if device is None and seat is not None and settings.backend in ("auto", "cuda"):
        with suppress(CudaUnavailable):  # opening the back end reports it
            device = seat % cards.count_cards(cards.import_cupy())
    return replace(settings, threads=settings.threads or max(1, threads), device=device)


def _is_mpi_worker() -> bool:
    return "mpi4py.MPI" in sys.modules and _from_environment(LOCAL_RANK) is not None


def is_local(executor: Executor) -> bool:
    return isinstance(executor, ThreadPoolExecutor | ProcessPoolExecutor)


def count(executor: Any) -> int:
    """How many workers an executor has. There is no standard way to ask."""
    if hasattr(getattr(executor, "_client", None), "nthreads"):  # Dask
        return max(1, sum(executor._client.nthreads().values()))
    return getattr(executor, "num_workers", None) or getattr(executor, "_max_workers", None) or native.usable_cores()


@contextmanager
def process_pool(workers: int) -> Iterator[Executor]:
    """Spawned, since CUDA does not survive a fork. On an error the workers are not waited for."""
    context = multiprocessing.get_context("spawn")
    seats = context.SimpleQueue()
    others = set(multiprocessing.active_children())
    for seat in range(workers):
        seats.put(seat)
    with ProcessPoolExecutor(workers, context, _take_seat, (seats,)) as pool:
        try:
            yield pool
        except BaseException:
            for child in set(multiprocessing.active_children()) - others:
                child.terminate()
            raise


def _take_seat(seats: Any) -> None:
    global _seat
    _seat = seats.get()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_follow_parent, daemon=True).start()


def _follow_parent() -> None:
    """A killed parent must not leave workers that hold a GPU."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
