"""What a sender has asked of the origin and been given, lately, against its share."""

import ctypes
import math
from collections import deque
from collections.abc import Callable
from typing import Any

from mpproxy.core.base.memory import Memory, Process
from mpproxy.core.base.units import U32
from mpproxy.core.senders.identity import SenderProfile
from mpproxy.core.senders.table import SenderTable, UsageRow

#: Amounts fade by 1/e in this time, so a sender may also spend this many seconds' share at once.
MEMORY_S = 8.0

# Ranks. The lowest is served first.
LIGHT = 0.5
OVER_SHARE = 1.0
SPENT = 2.0  # It has had its whole share.

GROUPS = 1 << 12


class InitialShares:
    """What a newcomer gets until the governor has seen it: what its neighbours get."""

    def __init__(self, memory: Memory) -> None:
        self.by_group = memory.array("initial shares", ctypes.c_float, GROUPS, Process.CONTROLLER)

    def of(self, sender: SenderProfile) -> float:
        share: float = self.by_group[group_of(sender.tier, sender.ipv6_aggregate or sender.asn)]
        return share or 1.0


def group_of(tier: Any, number: Any) -> Any:
    """Of numbers, or of arrays of them."""
    return (number + 97 * tier) % GROUPS


class SenderUsage:
    """One worker's view of one sender. It gathers charges, and enters them now and then."""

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
        self.sender, self.index = sender, index
        self.row: UsageRow = table.usage_rows[index]
        self.cost_s = cost_s  # What its next request is expected to take.
        self.asked = self.used = self.seen_at = 0.0
        self.lottery_draw = 0.5  # From 0 to 1, drawn whenever it joins the queue.
        self.waiting: deque[QueuedRequest] | None = None

    def flush(self, now: float) -> None:
        row, now_ms = self.row, int(now * 1000)
        age_ms = now_ms - row.flushed_ms & U32
        kept = math.exp(-age_ms / 1000 / MEMORY_S) if age_ms < U32 - 1000 else 1  # Or just ahead.
        row.asked = max(row.asked * kept + self.asked, 0)
        row.used = max(row.used * kept + self.used, 0)
        row.flushed_ms = now_ms
        self.asked = self.used = 0.0
        self.seen_at = now

    def rank(self, now: float, initial_shares: InitialShares, cost_s: float) -> float:
        """For its next request. Within their shares, those who ask least go first. Then come
        those who have had least."""
        self.flush(now)
        row = self.row
        allowance = (row.share or initial_shares.of(self.sender)) * MEMORY_S
        # A share that is less than one request is a chance of one.
        spared = max(cost_s - allowance / 2, 0) * self.lottery_draw
        if (asked := max(row.asked - spared, 0) / allowance) < OVER_SHARE:
            return float(asked)
        return float(OVER_SHARE + (row.used + cost_s - spared) / allowance)


class QueuedRequest:
    """One request. `began` is set while it counts as in flight."""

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

    on_decided: Callable[[bool], None]  # For one that waits: whether it is admitted.
    since: float
    size_units: int  # Grows with the memory that it holds.
    ahead: int
    finished: int  # The count when it began, if it is timed for the governor. Otherwise -1.
    price_s: float  # Zero if it is charged by the clock.
    charged_s: float

    def __init__(self, usage: SenderUsage, class_id: int) -> None:
        self.usage, self.class_id = usage, class_id
        self.began = 0.0
        self.is_light = True
