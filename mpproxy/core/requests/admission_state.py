"""Where one site's HTTP workers and its governor meet: a little shared memory, and no locks."""

import ctypes as c
import math
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

from mpproxy.core.base.memory import shared_array

FIRST_LIMIT = 8
RING = 128
PRICES = 4096

ANSWERED, FAILED, PENDING = range(3)


class Timing(NamedTuple):
    """One request at the origin."""

    class_id: int  # A hash of its kind.
    began: float
    seconds: float
    state: int
    is_light: bool
    ahead: int  # Requests in flight when it began.
    overtaken: int  # At least so many of those still were when it ended.


_TIMING = struct.Struct("=qddb?ii")


class AdmissionLimits(c.Structure):
    """The governor writes these."""

    _fields_ = (
        ("limit", c.c_int32),  # Requests in flight.
        ("heavy_limit", c.c_int32),  # The same, for a request whose sender is not light.
        ("overloaded", c.c_bool),
        ("stalled", c.c_bool),
        ("is_strict", c.c_bool),  # Room may be other mboxes' senders' due, so shares are limits.
        ("capacity", c.c_double),  # Seconds of origin time a second.
        ("slow_s", c.c_double),  # A request that is expected to take this long is not light.
        ("typical_s", c.c_double),  # What to expect of a sender's first request.
    )


def _column(kind: Any, count: int) -> Any:
    return memoryview(shared_array(kind, count)).cast("B").cast(kind._type_)


class AdmissionState:
    """In each column, a worker writes its own place."""

    def __init__(self, workers: int) -> None:
        self.workers = workers
        self.limits = shared_array(AdmissionLimits, 1)[0]
        self.limits.limit = self.limits.heavy_limit = FIRST_LIMIT
        self.limits.slow_s = math.inf
        #: By page, from the governor. Time in the origin's queue is not the sender's to pay for.
        self.prices_s = _column(c.c_double, PRICES)
        self.in_flight = _column(c.c_int, workers)
        self.finished = _column(c.c_long, workers)
        self.spent_s = _column(c.c_double, workers)  # All that it has charged.
        self.asked_s = _column(c.c_double, workers)  # The same, had it refused nothing.
        self.best_rank = _column(c.c_double, workers)  # Of its waiting requests.
        self.alive_at = _column(c.c_double, workers)
        self.held_at = _column(c.c_double, workers)  # When it last kept a request waiting.
        self.lag_s = _column(c.c_double, workers)  # How late its own event loop runs.
        self._written = _column(c.c_long, workers)
        self._read = [0] * workers
        self._rings = shared_array(c.c_char, workers * RING * _TIMING.size)
        for worker in range(workers):
            self.forget(worker)

    def forget(self, worker: int) -> None:
        self.in_flight[worker], self.best_rank[worker] = 0, math.inf

    def post(self, worker: int, *timing: float) -> None:
        _TIMING.pack_into(self._rings, self._offset(worker, self._written[worker]), *timing)
        self._written[worker] += 1

    def collect(self) -> Iterator[Timing]:
        """What was posted since the last call, or the latest of it."""
        for worker, read in enumerate(self._read):
            written = self._read[worker] = self._written[worker]
            for number in range(max(read, written - RING // 2), written):
                yield Timing._make(_TIMING.unpack_from(self._rings, self._offset(worker, number)))

    def _offset(self, worker: int, number: int) -> int:
        return (worker * RING + number % RING) * _TIMING.size
