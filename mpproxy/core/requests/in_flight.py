"""One worker's requests at the origin: counts them, times some, and charges their senders."""

import heapq
import itertools
import math
from collections import Counter

from mpproxy.core.requests.admission_state import (
    ANSWERED,
    LATE,
    PRICES,
    PROMPT,
    AdmissionState,
    WorkerTotals,
)
from mpproxy.core.requests.long_polls import LongPolls
from mpproxy.core.requests.usage import QueuedRequest, Sample, SenderUsage

_SAMPLES = 24  # The most requests in one tick that are timed for the controller.
_MOST_STRETCH = 3  # A request that had to queue at the origin pays at most this times its price.
_MOST_TIMELY = 10  # Time beyond this many times a request's expected cost is not taken as work.
# A late request is reported again each time that its age triples, up to this many times in all.
_MOST_LATE = 4
# A sender that is kept waiting longer than this does not speak for the light ones. It may be a bot
# that has not yet been charged for much.
_FAVOURED_S = 0.25
_COMMON = 4  # A class with this many requests in flight is not just a random path.


class InFlight:
    """The requests that have been admitted and have not ended."""

    def __init__(self, shared: AdmissionState, worker: int) -> None:
        self.requests: dict[QueuedRequest, None] = {}  # Oldest first. Long polls are not here.
        self.polls = LongPolls(len(shared.in_flight))
        #: The senders with charges that are yet to be flushed.
        self.charged: set[SenderUsage] = set()
        self.unpriced: set[int] = set()  # The common classes in flight that cannot be judged yet.
        self._shared = shared
        self._limits = shared.limits
        self._totals: WorkerTotals = shared.totals[worker]
        self._worker = worker
        self._samples_left = _SAMPLES
        self._due: list[tuple[float, int, int, float, Sample]] = []
        self._order = itertools.count()
        self._done_s = self._spent_s = self._timely_s = 0.0

    def begin(
        self, request: QueuedRequest, now: float, ahead: int, waited_s: float | None = 0
    ) -> None:
        """Adds a request. `ahead` is the number in flight already, over all workers.

        `waited_s` is its time in our own queue, or None if it is not to be timed.
        """
        shared = self._shared
        request.began = now
        request.ahead = ahead
        request.usage.used += request.charged_s
        self._spent_s += request.charged_s
        request.sample = None
        if self._samples_left and waited_s is not None:
            request.sample = self._sample(request, now, waited_s)
        request.is_in_lane = ahead >= self._limits.limit
        shared.in_lane[self._worker] += request.is_in_lane
        shared.in_flight[self._worker] += 1
        self.requests[request] = None

    def end(self, request: QueuedRequest, now: float, state: int | None) -> None:
        """Removes a request, and settles its charge. For `state`, see `Admission.end`."""
        seconds = now - request.began
        if sample := request.sample:
            sample.ended = now if state == ANSWERED else None
            if state is not None:
                timing = request.class_id, request.began, seconds, state, *sample.context
                self._shared.post(self._worker, *timing)
        self._done_s += request.work_s
        most_s = _MOST_TIMELY * request.expected_s if request.price_s else seconds
        self._timely_s += min(seconds, most_s + self._limits.slack_s)
        held_s = self._held_s(request, seconds)
        self._charge(request, held_s)
        request.usage.note_cost(request.class_id, held_s)
        request.usage.latest_s = seconds
        self._remove(request)

    def withdraw(self, request: QueuedRequest) -> None:
        """Removes a request that costs the origin nothing. Its sender has still asked for it."""
        request.usage.used -= request.charged_s
        self._spent_s -= request.charged_s
        self.charged.add(request.usage)
        if request.sample:
            request.sample.ended = None
        self._remove(request)

    def tick(self, now: float) -> None:
        """Posts the samples that are due, and flushes charges to shared memory."""
        self._samples_left = _SAMPLES
        while self._due and self._due[0][0] <= now:
            due, _, class_id, began, sample = heapq.heappop(self._due)
            if sample.ended is None:
                continue
            if sample.ended > due:
                self._shared.post(self._worker, class_id, began, 0, LATE, *sample.context)
                sample.times_late += 1
                is_young = self._shared.prices[class_id % PRICES].is_young
                if sample.times_late < _MOST_LATE and sample.ended == math.inf and not is_young:
                    again = began + 3 * (due - began), next(self._order), class_id, began, sample
                    heapq.heappush(self._due, again)
            elif not sample.times_late:
                self._shared.post(self._worker, class_id, began, 0, PROMPT, *sample.context)
        for usage in self.charged:
            usage.flush(now)
        self.charged.clear()
        totals = self._totals
        totals.done_s += self._done_s
        totals.spent_s += self._spent_s
        totals.timely_s += self._timely_s
        self._done_s = self._spent_s = self._timely_s = 0.0

    def review(self, now: float) -> None:
        """Charges the requests for their time so far, and finds the long polls among them."""
        shared, polls = self._shared, self.polls
        if self._limits.is_prompt:
            polls.learn(self.requests, now)
        elif self._limits.stalled:
            polls.distrust()
        for request in polls.open:
            request.usage.seen_at = now  # Keeps the sender's row.
        for request in list(self.requests):
            if polls.peaks and polls.add(request):
                self._charge(request, 0)
                self.withdraw(request)
            elif (held_s := self._held_s(request, now - request.began)) > request.charged_s:
                self._charge(request, held_s)
                if request.usage.class_id in (0, request.class_id):
                    request.usage.class_id = request.class_id
                    request.usage.latest_s = held_s
        requests = list(self.requests)
        unpriced = Counter(r.class_id for r in requests if not self._can_judge(r, now))
        self.unpriced.clear()
        self.unpriced.update(class_id for class_id, n in unpriced.items() if n >= _COMMON)
        running_long = sum(max(now - r.began, 1) <= r.price_s for r in requests)
        shared.running_long[self._worker] = running_long
        shared.unpriced[self._worker] = sum(unpriced[class_id] for class_id in self.unpriced)
        costs_s = sorted(r.expected_s if r.price_s else now - r.began for r in requests)
        shared.slow_s[self._worker] = costs_s[3 * len(costs_s) // 4] if costs_s else 0
        shared.poll_room[self._worker] = int(sum(polls.peaks.values()))

    def _can_judge(self, request: QueuedRequest, now: float) -> bool:
        """False if its class has no price. At a new origin, also if that price is not yet sure."""
        price = self._shared.prices[request.class_id % PRICES]
        if price.class_id != request.class_id or (self._limits.is_new and not any(price.due_s)):
            return False
        return not (
            self._limits.is_new
            and price.is_young
            and now - request.began > _MOST_TIMELY * price.seconds + 0.1
        )

    def _sample(self, request: QueuedRequest, now: float, waited_s: float) -> Sample:
        shared, limits = self._shared, self._limits
        self._samples_left -= 1
        is_light = request.usage.is_light and (
            limits.is_calm or not (request.usage.is_pressing or waited_s > _FAVOURED_S)
        )
        in_lane = (
            0 if limits.is_calm else min(sum(shared.in_lane), max(request.ahead - limits.limit, 0))
        )
        sample = Sample(is_light, request.ahead - in_lane, max(sum(shared.long_lived), 0))
        if request.price_s and (due_s := shared.prices[request.class_id % PRICES].due_s[is_light]):
            # The requests in the lane wait for each other. That is no fault of the limit.
            due = now + due_s + limits.slack_s + in_lane * request.price_s / (1 + limits.limit / 8)
            heapq.heappush(self._due, (due, next(self._order), request.class_id, now, sample))
        return sample

    def _held_s(self, request: QueuedRequest, seconds: float) -> float:
        """Returns how much of its time a request had a worker. Time in a queue is not charged."""
        workers: int = self._limits.workers
        if request.ahead < workers:
            return max(seconds - self._limits.queue_s, min(seconds, request.price_s))
        most_s = max(_MOST_STRETCH * request.price_s, request.expected_s)
        return min(seconds * workers / (request.ahead + 1), most_s if request.price_s else seconds)

    def _charge(self, request: QueuedRequest, seconds: float) -> None:
        """Corrects the request's total charge to `seconds`."""
        usage = request.usage
        owed_s = seconds - request.charged_s
        request.charged_s = seconds
        usage.asked += owed_s
        usage.used += owed_s
        self._spent_s += owed_s
        self.charged.add(usage)

    def _remove(self, request: QueuedRequest) -> None:
        del self.requests[request]
        self._shared.in_flight[self._worker] -= 1
        self._shared.in_lane[self._worker] -= request.is_in_lane
