"""Worker processes that can be stopped at any moment.

The standard pool shares one pipe among its workers, and waits for ever if one of them dies while
writing to it. Here each has a pipe of its own, which simply ends.
"""

import multiprocessing
import os
import pickle
import queue
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, InvalidStateError
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from types import ModuleType
from typing import Any

from ..errors import Resumable
from ..interrupts import held
from ..system import children_deaf_to_interrupts

seat: int | None = None  # this process's place in a pool


class ProcessPool(Executor):
    """Spawned on first use, since CUDA does not survive a fork. Shutting down waits for no task."""

    def __init__(self, workers: int) -> None:
        self.num_workers = workers
        self._tasks: queue.SimpleQueue[tuple[Future[Any], Any] | None] = queue.SimpleQueue()
        self._open: set[Future[Any]] = set()
        self._processes: list[BaseProcess] = []
        self._threads: list[threading.Thread] = []
        self._lock = threading.RLock()
        self._broken: str | None = None

    def _start(self) -> None:
        """Spawn the workers, a thread to feed each, and one to watch them all."""
        context = multiprocessing.get_context("spawn")
        with held(), children_deaf_to_interrupts():
            for place in range(self.num_workers):
                ours, theirs = context.Pipe()
                process = context.Process(target=_serve, args=(theirs, place), daemon=True)
                with _without_main_module():
                    process.start()
                theirs.close()
                self._processes.append(process)
                self._spawn_thread(self._feed, ours)
            self._spawn_thread(self._watch)

    def _spawn_thread(self, target: Callable[..., None], *arguments: object) -> None:
        self._threads.append(threading.Thread(target=target, args=arguments, daemon=True))
        self._threads[-1].start()

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        if not self._processes:
            self._start()
        future: Future[Any] = Future()
        with held(), self._lock:
            if self._broken:
                raise Resumable(self._broken)
            self._open.add(future)
            self._tasks.put((future, (fn, args, kwargs)))
        return future

    def _feed(self, pipe: Connection) -> None:
        """Hand one worker its tasks, one at a time."""
        with pipe:
            while (task := self._tasks.get()) and not self._broken:
                future, call = task
                try:
                    pipe.send(call)
                    succeeded, value = pipe.recv()
                except (EOFError, OSError):
                    return  # the worker is dead, which the watcher reports
                except Exception as error:
                    succeeded = False
                    value = error
                with self._lock, suppress(InvalidStateError):
                    self._open.discard(future)
                    if succeeded:
                        future.set_result(value)
                    else:
                        future.set_exception(value)

    def _watch(self) -> None:
        """Fail all open tasks as soon as any worker ends."""
        wait([process.sentinel for process in self._processes])
        with self._lock:
            self._broken = "a worker died; it may have been killed for lack of memory"
            while self._open:
                with suppress(InvalidStateError):
                    self._open.pop().set_exception(Resumable(self._broken))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with held():
            for process in self._processes:
                process.kill()
                self._tasks.put(None)
            for process in self._processes:
                process.join()
            for thread in self._threads:
                thread.join(1)  # one may wait for a future whose lock an interrupt has left taken


@contextmanager
def _without_main_module() -> Iterator[None]:
    """Keep a spawned worker from running the user's script again. It needs nothing from there."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def _serve(pipe: Connection, place: int) -> None:
    """A worker's life: run the calls that come down its pipe."""
    global seat
    seat = place
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_follow_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            function, arguments, named = pipe.recv()
            try:
                reply = pickle.dumps((True, function(*arguments, **named)))
            except Exception as error:
                reply = pickle.dumps((False, error))
            pipe.send_bytes(reply)


def _follow_parent() -> None:
    """A killed parent must not leave workers that hold a GPU."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
