"""One worker's queue for one site's origin. All the workers' queues act as one."""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Callable

from mpproxy.core.requests.admission_state import ANSWERED, PENDING, PRICES, RING, AdmissionState
from mpproxy.core.requests.usage import (
    LIGHT,
    OVER_SHARE,
    SPENT,
    QueuedRequest,
    SenderUsage,
)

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


class Admission:
    def __init__(
        self,
        shared: AdmissionState,
        worker: int,
        wake: Callable[[int], None],
        random: Callable[[], float],
    ) -> None:
        self.limits = shared.limits
        self._samples_left, self._prices_s = _SAMPLES, shared.prices_s
        self.active: set[SenderUsage] = set()
        self._shared, self._initial_shares, self._worker = shared, shared.initial_shares, worker
        self._wake, self._random = wake, random
        self._in_flight, self._ranks = shared.in_flight, shared.best_rank
        self._flying: dict[QueuedRequest, None] = {}
        self._heap: list[tuple[float, int, SenderUsage]] = []
        self._order = itertools.count()
        self._size_units = 0
        self._charged_at = self._flood_until = self._spent_s = self._asked_s = 0.0
        shared.forget(worker)

    @property
    def is_idle(self) -> bool:
        return not (self._flying or self._heap or self.active)

    def arrive(self, request: QueuedRequest, now: float) -> bool:
        """True if it may go at once. If not, it must `wait`."""
        usage = request.usage
        request.price_s = self._prices_s[request.class_id % PRICES]
        request.charged_s = cost_s = request.price_s or usage.cost_s
        usage.asked += cost_s
        self._asked_s += cost_s
        self.active.add(usage)
        ahead = sum(self._in_flight)
        if ahead >= self.limits.heavy_limit or min(self._ranks) < math.inf:
            return False
        if self.limits.overloaded or self.limits.is_strict:
            if self._is_over_limit(rank := self._rank(usage, now, cost_s)):
                return False
            request.is_light = rank < LIGHT
        self.begin(request, now, ahead)
        return True

    def admit_at_once(self, request: QueuedRequest, now: float) -> bool:
        """Admits the request in place of `wait`. True if `wait` would probably have refused it."""
        rank = self._rank(request.usage, now, request.charged_s)
        self._shared.held_at[self._worker], request.is_light = now, rank < LIGHT
        self.begin(request, now, ahead := sum(self._in_flight))
        limits = self.limits
        wait_s = (ahead - limits.limit) * request.charged_s / (limits.capacity or 1)
        return bool(limits.overloaded and rank >= (LIGHT if wait_s > _BURST_S else OVER_SHARE))

    def wait(self, request: QueuedRequest, now: float) -> None:
        """Its `on_decided` is called once, perhaps at once."""
        usage = request.usage
        if not usage.waiting:
            usage.lottery_draw = self._random()
        rank, request.since = self._rank(usage, now, request.charged_s), now
        if not self._is_over_limit(rank):  # Or the limit would be raised for it, without end.
            self._shared.held_at[self._worker] = now
        if usage.waiting:
            usage.row.queued_ms = int(now * 1000)
        has_enough = len(usage.waiting or ()) > 1 + usage.row.share
        if (rank >= OVER_SHARE and has_enough and now < self._flood_until) or (
            self._size_units + request.size_units > _MOST_WAITING
            and not self._make_room(rank, request.size_units)
        ):
            self._flood_until = now + _FLOOD_MEMORY_S
            request.on_decided(False)
            return
        if usage.waiting is None:
            usage.waiting = deque()
            heapq.heappush(self._heap, (rank, next(self._order), usage))
        usage.waiting.append(request)
        self._size_units += request.size_units
        self.dispatch(now)

    def begin(self, request: QueuedRequest, now: float, ahead: int) -> None:
        request.began, request.ahead = now, ahead
        request.usage.used += request.charged_s
        self._spent_s += request.charged_s
        request.finished = sum(self._shared.finished) if self._samples_left > 0 else -1
        self._samples_left -= 1
        self._flying[request] = None
        self._in_flight[self._worker] += 1

    def resume(self, request: QueuedRequest, now: float) -> None:
        """For one that was admitted, and has since been waiting on its client."""
        request.price_s = 0
        self.begin(request, now, sum(self._in_flight))

    def end(self, request: QueuedRequest, now: float, state: int | None = ANSWERED) -> None:
        """With no state, its time says nothing of the origin."""
        usage, shared, seconds = request.usage, self._shared, now - request.began
        if request.finished >= 0 and state is not None:
            overtaken = request.ahead - (sum(shared.finished) - request.finished)
            timing = request.began, seconds, state, request.is_light, request.ahead, overtaken
            shared.post(self._worker, request.class_id, *timing)
        if not request.price_s or state != ANSWERED:
            self._charge(request, seconds)
            usage.cost_s += (seconds - usage.cost_s) / 2
        request.began = request.charged_s = 0.0
        del self._flying[request]
        self._in_flight[self._worker] -= 1
        shared.finished[self._worker] += 1
        if min(self._ranks) < math.inf:
            self.dispatch(now)

    def dispatch(self, now: float) -> None:
        """Gives free places to the best requests, here or by waking the worker that has them."""
        heap, limits = self._heap, self.limits
        woken: list[int] = []
        while True:
            can_go = bool(heap) and not self._is_over_limit(heap[0][0])
            rank = self._ranks[self._worker] = heap[0][0] if can_go else math.inf
            self._shared.alive_at[self._worker] = now
            ahead = sum(self._in_flight)
            room = limits.limit - ahead if rank < LIGHT else limits.heavy_limit - ahead
            for worker, theirs in enumerate(self._ranks):
                is_better = theirs < rank * _NEAR and now - self._shared.alive_at[worker] < _GONE_S
                if is_better and ahead < (limits.limit if theirs < LIGHT else limits.heavy_limit):
                    room -= 1
                    if worker not in woken:
                        woken.append(worker)
                        self._wake(worker)
            if room <= 0 or not can_go:
                return
            usage = heapq.heappop(heap)[2]
            # A rank in the heap is as old as its sender's last turn.
            if usage.waiting and (fresh := self._rank(usage, now)) <= rank + 0.05:
                request = self._take(usage)
                request.is_light = fresh < LIGHT
                self.begin(request, now, ahead)
                request.on_decided(True)
                fresh = self._rank(usage, now) if usage.waiting else 0
            if usage.waiting:
                heapq.heappush(heap, (fresh, next(self._order), usage))
            else:
                usage.waiting = None

    def tick(self, now: float, lag_s: float) -> None:
        shared, worker = self._shared, self._worker
        self._samples_left = _SAMPLES
        shared.lag_s[worker] = max(lag_s, 0.8 * shared.lag_s[worker])
        if now - self._charged_at >= _CHARGE_GAP_S:
            self._charged_at = now
            self._charge_the_unfinished(now)
            self._rerank(now)
        for usage in self.active:
            usage.flush(now)
        self.active.clear()
        shared.spent_s[worker] += self._spent_s
        shared.asked_s[worker] += self._asked_s
        self._spent_s = self._asked_s = 0.0
        if self._heap:
            if not self._is_over_limit(self._heap[0][0]):
                shared.held_at[worker] = now
            self._expire(now)
        self.dispatch(now)

    def _is_over_limit(self, rank: float) -> bool:
        return bool(rank >= SPENT and self.limits.is_strict)

    def _charge_the_unfinished(self, now: float) -> None:
        for request in self._flying:
            if not request.price_s and (seconds := now - request.began) > request.charged_s:
                self._charge(request, seconds)
                request.usage.cost_s = max(request.usage.cost_s, seconds)
        for request in list(self._flying)[:: len(self._flying) // _PENDING_SAMPLES + 1]:
            timing = request.began, now - request.began, PENDING, request.is_light, request.ahead, 0
            self._shared.post(self._worker, request.class_id, *timing)

    def _charge(self, request: QueuedRequest, seconds: float) -> None:
        usage, owed_s, request.charged_s = request.usage, seconds - request.charged_s, seconds
        usage.asked += owed_s
        usage.used += owed_s
        self._spent_s += owed_s
        self._asked_s += owed_s
        self.active.add(usage)

    def _rerank(self, now: float) -> None:
        """Shares change, and amounts fade."""
        for _, _, usage in self._heap:
            usage.waiting = usage.waiting or None
        self._heap[:] = [(self._rank(a, now), n, a) for _, n, a in self._heap if a.waiting]
        heapq.heapify(self._heap)

    def _expire(self, now: float) -> None:
        over_share_s = within_share_s = _PATIENCE_S
        if self.limits.overloaded or self.limits.is_strict:
            over_share_s = _QUICK_S if now < self._flood_until else _BURST_S
            within_share_s = min(_BURST_S + 8 * self.limits.typical_s, _PATIENCE_S)
        for rank, _, usage in self._heap:
            earliest = now - (over_share_s if rank >= OVER_SHARE else within_share_s)
            while usage.waiting and usage.waiting[0].since < earliest:
                self._flood_until = now + _FLOOD_MEMORY_S
                self._take(usage).on_decided(False)

    def _make_room(self, rank: float, size_units: int) -> bool:
        """The end of a heap is among its worst."""
        for worse, _, usage in sorted(self._heap[-16:], reverse=True):
            while worse > rank and usage.waiting and self._size_units + size_units > _MOST_WAITING:
                self._take(usage).on_decided(False)
        while self._heap and not self._heap[-1][2].waiting:
            self._heap.pop()[2].waiting = None
        return self._size_units + size_units <= _MOST_WAITING

    def _take(self, usage: SenderUsage) -> QueuedRequest:
        assert usage.waiting
        request = usage.waiting.popleft()
        self._size_units -= request.size_units
        return request

    def _rank(self, usage: SenderUsage, now: float, cost_s: float = 0) -> float:
        cost_s = usage.waiting[0].charged_s if usage.waiting else cost_s
        rank = usage.rank(now, self._initial_shares, cost_s)
        return LIGHT + rank / 100 if rank < LIGHT and cost_s >= self.limits.slow_s else rank
