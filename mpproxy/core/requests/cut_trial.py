"""Tests whether a cut of the concurrency limit made answers quicker.

If the origin had a queue, fewer requests in flight means less waiting. If answers take as long as
before, the throughput has fallen in proportion, and they were slow for some other reason. The test
compares each request class with itself, and needs no prices, since those may be what is wrong.
"""

import math
from collections import defaultdict, deque

from mpproxy.core.requests.admission_state import FAILED, Timing

_KEPT = 256  # The answers that are compared on each side of a cut.
_FAILURE_S = 10.0  # A failure counts as an answer that took this long.
_NOISE_S = 0.005
_LEAST_CUT = 1.4  # A cut by a smaller factor is lost in the noise.

_Answers = deque[Timing]


class CutTrial:
    """Keeps the latest answers, and those from before a series of cuts."""

    def __init__(self) -> None:
        self._before: _Answers | None = None
        self._latest: _Answers = deque(maxlen=_KEPT)
        self._cut_at = 0.0

    @property
    def answers(self) -> int:
        """How many requests have been answered that began after the latest cut."""
        return len(self._latest)

    def observe(self, timing: Timing) -> None:
        if timing.began >= self._cut_at:
            self._latest.append(timing)
        elif self._before is not None:
            self._before.append(timing)

    def note_cut(self, now: float, since: float) -> None:
        """Notes a cut. The first of a series is compared with the requests begun from `since`."""
        if self._before is None:
            self._before = deque((t for t in self._latest if t.began >= since), _KEPT)
        self._latest = deque(maxlen=_KEPT)
        self._cut_at = now

    def end(self) -> None:
        """Ends the series of cuts."""
        self._before = None

    def has_helped(self) -> bool | None:
        """Returns None if the cuts so far are too small, or no class was answered on both sides."""
        if not (self._before and self._latest):
            return None
        cut = _concurrency(self._before) / _concurrency(self._latest)
        before, after = _log_latencies(self._before), _log_latencies(self._latest)
        weights = {n: min(len(before[n]), len(after[n])) for n in before.keys() & after.keys()}
        if not weights or (cut < _LEAST_CUT and _concurrency(self._latest) > 2):
            return None
        fall = sum(
            weight * (sum(before[n]) / len(before[n]) - sum(after[n]) / len(after[n]))
            for n, weight in weights.items()
        )
        return fall / sum(weights.values()) > math.log(_LEAST_CUT) / 2


def _concurrency(answers: _Answers) -> float:
    return sum(timing.ahead + 1 for timing in answers) / len(answers)


def _log_latencies(answers: _Answers) -> dict[int, list[float]]:
    by_class = defaultdict(list)
    for timing in answers:
        seconds = _FAILURE_S if timing.state == FAILED else timing.seconds
        by_class[timing.class_id].append(math.log(seconds + _NOISE_S))
    return by_class
