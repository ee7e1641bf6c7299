"""Reads a recording's next frame while this one is worked on."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, Self, TypeVar

Frame = TypeVar("Frame")


class ReadAhead(Generic[Frame]):
    """Gives the frames 0 to ``count`` - 1, and expects them to be asked for in a row, either way.

    One thread makes all calls of ``read``. An error is raised only if its frame is asked for.
    Without ``in_thread``, as for a user's own sequence, each frame is read in its turn.
    """

    def __init__(self, read: Callable[[int], Frame], count: int, in_thread: bool = True) -> None:
        self._in_thread = in_thread
        self._read = read
        self._count = count
        self._reader = ThreadPoolExecutor(1, "gpumatch reader")
        self._last = -1
        self._expected: dict[int, Future[Frame]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._reader.shutdown(cancel_futures=True)

    def __call__(self, index: int) -> Frame:
        if not self._in_thread:
            return self._read(index)
        reading = self._expected.get(index) or self._reader.submit(self._read, index)
        following = index + 1 if index > self._last else index - 1
        self._last = index
        self._expected = {}
        if 0 <= following < self._count:
            self._expected[following] = self._reader.submit(self._read, following)
        return reading.result()
