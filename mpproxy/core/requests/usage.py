"""Tracks the origin time that a sender has lately asked for and used, and ranks it by its share."""

import ctypes
import math
from collections import deque
from collections.abc import Callable
from typing import Any

from mpproxy.core.base.memory import Memory, Process
from mpproxy.core.base.units import U32
from mpproxy.core.senders.identity import SenderProfile
from mpproxy.core.senders.table import SenderTable, UsageRow

#: The time constant of the exponential decay of usage. It is also the burst: a sender may spend
#: this many seconds of its share at once.
MEMORY_S = 8.0

# Thresholds of rank. The lowest rank is served first.
LIGHT = 0.5  # Below this, the sender asks for less than half of its share.
OVER_SHARE = 1.0  # From here up, it asks for its whole share or more.
SPENT = 2.0  # From here up, this request would also use up its whole share.

GROUPS = 1 << 12  # The number of hash buckets in `InitialShares`.


class InitialShares:
    """The shares that new senders get, until the controller has given them their own.

    A new sender gets the largest share in its group: the senders with the same tier, and the same
    IPv6 aggregate or AS.
    """

    def __init__(self, memory: Memory) -> None:
        self.by_group = memory.array("initial shares", ctypes.c_float, GROUPS, Process.CONTROLLER)

    def of(self, sender: SenderProfile) -> float:
        share: float = self.by_group[group_of(sender.tier, sender.ipv6_aggregate or sender.asn)]
        return share or 1.0


def group_of(tier: Any, number: Any) -> Any:
    """Hashes a tier and an IPv6 aggregate or AS number to a group. It also takes NumPy arrays."""
    return (number + 97 * tier) % GROUPS


class SenderUsage:
    """One worker's view of one sender. Charges collect here until they are flushed to its row."""

    __slots__ = (
        "asked",
        "cost_s",
        "index",
        "lottery_draw",
        "row",
        "seen_at",
        "sender",
        "used",
        "waiting",
    )

    def __init__(
        self, sender: SenderProfile, table: SenderTable, index: int, cost_s: float
    ) -> None:
        self.sender = sender
        self.index = index
        self.row: UsageRow = table.usage_rows[index]
        self.cost_s = cost_s  # What its next request is expected to take.
        self.asked = self.used = self.seen_at = 0.0
        # From 0 to 1, drawn whenever the sender joins the queue. See `rank`.
        self.lottery_draw = 0.5
        self.waiting: deque[QueuedRequest] | None = None

    def flush(self, now: float) -> None:
        """Decays the amounts in the shared row to `now`, and adds this worker's new charges."""
        row = self.row
        now_ms = int(now * 1000)
        age_ms = now_ms - row.flushed_ms & U32
        # An age that has wrapped means that another worker's flush is slightly ahead of `now`.
        kept = math.exp(-age_ms / 1000 / MEMORY_S) if age_ms < U32 - 1000 else 1
        row.asked = max(row.asked * kept + self.asked, 0)
        row.used = max(row.used * kept + self.used, 0)
        row.flushed_ms = now_ms
        self.asked = self.used = 0.0
        self.seen_at = now

    def rank(self, now: float, initial_shares: InitialShares, cost_s: float) -> float:
        """Returns the sender's rank for a request that is expected to cost `cost_s`.

        Senders within their shares go first, ordered by the fraction of their share that they ask
        for. The rest follow, ordered by the fraction that they would have used with this request.
        """
        self.flush(now)
        row = self.row
        allowance = (row.share or initial_shares.of(self.sender)) * MEMORY_S
        # If one request is large beside the share, a random part of its cost is ignored. So a share
        # smaller than one request still gives a chance of being served.
        spared = max(cost_s - allowance / 2, 0) * self.lottery_draw
        if (asked := max(row.asked - spared, 0) / allowance) < OVER_SHARE:
            return float(asked)
        return float(OVER_SHARE + (row.used + cost_s - spared) / allowance)


class QueuedRequest:
    """One request's state in `Admission`. `began` is non-zero while it counts as in flight."""

    __slots__ = (
        "ahead",
        "began",
        "charged_s",
        "class_id",
        "finished",
        "is_light",
        "on_decided",
        "price_s",
        "since",
        "size_units",
        "usage",
    )

    on_decided: Callable[[bool], None]  # Tells a waiting request whether it is admitted.
    since: float  # When it joined the queue.
    size_units: int  # Its size in the queue, which grows with the memory that it holds.
    ahead: int  # The number of requests in flight when it began.
    finished: int  # How many requests had ended when it began, or -1 if it is not being timed.
    price_s: float  # Its request class's fixed charge, or zero if it pays for its actual time.
    charged_s: float  # What its sender has been charged for it so far.

    def __init__(self, usage: SenderUsage, class_id: int) -> None:
        self.usage = usage
        self.class_id = class_id
        self.began = 0.0
        self.is_light = True
