"""Takes the visits that begin tuples in batches, so that all lists of a batch fit their buffers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ...devices.arguments import Buffer
from ...devices.device import Device
from ..search import Search
from .fit import Fitter
from .store import Kept
from .threads import WorkerThreads


@dataclass(frozen=True)
class BatchParameters:
    """How many visits begin tuples at once. The *fanout* is the longest list per such visit."""

    # The share of its lists that a batch is meant to fill; an overflow repeats it.
    full: float = 0.7
    shortest_list: int = 1024  # entries; less would save nothing
    first_fanout: float = 2  # about that of a voxel of the intended size
    least_fanout: float = 0.25  # so that an empty stretch does not make the next batch huge
    fanout_decay: float = 0.5  # the most that the estimate falls in one batch, for the same reason
    growth: int = 4  # of a batch after a success, and of its lists after an overflow


BATCHES = BatchParameters()


# Queues the steps from a batch to its candidates, in lists of a capacity. Each list has the next of
# the given lengths. It returns the buffers of the candidates' rows and fits.
Chain = Callable[[range, int, list[Buffer]], tuple[Buffer, Buffer]]


class Batches:
    """Serves all slabs of one search that are of one kind."""

    def __init__(self, search: Search, workers: WorkerThreads, fitter: Fitter) -> None:
        self._search = search
        self._workers = workers
        self._fitter = fitter
        self.fanout = BATCHES.first_fanout  # the longest list per leading visit, as last seen

    def expect(self, fanout: float) -> None:
        """Begin with a better guess than the usual one, unless a batch has told."""
        if self.fanout == BATCHES.first_fanout:
            self.fanout = max(fanout, self.fanout)

    def run(
        self,
        device: Device,
        leading: range,
        longest_list: int,
        chain: Chain,
        alarms: Sequence[Buffer] = (),
    ) -> tuple[list[tuple[Kept, Kept]], bool]:
        """The rows and fits of the candidates that begin with the ``leading`` visits, and
        whether those are all. They are not if the chain has set one of the ``alarms``.
        """
        tally = self._search.tally
        found: list[tuple[Kept, Kept]] = []
        first = leading.start
        most = min(self._workers.capacity, longest_list)
        batch = len(leading)
        while first < leading.stop and not self._workers.stopped:
            fitting = max(1, int(BATCHES.full * most / self.fanout))
            count = min(batch, fitting, leading.stop - first)
            capacity = max(BATCHES.shortest_list, int(count * self.fanout / BATCHES.full))
            capacity = min(capacity, most)
            lengths, *each = device.counters("lists", *[1] * (2 * self._search.size - 1))
            kept = chain(range(first, first + count), capacity, each)
            counts, *flags = (each.tolist() for each in device.collect_together(lengths, *alarms))
            if any(map(any, flags)):
                return found, False
            if max(counts) <= capacity:
                found += self._fitter.lasting(device, *kept, counts[-1])
                tally.add(tuples=counts[-2], candidates=counts[-1])
                floor = max(BATCHES.least_fanout, BATCHES.fanout_decay * self.fanout)
                self.fanout = max(max(counts) / count, floor)
                batch = BATCHES.growth * count
                first += count
            elif capacity < most or count > 1:
                self.fanout = max(BATCHES.growth * capacity * BATCHES.full, max(counts)) / count
                tally.add()
            else:  # one ray alone has more tuples than the memory limit holds
                most *= 2
                self.fanout = most
                tally.add(overflow=max(0, most - tally.counts["overflow"]))
        return found, True
