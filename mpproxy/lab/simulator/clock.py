"""Simulated time."""

import heapq
import itertools
from collections.abc import Callable
from typing import Any

from mpproxy.core.base.units import SECOND

START_NS = 1000 * SECOND  # To the core, a time of zero means never.


class Clock:
    def __init__(self) -> None:
        self.now_ns = START_NS
        self._events: list[tuple[int, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = itertools.count()

    def at(self, time_ns: int, action: Callable[..., None], *arguments: Any) -> None:
        heapq.heappush(self._events, (time_ns, next(self._order), action, arguments))

    def every(self, gap_ns: int, action: Callable[[], None], first_ns: int = 0) -> None:
        def again() -> None:
            self.at(self.now_ns + gap_ns, again)
            action()

        self.at(self.now_ns + (first_ns or gap_ns), again)

    def run(self, for_ns: int) -> None:
        events = self._events
        pop = heapq.heappop
        end_ns = self.now_ns + for_ns
        while events and events[0][0] < end_ns:
            self.now_ns, _, action, arguments = pop(events)
            action(*arguments)
        self.now_ns = end_ns
