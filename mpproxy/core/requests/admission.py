"""One worker's queue for one site's origin. All the workers' queues act as one.

Each sender's waiting requests form a FIFO queue, and senders are served in order of rank, lowest
first: see `SenderUsage.rank`. Each worker publishes its best rank and its number of requests in
flight. So all keep to one concurrency limit, and leave a free place to the best rank among them.
"""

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

# How long a request may wait, while the origin is not overloaded.
_LONGEST_WAIT_S = 10.0
# How long a request over its share may wait in an overload. A burst that the origin can clear in
# this time is not a flood.
_BURST_S = 1.0
_QUICK_S = 0.15  # The same during a flood, so that such requests are refused quickly.
_FLOOD_MEMORY_S = 2.0  # A flood is assumed for this long after any request is refused.

_MOST_WAITING = 4096  # The queue's capacity, in `QueuedRequest.size_units`.
_SAMPLES = RING // 4  # The most requests in one tick that are timed for the controller.
_PENDING_SAMPLES = 16  # The most unfinished requests that are reported to the controller at once.
_CHARGE_GAP_S = 0.1  # How often unfinished requests are charged, and ranks are recomputed.
_NEAR = 0.97  # Another worker goes first only if its best rank is below this fraction of ours.
_GONE_S = 0.25  # A worker that has been silent for this long is not waited for.


