"""Exchanges that are waiting on a client or an event, and so are no load on the origin.

They may still each hold one of its workers. So a sender may have only so many, and fewer for a
while once the origin has stopped answering.
"""

from collections import Counter
from typing import Protocol

from mpproxy.core.senders.identity import Sender
from mpproxy.state.sender_counters import PerSenderCounters

_WHEN_HEAVY = 8
_WHEN_PINNED = 2
_PINNED_S = 60.0


class LongLivedRequest(Protocol):
    def may_pin_a_worker(self) -> bool: ...

    def is_below_min_rate(self, now: float) -> bool: ...

    def cut(self) -> None: ...


class LongLivedRequests:
    """One site's in one worker. The counts are over all of both."""

    def __init__(self, counters: PerSenderCounters, worker: int, most: int) -> None:
        self._counters, self._worker, self.most = counters, worker, most
        self._open: dict[LongLivedRequest, Sender] = {}
        self._pinned_until = 0.0

    def __len__(self) -> int:
        return len(self._open)

    def count(self, sender: Sender) -> int:
        return self._counters.of(sender)

    def was_pinned(self, now: float) -> bool:
        return now < self._pinned_until

    def allowance(self, now: float, *, is_heavy: bool) -> int:
        return min(
            self.most,
            _WHEN_PINNED if self.was_pinned(now) else _WHEN_HEAVY if is_heavy else self.most,
        )

    def add(self, stream: LongLivedRequest, sender: Sender) -> None:
        self._open[stream] = sender
        self._counters.add(self._worker, sender, 1)

    def discard(self, stream: LongLivedRequest) -> None:
        if sender := self._open.pop(stream, None):
            self._counters.add(self._worker, sender, -1)

    def free_the_origin(self, now: float) -> None:
        if not self._open:
            return
        kept: Counter[Sender] = Counter()
        for stream, sender in list(self._open.items()):
            if stream.may_pin_a_worker():
                kept[sender] += 1
                if stream.is_below_min_rate(now) or (
                    kept[sender] > 1 and self.count(sender) > _WHEN_PINNED
                ):
                    self._pinned_until = now + _PINNED_S
                    self.discard(stream)
                    stream.cut()
