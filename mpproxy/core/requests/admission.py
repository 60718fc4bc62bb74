"""One worker's queue for one site's origin. All the workers' queues act as one."""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Callable

from mpproxy.core.requests.admission_state import ANSWERED, PENDING, PRICES, RING, Board
from mpproxy.core.requests.usage import LIGHT, OVER_SHARE, SPENT, Account, FirstShares

TICK_S = 0.025

# How long a request may wait. A burst that the origin can clear in a second is not a flood. Once
# one has waited that long in vain, those over their share are refused quickly.
_PATIENCE_S = 10.0
_BURST_S = 1.0
_QUICK_S = 0.15
_FLOOD_MEMORY_S = 2.0

_MOST_WAITING = 4096  # In units of `Ticket.bulk`.
_SAMPLES = RING // 4  # In one tick.
_PENDING_SAMPLES = 16
_CHARGE_GAP_S = 0.1
_NEAR = 0.97  # Ranks this close are not worth waking another worker for.
_GONE_S = 0.25  # A worker that has been silent for this long is not waited for.


class Ticket:
    """One request. `began` is set while it counts as in flight."""

    __slots__ = (
        "account",
        "ahead",
        "began",
        "bulk",
        "charged_s",
        "finished",
        "is_light",
        "page",
        "price_s",
        "since",
        "tell",
    )

    tell: Callable[[bool], None]  # For one that waits: whether it is admitted.
    since: float
    bulk: int  # Grows with the memory that it holds.
    ahead: int
    finished: int  # The count when it began, if it is timed for the governor. Otherwise -1.
    price_s: float  # Zero if it is charged by the clock.
    charged_s: float

    def __init__(self, account: Account, page: int) -> None:
        self.account, self.page = account, page
        self.began = 0.0
        self.is_light = True


