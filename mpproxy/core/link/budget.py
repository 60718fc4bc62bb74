"""How much to share out. It differs from the capacity so as to keep our own queue short, and busy.

In a crowd, a share is a few packets a second or less, and a bucket is two packets deep. A smaller
share then makes the bucket deeper in time, and so lets more in at first. So the budget must move
slowly there. Much of such a share also goes unused, by TCP in its timeouts or by design, and that
is given out again.
"""

import math

from mpproxy.core.base.units import MS, SECOND

_TARGET_BACKLOG_NS = 10 * MS  # Keeps the link busy between ticks.
_DRAIN_NS = 400 * MS
_LEAST_FACTOR = 0.5

_CROWDED_NS = 50 * MS  # For a packet, at a typical share.
_LONGEST_TARGET_NS = 150 * MS
_MOST_OVERBOOKING = 8.0
_LEAST_ADAPT_NS = 2 * SECOND
_STEEPEST_FALL = 3


class Budget:
    def __init__(self) -> None:
        self._rate = 0.0
        self._overbooking = 1.0
        self.is_crowded = False

    def next(
        self, capacity: float, backlog_ns: int, packet_ns: float, gap_ns: int, *, is_wanted: bool
    ) -> float:
        """`is_wanted`: some sender would use more than it has."""
        self.is_crowded = packet_ns * self._overbooking >= _CROWDED_NS
        if not self.is_crowded:
            self._overbooking = 1
            self._rate = capacity * max(
                1 - (backlog_ns - _TARGET_BACKLOG_NS) / _DRAIN_NS, _LEAST_FACTOR
            )
            return self._rate
        target_ns = min(max(_TARGET_BACKLOG_NS, packet_ns / 8), _LONGEST_TARGET_NS)
        slack = max(1 - backlog_ns / target_ns, -_STEEPEST_FALL) if is_wanted else -1
        step = min(gap_ns / max(_LEAST_ADAPT_NS, 12 * packet_ns), 1)
        self._overbooking = min(
            max(self._overbooking * math.exp(slack * step), 1), _MOST_OVERBOOKING
        )
        excess = (backlog_ns - target_ns) / max(_DRAIN_NS, 5 * packet_ns)
        wanted = capacity * self._overbooking * max(1 - excess, _LEAST_FACTOR)
        self._rate += (wanted - self._rate) * (min(gap_ns / packet_ns, 1) if self._rate else 1)
        return self._rate
