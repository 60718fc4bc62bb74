"""The control loop for one site's requests: reads the workers' reports, and publishes decisions."""

import math
from collections import deque

from mpproxy.core.requests.admission import TICK_S
from mpproxy.core.requests.admission_state import (
    ANSWERED,
    FIRST_LIMIT,
    LATE,
    NO_CAP,
    PRICES,
    PROMPT,
    AdmissionState,
    Timing,
    WorkerTotals,
)
from mpproxy.core.requests.concurrency_limit import ConcurrencyEstimator, Load, State
from mpproxy.core.requests.long_lived import LongLivedCap
from mpproxy.core.requests.overload import PATIENCE_S, Overload
from mpproxy.core.requests.prices import FEW_ANSWERS
from mpproxy.core.requests.shares import Shares
from mpproxy.core.senders.table import SenderTable
from mpproxy.core.shares.allocator import Allocator

_LEAST_CAPACITY = 0.1  # In seconds of origin time a second.
_SLACK_S = 0.01  # A delay that nobody notices, and that a busy machine adds by itself.
_SHORTEST_ROUND_S = 0.2  # About how long the workers and the detector take to report.
_LONGEST_ROUND_S = 5.0
_SILENT_S = 0.4  # With late requests and no answer for this long, the origin has stalled.
# Keeping one worker free would cost an origin with fewer than this over a fifth of its capacity. So
# there a quick request may wait for one slow one, up to `_SMALL_ORIGIN_WAIT_S`.
_SMALL_ORIGIN, _SMALL_ORIGIN_WAIT_S = 6, 0.5
_LEAST_LANE = 4
_LONGEST_GAP_S = 0.5
_MOST_STRETCH = 2.0
_START_S = 10.0  # At the start, every long poll that the site has arrives at once.
_LEAST_PROMPTNESS = 1.5  # More than one answer.
# Requests that take seconds are spread over this part of their own time. If they all began together
# they would all end together, and no worker would come free in between.
_PACING = 0.6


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
        self.overload = Overload()
        self.long_lived_cap = LongLivedCap()
        self.shares = Shares(site, table, shared.allowances, allocator)
        #: The bounds that the operator has put on the limit.
        self.least, self.most = 1, NO_CAP
        #: Seconds of origin time a second: what is in use while requests are waiting.
        self.capacity = float(FIRST_LIMIT)
        self._shared = shared
        self._totals = shared.sum_totals()
        self._started_at = self._estimated_at = self._silent_from = now
        self._served = self._timely = 0.0  # Rates of `WorkerTotals.spent_s` and `timely_s`.
        self._mean_s = self._mean_square_s = 0.0  # Of the prices of recent answers.
        self._response_s = 0.0  # The price of the requests that take most of the origin's time.
        self._slow_s = 0.0
        self._late_at = deque([-math.inf], maxlen=3)  # When the latest late requests were reported.
        self._poll_room = 0
        self._promptness = 0.0  # Recent answers that took under a second, less recent late ones.

    def held_for(self, now: float) -> float:
        """Returns the seconds since the concurrency limit last kept a request waiting."""
        return float(now - max(self._shared.held_at))

    @property
    def is_short(self) -> bool:
        """Whether the origin is overloaded, as this mbox or another in the fleet sees it."""
        is_overloaded = self.overload.is_overloaded
        return is_overloaded or self.shares.is_short_jointly(is_overloaded)

    def needs_shares(self, now: float) -> bool:
        return self.is_short or self.held_for(now) < 1

    def evidence(self, now: float) -> dict[str, float]:
        """Returns the measurements behind the present decisions, for the log."""
        overload, late = self.overload, self.estimator.evidence
        evidence = {
            "limit": self._shared.limits.limit,
            "in_flight": sum(self._shared.in_flight),
            "demand_over_throughput": round(overload.demand / max(overload.throughput, 1e-3), 2),
        }
        if overload.stood_s:
            evidence["queue_stood_s"] = round(overload.stood_s, 1)
        elif max(self._shared.held_at):
            evidence["no_queue_for_s"] = round(self.held_for(now), 1)
        if late:
            evidence["late"] = round(late.late / (late.late + late.prompt), 2)
            evidence["failed"] = round(late.failed / (late.late + late.prompt), 2)
        return evidence

    def divide(self, now: float) -> None:
        """Runs the site's policy, and writes each active sender's share to its row."""
        served = max(self._served, _LEAST_CAPACITY)
        self.shares.divide(now, self.capacity, served, self._mean_s, self.overload.is_overloaded)

    def estimate(self, now: float) -> None:
        """Reads the workers' reports, and publishes new prices, limits and capacity."""
        shared, estimator, overload = self._shared, self.estimator, self.overload
        # An idle site is not ticked, and the time for which it was idle is evidence of nothing.
        gap_s = min(max(now - self._estimated_at, 1e-6), _LONGEST_GAP_S)
        if gap_s == _LONGEST_GAP_S or not any(shared.in_flight):
            self._silent_from = now
        self._estimated_at = now
        self._promptness *= math.exp(-gap_s / 2)
        self._started_at = self._started_at if any(shared.alive_at) else now
        for timing in shared.collect():
            self._observe(timing, now)
        self._notice_long_polls(now)
        work = self._new_work()
        load = self._load(now, gap_s, work)
        estimator.tick(now, gap_s, load)
        limit = min(max(int(estimator.limit), self.least), self.most)

        memory_s = max(1 + 4 * self._mean_s, gap_s)
        is_sure = estimator.is_confirmed or limit == self.most or overload.stood_s > 2 * PATIENCE_S
        may_refuse = (
            is_sure and max(shared.waited_s) > PATIENCE_S / 2
        ) or not estimator.is_enforced
        overload.tick(
            gap_s, load.held_for_s, work, memory_s, 0 if load.is_stalled else limit, may_refuse
        )
        self._served += (work.spent_s - self._served * gap_s) / memory_s
        if not overload.is_overloaded:
            self.capacity = limit
        elif load.is_held:
            self.capacity += (work.spent_s - self.capacity * gap_s) / memory_s
            most = limit if estimator.is_enforced else overload.throughput
            self.capacity = max(min(max(self.capacity, self._timely), most), _LEAST_CAPACITY)

        long_lived = sum(shared.long_lived)
        stalled_s = now - self._silent_from if load.is_stalled else 0
        is_starved = overload.is_overloaded and long_lived > limit
        self.long_lived_cap.tick(
            now, gap_s, long_lived, stalled_s, is_starved, any(shared.most_held)
        )
        self._publish(now, limit, load)

    def _observe(self, timing: Timing, now: float) -> None:
        shared = self._shared
        self.estimator.observe(timing, shared.limits.slack_s or _SLACK_S)
        if timing.state == PROMPT:
            self.long_lived_cap.note_prompt(timing.long_lived)
        elif timing.state == LATE:
            self._late_at.append(now)
            self._promptness -= 1
        if timing.state != ANSWERED:
            return
        self._silent_from = now
        if timing.seconds < 1:
            self._promptness += 1
        detector = self.estimator.detector
        light = detector.light.prices.by_class.get(timing.class_id)
        own = light if timing.is_light else detector.heavy.prices.by_class.get(timing.class_id)
        if not own:
            return
        self._mean_s += (own.seconds - self._mean_s) / 16
        self._mean_square_s += (own.seconds**2 - self._mean_square_s) / 16
        if own.answers >= FEW_ANSWERS:
            published = shared.prices[timing.class_id % PRICES]
            if published.class_id != timing.class_id:
                published.due_s[:] = 0, 0
            published.class_id = timing.class_id
            published.seconds = (light if light and light.answers >= FEW_ANSWERS else own).seconds
            published.is_young = (light or own).is_young and own.is_young
            published.due_s[timing.is_light] = own.due_s * own.is_settled

    def _notice_long_polls(self, now: float) -> None:
        """Forgets what was learned while newly found long polls counted as requests in flight."""
        room = sum(self._shared.poll_room)
        if room > 1.5 * self._poll_room and room > self.estimator.shown / 2:
            self.estimator.shown = 0
            self.estimator.detector.relearn(now + _SHORTEST_ROUND_S)
        self._poll_room = room

    def _new_work(self) -> WorkerTotals:
        before, totals = self._totals, self._shared.sum_totals()
        self._totals = totals
        names = (field[0] for field in WorkerTotals._fields_)
        return WorkerTotals(*(getattr(totals, name) - getattr(before, name) for name in names))

    def _load(self, now: float, gap_s: float, work: WorkerTotals) -> Load:
        shared = self._shared
        in_flight, unpriced = sum(shared.in_flight), sum(shared.unpriced)
        costs_s = sum(n * cost_s for n, cost_s in zip(shared.in_flight, shared.slow_s, strict=True))
        self._slow_s = max(costs_s / (in_flight or 1), self._slow_s * math.exp(-gap_s))
        fading = math.exp(-gap_s / (1 + 2 * self._response_s))
        self._response_s = max(self._mean_square_s / (self._mean_s or 1), self._response_s * fading)
        round_s = min(max(self._response_s, _SHORTEST_ROUND_S), _LONGEST_ROUND_S)
        # By Little's law, this rate is the mean number of requests that are being worked on.
        self._timely += (work.timely_s - self._timely * gap_s) / max(1.5 * round_s, gap_s)
        silence_s = now - self._silent_from
        is_late = self._late_at[0 if silence_s < 2 else -1] > self._silent_from - min(
            1 + silence_s, 3
        )
        is_calm = self.estimator.state is State.CALM
        silent_s = min(max(_SILENT_S, 1.5 * self._mean_s), 2)
        return Load(
            in_flight=in_flight,
            unpriced=unpriced,
            useful=1.5 * self._timely + 2 + (0 if is_calm else sum(shared.running_long)),
            round_s=round_s,
            held_for_s=self.held_for(now),
            is_standing=self.overload.stood_s > 1,
            is_flooded=self.overload.is_flooded,
            is_stalled=bool(in_flight) and is_late and silence_s > silent_s,
        )

    def _publish(self, now: float, limit: int, load: Load) -> None:
        limits, estimator, overload = self._shared.limits, self.estimator, self.overload
        is_calm = estimator.state is State.CALM
        limits.limit = limit
        lane = 0 if estimator.sheds else max(limit // 2, _LEAST_LANE)
        limits.lane = min(lane, self.most - limit)
        shown = max(int(1.5 * estimator.shown + 2), self.least)
        limits.workers = min(limit, shown) if is_calm and estimator.shown else limit
        limits.most_long_lived = self.long_lived_cap.most
        limits.cuts_streams = self.long_lived_cap.cuts_streams
        limits.is_calm = is_calm
        limits.is_new = now - self._started_at < _START_S or not estimator.shown
        is_answering = self._promptness > _LEAST_PROMPTNESS and not estimator.is_late
        # At the start we cannot wait for calm. If polls were taken for work, it might never come.
        is_starting = load.is_blind and limits.is_new
        limits.is_prompt = is_calm and is_answering and (load.held_for_s > 0.25 or is_starting)
        limits.stalled = load.is_stalled
        limits.overloaded, limits.flooded = overload.is_overloaded, overload.is_flooded
        limits.is_strict = self.shares.is_global(overload.is_overloaded)
        limits.capacity = self.capacity
        limits.quick_s = self._slow_s / 3
        gap_s = _PACING * load.round_s / limit
        limits.gap_s = gap_s if not is_calm and load.round_s > 2 and gap_s > 2 * TICK_S else 0
        wait_s = min(self._response_s, _SMALL_ORIGIN_WAIT_S) if limit < _SMALL_ORIGIN else 0
        limits.is_ranked = overload.is_flooded or overload.stood_s > PATIENCE_S
        stretch = self._served / max(overload.throughput, 1e-3) if overload.is_flooded else 1
        limits.stretch = min(max(stretch, 1), _MOST_STRETCH)
        limits.queue_s = 0 if is_calm else _SLACK_S + self._mean_s / 2
        limits.slack_s = _SLACK_S + 2 * max(self._shared.lag_s) + wait_s
