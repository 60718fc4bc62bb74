"""The allowance that all of a site's unverified sources share. Their addresses may be forged.

It works like stochastic fair queueing, but holds no packets: a fixed set of counters fills with the
bytes that are let through, and the control loop drains the counters evenly. Traffic classes keep a
flood of one kind of packet from shutting out another kind. Within a class, each source maps to a
hash bucket, so a few heavy sources cannot shut out a newcomer.

The floor is the part of the site's capacity in which these packets are privileged. Beyond the floor
they are best effort.
"""

import ctypes as c
import math
from enum import IntEnum

import numpy as np

from mpproxy.core.base.units import MS, SECOND
from mpproxy.core.senders.table import Floats
from mpproxy.core.shares.policies import max_min

BUCKETS = 1024  # Hash buckets in each traffic class.
_FIXED_POINT = 256  # Units in a byte. One tick may drain less than a byte from a hash bucket.
_NO_LIMIT = 1 << 56
_CLASS_DEPTH_NS = 500 * MS  # A traffic class holds this much time at the allowed rate.
_LEAST_CLASS_BYTES = 256 * 1024
_LEAST_BUCKET_BYTES = 4096  # About what a client sends to finish TLS and ask for a page.
_FLOOR_NS = 500 * MS  # The depth of the floor's token bucket.
_DEMAND_MEMORY_NS = 200 * MS  # The time constant of the moving average of demand.
_TAKEN_MEMORY_NS = 2 * SECOND  # The time constant with which verified senders' peak use fades.


class TrafficClass(IntEnum):
    """The kinds of unverified packet that are queued apart."""

    OPENING = 0  # SYNs.
    OPEN = 1  # TCP flows that finished their handshake, and so are not forged.
    OTHER = 2


class UnverifiedAllowance(c.Structure):
    """The counters, which the kernel shares under eBPF.

    `class_depth`, `class_room`, `bucket_depths` and `buckets` are in fixed-point units.
    """

    __slots__ = ()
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
    """Applies one site's allowance to packets, and refills it from the control loop."""

    def __init__(self, floor: float, allowance: UnverifiedAllowance | None = None) -> None:
        self.floor = floor  # A fraction of the site's capacity.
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
        """Counts a packet as offered, and returns whether its class and hash bucket have room."""
        self._own.offered_bytes += size_bytes
        held = self._buckets[traffic_class * BUCKETS + bucket] + size_bytes * _FIXED_POINT
        return bool(self._rooms[traffic_class] > 0 and held <= self._depths[traffic_class])

    def is_within_floor(
        self, traffic_class: int, bucket: int, size_bytes: int, now_ns: int
    ) -> bool:
        """Returns whether the floor's token bucket covers a packet, and if so charges it.

        Half of the token bucket is reserved for quiet sources.
        """
        own = self._own
        depth_ns = _FLOOR_NS if self._is_quiet(traffic_class, bucket, 4) else _FLOOR_NS // 2
        if own.paid_until_ns - now_ns > depth_ns:
            return False
        cost_ns = min(size_bytes * SECOND // own.floor_rate, _FLOOR_NS)
        own.paid_until_ns = max(own.paid_until_ns, now_ns) + cost_ns
        return True

    def charge(self, traffic_class: int, bucket: int, size_bytes: int) -> None:
        """Adds a packet to its hash bucket and its traffic class."""
        self._buckets[traffic_class * BUCKETS + bucket] += size_bytes * _FIXED_POINT
        self._rooms[traffic_class] -= size_bytes * _FIXED_POINT

    def note_drop(self, traffic_class: int, bucket: int, size_bytes: int) -> None:
        """Charges a dropped packet, until its hash bucket or its class is nearly full.

        Uncharged, a flood that is being dropped would count as quiet. Charged in full, it would
        have no room left when the link has capacity to spare.
        """
        if self._is_quiet(traffic_class, bucket, 7):
            self.charge(traffic_class, bucket, size_bytes)

    def _is_quiet(self, traffic_class: int, bucket: int, quarters: int) -> bool:
        """Whether a hash bucket and its class are both lightly used.

        The hash bucket must hold under `quarters` / 8 of the least depth, and over 1 / `quarters`
        of the class must be free.
        """
        return bool(
            self._buckets[traffic_class * BUCKETS + bucket] * 8
            < quarters * _LEAST_BUCKET_BYTES * _FIXED_POINT
            and self._rooms[traffic_class] * quarters > self._own.class_depth
        )

    def measure(self, gap_ns: int) -> None:
        """Updates `demand` from the bytes that were offered in the last `gap_ns`."""
        before, self._measured_bytes = self._measured_bytes, self._own.offered_bytes
        rate = (self._measured_bytes - before) * SECOND / gap_ns
        self.demand = rate + (self.demand - rate) * math.exp(-gap_ns / _DEMAND_MEMORY_NS)

    def allow(self, capacity: float, taken: float, is_limited: bool, gap_ns: int) -> None:
        """Sets the floor's rate, and drains the hash buckets for a tick of length `gap_ns`.

        `taken` is the part of `capacity` that verified senders use. Unverified sources may have the
        rest. Unless `is_limited` says that the link is full, the hash buckets have no limit.
        """
        self._own.floor_rate = max(int(self.floor * capacity), 1)
        # Let the peak fade slowly. A flood that filled each pause of the verified senders would
        # make those pauses longer.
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
