"""The shared memory through which one site's HTTP workers and its controller work together."""

import ctypes as c
import math
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

from mpproxy.core.base.memory import UNPROTECTED, Memory, Process
from mpproxy.core.requests.usage import InitialShares

FIRST_LIMIT = 8  # The concurrency limit before anything has been measured.
RING = 128  # The number of timings in each worker's ring buffer.
PRICES = 4096  # The size of the table of prices, which is indexed by a class's id modulo this.

#: The states of a `Timing`. PENDING is a request that is still in flight.
ANSWERED, FAILED, PENDING = range(3)


class Timing(NamedTuple):
    """A sample of one request's time at the origin, which a worker posts to the controller."""

    class_id: int  # The id of its request class.
    began: float
    seconds: float
    state: int
    is_light: bool
    ahead: int  # The number of requests in flight when it began.
    overtaken: int  # At least this many of those were still in flight when it ended.


_TIMING = struct.Struct("=qddb?ii")


class AdmissionLimits(c.Structure):
    """What the controller tells the workers."""

    __slots__ = ()
    _fields_ = (
        ("limit", c.c_int32),  # The most requests that may be in flight.
        ("heavy_limit", c.c_int32),  # The same, for a request whose sender is not light.
        ("overloaded", c.c_bool),
        ("stalled", c.c_bool),  # The origin has stopped answering.
        # Other mboxes use this origin too, so enforce shares even when there is spare capacity.
        ("is_strict", c.c_bool),
        ("capacity", c.c_double),  # Seconds of origin time a second.
        ("slow_s", c.c_double),  # A request that is expected to take this long is not light.
        ("typical_s", c.c_double),  # What to expect of a sender's first request.
    )


class AdmissionState:
    """One site's concurrency limits, prices and per-worker counters.

    It needs no lock: each worker writes only its own entry of each per-worker array.
    """

    def __init__(self, workers: int, memory: Memory = UNPROTECTED) -> None:
        def per_worker(item: Any) -> Any:
            return memory.numbers("admission", item, workers, Process.WORKER)

        self.limits = memory.array("limits", AdmissionLimits, 1, Process.CONTROLLER)[0]
        self.limits.limit = self.limits.heavy_limit = FIRST_LIMIT
        self.limits.slow_s = math.inf
        #: What each request class usually takes, so that senders do not pay for time in a queue.
        self.prices_s = memory.numbers("prices", c.c_double, PRICES, Process.CONTROLLER)
        self.initial_shares = InitialShares(memory)
        self.in_flight = per_worker(c.c_int)
        self.finished = per_worker(c.c_long)  # The count of requests that have ended.
        self.spent_s = per_worker(c.c_double)  # All the origin time that the worker has charged.
        self.asked_s = per_worker(c.c_double)  # The same, had it refused nothing.
        # The lowest rank that waits for a place, or infinity.
        self.best_rank = per_worker(c.c_double)
        self.alive_at = per_worker(c.c_double)  # When the worker last dispatched.
        self.held_at = per_worker(c.c_double)  # When the limit last kept a request waiting.
        self.lag_s = per_worker(c.c_double)  # How late the worker's event loop runs.
        self._written = per_worker(c.c_long)
        self._read = [0] * workers
        ring_bytes = workers * RING * _TIMING.size
        self._rings = memory.array("timings", c.c_char, ring_bytes, Process.WORKER)
        for worker in range(workers):
            self.forget(worker)

    def forget(self, worker: int) -> None:
        """Clears a worker's requests. A new worker calls this, as it may replace a dead one."""
        self.in_flight[worker] = 0
        self.best_rank[worker] = math.inf

    def post(self, worker: int, *timing: float) -> None:
        """Adds the fields of a `Timing` to the worker's ring buffer."""
        _TIMING.pack_into(self._rings, self._offset(worker, self._written[worker]), *timing)
        self._written[worker] += 1

    def collect(self) -> Iterator[Timing]:
        """Yields the timings posted since the last call, up to half a ring from each worker."""
        for worker, read in enumerate(self._read):
            written = self._read[worker] = self._written[worker]
            for number in range(max(read, written - RING // 2), written):
                yield Timing._make(_TIMING.unpack_from(self._rings, self._offset(worker, number)))

    def _offset(self, worker: int, number: int) -> int:
        return (worker * RING + number % RING) * _TIMING.size
