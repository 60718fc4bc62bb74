"""Estimates an origin's concurrency limit: how many requests it can work on at once.

The limit doubles while requests wait for it and responses stay prompt. When there is a standing
queue at the origin, the limit is cut by the fraction of their time that requests spend in that
queue, and then rises slowly. If a cut does not lower the latency, there was no queue: the requests
themselves have become slower, and the cut is undone.
"""

import math
from collections import Counter, deque
from dataclasses import dataclass, field

from mpproxy.core.requests.admission_state import ANSWERED, FAILED, FIRST_LIMIT, Timing
from mpproxy.core.requests.headroom import Headroom
from mpproxy.core.requests.latency_model import LatencyModel, RequestClass

_SLACK_S = 0.008  # The queueing delay that we tolerate. It keeps the origin's workers busy.

_LEAST, _MOST = 2, 1 << 20  # The bounds of the limit.
_EPOCH_S = 0.05  # The least time from an epoch's first response until it is judged.
_EPOCH_ANSWERS = 4  # The fewest responses on which an epoch is judged.
_BLIND_S = 0.3  # The least time between blind doublings: those that no measurement supports.
_LONGEST_STEP_S = 1.0  # The most time between blind doublings.
# Past these limits, doubling slows down while no responses come. The lower one applies until the
# first response, since the origin may be working off a flood from before we started.
_BLIND_LIMIT = 256
_FIRST_BLIND_LIMIT = 32
_STUCK_STEP = 4  # Added to the limit at each step while requests are overdue and none returns.
_WAITING = 0.08  # If requests spend over this fraction of their time queued, the limit is cut.
# The further fraction that is allowed for requests served out of order, since that may be only the
# latency tail of an origin that keeps up.
_PASSED_OVER = 0.25
_DEEPEST_CUT = 0.3  # A cut for queueing keeps at least this fraction of the requests in flight.
_LEAST_FIRST_CUT = 6  # A first cut goes no lower, since it rests on only a few responses.
# The exponential backoff before the limit rises again, after the origin has shed load.
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 2.0, 30.0
_DIP_GAP_S = 30.0  # The time between dips during an overload: see `_dip`.
_MEMORY_S = 10.0  # How long an overload is remembered.
_STALL_S = 2.0  # With overdue requests and no response for this long, the origin has stalled.
_RELAX_S = 60.0  # The time constant with which an unused limit decays.
_STARTUP_S = 15.0  # After a slow first response, how long we suspect that we started in a flood.


@dataclass(slots=True)
class _Epoch:
    """The responses that were seen since the limit was last judged."""

    began: float
    answers: Counter[RequestClass] = field(default_factory=Counter)
    seconds: float = 0  # The sum of their response times.
    passed_over_s: float = 0  # The time that they waited while later requests were served.
    first_answer: float = math.inf
    on_time_with: int = 0  # The highest concurrency at which a response was not late.
    # For each served request, and each failed one, the number in flight when it began.
    served_ahead: list[int] = field(default_factory=list)
    failed_ahead: deque[int] = field(default_factory=lambda: deque(maxlen=256))


@dataclass(slots=True)
class _Trial:
    """The state before a series of cuts, kept to test whether the cuts lower the latency."""

    limit: float
    in_flight: float
    seconds: float  # The mean response time.


