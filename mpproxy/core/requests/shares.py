"""Divides one origin's capacity among its senders, by the site's policy."""

from dataclasses import replace

import numpy as np

from mpproxy.core.base.units import U32
from mpproxy.core.fleet.fleet_allocator import FleetAllocator, LocalSenders
from mpproxy.core.requests.usage import MEMORY_S, Allowances, group_of, recent_senders
from mpproxy.core.senders.table import Floats, Indices, SenderTable
from mpproxy.core.shares.allocator import Allocator
from mpproxy.core.shares.claims import Flags

_ACTIVE_S = 10  # A sender takes part in the division for this long after its last flush.
_BACKLOGGED_RATIO = 1.25  # A sender that asks for over this multiple of what it gets is backlogged.
# Global shares divide what the fleet is being served. They are raised by this factor, to probe for
# more capacity.
_PROBE_GAIN = 1.1
_LEAST_SHARE = 1e-9  # Keeps shares above zero, since zero marks a new sender.
# A sender may exceed its share while it asks for less than this part of what the median backlogged
# sender asks for, and for less than the whole origin does in `_BURST_S`.
_BURST_PART, _BURST_S = 0.7, 1.0


class Shares:
    """Writes the shares of one site's senders."""

    def __init__(
        self, site: int, table: SenderTable, allowances: Allowances, allocator: Allocator
    ) -> None:
        self.allocator = allocator
        self.fleet_allocator: FleetAllocator | None = None
        self._site = site
        self._table = table
        self._burst = allowances.burst
        self._initial_shares = np.frombuffer(allowances.by_group, np.float32)

    def is_short_jointly(self, is_overloaded: bool) -> bool:
        """Whether other mboxes use this origin too, and any of us finds it overloaded."""
        peers = self.fleet_allocator.peers if self.fleet_allocator else ()
        return bool(peers) and (is_overloaded or any(peer.is_full for peer in peers))

    def is_global(self, is_overloaded: bool) -> bool:
        """Whether the shares are the fleet's, and not this mbox's own."""
        is_on = bool(self.fleet_allocator and self.fleet_allocator.is_on)
        return is_on and self.is_short_jointly(is_overloaded)

    def divide(
        self, now: float, capacity: float, served: float, typical_s: float, is_overloaded: bool
    ) -> None:
        """Runs the policy. `served` is the origin time a second that this mbox is getting."""
        rows = self._table.array
        usage = self._table.usage
        active, ages_s = recent_senders(self._table, self._site, now, _ACTIVE_S)
        if not len(active):
            return
        # Decays each amount to `now`, and turns it into a rate.
        fading = np.exp(-ages_s / MEMORY_S) / MEMORY_S
        asked, used = (usage[name][active] * fading for name in ("asked", "used"))
        loss = np.clip(1 - used / np.maximum(asked, _LEAST_SHARE), 0, 1)
        # A backlogged sender is refused and keeps asking. Allow for one request that is only
        # waiting.
        waiting = np.float32(typical_s / MEMORY_S)
        is_backlogged = (asked > _BACKLOGGED_RATIO * used + waiting) & (ages_s < 2)
        demand = np.where(is_backlogged, np.float32(np.inf), asked)
        claims = self.allocator.claims(rows, active, demand, used, loss)
        claims = claims._ranked(self._table.ranks[active])
        fleet_allocator = self.fleet_allocator
        if fleet_allocator and now >= fleet_allocator.due_s:
            # Report a sender with several requests waiting as backlogged. At this mbox the order of
            # the queue gives it its share, but other mboxes know only the demand that we report.
            is_waiting = np.uint32(int(now * 1000) + 1000 & U32) - usage["queued_ms"][active] < 2000
            wanted = replace(claims, demand=np.where(is_waiting, np.float32(np.inf), demand))
            own = LocalSenders("", self.allocator, wanted, active, usage["share"][active])
            fleet_allocator.exchange(now, served, is_overloaded, {self._site: own})
        if fleet_allocator and self.is_global(is_overloaded):
            shares = fleet_allocator.global_share(self._site, active) * np.float32(_PROBE_GAIN)
        else:
            shares = self.allocator.share_out(capacity, claims)
        usage["share"][active] = shares = np.maximum(shares, _LEAST_SHARE)
        self._publish_initial_shares(active, shares)
        self._publish_burst(capacity, asked, shares, claims.weight >= 1)

    def _publish_burst(
        self, capacity: float, asked: Floats, shares: Floats, is_plain: Flags
    ) -> None:
        order = np.argsort(excess := asked / shares)
        below = np.cumsum(asked[order])
        self._burst[0] = _BURST_PART * excess[order[np.searchsorted(below, below[-1] / 2)]]
        self._burst[1] = _BURST_S * capacity
        self._burst[2] = float(np.median(shares[is_plain])) / 4 if is_plain.any() else 0

    def _publish_initial_shares(self, active: Indices, shares: Floats) -> None:
        rows = self._table.array
        ipv6_aggregate = rows["ipv6_aggregate"][active]
        tier = rows["tier"][active].astype(np.int64)
        groups = group_of(tier, np.where(ipv6_aggregate > 0, ipv6_aggregate, rows["asn"][active]))
        best = np.zeros_like(self._initial_shares)
        np.maximum.at(best, groups, shares)
        self._initial_shares[:] = np.where(best > 0, best, shares.max())
