"""Discovers how many requests an origin can work on at once.

The limit doubles while it is needed and answers stay prompt. When a queue stands at the origin, it
is cut by the part of the time that requests spend in that queue, and then creeps up again. If a cut
brings no relief, there was no queue: the pages have become slower, and the cut is undone.
"""

import math
from collections import Counter, deque
from dataclasses import dataclass, field

from mpproxy.core.requests.admission_state import ANSWERED, FAILED, FIRST_LIMIT, Timing
from mpproxy.core.requests.headroom import Headroom
from mpproxy.core.requests.latency_model import LatencyModel, RequestClass

_SLACK_S = 0.008  # A queue this short keeps the workers busy, and nobody notices it.

_LEAST, _MOST = 2, 1 << 20
_EPOCH_S = 0.05
_EPOCH_ANSWERS = 4
_BLIND_S = 0.3
_LONGEST_STEP_S = 1.0
# Past these, steps that no answer supports are slow. An origin that has never answered may be
# working off a flood from before we started.
_BLIND_LIMIT = 256
_FIRST_BLIND_LIMIT = 32
_STUCK_STEP = 4
_WAITING = 0.08  # Of the time in flight.
_PASSED_OVER = 0.25  # So much more may be the tail of an origin that keeps up.
_DEEPEST_CUT = 0.3
_LEAST_FIRST_CUT = 6  # A handful of answers is too little to go lower on.
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 2.0, 30.0  # After an origin has failed requests.
_DIP_GAP_S = 30.0
_MEMORY_S = 10.0  # How long an overload is remembered.
_STALL_S = 2.0
_RELAX_S = 60.0
_STARTUP_S = 15.0


@dataclass(slots=True)
class _Epoch:
    """What was seen since the limit was last judged."""

    began: float
    answers: Counter[RequestClass] = field(default_factory=Counter)
    seconds: float = 0
    passed_over_s: float = 0
    first_answer: float = math.inf
    on_time_with: int = 0  # The most in flight with which an answer was not late.
    served_ahead: list[int] = field(default_factory=list)
    failed_ahead: deque[int] = field(default_factory=lambda: deque(maxlen=256))


@dataclass(slots=True)
class _Trial:
    """How things stood before a series of cuts."""

    limit: float
    in_flight: float
    seconds: float


class ConcurrencyEstimator:
    def __init__(self, now: float) -> None:
        self.overloaded = False
        #: Nothing is being answered, not even what is usually quick.
        self.stalled = False
        self.typical_s = 0.0
        #: It began in the middle of a flood, and took time in the origin's queue for work.
        self.was_misled = False
        #: False if workers ignore the limit. A cut then changes nothing, so it proves nothing.
        self.is_enforced = True
        self._young_until = math.inf
        self._limit = self._cut_to = float(FIRST_LIMIT)
        self._headroom = Headroom()
        self._latency_model = LatencyModel()
        self._shown_at: dict[int, float] = {}
        self._epoch = _Epoch(now)
        self._trial: _Trial | None = None
        self._slack_s = _SLACK_S
        self._slowest_s = 0.0  # What the pages that take most of the time usually take.
        self._pause_s = _FIRST_PAUSE_S
        self._overdue = self._watched = self._rises = 0
        self._step_from = self._answered_at = self._ticked_at = now
        self._cut_at = self._overloaded_at = self._stuck_at = self._dip_at = -math.inf
        self._followed_at = -math.inf
        self._dipping = False

    @property
    def limit(self) -> int:
        # Light senders must have room, or they would wait here in place of at the origin.
        return max(int(self._limit), (self._headroom.limit or 0) + 2)

    @property
    def heavy_limit(self) -> int:
        if self._headroom.limit:
            return min(self._headroom.limit, int(self._limit) + 1)
        return max(self._usual_heavy_limit // 2, 1) if self._dipping else self._usual_heavy_limit

    @property
    def _usual_heavy_limit(self) -> int:
        return self.limit - self.limit // 8 if self.overloaded else self.limit

    @property
    def slow_s(self) -> float:
        return self._headroom.slow_s

    def observe(self, timing: Timing) -> float:
        """Gives the price of that page."""
        if timing.state == ANSWERED:
            self._learn(timing)
        if not (request_class := self._latency_model.get(timing)):
            return 0  # A page that has never worked says nothing of load.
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
            request_class.accept(seconds)  # It cannot have waited.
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
        """`is_held`: requests are waiting for the limit. `lag_s`: our part in response times."""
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
        """True if this is no time to raise the limit."""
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
            # Out of order, the lucky show nothing of the queue, so all that is over usual counts.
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
        """A prompt answer that overtook others shows so many workers. It is believed only so far,
        since it may be a file that no worker had to serve."""
        return max((n for n, at in self._shown_at.items() if now - at < _STALL_S), default=0)

    def _cut(self, limit: float, now: float) -> None:
        self._limit = self._cut_to = max(min(limit, self._limit), _LEAST)
        self._cut_at = self._step_from = now
        self._rises = 0
        self._dipping = False

    def _dip(self, epoch: _Epoch, now: float) -> bool:
        """Now and then halves the load for an epoch, in case we never saw the origin idle."""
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
        """So many were served with no queue, so twice as many may be tried."""
        if 2 * in_flight > self._limit:
            self._limit = min(2 * in_flight, _MOST)
            self._followed_at = self._step_from = now

    def _raise(self, now: float, is_stuck: bool) -> None:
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
