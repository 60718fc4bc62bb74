"""Counts what each sender has open, over all workers, in a fixed amount of memory."""

import ctypes

from mpproxy.core.base.memory import UNPROTECTED, Memory, Process
from mpproxy.core.senders.identity import Sender

# Senders that hash to one bucket share a count. That matters only if one of them is near its limit,
# which few are. Python's hash is keyed, so an attacker cannot aim to collide with another sender.
_BUCKETS = 1 << 16


class PerSenderCounters:
    """A matrix of counters, with a row for each hash bucket and a column for each worker.

    Each worker writes only its own column, so no lock is needed. A count is the sum of one row.
    """

    def __init__(self, workers: int, memory: Memory = UNPROTECTED) -> None:
        self._workers = workers
        count = (_BUCKETS + 1) * workers  # The first bucket holds the totals.
        self._counts = memory.numbers("sender counters", ctypes.c_int32, count, Process.WORKER)

    def add(self, worker: int, sender: Sender, count: int) -> None:
        self._counts[worker] += count
        self._counts[self._bucket(sender) + worker] += count

    def of(self, sender: Sender) -> int:
        """Returns the sender's count, over all workers."""
        start = self._bucket(sender)
        return sum(self._counts[start : start + self._workers])

    @property
    def total(self) -> int:
        return sum(self._counts[: self._workers])

    def forget(self, worker: int) -> None:
        """Zeroes the column of a worker that died, since everything that it had open is closed."""
        column = self._counts[worker :: self._workers]
        column[:] = memoryview(bytes(column.nbytes)).cast("i")

    def _bucket(self, sender: Sender) -> int:
        return (hash(sender.key) % _BUCKETS + 1) * self._workers
