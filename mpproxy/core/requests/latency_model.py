"""Tells a request that is slow in itself from one that has waited in the origin's queue.

We detect queueing from the minimum latency of each request class, as CoDel does. A queue delays
every request, so one prompt response shows that there was no queue, and that any earlier request
that is still unanswered is simply slow. There is a standing queue only while every response is
late.
"""

from collections import deque

from mpproxy.core.requests.admission_state import FIRST_LIMIT, Timing

_MARGIN = 1.1  # A response is prompt within this multiple of the usual latency, plus slack.
_RUN = 4  # It takes this many late responses in a row to show a queue.
_LONGEST_RUN = 8  # The minimum latency is taken over at most this many late responses.
_BLOCK = 5  # The usual latency is the lowest median of a block of this many responses.
_YOUNG = 50  # A class with fewer responses is young, unless it is already steady.
_TRUSTED = 5  # A class needs this many prompt responses to be steady.
_OUTLIER_FACTOR = 3  # Time beyond this multiple of the price may count as waiting.
_SETTLED = 30  # A class is settled after this many prompt responses,
_SETTLED_S = 2.5  # once it has also been seen for this long.
_NOISE_S = 0.005  # The variation in latency that any class may have and keep its price.
_MOST_CLASSES = 1024


class RequestClass:
    """The latency statistics of one request class."""

    def __init__(self, seconds: float) -> None:
        self.usual_s = seconds  # Its latency with no queue: the lowest median so far.
        self.fell = False  # Its latency has dropped sharply, so the old `usual_s` included a queue.
        self._spread_s = 0.0  # The mean time above `usual_s` when there is no queue.
        self._answers = self._prompts = 0
        self._prompt_at = self._latest = self._first_began = self._usual_ahead = 0.0
        self.prompt_with = 0  # The concurrency at its latest prompt response.
        # The latencies of late requests that began after the latest prompt one.
        self._run: deque[float] = deque(maxlen=_LONGEST_RUN)
        self._block: list[float] = []

    def observe(self, timing: Timing, slack_s: float, *, is_overloaded: bool = False) -> float:
        """Learns from a response.

        Returns how long it seems to have waited while later requests were served, which is usually
        0.
        """
        waited_s = 0.0
        began, seconds = timing.began, timing.seconds
        self._answers += 1
        self._first_began = self._first_began or began
        # The quickest responses arrive first, so a young class's `usual_s` may be too low. Until it
        # settles, a response that overtakes many others also counts as prompt.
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
            # Late responses that come in order suggest a queue, not requests that vary in cost.
            if began > self._latest:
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
        """The origin time that one request costs, or zero if that varies too much."""
        return self.usual_s + self._spread_s if self._spread_s < self.usual_s / 2 + _NOISE_S else 0

    @property
    def is_steady(self) -> bool:
        """Whether the latency is predictable enough for one late response to mean something."""
        return self._prompts >= _TRUSTED and self.price_s > 0

    def excess_s(self, seconds: float, slack_s: float) -> float:
        """Returns the time by which a latency exceeds what is normal. Above zero, it is late."""
        return seconds - self.usual_s * _MARGIN - self._spread_s - slack_s

    def is_overdue(self, timing: Timing, slack_s: float) -> bool:
        """Whether a request, perhaps still in flight, is slow enough to suggest a queue."""
        if timing.began > self._prompt_at:
            return self.excess_s(timing.seconds, slack_s) > 0
        return (
            self._is_suspect(timing, False)
            and timing.seconds > _OUTLIER_FACTOR * self.price_s + slack_s
        )

    def _is_suspect(self, timing: Timing, is_overloaded: bool) -> bool:
        """Whether a slow response probably waited, even though later ones were prompt.

        Not every origin serves in order. If a class has long been steady, and turns uneven just
        when the origin has far more in flight, it is more likely waiting than changed. During an
        overload, the same is assumed of any class that has a price.
        """
        is_settled = self._prompts >= _SETTLED and self._latest - self._first_began > _SETTLED_S
        is_busy = timing.ahead >= max(FIRST_LIMIT, 2 * self._usual_ahead)
        return self.price_s > 0 and (is_overloaded or (is_settled and is_busy))

    def wait_s(self, slack_s: float) -> float:
        """Returns the standing queue's delay, from the minimum of recent latencies, or else 0."""
        if len(self._run) < _RUN or self.excess_s(best_s := min(self._run), slack_s) <= 0:
            return 0
        return best_s - self.usual_s - self._spread_s

    def accept(self, seconds: float | None = None) -> None:
        """Accepts that the class has become slower in itself, and raises its usual latency."""
        if not (seconds or self._run):  # It is slow only at times, so it loses its price.
            self._spread_s = max(self._spread_s, self.usual_s + _NOISE_S)
        self.usual_s = seconds or min(self._run, default=self.usual_s)
        self._run.clear()
        self._block.clear()


class LatencyModel:
    """The request classes that were seen most recently, in an LRU cache."""

    def __init__(self) -> None:
        self._classes: dict[int, RequestClass] = {}
        self._unfamiliar: RequestClass | None = None

    def get(self, timing: Timing) -> RequestClass | None:
        """Returns the class of this request, or None if it is not in the cache."""
        return self._classes.get(timing.class_id)

    def of(self, timing: Timing) -> RequestClass:
        """Returns the class that should learn from this response, and marks it as recently used.

        The first response of each class goes to one common class. Otherwise a flood of random paths
        would never show a queue.
        """
        request_class = self._classes.pop(timing.class_id, None)
        self._classes[timing.class_id] = request_class or RequestClass(timing.seconds)
        if len(self._classes) > _MOST_CLASSES:
            del self._classes[next(iter(self._classes))]
        if not request_class:
            request_class = self._unfamiliar = self._unfamiliar or RequestClass(timing.seconds)
        return request_class
