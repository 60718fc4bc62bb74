"""One timer for all of a worker's queues, which calls only those that have work."""

import asyncio
from typing import Generic, Protocol, TypeVar

from mpproxy.core.requests.admission_state import TICK_S

_TIMER_S = 0.001  # The event loop's clock is no finer.


class Ticked(Protocol):
    def tick(self, now: float, lag_s: float) -> bool:
        """`lag_s` is how late the event loop ran the timer. Returns whether to be called again."""


_T = TypeVar("_T", bound=Ticked)


class Ticker(Generic[_T]):
    """The timer runs only while `active` has something."""

    def __init__(self) -> None:
        self.active: dict[_T, None] = {}
        self._loop = asyncio.get_running_loop()
        self._is_running = False

    def add(self, member: _T) -> None:
        self.active[member] = None
        if not self._is_running:
            self._is_running = True
            self._loop.call_later(TICK_S, self._tick, self._loop.time() + TICK_S)

    def _tick(self, due: float) -> None:
        now = self._loop.time()
        self._is_running = bool(self.active)
        if self._is_running:  # First, so that one member's error cannot stop the timer.
            self._loop.call_later(TICK_S, self._tick, now + TICK_S)
        for member in list(self.active):
            if not member.tick(now, max(now - due - _TIMER_S, 0)):
                del self.active[member]
