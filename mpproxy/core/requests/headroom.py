"""Keeps one of the origin's workers free for light senders while heavy senders make slow requests.

With every worker on a slow request there is no queue, yet a quick request must wait for one of them
to end. A quick request that overtakes n slow ones shows that the origin has more than n workers, so
heavy senders can be limited to n. A higher limit is tried from time to time.
"""

import math
from collections import deque

from mpproxy.core.requests.admission_state import Timing
from mpproxy.core.requests.latency_model import LatencyModel

_SLOWER = 4  # Headroom applies only if slow requests cost over this many times the quick ones.
_LATE_S = 0.02  # A quick request is late if it takes this much over twice its price, plus slack.
_JUDGED_ON = 12  # The quick responses that are needed to judge a limit.
_TRIAL_S = 2.0  # A limit is also judged once it has been in force for this long.
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 10.0, 60.0  # The exponential backoff after a failed trial.


class Headroom:
    """Finds the concurrency limit for heavy senders that lets quick requests be served at once."""

    def __init__(self) -> None:
        self.limit: int | None = None  # For heavy senders. None while no limit is needed.
        self._latency_model = LatencyModel()  # Learns only from light senders' quick requests.
        self.slow_s = math.inf  # The cost that separates quick requests from slow, if both occur.
        self._costs_s: deque[float] = deque([0], maxlen=64)
        self._heavy_s = 0.0  # The mean cost of a request, weighted by cost.
        self._overtaken: deque[int] = deque([0], maxlen=32)
        self._settled_at = self._raise_at = 0.0
        self._pause_s = _FIRST_PAUSE_S
        self._seen = self._late = self._lowered_to = self._shown = self._before = 0

    def observe(self, timing: Timing, price_s: float, slack_s: float) -> None:
        """Takes a response, and counts it if it is a light sender's quick request."""
        self._costs_s.append(price_s or timing.seconds)
        if not timing.is_light or price_s >= self.slow_s:
            return
        request_class = self._latency_model.of(timing)
        request_class.observe(timing, slack_s)
        self._overtaken.append(timing.overtaken)
        if timing.began > self._settled_at:
            self._seen += 1
            is_late = (
                request_class.is_steady
                and 2 * request_class.price_s < timing.seconds - slack_s - _LATE_S
            )
            self._late += is_late and timing.ahead > self._shown

    def tick(self, now: float, *, has_queued: bool) -> None:
        """Lowers the limit if quick requests are late, and otherwise tries a higher one."""
        # Use a high percentile, not the maximum: a request on a new connection can be overtaken
        # before it reaches the origin.
        self._shown = sorted(self._overtaken)[-1 - len(self._overtaken) // 12]
        costs_s = sorted(self._costs_s)
        quick_s = costs_s[len(costs_s) // 16] + _LATE_S / _SLOWER
        self._heavy_s = sum(cost_s**2 for cost_s in costs_s) / (sum(costs_s) or 1)
        is_mixed = self._heavy_s > _SLOWER * quick_s
        self.slow_s = math.sqrt(self._heavy_s * quick_s) if is_mixed else math.inf
        is_trying = (self.limit or 0) > max(self._shown, self._lowered_to)
        has_worked = self._seen >= _JUDGED_ON and not is_trying
        is_judged = has_worked or now > self._settled_at + _TRIAL_S
        if not is_mixed:
            self.limit = None
        elif has_queued and self._late >= (1 if is_trying else max(2, self._seen / 12)):
            self._lowered_to = max(self._shown, self._before if is_trying else 1)
            self._change(now, self._lowered_to)
            # Back off only after a failed trial. Until then our count of workers may be too low.
            if is_trying:
                self._raise_at = now + self._pause_s
                self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S)
        elif self.limit and now >= self._raise_at and is_judged:
            self._before = self.limit
            self._change(
                now, self.limit + max((self.limit - self._lowered_to) // 2, self.limit // 32, 1)
            )
            if self.limit > 2 * self._lowered_to + 2:
                self.lift()
        elif self._seen > 3 * _JUDGED_ON:
            self._seen = self._late = 0

    def lift(self) -> None:
        """Removes the limit."""
        self.limit = None
        self._pause_s = _FIRST_PAUSE_S
        self.slow_s = math.inf

    def _change(self, now: float, limit: int) -> None:
        """Sets the limit. A lower one is judged only after slow requests have had time to end."""
        is_lower = limit < (self.limit or math.inf)
        self._settled_at = now + self._heavy_s * is_lower
        self.limit = limit
        self._seen = 0
        self._late = 0
