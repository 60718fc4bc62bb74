"""One timer for many queues, since each wakeup of a process costs more than a queue's tick."""

import asyncio
from collections.abc import Callable
from typing import Generic, TypeVar

_T = TypeVar("_T")
_TIMER_S = 0.001  # The event loop's clock is no finer.


class Ticker(Generic[_T]):
    """Calls `tick` for each member in `active`, every `gap_s`. With no members it does not run."""

    def __init__(self, gap_s: float, tick: Callable[[_T, float, float], bool]) -> None:
        """`tick` is also given the time, and how late the timer is. If False, the member leaves."""
        self.active: dict[_T, None] = {}
        self._gap_s = gap_s
        self._tick = tick
        self._loop = asyncio.get_running_loop()
        self._is_running = False

    def add(self, member: _T) -> None:
        self.active[member] = None
        if not self._is_running:
            self._is_running = True
            self._loop.call_later(self._gap_s, self._run, self._loop.time() + self._gap_s)

    def _run(self, due: float) -> None:
        now = self._loop.time()
        self._is_running = bool(self.active)
        if self._is_running:  # First, so that one member's error cannot stop the timer.
            self._loop.call_later(self._gap_s, self._run, now + self._gap_s)
        for member in list(self.active):
            if not self._tick(member, now, max(now - due - _TIMER_S, 0)):
                del self.active[member]
