"""The one allowance that a site's unproved sources share. Any of them may be forged.

It is a fair queue that holds no packets: fixed counters fill with what is let through, and the
tick drains them evenly. Lanes keep one kind of flood from shutting out another kind of packet, and
within a lane each source falls into a cell, so a few loud ones cannot shut out a newcomer.
"""

import ctypes as c
import math
from enum import IntEnum

import numpy as np

from mpproxy.core.base.units import MS, SECOND
from mpproxy.core.senders.table import Floats
from mpproxy.core.shares.policies import max_min

BUCKETS = 1024
_FIXED_POINT = 256  # In a byte. A tick may drain less than a byte from a cell.
_NO_LIMIT = 1 << 56
_CLASS_DEPTH_NS = 500 * MS
_LEAST_CLASS_BYTES = 256 * 1024
_LEAST_BUCKET_BYTES = 4096  # About what a client sends to finish TLS and ask for a page.
_FLOOR_NS = 500 * MS
_DEMAND_MEMORY_NS = 200 * MS
_TAKEN_MEMORY_NS = 2 * SECOND


class TrafficClass(IntEnum):
    OPENING = 0  # SYNs.
    OPEN = 1  # TCP flows that finished their handshake, and so are not forged.
    OTHER = 2


class UnverifiedAllowance(c.Structure):
    """With eBPF, the kernel has the same memory. Depths, rooms and cells are in grains."""

    _fields_ = (
        ("paid_until_ns", c.c_int64),  # The floor's token bucket.
        ("offered_bytes", c.c_int64),
        ("floor_rate", c.c_int64),
        ("class_depth", c.c_int64),
        ("class_room", c.c_int64 * len(TrafficClass)),
        ("bucket_depths", c.c_int64 * len(TrafficClass)),
        ("buckets", c.c_int64 * (len(TrafficClass) * BUCKETS)),
    )


class UnverifiedSources:
    def __init__(self, floor: float, allowance: UnverifiedAllowance | None = None) -> None:
        self.floor = floor  # Of the site's capacity.
        self.demand = self._taken = 0.0  # Bytes a second.
        self._own = own = allowance or UnverifiedAllowance()
        self._buckets = own.buckets
        self._rooms = own.class_room
        self._depths = own.bucket_depths
        self._buckets_by_class = np.frombuffer(self._buckets, np.int64).reshape(
            len(TrafficClass), BUCKETS
        )
        self._measured_bytes = own.offered_bytes
        if not own.floor_rate:
            self.allow(0, 0, False, 0)

    def has_room(self, traffic_class: int, bucket: int, size_bytes: int) -> bool:
        self._own.offered_bytes += size_bytes
        held = self._buckets[traffic_class * BUCKETS + bucket] + size_bytes * _FIXED_POINT
        return bool(self._rooms[traffic_class] > 0 and held <= self._depths[traffic_class])

    def is_within_floor(
        self, traffic_class: int, bucket: int, size_bytes: int, now_ns: int
    ) -> bool:
        """If so, it is charged. Half of the bucket is kept for the quiet, in a lane with room."""
        own = self._own
        depth_ns = _FLOOR_NS if self._is_quiet(traffic_class, bucket, 4) else _FLOOR_NS // 2
        if own.paid_until_ns - now_ns > depth_ns:
            return False
        cost_ns = min(size_bytes * SECOND // own.floor_rate, _FLOOR_NS)
        own.paid_until_ns = max(own.paid_until_ns, now_ns) + cost_ns
        return True

    def charge(self, traffic_class: int, bucket: int, size_bytes: int) -> None:
        self._buckets[traffic_class * BUCKETS + bucket] += size_bytes * _FIXED_POINT
        self._rooms[traffic_class] -= size_bytes * _FIXED_POINT

    def note_drop(self, traffic_class: int, bucket: int, size_bytes: int) -> None:
        """A flood must not seem quiet for being dropped, nor lose what it might yet be let send."""
        if self._is_quiet(traffic_class, bucket, 7):
            self.charge(traffic_class, bucket, size_bytes)

    def _is_quiet(self, traffic_class: int, bucket: int, quarters: int) -> bool:
        """With four quarters: under half of the least cell, in a lane that is a quarter empty."""
        return bool(
            self._buckets[traffic_class * BUCKETS + bucket] * 8
            < quarters * _LEAST_BUCKET_BYTES * _FIXED_POINT
            and self._rooms[traffic_class] * quarters > self._own.class_depth
        )

    def measure(self, gap_ns: int) -> None:
        before, self._measured_bytes = self._measured_bytes, self._own.offered_bytes
        rate = (self._measured_bytes - before) * SECOND / gap_ns
        self.demand = rate + (self.demand - rate) * math.exp(-gap_ns / _DEMAND_MEMORY_NS)

    def allow(self, capacity: float, taken: float, is_limited: bool, gap_ns: int) -> None:
        """`taken` is what proved senders use of the capacity. Strangers may have the rest."""
        self._own.floor_rate = max(int(self.floor * capacity), 1)
        # A flood that leapt into each of their pauses would make the pauses longer.
        self._taken = max(taken, self._taken * math.exp(-gap_ns / _TAKEN_MEMORY_NS))
        if not is_limited:
            self._buckets_by_class.fill(0)
            self._rooms[:] = self._depths[:] = [_NO_LIMIT] * len(TrafficClass)
            return
        rate = max(capacity - self._taken, self._own.floor_rate) * _FIXED_POINT
        depth = self._own.class_depth = int(
            max(rate * _CLASS_DEPTH_NS / SECOND, _LEAST_CLASS_BYTES * _FIXED_POINT)
        )
        held = self._buckets_by_class.astype(
            np.float32
        )  # A copy, since the kernel may be adding to it.
        parts = _evenly(rate * gap_ns / SECOND, held.sum(axis=1))
        for traffic_class, (buckets, part) in enumerate(
            zip(self._buckets_by_class, parts, strict=True)
        ):
            if len(used := np.flatnonzero(held[traffic_class])):
                drained = _evenly(part, held[traffic_class, used]).astype(np.int64)
                buckets[used] = np.maximum(buckets[used] - drained, 0)
            self._rooms[traffic_class] = depth - int(buckets.sum())
            self._depths[traffic_class] = max(
                depth // 2 // max(len(used), 1), _LEAST_BUCKET_BYTES * _FIXED_POINT
            )


def _evenly(amount: float, wanted: Floats) -> Floats:
    return max_min(amount, wanted, np.ones_like(wanted))
