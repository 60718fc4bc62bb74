"""Tells a page that is slow by nature from one that has waited for a worker.

An origin's queue delays every request. So one prompt answer shows that there was no queue, and that
any earlier request which is still unanswered is simply slow. A queue stands only while every answer
is late.
"""

from collections import deque

from mpproxy.core.requests.admission_state import FIRST_LIMIT, Timing

_MARGIN = 1.1
_RUN = 4  # Late answers in a row before they mean anything.
_LONGEST_RUN = 8
_BLOCK = 5
_YOUNG = 50
_TRUSTED = 5
_OUTLIER_FACTOR = 3  # Times its price.
_SETTLED = 30
_SETTLED_S = 2.5
_NOISE_S = 0.005
_MOST_CLASSES = 1024


class RequestClass:
    """One kind of request."""

    def __init__(self, seconds: float) -> None:
        self.usual_s = seconds  # The best that it does, luck aside.
        self.fell = False  # It has just done much better, so what we took for usual was a queue.
        self._spread_s = 0.0  # How much longer it takes on average, with no queue.
        self._answers = self._prompts = 0
        self._prompt_at = self._latest = self._first_began = self._usual_ahead = 0.0
        self.prompt_with = 0  # Requests in flight, when it was last prompt.
        self._run: deque[float] = deque(maxlen=_LONGEST_RUN)
        self._block: list[float] = []

    def observe(self, timing: Timing, slack_s: float, *, is_overloaded: bool = False) -> float:
        """Gives how long it waited while later requests were served, if that is to be believed."""
        waited_s = 0.0
        began, seconds = timing.began, timing.seconds
        self._answers += 1
        self._first_began = self._first_began or began
        # The first answers are the quickest, so at first one that overtakes many counts as prompt.
        is_young = self._answers < _YOUNG and not self.is_steady
        is_prompt = seconds <= self.usual_s * _MARGIN + slack_s
        self._prompts += is_prompt
        if is_prompt or (is_young and timing.overtaken >= max(timing.ahead / 3, 2)):
            if began > self._prompt_at:
                self._prompt_at = began
                self.prompt_with = timing.ahead + 1
            self._run.clear()
        is_suspect = self._is_suspect(timing, is_overloaded)
        if not is_suspect:
            self._usual_ahead += (timing.ahead - self._usual_ahead) / min(self._answers, 500)
        if is_suspect and began < self._prompt_at and not is_prompt:
            waited_s = max(seconds - _OUTLIER_FACTOR * self.price_s - slack_s, 0)
        elif began <= self._prompt_at:
            self._spread_s += (max(seconds - self.usual_s, 0) - self._spread_s) / 16
        else:
            self._run.append(seconds)
            if began > self._latest:  # Requests that differ do not come back in order for long.
                self._spread_s -= self._spread_s / 32
        self._latest = max(self._latest, began)
        self._block.append(seconds)
        if len(self._block) == _BLOCK:
            median_s = sorted(self._block)[_BLOCK // 2]
            self.fell |= median_s + slack_s < 0.8 * self.usual_s
            self.usual_s = min(self.usual_s, median_s)
            self._block.clear()
        return waited_s

    @property
    def price_s(self) -> float:
        """What it takes of the origin, if that is always about the same. Otherwise zero."""
        return self.usual_s + self._spread_s if self._spread_s < self.usual_s / 2 + _NOISE_S else 0

    @property
    def is_steady(self) -> bool:
        """Whether one late answer is news."""
        return self._prompts >= _TRUSTED and self.price_s > 0

    def excess_s(self, seconds: float, slack_s: float) -> float:
        return seconds - self.usual_s * _MARGIN - self._spread_s - slack_s

    def is_overdue(self, timing: Timing, slack_s: float) -> bool:
        if timing.began > self._prompt_at:
            return self.excess_s(timing.seconds, slack_s) > 0
        return (
            self._is_suspect(timing, False)
            and timing.seconds > _OUTLIER_FACTOR * self.price_s + slack_s
        )

    def _is_suspect(self, timing: Timing, is_overloaded: bool) -> bool:
        """Not every origin serves in order. A page that has long been steady, and turns uneven
        just as the origin has far more in flight, is more likely waiting than changed."""
        is_settled = self._prompts >= _SETTLED and self._latest - self._first_began > _SETTLED_S
        is_busy = timing.ahead >= max(FIRST_LIMIT, 2 * self._usual_ahead)
        return self.price_s > 0 and (is_overloaded or (is_settled and is_busy))

    def wait_s(self, slack_s: float) -> float:
        """How long the queue is that even its luckiest requests have lately stood in."""
        if len(self._run) < _RUN or self.excess_s(best_s := min(self._run), slack_s) <= 0:
            return 0
        return best_s - self.usual_s - self._spread_s

    def accept(self, seconds: float | None = None) -> None:
        """It has become slower by nature."""
        if not (seconds or self._run):  # Only at times, so it has no one price.
            self._spread_s = max(self._spread_s, self.usual_s + _NOISE_S)
        self.usual_s = seconds or min(self._run, default=self.usual_s)
        self._run.clear()
        self._block.clear()


class LatencyModel:
    """The kinds of request that were seen last."""

    def __init__(self) -> None:
        self._classes: dict[int, RequestClass] = {}
        self._unfamiliar: RequestClass | None = None

    def get(self, timing: Timing) -> RequestClass | None:
        return self._classes.get(timing.class_id)

    def of(self, timing: Timing) -> RequestClass:
        """Those seen for the first time count as one, or random paths would teach nothing."""
        request_class = self._classes.pop(timing.class_id, None)
        self._classes[timing.class_id] = request_class or RequestClass(timing.seconds)
        if len(self._classes) > _MOST_CLASSES:
            del self._classes[next(iter(self._classes))]
        if not request_class:
            request_class = self._unfamiliar = self._unfamiliar or RequestClass(timing.seconds)
        return request_class
