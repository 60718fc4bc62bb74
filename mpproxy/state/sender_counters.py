"""Counts what each sender has open, over all workers, in a fixed amount of memory."""

import ctypes

from mpproxy.core.base.memory import UNPROTECTED, Memory, Process
from mpproxy.core.senders.identity import Sender

# Senders that meet in a bucket share a count. That matters only beside one that is near its limit,
# there are few of those, and Python's hash is keyed, so nobody can choose whom to meet.
_BUCKETS = 1 << 16


class PerSenderCounters:
    """Each worker writes only its own column, and a count is the sum of the columns."""

    def __init__(self, workers: int, memory: Memory = UNPROTECTED) -> None:
        self._workers = workers
        count = (_BUCKETS + 1) * workers  # The first bucket holds the totals.
        self._counts = memory.numbers("sender counters", ctypes.c_int32, count, Process.WORKER)

    def add(self, worker: int, sender: Sender, count: int) -> None:
        self._counts[worker] += count
        self._counts[self._bucket(sender) + worker] += count

    def of(self, sender: Sender) -> int:
        start = self._bucket(sender)
        return sum(self._counts[start : start + self._workers])

    @property
    def total(self) -> int:
        return sum(self._counts[: self._workers])

    def forget(self, worker: int) -> None:
        """What a dead worker had open went with it."""
        column = self._counts[worker :: self._workers]
        column[:] = memoryview(bytes(column.nbytes)).cast("i")

    def _bucket(self, sender: Sender) -> int:
        return (hash(sender.key) % _BUCKETS + 1) * self._workers
