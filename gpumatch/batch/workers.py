"""What runs in a worker, and how workers share a machine's cores and GPUs."""

import os
import sys
import threading
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

from ..devices import cards, host_library
from ..errors import CudaUnavailable
from ..matching.diagnostics import FrameDiagnostics
from ..matching.engine import Engine, Outcome
from ..matching.settings import Settings
from ..rays import Rays
from . import pool

# As MPICH and Intel MPI, Open MPI, MVAPICH and SLURM name them.
LOCAL_RANK = (
    "MPI_LOCALRANKID",
    "OMPI_COMM_WORLD_LOCAL_RANK",
    "MV2_COMM_WORLD_LOCAL_RANK",
    "SLURM_LOCALID",
)
LOCAL_SIZE = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "MV2_COMM_WORLD_LOCAL_SIZE")

Result = TypeVar("Result", covariant=True)  # a frame's matches, or a segment's tracks

_here = threading.local()


class Job(Protocol[Result]):
    """What is done to each frame. It is pickled along with the frame."""

    @property
    def settings(self) -> Settings: ...

    def run(self, engine: Engine, frame: Any, /) -> tuple[Result, FrameDiagnostics]:
        """One frame's result."""


@dataclass(frozen=True)
class MatchJob:
    """Matches each frame as it is."""

    settings: Settings

    def run(self, engine: Engine, rays: Rays) -> Outcome:
        return engine.match(rays, self.settings)


def run_in_worker(
    job: Job[Result], frame: Any, neighbours: int | None
) -> tuple[Result, FrameDiagnostics]:
    """``neighbours`` is how many workers share this machine, if the caller knows."""
    settings = job.settings
    key = (
        os.getpid(),
        settings.backend,
        settings.device,
        settings.threads,
        settings.memory_limit,
        neighbours,
    )
    if getattr(_here, "key", None) != key:
        _here.engine = own_engine(own_share(settings, neighbours))
        _here.key = key
    return job.run(_here.engine, frame)


def own_engine(settings: Settings) -> Engine:
    """Open an engine in a thread that works for gpumatch alone, and so may keep its card."""
    if settings.device is not None:
        cards.move_to(settings.device)
    return Engine(settings)


def _from_environment(names: tuple[str, ...]) -> int | None:
    """The first of these variables that holds a number."""
    return next(
        (int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None
    )


def own_share(settings: Settings, neighbours: int | None) -> Settings:
    """The settings with this worker's threads and GPU, unless the user chose them."""
    cores = host_library.usable_cores()
    seat = pool.seat
    if neighbours is not None:
        threads = cores // neighbours
    elif _is_mpi_worker():
        seat = _from_environment(LOCAL_RANK)
        if ranks := _from_environment(LOCAL_SIZE):
            # The launcher sees the job's cores on this node, even if it has bound us to some. Rank
            # 0 only writes.
            node = (
                len(os.sched_getaffinity(os.getppid()))
                if hasattr(os, "sched_getaffinity")
                else cores
            )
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
    """Whether all of an executor's workers are on this machine."""
    return isinstance(executor, ThreadPoolExecutor | ProcessPoolExecutor | pool.ProcessPool)


def count(executor: Any) -> int:
    """How many workers an executor has. There is no standard way to ask."""
    if hasattr(getattr(executor, "_client", None), "nthreads"):  # Dask
        return max(1, sum(executor._client.nthreads().values()))
    return (
        getattr(executor, "num_workers", None)
        or getattr(executor, "_max_workers", None)
        or host_library.usable_cores()
    )
