"""Simulated time, in seconds."""

import heapq
import itertools
from collections.abc import Callable
from typing import Any

START = 1000.0  # To the core, a time of zero means never.


class Events:
    """Calls actions in the order of their times."""

    def __init__(self) -> None:
        self.now = START
        self._heap: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = itertools.count()

    @property
    def elapsed_s(self) -> float:
        return self.now - START

    def after(self, delay_s: float, action: Callable[..., None], *arguments: Any) -> None:
        heapq.heappush(self._heap, (self.now + delay_s, next(self._order), action, arguments))

    def every(self, gap_s: float, action: Callable[[], None], first_s: float) -> None:
        def again() -> None:
            self.after(gap_s, again)
            action()

        self.after(first_s, again)

    def run(self, seconds: float) -> None:
        heap = self._heap
        end = self.now + seconds
        while heap and heap[0][0] < end:
            self.now, _, action, arguments = heapq.heappop(heap)
            action(*arguments)
        self.now = end
