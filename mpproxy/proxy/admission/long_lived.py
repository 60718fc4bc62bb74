"""Limits long-lived requests, which wait on a client or an event and cost no origin time.

Each may still pin, or tie up, one of the origin's workers, as in a Slowloris attack. So a sender
may have only so many, and fewer for a while once such requests seem to have stalled the origin.
"""

from collections import Counter
from typing import Protocol

from mpproxy.core.senders.identity import Sender
from mpproxy.state.sender_counters import PerSenderCounters

_WHEN_HEAVY = 8  # A sender's allowance when the origin is overloaded and the sender is not light.
_WHEN_PINNED = 2  # Every sender's allowance after requests were cut to free a stalled origin.
_PINNED_S = 60.0  # How long that lower allowance lasts.


class LongLivedRequest(Protocol):
    """What `LongLivedRequests` needs of a request."""

    def may_pin_a_worker(self) -> bool:
        """Whether the request may be tying up one of the origin's workers."""

    def is_below_min_rate(self, now: float) -> bool:
        """Whether the request's body is unfinished, and is arriving too slowly."""

    def cut(self) -> None:
        """Aborts the request."""


class LongLivedRequests:
    """The long-lived requests of one site in one worker."""

    def __init__(self, counters: PerSenderCounters, worker: int, most: int) -> None:
        self._counters = counters
        self._worker = worker
        self.most = most
        self._open: dict[LongLivedRequest, Sender] = {}
        self._pinned_until = 0.0

    def __len__(self) -> int:
        return len(self._open)

    def count(self, sender: Sender) -> int:
        """Returns how many the sender has open, over all sites and all workers."""
        return self._counters.of(sender)

    def was_pinned(self, now: float) -> bool:
        """Whether requests were recently cut to free a stalled origin."""
        return now < self._pinned_until

    def allowance(self, now: float, *, is_heavy: bool) -> int:
        """Returns how many long-lived requests a sender may have at present."""
        return min(
            self.most,
            _WHEN_PINNED if self.was_pinned(now) else _WHEN_HEAVY if is_heavy else self.most,
        )

    def add(self, request: LongLivedRequest, sender: Sender) -> None:
        self._open[request] = sender
        self._counters.add(self._worker, sender, 1)

    def discard(self, request: LongLivedRequest) -> None:
        if sender := self._open.pop(request, None):
            self._counters.add(self._worker, sender, -1)

    def cut_pinning_requests(self, now: float) -> None:
        """Cuts requests that may be pinning the workers of an origin that has stalled.

        It cuts every upload that is too slow. It also cuts a sender's requests after the first,
        while that sender has more than `_WHEN_PINNED`.
        """
        if not self._open:
            return
        kept: Counter[Sender] = Counter()
        for request, sender in list(self._open.items()):
            if request.may_pin_a_worker():
                kept[sender] += 1
                if request.is_below_min_rate(now) or (
                    kept[sender] > 1 and self.count(sender) > _WHEN_PINNED
                ):
                    self._pinned_until = now + _PINNED_S
                    self.discard(request)
                    request.cut()
