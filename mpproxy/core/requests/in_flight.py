"""One worker's requests at the origin: counts them, times some, and charges their senders."""

import itertools
from collections import Counter
from collections.abc import Collection

from mpproxy.core.requests.admission_state import (
    BEGUN,
    DROPPED,
    AdmissionState,
    SampleKind,
    Timing,
    WorkerTotals,
)
from mpproxy.core.requests.long_polls import LongPolls
from mpproxy.core.requests.usage import QueuedRequest, SenderUsage
from mpproxy.core.senders.ranks import Rank

_SAMPLES = 24  # The most requests in one tick that are timed for the controller.
_SLOW_S = 1.0  # A request that takes longer than this may be a long poll.
_OVERDUE = 3  # Few answers take over this many times their price, unless the origin has stalled.
_COSTLY = 3  # A sender's requests are costly if they take this many times their price.
_STRANGER = 2.5  # A sender is a stranger while its record is of fewer requests than this.
# A sender that has never been served, or is kept waiting longer than this, does not speak for the
# light ones. It may be a bot that has not yet been charged for much.
_FAVOURED_S = 0.25
_PLACES_PER_SPARE = 8  # The quick lane is expected to have one worker for this many places.
_COMMON = 4  # A class with this many requests in flight is not just a random path.


class InFlight:
    """The requests that have been admitted and have not ended."""

    def __init__(self, shared: AdmissionState, worker: int) -> None:
        self.requests: dict[QueuedRequest, None] = {}  # Oldest first. Long polls are not here.
        self.polls = LongPolls(len(shared.in_flight))
        #: The senders with charges that are yet to be flushed.
        self.charged: set[SenderUsage] = set()
        self.unpriced: set[int] = set()  # The common classes in flight that have no price yet.
        self._shared = shared
        self._limits = shared.limits
        self._totals: WorkerTotals = shared.totals[worker]
        self._worker = worker
        self._samples_left = _SAMPLES
        self._serials = itertools.count(worker + 1, len(shared.in_flight))
        self._done_s = self._spent_s = 0.0

    def begin(self, request: QueuedRequest, now: float, ahead: int, waited_s: float = 0) -> None:
        """Adds a request. `ahead` is the number in flight already, over all workers.

        `waited_s` is its time in our own queue.
        """
        shared = self._shared
        request.began = now
        request.ahead = ahead
        request.has_queued = ahead >= self._limits.limit
        request.usage.used += request.charged_s
        self._spent_s += request.charged_s
        request.serial = 0
        if self._samples_left:
            self._time(request, now, waited_s)
        shared.in_lane[self._worker] += request.is_in_lane
        shared.assets[self._worker] += request.is_asset
        shared.in_flight[self._worker] += 1
        self.requests[request] = None

    def end(self, request: QueuedRequest, now: float, state: int) -> None:
        """Removes a request, and settles its charge. For `state`, see `Admission.end`."""
        if request not in self.requests:
            self.polls.remove(request)
            return
        seconds = now - request.began
        price_s = request.price_s or self._shared.prices_s(request.class_id)[0]
        self._done_s += price_s or request.work_s
        self._totals.answers += 1
        request.usage.row.seen_ms = int(now * 1000)
        held_s = self._held_s(request, seconds)
        self._charge(request, held_s)
        usage = request.usage
        usage.class_id, usage.cost_s, usage.latest_s = request.class_id, held_s, seconds
        if request.price_s and request.is_first and not request.has_queued:
            usage.note_cost(held_s, request.price_s)
        self._remove(request, now, state)

    def withdraw(self, request: QueuedRequest, now: float) -> None:
        """Removes a request that costs the origin nothing. Its sender has still asked for it."""
        request.usage.used -= request.charged_s
        self._spent_s -= request.charged_s
        self.charged.add(request.usage)
        self._remove(request, now, DROPPED)

    def tick(self, now: float) -> None:
        """Flushes charges to shared memory."""
        self._samples_left = _SAMPLES
        for usage in self.charged:
            usage.flush(now)
        self.charged.clear()
        totals = self._totals
        totals.done_s += self._done_s
        totals.spent_s += self._spent_s
        self._done_s = self._spent_s = 0.0

    def review(self, now: float, waiting: Collection[int]) -> None:
        """Charges the requests for their time so far, and finds the long polls among them.

        `waiting` has the classes of the requests that the limit is holding back.
        """
        polls = self.polls
        if self._limits.is_prompt:
            polls.learn([r for r in self.requests if r.class_id not in waiting], now)
        elif self._limits.stalled:
            polls.distrust()
        for request in polls.open:
            request.usage.seen_at = now  # Keeps the sender's row.
        for request in list(self.requests):
            if polls.peaks and polls.add(request):
                self._charge(request, 0)
                self.withdraw(request, now)
            elif (held_s := self._held_s(request, now - request.began)) > request.charged_s:
                self._charge(request, held_s)
                if request.usage.class_id in (0, request.class_id):
                    request.usage.class_id = request.class_id
                    request.usage.latest_s = held_s
        self._report(now)

    def _report(self, now: float) -> None:
        """Publishes what kind of requests are in flight."""
        shared = self._shared
        prices = {request: shared.prices_s(request.class_id)[0] for request in self.requests}
        unpriced = Counter(r.class_id for r, price_s in prices.items() if not price_s)
        self.unpriced.clear()
        self.unpriced.update(class_id for class_id, n in unpriced.items() if n >= _COMMON)
        old = [r for r in prices if now - r.began > _SLOW_S]
        shared.slow[self._worker] = sum(not 0 < prices[r] < _SLOW_S for r in old)
        shared.unproven[self._worker] = sum(not 0 < p < _SLOW_S for p in prices.values())
        shared.overdue[self._worker] = sum(
            0 < _OVERDUE * price_s < now - r.began for r, price_s in prices.items()
        )
        for request in old:  # These were not quick after all.
            shared.in_lane[self._worker] -= request.is_in_lane
            request.is_in_lane = False
        costs_s = sorted(
            max(r.expected_s, price_s) if price_s else now - r.began
            for r, price_s in prices.items()
        )
        shared.slow_s[self._worker] = costs_s[3 * len(costs_s) // 4] if costs_s else 0

    def _time(self, request: QueuedRequest, now: float, waited_s: float) -> None:
        shared, limits, usage = self._shared, self._limits, request.usage
        self._samples_left -= 1
        request.serial = next(self._serials)
        is_stranger = request.is_first and usage.row.priced < _STRANGER * request.price_s
        # The requests in the lane wait for each other. That is no fault of the limit.
        in_lane = max(sum(shared.in_lane), 0)
        timing = Timing(
            request.serial,
            BEGUN,
            now,
            request.class_id,
            kind=self._kind_of(request, waited_s),
            votes=request.is_first,
            is_stranger=is_stranger and not (limits.is_calm or request.has_queued),
            concurrency=max(request.ahead - in_lane + (not request.is_in_lane), 1),
            crowd=max(request.ahead, 0) + 1,
            grace=in_lane * request.is_in_lane / max(limits.limit / _PLACES_PER_SPARE, 1),
            long_lived=max(sum(shared.long_lived), 0),
        )
        shared.post(self._worker, timing)

    def _kind_of(self, request: QueuedRequest, waited_s: float) -> SampleKind:
        usage = request.usage
        if request.expected_s > _COSTLY * request.work_s:
            return SampleKind.COSTLY
        is_known = usage.row.used > 0 and not (usage.is_pressing or waited_s > _FAVOURED_S)
        is_light = usage.is_light and (is_known or self._limits.is_calm)
        # A page's first asset meets none of the others, and is the quickest to show a short queue.
        visit = usage.visit
        is_next = request.is_asset and request.is_first and visit.answered_at == visit.page_at
        is_lone = request.is_lone or (is_next and visit.is_lone and request.rank >= Rank.REGULAR)
        return SampleKind.LONE if is_light and is_lone else SampleKind.BULK

    def _held_s(self, request: QueuedRequest, seconds: float) -> float:
        """Returns how much of its time a request had a worker. Time in a queue is not charged."""
        limits = self._limits
        request.has_queued |= limits.is_queued
        if not request.has_queued:
            return float(max(seconds - limits.queue_s, min(seconds, request.price_s)))
        if not request.price_s:
            return float(seconds * min(limits.limit / (request.ahead + 1), 1))
        return min(seconds, request.expected_s)

    def _charge(self, request: QueuedRequest, seconds: float) -> None:
        """Corrects the request's total charge to `seconds`."""
        usage = request.usage
        owed_s = seconds - request.charged_s
        request.charged_s = seconds
        usage.asked += owed_s
        usage.used += owed_s
        self._spent_s += owed_s
        self.charged.add(usage)

    def _remove(self, request: QueuedRequest, now: float, state: int) -> None:
        if request.serial:
            self._shared.post(self._worker, Timing(request.serial, state, now))
        del self.requests[request]
        self._shared.in_flight[self._worker] -= 1
        self._shared.assets[self._worker] -= request.is_asset
        self._shared.in_lane[self._worker] -= request.is_in_lane
