"""The control loop for one site's requests: estimates the origin's capacity, and divides it."""

from dataclasses import replace

import numpy as np

from mpproxy.core.base.units import U32
from mpproxy.core.fleet.fleet_allocator import FleetAllocator, LocalSenders
from mpproxy.core.requests.admission_state import FIRST_LIMIT, PRICES, AdmissionState
from mpproxy.core.requests.concurrency_limit import ConcurrencyEstimator
from mpproxy.core.requests.usage import MEMORY_S, group_of
from mpproxy.core.senders.table import Floats, Indices, SenderTable
from mpproxy.core.shares.allocator import Allocator

_HELD_S = 0.06  # Requests count as waiting for the limit if one did so this recently.
_LEAST_CAPACITY = 0.1  # In seconds of origin time a second.
_ACTIVE_S = 10  # A sender takes part in the division for this long after its last flush.
_BACKLOGGED_RATIO = 1.25  # A sender that asks for over this multiple of what it gets is backlogged.
# Global shares divide what the fleet is being served. They are raised by this factor, to probe for
# more capacity.
_PROBE_GAIN = 1.1
_LEAST_SHARE = 1e-9  # Keeps shares above zero, since zero marks a new sender.


class RequestController:
    """Sets one site's concurrency limit and its senders' shares, from what the workers report."""

    def __init__(
        self,
        site: int,
        table: SenderTable,
        shared: AdmissionState,
        allocator: Allocator,
        now: float,
    ) -> None:
        self.estimator = ConcurrencyEstimator(now)
        #: Seconds of origin time a second: what is served while requests are waiting.
        self.capacity = float(FIRST_LIMIT)
        self._spent_s = sum(shared.spent_s)
        self._estimated_at = now
        self._served = 0.0  # The same rate, whether or not requests are waiting.
        self.allocator = allocator
        self.fleet_allocator: FleetAllocator | None = None
        self._site = site
        self._table = table
        self._shared = shared
        self._initial_shares = np.frombuffer(shared.initial_shares.by_group, np.float32)

    def held_for(self, now: float) -> float:
        """Returns the seconds since the concurrency limit last kept a request waiting."""
        return float(now - max(self._shared.held_at))

    def estimate(self, now: float) -> None:
        """Reads the workers' timings, and publishes new prices, limits and capacity."""
        shared = self._shared
        estimator = self.estimator
        limits = self._shared.limits
        for timing in sorted(shared.collect(), key=lambda timing: timing.began + timing.seconds):
            shared.prices_s[timing.class_id % PRICES] = estimator.observe(timing)
        estimator.tick(now, sum(shared.in_flight), self.held_for(now) < _HELD_S, max(shared.lag_s))
        limits.limit, limits.heavy_limit = estimator.limit, estimator.heavy_limit
        limits.overloaded, limits.stalled = estimator.overloaded, estimator.stalled
        limits.typical_s, limits.slow_s = estimator.typical_s, estimator.slow_s
        spent_s = sum(shared.spent_s)
        gap_s = now - self._estimated_at
        memory_s = max(1 + 4 * estimator.typical_s, gap_s)
        self._served += (spent_s - self._spent_s - self._served * gap_s) / memory_s
        if estimator.overloaded and self.held_for(now) < _HELD_S:
            self.capacity += (spent_s - self._spent_s - self.capacity * gap_s) / memory_s
            self.capacity = max(min(self.capacity, estimator.limit), _LEAST_CAPACITY)
        elif not estimator.overloaded:
            self.capacity = estimator.limit
        self._spent_s = spent_s
        self._estimated_at = now
        limits.capacity = self.capacity
        limits.is_strict = self.is_short_jointly and bool(
            self.fleet_allocator and self.fleet_allocator.is_on
        )

    @property
    def is_short_jointly(self) -> bool:
        """Whether other mboxes use this origin too, and any of us finds it overloaded."""
        peers = self.fleet_allocator.peers if self.fleet_allocator else ()
        return bool(peers) and (self.estimator.overloaded or any(peer.is_full for peer in peers))

    def divide(self, now: float) -> None:
        """Runs the site's policy, and writes each active sender's share to its row."""
        rows = self._table.array
        usage = self._table.usage
        # The ages are one second too high, so that a flush just after `now` does not wrap around.
        age_ms = np.uint32(int(now * 1000) + 1000 & U32) - usage["flushed_ms"][: len(rows)]
        active = np.flatnonzero((age_ms < 1000 * (_ACTIVE_S + 1)) & (rows["site"] == self._site))
        if not len(active):
            return
        # Senders were charged for time in the origin's queue, so take those charges back.
        if self.estimator.was_misled:
            self.estimator.was_misled = False
            usage["used"][active] = 0
            usage["asked"][active] /= 2
        # Decays each amount to `now`, and turns it into a rate.
        fading = np.exp((1 - age_ms[active].astype(np.float32) / 1000) / MEMORY_S) / MEMORY_S
        asked, used = (usage[name][active] * fading for name in ("asked", "used"))
        loss = np.clip(1 - used / np.maximum(asked, _LEAST_SHARE), 0, 1)
        # A backlogged sender is refused and keeps asking. Allow for one request that is only
        # waiting.
        waiting = np.float32(self.estimator.typical_s / MEMORY_S)
        is_backlogged = (asked > _BACKLOGGED_RATIO * used + waiting) & (age_ms[active] < 3000)
        demand = np.where(is_backlogged, np.float32(np.inf), asked)
        claims = self.allocator.claims(rows, active, demand, used, loss)
        fleet_allocator = self.fleet_allocator
        if fleet_allocator and now >= fleet_allocator.due_s:
            # Report a sender with several requests waiting as backlogged. At this mbox the order of
            # the queue gives it its share, but other mboxes know only the demand that we report.
            is_waiting = np.uint32(int(now * 1000) + 1000 & U32) - usage["queued_ms"][active] < 2000
            wanted = replace(claims, demand=np.where(is_waiting, np.float32(np.inf), demand))
            own = {
                self._site: LocalSenders("", self.allocator, wanted, active, usage["share"][active])
            }
            fleet_allocator.exchange(
                now, max(self._served, _LEAST_CAPACITY), self.estimator.overloaded, own
            )
        if fleet_allocator and fleet_allocator.is_on and self.is_short_jointly:
            shares = fleet_allocator.global_share(self._site, active) * np.float32(_PROBE_GAIN)
        else:
            shares = self.allocator.share_out(self.capacity, claims)
        usage["share"][active] = shares = np.maximum(shares, _LEAST_SHARE)
        self._publish_initial_shares(active, shares)

    def _publish_initial_shares(self, active: Indices, shares: Floats) -> None:
        rows = self._table.array
        ipv6_aggregate = rows["ipv6_aggregate"][active]
        tier = rows["tier"][active].astype(np.int64)
        groups = group_of(tier, np.where(ipv6_aggregate > 0, ipv6_aggregate, rows["asn"][active]))
        best = np.zeros_like(self._initial_shares)
        np.maximum.at(best, groups, shares)
        self._initial_shares[:] = np.where(best > 0, best, shares.max())