class Admission:
    """Decides when each request goes to the origin, and charges its sender for the time. No I/O.

    A request calls `arrive`, then `wait` if it must, and `end` when the origin is done with it.
    `tick` must be called every `TICK_S` while there is work. `wake` asks another worker to
    `dispatch`.
    """

    def __init__(
        self,
        shared: AdmissionState,
        worker: int,
        wake: Callable[[int], None],
        random: Callable[[], float],
    ) -> None:
        self.limits = shared.limits
        self._samples_left = _SAMPLES
        self._prices_s = shared.prices_s
        # The senders with charges that are yet to be flushed.
        self.active: set[SenderUsage] = set()
        self._shared = shared
        self._initial_shares = shared.initial_shares
        self._worker = worker
        self._wake = wake
        self._random = random
        self._in_flight = shared.in_flight
        self._ranks = shared.best_rank
        self._admitted: dict[QueuedRequest, None] = {}  # This worker's requests in flight.
        # One entry for each waiting sender: its rank, a tie-breaker and its usage.
        self._heap: list[tuple[float, int, SenderUsage]] = []
        self._order = itertools.count()
        self._size_units = 0
        self._charged_at = self._flood_until = self._spent_s = self._asked_s = 0.0
        shared.forget(worker)

    @property
    def is_idle(self) -> bool:
        return not (self._admitted or self._heap or self.active)

    def arrive(self, request: QueuedRequest, now: float) -> bool:
        """Counts a new request, and admits it if it need not queue. If False, call `wait`."""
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
        """Admits the request in place of `wait`, for a dry run.

        Returns True if `wait` would probably have refused it.
        """
        rank = self._rank(request.usage, now, request.charged_s)
        self._shared.held_at[self._worker] = now
        request.is_light = rank < LIGHT
        self.begin(request, now, ahead := sum(self._in_flight))
        limits = self.limits
        wait_s = (ahead - limits.limit) * request.charged_s / (limits.capacity or 1)
        return bool(limits.overloaded and rank >= (LIGHT if wait_s > _BURST_S else OVER_SHARE))

    def wait(self, request: QueuedRequest, now: float) -> None:
        """Queues the request. Its `on_decided` is called once, perhaps before this returns."""
        usage = request.usage
        if not usage.waiting:
            usage.lottery_draw = self._random()
        rank = self._rank(usage, now, request.charged_s)
        request.since = now
        # A request that waits because of its share is not held by the concurrency limit. If it were
        # reported as held, the controller would raise that limit without end.
        if not self._is_over_limit(rank):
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
        """Counts the request as in flight. `ahead` is the number in flight already."""
        request.began = now
        request.ahead = ahead
        request.usage.used += request.charged_s
        self._spent_s += request.charged_s
        request.finished = sum(self._shared.finished) if self._samples_left > 0 else -1
        self._samples_left -= 1
        self._admitted[request] = None
        self._in_flight[self._worker] += 1

    def resume(self, request: QueuedRequest, now: float) -> None:
        """Counts an admitted request as in flight again, after it has waited on its client."""
        request.price_s = 0
        self.begin(request, now, sum(self._in_flight))

    def end(self, request: QueuedRequest, now: float, state: int | None = ANSWERED) -> None:
        """Frees the request's place, settles its charge, and admits the next request.

        `state` is ANSWERED or FAILED, or None if the request's time says nothing about the origin.
        """
        usage = request.usage
        shared = self._shared
        seconds = now - request.began
        if request.finished >= 0 and state is not None:
            overtaken = request.ahead - (sum(shared.finished) - request.finished)
            timing = request.began, seconds, state, request.is_light, request.ahead, overtaken
            shared.post(self._worker, request.class_id, *timing)
        if not request.price_s or state != ANSWERED:
            self._charge(request, seconds)
            usage.cost_s += (seconds - usage.cost_s) / 2
        request.began = request.charged_s = 0.0
        del self._admitted[request]
        self._in_flight[self._worker] -= 1
        shared.finished[self._worker] += 1
        if min(self._ranks) < math.inf:
            self.dispatch(now)

    def dispatch(self, now: float) -> None:
        """Gives free places to the best-ranked requests, waking the workers that have them."""
        heap = self._heap
        limits = self.limits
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
            # The rank in the heap may be stale. If it has since grown much, the sender is queued
            # again.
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
        """Flushes charges to shared memory, refuses requests that waited too long, and dispatches.

        `lag_s` is how late the event loop ran this call.
        """
        shared = self._shared
        worker = self._worker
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
        """Whether a sender of this rank must wait even if the origin has room."""
        return bool(rank >= SPENT and self.limits.is_strict)

    def _charge_the_unfinished(self, now: float) -> None:
        """Charges unpriced requests in flight for their time so far, and reports some timings."""
        for request in self._admitted:
            if not request.price_s and (seconds := now - request.began) > request.charged_s:
                self._charge(request, seconds)
                request.usage.cost_s = max(request.usage.cost_s, seconds)
        for request in list(self._admitted)[:: len(self._admitted) // _PENDING_SAMPLES + 1]:
            timing = request.began, now - request.began, PENDING, request.is_light, request.ahead, 0
            self._shared.post(self._worker, request.class_id, *timing)

    def _charge(self, request: QueuedRequest, seconds: float) -> None:
        """Corrects the request's total charge to `seconds`."""
        usage = request.usage
        owed_s = seconds - request.charged_s
        request.charged_s = seconds
        usage.asked += owed_s
        usage.used += owed_s
        self._spent_s += owed_s
        self._asked_s += owed_s
        self.active.add(usage)

    def _rerank(self, now: float) -> None:
        """Recomputes every waiting sender's rank, since shares change and usage decays."""
        for _, _, usage in self._heap:
            usage.waiting = usage.waiting or None
        self._heap[:] = [(self._rank(u, now), n, u) for _, n, u in self._heap if u.waiting]
        heapq.heapify(self._heap)

    def _expire(self, now: float) -> None:
        """Refuses the requests that have waited too long."""
        over_share_s = within_share_s = _LONGEST_WAIT_S
        if self.limits.overloaded or self.limits.is_strict:
            over_share_s = _QUICK_S if now < self._flood_until else _BURST_S
            within_share_s = min(_BURST_S + 8 * self.limits.typical_s, _LONGEST_WAIT_S)
        for rank, _, usage in self._heap:
            earliest = now - (over_share_s if rank >= OVER_SHARE else within_share_s)
            while usage.waiting and usage.waiting[0].since < earliest:
                self._flood_until = now + _FLOOD_MEMORY_S
                self._take(usage).on_decided(False)

    def _make_room(self, rank: float, size_units: int) -> bool:
        """Refuses waiting requests of worse rank until a new one fits. Returns True if it does.

        Only the end of the heap's array is searched. Those entries are leaves, so they tend to be
        among the worst.
        """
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
        """Returns the sender's rank for its next request. A slow request never ranks as light."""
        cost_s = usage.waiting[0].charged_s if usage.waiting else cost_s
        rank = usage.rank(now, self._initial_shares, cost_s)
        return LIGHT + rank / 100 if rank < LIGHT and cost_s >= self.limits.slow_s else rank
