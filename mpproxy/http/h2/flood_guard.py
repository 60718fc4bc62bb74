"""Ends a connection whose client sends too much that brings it no response."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class FloodLimit:
    """A connection may do something `burst` times at once, and then `per_second`."""

    outcome: str
    burst: int
    per_second: int


# A browser that leaves a page resets all its streams at once. Each request that is answered in
# full also pays for one reset, since a busy client of an API cancels a steady part of its calls.
RESETS = FloodLimit("reset_flood", burst=500, per_second=20)
# Frames that carry no head and no data, beyond those that useful frames have earned.
IDLE_FRAMES = FloodLimit("frame_flood", burst=1000, per_second=10)
# Heads and trailers that are too large. A few bytes of HPACK can make us decode one.
LARGE_HEADS = FloodLimit("header_flood", burst=128, per_second=1)


class FloodGuard:
    """One connection's leaky bucket for each `FloodLimit`."""

    __slots__ = ("_empty_at", "_fail", "answered")

    def __init__(self, fail: Callable[[str], None]) -> None:
        """`fail` is called with the outcome of a limit that is passed."""
        self.answered = 0  # Requests that were answered in full since the last reset.
        self._fail = fail
        self._empty_at: dict[FloodLimit, float] = {}

    def count(self, limit: FloodLimit, count: int, now: float, earned: int = 0) -> None:
        level = (self._empty_at.get(limit, now) - now) * limit.per_second
        level = max(level - earned, 0) + count
        self._empty_at[limit] = now + level / limit.per_second
        if round(level) > limit.burst:
            self._fail(limit.outcome)

    def count_reset(self, now: float) -> None:
        """The client has reset a stream, or has made us reset one."""
        self.count(RESETS, 1, now, self.answered)
        self.answered = 0