class ConcurrencyEstimator:
    """Sets one origin's concurrency limit from the timings of requests. Times are in seconds."""

    def __init__(self, now: float) -> None:
        self.overloaded = False
        #: The origin answers nothing, not even the request classes that are usually quick.
        self.stalled = False
        self.typical_s = 0.0  # A moving average of response times.
        #: We started during a flood, and mistook time in the origin's queue for service time.
        self.was_misled = False
        #: False if workers ignore the limit. A cut then changes nothing, so it proves nothing.
        self.is_enforced = True
        self._young_until = math.inf
        self._limit = self._cut_to = float(FIRST_LIMIT)
        self._headroom = Headroom()
        self._latency_model = LatencyModel()
        self._shown_at: dict[int, float] = {}  # When the origin last showed each count of workers.
        self._epoch = _Epoch(now)
        self._trial: _Trial | None = None
        self._slack_s = _SLACK_S
        self._slowest_s = 0.0  # The usual latency of the classes that take most of the time.
        self._pause_s = _FIRST_PAUSE_S
        self._overdue = self._watched = self._rises = 0
        self._step_from = self._answered_at = self._ticked_at = now
        self._cut_at = self._overloaded_at = self._stuck_at = self._dip_at = -math.inf
        self._followed_at = -math.inf
        self._dipping = False

    @property
    def limit(self) -> int:
        """The most requests that may be in flight."""
        # Leave room above the heavy senders' limit, or light senders would just wait here instead
        # of at the origin.
        return max(int(self._limit), (self._headroom.limit or 0) + 2)

    @property
    def heavy_limit(self) -> int:
        """The same limit for a request whose sender is not light. It keeps room for light ones."""
        if self._headroom.limit:
            return min(self._headroom.limit, int(self._limit) + 1)
        return max(self._usual_heavy_limit // 2, 1) if self._dipping else self._usual_heavy_limit

    @property
    def _usual_heavy_limit(self) -> int:
        return self.limit - self.limit // 8 if self.overloaded else self.limit

    @property
    def slow_s(self) -> float:
        """The cost from which a request counts as slow, and so not as light."""
        return self._headroom.slow_s

    def observe(self, timing: Timing) -> float:
        """Takes one request's timing. Returns the price of its class in seconds, or 0 for none."""
        if timing.state == ANSWERED:
            self._learn(timing)
        if not (request_class := self._latency_model.get(timing)):
            return 0  # A class that has never been answered says nothing about load.
        if timing.state == FAILED and timing.began >= self._cut_at:
            self._epoch.failed_ahead.append(timing.ahead)
        if request_class.is_steady:
            self._watched += 1
            self._overdue += request_class.is_overdue(timing, self._slack_s)
        return request_class.price_s

    def _learn(self, timing: Timing) -> None:
        epoch = self._epoch
        request_class = self._latency_model.of(timing)
        seconds = timing.seconds
        is_late = request_class.excess_s(seconds, self._slack_s) > 0
        if is_late and timing.ahead < _LEAST and not self.overloaded:
            request_class.accept(seconds)  # With so few in flight, it cannot have been queued.
            self._trial = None
        passed_over_s = request_class.observe(timing, self._slack_s, is_overloaded=self.overloaded)
        if not is_late and timing.overtaken > 0:
            self._shown_at[min(timing.overtaken + 1, FIRST_LIMIT)] = timing.began + seconds
        self._headroom.observe(
            timing, (self._latency_model.get(timing) or request_class).price_s, self._slack_s
        )
        if not self.typical_s:  # The first answer.
            self._young_until = timing.began + _STARTUP_S if seconds > _LONGEST_STEP_S else 0
        self.typical_s += (seconds - self.typical_s) / 8 if self.typical_s else seconds
        self._answered_at = max(self._answered_at, timing.began + seconds)
        if timing.began >= self._cut_at:
            epoch.answers[request_class] += 1
            epoch.seconds += seconds
            epoch.passed_over_s += passed_over_s
            epoch.first_answer = min(epoch.first_answer, self._answered_at)
            epoch.served_ahead.append(timing.ahead)
            epoch.on_time_with = max(epoch.on_time_with, 0 if is_late else timing.ahead + 1)

    def tick(self, now: float, in_flight: int, is_held: bool, lag_s: float) -> None:
        """Adjusts the limit.

        `is_held` says that requests are waiting for the limit. `lag_s` is the delay that the mbox's
        own event loops add to response times.
        """
        self._slack_s = _SLACK_S + 2 * lag_s
        if self._overdue >= max(2, self._watched / 4):
            self._stuck_at = now
        is_stuck = now - self._stuck_at < min(max(3 * _EPOCH_S, self.typical_s), _LONGEST_STEP_S)
        self.stalled = is_stuck and now - self._answered_at > _STALL_S
        self._overdue = self._watched = 0
        gap_s = now - self._ticked_at
        self._ticked_at = now
        epoch = self._epoch
        self._remember(now, is_held)
        if epoch.answers.total() >= _EPOCH_ANSWERS and now - epoch.first_answer >= _EPOCH_S:
            self._epoch = _Epoch(now)
            if self._judge(epoch, now, is_held):
                return
            if not (self.overloaded or is_stuck) and now - self._followed_at > self._slowest_s:
                self._follow(epoch.on_time_with, now)
        elif (self.overloaded or self._trial) and now - self._answered_at < _MEMORY_S / 2:
            return
        if is_held:
            self._raise(now, is_stuck)
            return
        self._step_from = max(self._step_from, now)
        if self._limit > (enough := max(FIRST_LIMIT, 4 * in_flight)):
            self._limit += (enough - self._limit) * min(gap_s / _RELAX_S, 1)

    def _remember(self, now: float, is_held: bool) -> None:
        """Ticks the headroom, keeps `overloaded` set while requests wait, and clears it later."""
        if not self.overloaded:
            self._dip_at = now
        if is_held:
            self._headroom.tick(now, has_queued=self.overloaded or bool(self._trial))
        has_outgrown = self._limit > 2 * self._cut_to + 2 and not self._headroom.limit
        if is_held and (self._headroom.limit or self.overloaded) and not has_outgrown:
            self.overloaded, self._overloaded_at = True, now
        elif self.overloaded and (has_outgrown or now - self._overloaded_at > _MEMORY_S):
            self.overloaded = False
            self._dipping = False
            self._pause_s = _FIRST_PAUSE_S
            self._headroom.lift()

    def _judge(self, epoch: _Epoch, now: float, is_held: bool) -> bool:
        """Cuts the limit if the epoch shows overload. Returns True if it must not be raised now."""
        classes = epoch.answers
        usual_s = sum(count * request_class.usual_s for request_class, count in classes.items())
        slowest_s = sum(n * request_class.usual_s**2 for request_class, n in classes.items()) / (
            usual_s or 1
        )
        self._slowest_s = max(slowest_s, self._slowest_s * math.exp((epoch.began - now) / 2))
        if self._sheds_load(epoch):
            self._cut(min(epoch.failed_ahead), now)
            self._step_from = now + self._pause_s
            self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S)
            self.overloaded, self._overloaded_at = True, now
            return True
        if (
            now < self._young_until
            and is_held
            and any(request_class.fell for request_class in classes)
        ):
            self.was_misled = True
            if not self.overloaded:
                self._cut(self._limit / 2, now)
                self.overloaded, self._overloaded_at = True, now
                return True
        waited_s = sum(
            count * request_class.wait_s(self._slack_s) for request_class, count in classes.items()
        )
        if epoch.passed_over_s > (_WAITING + _PASSED_OVER) * epoch.seconds:
            # The origin serves out of order, so the minimum latency does not show its queue. Count
            # all time above the usual latency as waiting.
            waited_s = epoch.seconds - usual_s
        if (waiting := waited_s / (epoch.seconds or 1)) > _WAITING:
            self._relieve(epoch, waiting, now)
            return True
        is_stuck = now - self._stuck_at < 3 * _EPOCH_S and now - self._cut_at < _STALL_S + 0.5
        if self._trial and is_stuck and not self.overloaded:
            return True  # The slow answers are still to come.
        if self._trial and is_held:  # The cut worked, so the queue was real.
            self.overloaded, self._overloaded_at = True, now
        self._trial = None
        return self.overloaded and not self._headroom.limit and self._dip(epoch, now)

    def _sheds_load(self, epoch: _Epoch) -> bool:
        """Whether the origin fails requests when it has many, and serves them when it has few."""
        failed, served = epoch.failed_ahead, sorted(epoch.served_ahead)
        return len(failed) >= 2 and min(failed) >= max(served[len(served) // 2], _LEAST)

    def _relieve(self, epoch: _Epoch, waiting: float, now: float) -> None:
        """Cuts the limit for a queue, or undoes earlier cuts if they did not lower the latency.

        `waiting` is the fraction of their time that the epoch's requests spent queued.
        """
        in_flight = sum(epoch.served_ahead) / len(epoch.served_ahead) + 1
        if not self.is_enforced:
            self._limit = self._cut_to = max(in_flight * (1 - waiting) + 1, _LEAST)
            self.overloaded, self._overloaded_at = True, now
            return
        in_flight = min(in_flight, self._limit)
        seconds = epoch.seconds / epoch.answers.total()
        is_first = not self._trial
        trial = self._trial = self._trial or _Trial(self._limit, in_flight, seconds)
        is_tested = in_flight <= 0.7 * trial.in_flight or self.limit <= _LEAST
        if is_tested and seconds > 0.9 * trial.seconds:
            for request_class in epoch.answers:
                request_class.accept()
            self._limit = trial.limit
            self._trial = None
            self._cut_at = now
            return
        if is_tested:
            self._trial = _Trial(self._limit, in_flight, seconds)
            self.overloaded, self._overloaded_at = True, now
        limit = in_flight * max(1 - waiting, _DEEPEST_CUT) + 1
        if is_first:
            limit = max(limit, min(request_class.prompt_with for request_class in epoch.answers))
            limit = max(limit, 0 if self.overloaded else _LEAST_FIRST_CUT)
        self._cut(max(min(limit, self._limit - 1), self._least(now)), now)

    def _least(self, now: float) -> int:
        """Returns the number of workers that the origin has recently shown, as a floor for cuts.

        A prompt response that overtook n requests shows n + 1 workers. The count is capped at
        `FIRST_LIMIT`, since the response may be a static file that needed no worker.
        """
        return max((n for n, at in self._shown_at.items() if now - at < _STALL_S), default=0)

    def _cut(self, limit: float, now: float) -> None:
        self._limit = self._cut_to = max(min(limit, self._limit), _LEAST)
        self._cut_at = self._step_from = now
        self._rises = 0
        self._dipping = False

    def _dip(self, epoch: _Epoch, now: float) -> bool:
        """Now and then halves the heavy limit for an epoch. Returns True if a dip began or ended.

        Like BBR's ProbeRTT, this drains any queue that we have mistaken for the usual latency. If
        the latency falls during the dip, the limit is cut.
        """
        fell = any(request_class.fell for request_class in epoch.answers)
        for request_class in epoch.answers:
            request_class.fell = False
        if self._dipping and fell:
            self._cut(0.6 * self._limit, now)
        elif not (self._dipping or fell or now - self._dip_at > _DIP_GAP_S):
            return False
        self._dipping = not self._dipping
        self._dip_at = self._cut_at = now
        return True

    def _follow(self, in_flight: int, now: float) -> None:
        """Raises the limit to twice `in_flight`, a concurrency that was served with no queue."""
        if 2 * in_flight > self._limit:
            self._limit = min(2 * in_flight, _MOST)
            self._followed_at = self._step_from = now

    def _raise(self, now: float, is_stuck: bool) -> None:
        """Raises the limit while requests wait for it.

        It doubles if the origin is not overloaded, grows by small but increasing steps if it is,
        and grows by a fixed step if requests are overdue and none returns.
        """
        held_s = now - self._step_from
        is_answering = self._answered_at > self._step_from
        if is_stuck:
            if held_s > _LONGEST_STEP_S and now - self._answered_at > _LONGEST_STEP_S:
                self._limit = self._limit + _STUCK_STEP
                self._step_from = now
        elif not self.overloaded:
            most = _BLIND_LIMIT if self.typical_s else _FIRST_BLIND_LIMIT
            quickest_s = _BLIND_S if is_answering or self._limit < most else _LONGEST_STEP_S
            if held_s > min(
                max(quickest_s, 1.5 * self.typical_s, 1.5 * self._slowest_s), _LONGEST_STEP_S
            ):
                self._limit = min(2 * self._limit, _MOST)
                self._step_from = now
        elif (
            held_s > max(_EPOCH_S, 1.5 * self._slowest_s)
            and (self._headroom.limit or _MOST) + 2 > self._limit
        ):
            self._rises += 1
            self._limit += min(
                max(1, self._rises // 2, self._limit * self._rises / 50), self._limit
            )
            self._step_from = now