class Admission:
    def __init__(
        self,
        board: Board,
        first_shares: FirstShares,
        worker: int,
        poke: Callable[[int], None],
        random: Callable[[], float],
    ) -> None:
        self.orders = board.orders
        self._samples_left, self._prices_s = _SAMPLES, board.prices_s
        self.active: set[Account] = set()
        self._board, self._first_shares, self._worker = board, first_shares, worker
        self._poke, self._random = poke, random
        self._in_flight, self._ranks = board.in_flight, board.best_rank
        self._flying: dict[Ticket, None] = {}
        self._heap: list[tuple[float, int, Account]] = []
        self._order = itertools.count()
        self._bulk = 0
        self._charged_at = self._flood_until = self._spent_s = self._asked_s = 0.0
        board.forget(worker)

    @property
    def is_idle(self) -> bool:
        return not (self._flying or self._heap or self.active)

    def arrive(self, ticket: Ticket, now: float) -> bool:
        """True if it may go at once. If not, it must `wait`."""
        account = ticket.account
        ticket.price_s = self._prices_s[ticket.page % PRICES]
        ticket.charged_s = cost_s = ticket.price_s or account.cost_s
        account.asked += cost_s
        self._asked_s += cost_s
        self.active.add(account)
        ahead = sum(self._in_flight)
        if ahead >= self.orders.heavy_limit or min(self._ranks) < math.inf:
            return False
        if self.orders.overloaded or self.orders.is_strict:
            if self._is_barred(rank := self._rank(account, now, cost_s)):
                return False
            ticket.is_light = rank < LIGHT
        self.begin(ticket, now, ahead)
        return True

    def wave_through(self, ticket: Ticket, now: float) -> bool:
        """In place of `wait`, in a dry run. True if it would probably have been refused."""
        rank = self._rank(ticket.account, now, ticket.charged_s)
        self._board.held_at[self._worker], ticket.is_light = now, rank < LIGHT
        self.begin(ticket, now, ahead := sum(self._in_flight))
        orders = self.orders
        wait_s = (ahead - orders.limit) * ticket.charged_s / (orders.capacity or 1)
        return bool(orders.overloaded and rank >= (LIGHT if wait_s > _BURST_S else OVER_SHARE))

    def wait(self, ticket: Ticket, now: float) -> None:
        """Its `tell` is called once, perhaps at once."""
        account = ticket.account
        if not account.waiting:
            account.luck = self._random()
        rank, ticket.since = self._rank(account, now, ticket.charged_s), now
        if not self._is_barred(rank):  # Or the limit would be raised for it, without end.
            self._board.held_at[self._worker] = now
        if account.waiting:
            account.entry.queued_ms = int(now * 1000)
        has_enough = len(account.waiting or ()) > 1 + account.entry.share
        if (rank >= OVER_SHARE and has_enough and now < self._flood_until) or (
            self._bulk + ticket.bulk > _MOST_WAITING and not self._make_room(rank, ticket.bulk)
        ):
            self._flood_until = now + _FLOOD_MEMORY_S
            ticket.tell(False)
            return
        if account.waiting is None:
            account.waiting = deque()
            heapq.heappush(self._heap, (rank, next(self._order), account))
        account.waiting.append(ticket)
        self._bulk += ticket.bulk
        self.pump(now)

    def begin(self, ticket: Ticket, now: float, ahead: int) -> None:
        ticket.began, ticket.ahead = now, ahead
        ticket.account.used += ticket.charged_s
        self._spent_s += ticket.charged_s
        ticket.finished = sum(self._board.finished) if self._samples_left > 0 else -1
        self._samples_left -= 1
        self._flying[ticket] = None
        self._in_flight[self._worker] += 1

    def resume(self, ticket: Ticket, now: float) -> None:
        """For one that was admitted, and has since been waiting on its client."""
        ticket.price_s = 0
        self.begin(ticket, now, sum(self._in_flight))

    def end(self, ticket: Ticket, now: float, state: int | None = ANSWERED) -> None:
        """With no state, its time says nothing of the origin."""
        account, board, seconds = ticket.account, self._board, now - ticket.began
        if ticket.finished >= 0 and state is not None:
            overtaken = ticket.ahead - (sum(board.finished) - ticket.finished)
            timing = ticket.began, seconds, state, ticket.is_light, ticket.ahead, overtaken
            board.post(self._worker, ticket.page, *timing)
        if not ticket.price_s or state != ANSWERED:
            self._charge(ticket, seconds)
            account.cost_s += (seconds - account.cost_s) / 2
        ticket.began = ticket.charged_s = 0.0
        del self._flying[ticket]
        self._in_flight[self._worker] -= 1
        board.finished[self._worker] += 1
        if min(self._ranks) < math.inf:
            self.pump(now)

    def pump(self, now: float) -> None:
        """Gives free places to the best requests, here or by waking the worker that has them."""
        heap, orders = self._heap, self.orders
        woken: list[int] = []
        while True:
            can_go = bool(heap) and not self._is_barred(heap[0][0])
            rank = self._ranks[self._worker] = heap[0][0] if can_go else math.inf
            self._board.alive_at[self._worker] = now
            ahead = sum(self._in_flight)
            room = orders.limit - ahead if rank < LIGHT else orders.heavy_limit - ahead
            for worker, theirs in enumerate(self._ranks):
                is_better = theirs < rank * _NEAR and now - self._board.alive_at[worker] < _GONE_S
                if is_better and ahead < (orders.limit if theirs < LIGHT else orders.heavy_limit):
                    room -= 1
                    if worker not in woken:
                        woken.append(worker)
                        self._poke(worker)
            if room <= 0 or not can_go:
                return
            account = heapq.heappop(heap)[2]
            # A rank in the heap is as old as its sender's last turn.
            if account.waiting and (fresh := self._rank(account, now)) <= rank + 0.05:
                ticket = self._take(account)
                ticket.is_light = fresh < LIGHT
                self.begin(ticket, now, ahead)
                ticket.tell(True)
                fresh = self._rank(account, now) if account.waiting else 0
            if account.waiting:
                heapq.heappush(heap, (fresh, next(self._order), account))
            else:
                account.waiting = None

    def tick(self, now: float, lag_s: float) -> None:
        board, worker = self._board, self._worker
        self._samples_left = _SAMPLES
        board.lag_s[worker] = max(lag_s, 0.8 * board.lag_s[worker])
        if now - self._charged_at >= _CHARGE_GAP_S:
            self._charged_at = now
            self._charge_the_unfinished(now)
            self._rerank(now)
        for account in self.active:
            account.enter(now)
        self.active.clear()
        board.spent_s[worker] += self._spent_s
        board.asked_s[worker] += self._asked_s
        self._spent_s = self._asked_s = 0.0
        if self._heap:
            if not self._is_barred(self._heap[0][0]):
                board.held_at[worker] = now
            self._expire(now)
        self.pump(now)

    def _is_barred(self, rank: float) -> bool:
        return bool(rank >= SPENT and self.orders.is_strict)

    def _charge_the_unfinished(self, now: float) -> None:
        for ticket in self._flying:
            if not ticket.price_s and (seconds := now - ticket.began) > ticket.charged_s:
                self._charge(ticket, seconds)
                ticket.account.cost_s = max(ticket.account.cost_s, seconds)
        for ticket in list(self._flying)[:: len(self._flying) // _PENDING_SAMPLES + 1]:
            timing = ticket.began, now - ticket.began, PENDING, ticket.is_light, ticket.ahead, 0
            self._board.post(self._worker, ticket.page, *timing)

    def _charge(self, ticket: Ticket, seconds: float) -> None:
        account, owed_s, ticket.charged_s = ticket.account, seconds - ticket.charged_s, seconds
        account.asked += owed_s
        account.used += owed_s
        self._spent_s += owed_s
        self._asked_s += owed_s
        self.active.add(account)

    def _rerank(self, now: float) -> None:
        """Shares change, and amounts fade."""
        for _, _, account in self._heap:
            account.waiting = account.waiting or None
        self._heap[:] = [(self._rank(a, now), n, a) for _, n, a in self._heap if a.waiting]
        heapq.heapify(self._heap)

    def _expire(self, now: float) -> None:
        over_share_s = within_share_s = _PATIENCE_S
        if self.orders.overloaded or self.orders.is_strict:
            over_share_s = _QUICK_S if now < self._flood_until else _BURST_S
            within_share_s = min(_BURST_S + 8 * self.orders.typical_s, _PATIENCE_S)
        for rank, _, account in self._heap:
            earliest = now - (over_share_s if rank >= OVER_SHARE else within_share_s)
            while account.waiting and account.waiting[0].since < earliest:
                self._flood_until = now + _FLOOD_MEMORY_S
                self._take(account).tell(False)

    def _make_room(self, rank: float, bulk: int) -> bool:
        """The end of a heap is among its worst."""
        for worse, _, account in sorted(self._heap[-16:], reverse=True):
            while worse > rank and account.waiting and self._bulk + bulk > _MOST_WAITING:
                self._take(account).tell(False)
        while self._heap and not self._heap[-1][2].waiting:
            self._heap.pop()[2].waiting = None
        return self._bulk + bulk <= _MOST_WAITING

    def _take(self, account: Account) -> Ticket:
        assert account.waiting
        ticket = account.waiting.popleft()
        self._bulk -= ticket.bulk
        return ticket

    def _rank(self, account: Account, now: float, cost_s: float = 0) -> float:
        cost_s = account.waiting[0].charged_s if account.waiting else cost_s
        rank = account.rank(now, self._first_shares, cost_s)
        return LIGHT + rank / 100 if rank < LIGHT and cost_s >= self.orders.slow_s else rank
