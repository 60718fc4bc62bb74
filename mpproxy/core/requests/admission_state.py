"""The shared memory through which the HTTP workers and one pool's controller work together."""

import ctypes as c
import math
import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import Any, NamedTuple

from mpproxy.core.base.memory import UNPROTECTED, Memory, Process
from mpproxy.core.requests.habits import Habits
from mpproxy.core.requests.usage import Allowances

TICK_S = 0.025  # How often the workers and the controller do their periodic work.
FIRST_LIMIT = 32  # The concurrency limit before anything is known.
NOTICED_S = 0.1  # A shorter wait at the mbox is no sign of a flood.
NO_CAP = (1 << 31) - 1
RING = 1024  # The number of timings in each worker's ring buffer.
_LINE_MARKS = 256
PRICES = 4096  # The size of the table of prices, which is indexed by a class's id modulo this.

#: The states of a `Timing`. A timed request is posted when it begins, and again when it ends. It is
#: DROPPED if its time says nothing about the origin.
BEGUN, ANSWERED, FAILED, DROPPED = range(4)


class SampleKind(IntEnum):
    """How far a request's time can be trusted. Each kind has baselines of its own."""

    LONE = 0  # From a light sender that had nothing else under way.
    BULK = 1  # One of a burst, or from a heavy sender.
    COSTLY = 2  # From a sender whose requests are expected to take far more than their price.


class Timing(NamedTuple):
    """The beginning or the end of a request at the origin, which a worker posts."""

    serial: int  # The same for both.
    state: int
    at: float
    # Only a beginning has these:
    class_id: int = 0
    kind: int = SampleKind.LONE
    votes: bool = True  # Requests that are sent together meet one queue, so only the first does.
    is_stranger: bool = False  # It shows what its class costs a sender with no record.
    concurrency: int = 1  # The number of requests in flight with it, apart from the quick lane's.
    crowd: int = 1  # The same, with the quick lane's.
    grace: float = 0  # How many of its own kind it may have to wait for in the quick lane.
    long_lived: int = 0  # The number of long-lived requests that were open then.

    @property
    def is_sane(self) -> bool:
        """False if it is torn, or from a faulty worker."""
        has_counts = self.crowd > 0 and self.concurrency > 0 and 0 <= self.kind < len(SampleKind)
        return has_counts and 0 < self.at < math.inf and self.grace >= 0


_TIMING = struct.Struct("=qbdqb??IIfI")


class AdmissionLimits(c.Structure):
    """What the controller tells the workers."""

    __slots__ = ()
    _fields_ = (
        ("limit", c.c_int32),  # The most requests that may be in flight.
        ("lane", c.c_int32),  # The quick lane: further places, for light senders' quick requests.
        ("ceiling", c.c_int32),  # The operator's bound, which the lane keeps to as well.
        ("most_long_lived", c.c_int32),  # Set once long-lived requests have pinned the origin.
        ("cuts_streams", c.c_bool),  # That cap also applies to requests whose clients keep up.
        ("is_calm", c.c_bool),  # No queue has stood at the origin, so the limit is generous.
        ("is_queued", c.c_bool),  # Requests are queueing at the origin.
        ("is_prompt", c.c_bool),  # Requests are being answered on time, and the origin is calm.
        ("stalled", c.c_bool),  # The origin has stopped answering.
        ("overloaded", c.c_bool),  # A queue for the origin has stood for some time.
        ("is_shared", c.c_bool),  # Several sites use the origin, and it is divided among them.
        ("is_scored", c.c_bool),  # It has stood so long that senders are served by score.
        ("flooded", c.c_bool),  # That queue cannot be cleared within a client's patience.
        ("has_line", c.c_bool),  # Newcomers are not kept waiting, but told when to come back.
        ("is_overbooked", c.c_bool),  # Visits that were let in have had to wait for long.
        ("is_surging", c.c_bool),  # Unusual demand has filled the origin.
        ("is_quiet", c.c_bool),  # Nothing hints at a flood, so whoever is served is a regular.
        ("quiet_at", c.c_double),  # When that was last so.
        # Other mboxes use this origin too, so enforce shares even when there is spare capacity.
        ("is_strict", c.c_bool),
        ("capacity", c.c_double),  # Seconds of origin time a second.
        ("slow_s", c.c_double),  # What the slower requests in flight should cost.
        ("quick_s", c.c_double),  # A request that is expected to take less than this is quick.
        ("queue_s", c.c_double),  # The wait at the origin that the limit allows. It is not charged.
    )

    @property
    def is_full(self) -> bool:
        """Whether senders compete for the origin, at this mbox or across the fleet."""
        return bool(self.overloaded or self.is_strict)


class PublishedPrice(c.Structure):
    """What one request class usually takes, and what it takes for the senders it costs most."""

    __slots__ = ()
    _fields_ = (("class_id", c.c_int64), ("seconds", c.c_double), ("dearest_s", c.c_double))


class WorkerTotals(c.Structure):
    """One worker's running sums, in seconds of the origin's time."""

    __slots__ = ()
    _fields_ = (
        # The prices of requests:
        ("offered_s", c.c_double),  # All that arrived.
        ("done_s", c.c_double),  # Those that the origin has finished.
        ("lost_s", c.c_double),  # Those that were refused, or whose clients gave up waiting.
        # What they really took:
        ("spent_s", c.c_double),  # All the time that was charged.
        # Counts:
        ("answers", c.c_double),
        ("bursts", c.c_double),  # A page and the assets that follow it are one burst.
        ("let_in", c.c_double),  # Newcomers' pages that were admitted from the waiting line.
    )


