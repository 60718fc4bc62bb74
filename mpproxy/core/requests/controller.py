"""The control tick for one site's requests: estimates the origin's capacity, and divides it."""

from dataclasses import replace

import numpy as np

from mpproxy.core.base.units import U32
from mpproxy.core.fleet.fleet_allocator import Joint, Local
from mpproxy.core.requests.admission_state import FIRST_LIMIT, PRICES, Board
from mpproxy.core.requests.concurrency_limit import ConcurrencyEstimator
from mpproxy.core.requests.usage import MEMORY_S, FirstShares, group_of
from mpproxy.core.senders.table import Floats, Indices, SenderTable
from mpproxy.core.shares.allocator import Allotment

_HELD_S = 0.06
_LEAST_CAPACITY = 0.1
_ACTIVE_S = 10
_UNSERVED = 1.25  # A sender that asks this much more than it gets would take any share.
_LEEWAY = 1.1  # Over what the fleet is being served, so that it finds out if there is more.
_LEAST_SHARE = 1e-9  # Zero would mark a newcomer.


class Governor:
    def __init__(
        self,
        site: int,
        table: SenderTable,
        board: Board,
        first_shares: FirstShares,
        allotment: Allotment,
        now: float,
    ) -> None:
        self.estimator = ConcurrencyEstimator(now)
        #: Seconds of origin time a second: what is served while requests are waiting.
        self.capacity = float(FIRST_LIMIT)
        self._spent_s, self._estimated_at = sum(board.spent_s), now
        self._served = 0.0  # The same, whether or not they are.
        self.allotment = allotment
        self.joint: Joint | None = None
        self._site, self._table, self._board = site, table, board
        self._first_shares = np.frombuffer(first_shares.by_group, np.float32)

    def held_for(self, now: float) -> float:
        """How long ago a request last had to wait."""
        return float(now - max(self._board.held_at))

    def estimate(self, now: float) -> None:
        board, estimator, orders = self._board, self.estimator, self._board.orders
        for timing in sorted(board.collect(), key=lambda timing: timing.began + timing.seconds):
            board.prices_s[timing.page % PRICES] = estimator.observe(timing)
        estimator.tick(now, sum(board.in_flight), self.held_for(now) < _HELD_S, max(board.lag_s))
        orders.limit, orders.heavy_limit = estimator.limit, estimator.heavy_limit
        orders.overloaded, orders.stalled = estimator.overloaded, estimator.stalled
        orders.typical_s, orders.slow_s = estimator.typical_s, estimator.slow_s
        spent_s, gap_s = sum(board.spent_s), now - self._estimated_at
        memory_s = max(1 + 4 * estimator.typical_s, gap_s)
        self._served += (spent_s - self._spent_s - self._served * gap_s) / memory_s
        if estimator.overloaded and self.held_for(now) < _HELD_S:
            self.capacity += (spent_s - self._spent_s - self.capacity * gap_s) / memory_s
            self.capacity = max(min(self.capacity, estimator.limit), _LEAST_CAPACITY)
        elif not estimator.overloaded:
            self.capacity = estimator.limit
        self._spent_s, self._estimated_at, orders.capacity = spent_s, now, self.capacity
        orders.is_strict = self.is_short_jointly and bool(self.joint and self.joint.is_on)

    @property
    def is_short_jointly(self) -> bool:
        peers = self.joint.peers if self.joint else ()
        return bool(peers) and (self.estimator.overloaded or any(peer.is_full for peer in peers))

    def divide(self, now: float) -> None:
        rows, ledger = self._table.array, self._table.ledger
        age_ms = np.uint32(int(now * 1000) + 1000 & U32) - ledger["entered_ms"][: len(rows)]
        active = np.flatnonzero((age_ms < 1000 * (_ACTIVE_S + 1)) & (rows["site"] == self._site))
        if not len(active):
            return
        if self.estimator.was_misled:
            self.estimator.was_misled = False
            ledger["used"][active] = 0
            ledger["asked"][active] /= 2
        fading = np.exp((1 - age_ms[active].astype(np.float32) / 1000) / MEMORY_S) / MEMORY_S
        asked, used = (ledger[name][active] * fading for name in ("asked", "used"))
        loss = np.clip(1 - used / np.maximum(asked, _LEAST_SHARE), 0, 1)
        # One that is refused and keeps asking. The request that is waiting now does not count.
        waiting = np.float32(self.estimator.typical_s / MEMORY_S)
        is_hungry = (asked > _UNSERVED * used + waiting) & (age_ms[active] < 3000)
        demand = np.where(is_hungry, np.float32(np.inf), asked)
        claims, joint = self.allotment.claims(rows, active, demand, used, loss), self.joint
        if joint and now >= joint.due_s:
            # Here, the order of the queue gives a client that waits its due. Elsewhere it cannot.
            is_waiting = (
                np.uint32(int(now * 1000) + 1000 & U32) - ledger["queued_ms"][active] < 2000
            )
            wanted = replace(claims, demand=np.where(is_waiting, np.float32(np.inf), demand))
            own = {self._site: Local("", self.allotment, wanted, active, ledger["share"][active])}
            joint.confer(now, max(self._served, _LEAST_CAPACITY), self.estimator.overloaded, own)
        if joint and joint.is_on and self.is_short_jointly:
            shares = joint.worth(self._site, active) * np.float32(_LEEWAY)
        else:
            shares = self.allotment.share_out(self.capacity, claims)
        ledger["share"][active] = shares = np.maximum(shares, _LEAST_SHARE)
        self._publish_first_shares(active, shares)

    def _publish_first_shares(self, active: Indices, shares: Floats) -> None:
        rows = self._table.array
        estate, tier = rows["estate"][active], rows["tier"][active].astype(np.int64)
        groups = group_of(tier, np.where(estate > 0, estate, rows["asn"][active]))
        best = np.zeros_like(self._first_shares)
        np.maximum.at(best, groups, shares)
        self._first_shares[:] = np.where(best > 0, best, shares.max())
