"""Tests whether cuts of the concurrency limit made answers quicker.

If the origin had a queue, fewer requests in flight means less waiting. If answers take as long as
before, the throughput has fallen in proportion, and they were slow for some other reason. The test
compares each request class with itself, and needs no baselines, since those may be what is wrong.
"""

import math
from collections import defaultdict, deque
from collections.abc import Collection
from statistics import fmean

from mpproxy.core.requests.queue_detector import Sample

_KEPT = 512  # The most answers that are compared.
_FEWEST = 6  # On each side of the cuts.
_BEFORE_S = 3.0
_NEAR = 0.7  # A request speaks for the limit before the cuts if it met this part of that limit.
_LEAST_CUT = 1.8  # A cut by a smaller factor is lost in the noise.
_LEAST_FALL = math.log(_LEAST_CUT) / 3  # In the mean logarithm of the answers' times.
_FAILURE_S = 10.0  # A failure counts as an answer that took this long.
_NOISE_S = 0.005


class CutTrial:
    """Compares the answers from just before a series of cuts with those after."""

    def __init__(self) -> None:
        self._before: list[Sample] = []
        self._latest: deque[Sample] = deque(maxlen=_KEPT)
        self._cut_at, self._cut_from = 0.0, 0  # Of the first cut, or zero if there is no series.

    def observe(self, sample: Sample) -> None:
        if sample.seconds is not None:
            (self._before if sample.start.at < self._cut_at else self._latest).append(sample)

    def note_cut(self, now: float, limit: int) -> None:
        if not self._cut_at:
            self._cut_at, self._cut_from = now, limit
            self._before = [each for each in self._latest if each.start.at > now - _BEFORE_S]
            self._latest.clear()

    def end(self) -> None:
        """Ends the series of cuts."""
        self._cut_at, self._before = 0, []

    def has_helped(self) -> bool | None:
        """Returns None until enough requests have been answered with far fewer in flight."""
        least, most = _NEAR * self._cut_from, self._cut_from / _LEAST_CUT
        before = [each for each in self._before if each.start.concurrency >= least]
        after = [each for each in self._latest if before and each.start.concurrency <= most]
        then, now = _log_seconds(before), _log_seconds(after)
        weights = {key: min(len(then[key]), len(now[key])) for key in then.keys() & now.keys()}
        if (count := sum(weights.values())) < _FEWEST:
            return None
        fall = sum(n * (fmean(then[key]) - fmean(now[key])) for key, n in weights.items()) / count
        # An origin that serves the newest first answers as promptly with a queue as without.
        judged = [each for each in before if each.start.is_light] or before
        were_late = 2 * sum(bool(each.times_late) for each in judged) > len(judged)
        return True if fall > _LEAST_FALL else False if were_late else None


def _log_seconds(samples: Collection[Sample]) -> dict[int, list[float]]:
    by_class = defaultdict(list)
    for sample in samples:
        seconds = _FAILURE_S if sample.has_failed else sample.seconds or 0
        by_class[sample.start.class_id].append(math.log(seconds + _NOISE_S))
    return by_class
