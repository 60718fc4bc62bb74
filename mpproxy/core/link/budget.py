"""Sets the budget: the total rate that is divided into shares.

The budget differs from the link's capacity so as to keep the mbox's own output queue short but not
empty.

In the sub-packet regime, a share is a few packets a second or less, and a token bucket is two
packets deep. Lowering a share then makes the bucket deeper in time, which lets more in at first, so
the budget must move slowly. Much of such a share also goes unused, because TCP is in a timeout or
the sender holds back on purpose. The budget is overbooked to hand that part out again.
"""

import math

from mpproxy.core.base.units import MS, SECOND

_TARGET_BACKLOG_NS = 10 * MS  # Enough queued traffic to keep the link busy between ticks.
_DRAIN_NS = 400 * MS  # The time over which an excess backlog is drained.
_LEAST_FACTOR = 0.5  # Draining a backlog scales the budget by no less than this.

# The sub-packet regime begins where a typical share takes this long to send one packet.
_SUB_PACKET_NS = 50 * MS
_LONGEST_TARGET_NS = 150 * MS  # The largest target backlog in that regime.
_MOST_OVERBOOKING = 8.0  # As a multiple of the capacity.
_LEAST_ADAPT_NS = 2 * SECOND  # The shortest time constant with which overbooking changes.
_STEEPEST_FALL = 3  # Overbooking falls at most this many times as fast as it can rise.


class Budget:
    """The budget of one link. `is_sub_packet` is true in the sub-packet regime."""

    def __init__(self) -> None:
        self._rate = 0.0
        self._overbooking = 1.0
        self.is_sub_packet = False

    def next(
        self, capacity: float, backlog_ns: int, packet_ns: float, gap_ns: int, *, is_wanted: bool
    ) -> float:
        """Returns the budget for this tick, in bytes a second.

        `backlog_ns` is the length of our output queue, `packet_ns` the time that a full packet
        takes at a typical share, and `gap_ns` the time since the last call. `is_wanted` says that
        some sender is backlogged.
        """
        self.is_sub_packet = packet_ns * self._overbooking >= _SUB_PACKET_NS
        if not self.is_sub_packet:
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