class LineState(c.Structure):
    """The waiting line, as the controller last counted it."""

    __slots__ = ()
    _fields_ = (("length", c.c_int64), ("rate", c.c_double))  # `rate` senders a second leave it.


class AdmissionState:
    """One pool's concurrency limits, prices and per-worker counters.

    It needs no lock: each worker writes only its own entry of each per-worker array.
    """

    def __init__(self, workers: int, memory: Memory = UNPROTECTED, alive_at: Any = None) -> None:
        """`alive_at` is this pool's part of the array in `AdmissionStates`."""

        def per_worker(item: Any) -> Any:
            return memory.numbers("admission", item, workers, Process.WORKER)

        self.limits = memory.array("limits", AdmissionLimits, 1, Process.CONTROLLER)[0]
        self.limits.limit = FIRST_LIMIT
        self.limits.most_long_lived = self.limits.ceiling = NO_CAP
        self.limits.is_calm = self.limits.is_quiet = True
        self.prices = memory.array("prices", PublishedPrice, PRICES, Process.CONTROLLER)
        self.allowances = Allowances(memory)
        self.habits: Habits = memory.array("habits", Habits, 1, Process.CONTROLLER)[0]
        self.line: LineState = memory.array("line", LineState, 1, Process.CONTROLLER)[0]
        # When the senders at evenly spaced places in the line joined it.
        self.line_marks = memory.numbers("line", c.c_double, _LINE_MARKS, Process.CONTROLLER)
        self.totals = memory.array("totals", WorkerTotals, workers, Process.WORKER)
        self.in_flight = per_worker(c.c_int)
        self.in_lane = per_worker(c.c_int)  # Those in flight that took the quick lane.
        self.slow = per_worker(c.c_int)  # As in `Load`.
        self.unproven = per_worker(c.c_int)  # As in `Load`.
        self.assets = per_worker(c.c_int)  # As in `Load`.
        self.overdue = per_worker(c.c_int)  # Those in flight for several times their price.
        self.slow_s = per_worker(c.c_double)  # What the slower ones in flight should cost.
        self.long_lived = per_worker(c.c_int)  # The long-lived requests that may pin a worker.
        # While those are over their cap, the most that a sender has whose requests can be cut.
        self.most_held = per_worker(c.c_int)
        self.best_key = per_worker(c.c_double)  # The lowest that waits for a place, or infinity.
        self.best_is_quick = per_worker(c.c_bool)  # That request may take the quick lane.
        self.paced_until = per_worker(c.c_double)  # No slow request of a flood begins before this.
        self.alive_at = alive_at or per_worker(c.c_double)  # When the worker last dispatched.
        self.held_at = per_worker(c.c_double)  # When the limit last kept a request waiting.
        self.waited_s = per_worker(c.c_double)  # How long its oldest waiting request has waited.
        self.visit_waited_s = per_worker(c.c_double)  # The same, among visits' pages.
        self.lag_s = per_worker(c.c_double)  # How late the worker's event loop runs.
        self._written = per_worker(c.c_long)
        self._read = [0] * workers
        ring_bytes = workers * RING * _TIMING.size
        self._rings = memory.array("timings", c.c_char, ring_bytes, Process.WORKER)
        for worker in range(workers):
            self.forget(worker)

    def forget(self, worker: int) -> None:
        """Clears a worker's requests. A new worker calls this, as it may replace a dead one."""
        for counts in (self.in_flight, self.in_lane, self.slow, self.unproven, self.overdue):
            counts[worker] = 0
        self.long_lived[worker] = self.most_held[worker] = self.assets[worker] = 0
        self.best_key[worker] = math.inf
        self.waited_s[worker] = self.visit_waited_s[worker] = 0

    def prices_s(self, class_id: int) -> tuple[float, float]:
        """Returns the two times of the class's `PublishedPrice`, or zeros if it has none."""
        price = self.prices[class_id % PRICES]
        return (price.seconds, price.dearest_s) if price.class_id == class_id else (0, 0)

    def sum_totals(self) -> WorkerTotals:
        """Returns the sums over all workers."""
        names = [field[0] for field in WorkerTotals._fields_]
        return WorkerTotals(*(sum(getattr(own, name) for own in self.totals) for name in names))

    def post(self, worker: int, timing: Timing) -> None:
        """Adds a timing to the worker's ring buffer."""
        _TIMING.pack_into(self._rings, self._offset(worker, self._written[worker]), *timing)
        self._written[worker] += 1

    @property
    def uncollected(self) -> int:
        """How many timings have been posted since `collect`."""
        return int(sum(self._written) - sum(self._read))

    def collect(self) -> Iterator[Timing]:
        """Yields the timings posted since the last call, up to half a ring from each worker."""
        for worker, read in enumerate(self._read):
            written = self._read[worker] = self._written[worker]
            for number in range(max(read, written - RING // 2), written):
                timing = Timing._make(
                    _TIMING.unpack_from(self._rings, self._offset(worker, number))
                )
                if timing.is_sane:
                    yield timing

    def _offset(self, worker: int, number: int) -> int:
        return (worker * RING + number % RING) * _TIMING.size
