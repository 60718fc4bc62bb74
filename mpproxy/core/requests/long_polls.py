"""Recognises long polls, so that they take no place at the origin and cost their senders nothing.

A long poll looks like a slow page. What tells them apart is that a steady number of polls stay open
while the origin goes on answering other requests promptly.
"""

from collections import Counter, deque
from collections.abc import Iterable
from typing import Any

from mpproxy.core.requests.usage import QueuedRequest
from mpproxy.core.senders.identity import SenderProfile

_AGE_S = 1.0  # A request that is this old may be a long poll.
_LEAST_OPEN = 8  # Over all workers. Fewer polls than this hardly disturb the limit.
_STEADY_CALLS = 15  # A class's count is steady if it has not grown over this many calls of `learn`.
# One client must not be able to make a slow page free, so polls count only if several senders have
# them, and only this many of each sender's.
_MOST_PER_SENDER, _LEAST_SENDERS = 8, 3
_KEPT = 0.998  # The part of a peak that each call keeps, so that it fades within minutes.


class LongPolls:
    """One worker's long polls for one site."""

    def __init__(self, workers: int) -> None:
        self.peaks: dict[int, float] = {}  # For each class of polls, the most that did no harm.
        self.open: dict[QueuedRequest, None] = {}
        self._counts: Counter[int] = Counter()
        self._by_sender: Counter[SenderProfile] = Counter()
        self._history: deque[Counter[int]] = deque(maxlen=_STEADY_CALLS)
        self._least = max(_LEAST_OPEN / workers, 2)

    def add(self, request: QueuedRequest) -> bool:
        """Takes the request as a long poll, if its class is one of polls and has room.

        There is room for twice the peak and a few more, since one worker's part of them varies.
        """
        peak = self.peaks.get(request.class_id)
        if not peak or self._counts[request.class_id] >= 2 * peak + 8:
            return False
        if self._by_sender[request.usage.sender] >= _MOST_PER_SENDER:
            return False
        self._by_sender[request.usage.sender] += 1
        self._counts[request.class_id] += 1
        self.open[request] = None
        if request.usage.visit.page_s > _AGE_S:  # A poll has passed for a page.
            request.usage.visit.page_s = 0
        return True

    def remove(self, request: QueuedRequest) -> None:
        del self.open[request]
        _count_down(self._counts, request.class_id)
        _count_down(self._by_sender, request.usage.sender)

    def learn(self, in_flight: Iterable[QueuedRequest], now: float) -> None:
        """Notes the classes whose requests are mostly old. Call it while the origin is prompt."""
        requests = [*in_flight, *self.open]
        quick = {request.class_id for request in requests if 0 < request.price_s < _AGE_S / 2}
        counts: Counter[int] = Counter()
        senders: Counter[int] = Counter()
        for (class_id, _), count in Counter((r.class_id, r.usage.sender) for r in requests).items():
            counts[class_id] += min(count, _MOST_PER_SENDER)
            senders[class_id] += 1
        old = Counter(request.class_id for request in requests if now - request.began > _AGE_S)
        self._history.append(counts)
        peaks = {class_id: _KEPT * peak for class_id, peak in self.peaks.items()}
        for class_id, count in old.items():
            is_steady = counts[class_id] < min(2 * count, 1.1 * self._history[0][class_id])
            if is_steady and class_id not in quick and senders[class_id] >= _LEAST_SENDERS:
                peaks[class_id] = max(peaks.get(class_id, 0), counts[class_id])
        self.peaks = {class_id: peak for class_id, peak in peaks.items() if peak >= self._least}

    def distrust(self) -> None:
        """Forgets each class that has outgrown its peak. Call it while the origin is stalled."""
        counts = self._counts
        self.peaks = {n: peak for n, peak in self.peaks.items() if counts[n] <= 1.5 * peak + 4}


def _count_down(counts: Counter[Any], key: object) -> None:
    counts[key] -= 1
    if not counts[key]:
        del counts[key]
