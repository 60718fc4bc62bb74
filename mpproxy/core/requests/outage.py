"""Tells an origin that is down from one that fails requests because it is full.

An origin that is down fails every request at once, so the mbox's queue empties. That looks like
spare capacity, and the failures look like a knee of one request. Neither is true.
"""

import math

from mpproxy.core.requests.admission_state import ANSWERED, BEGUN, DROPPED, FAILED, Timing

_FAILURES = 3  # Fewer in a row may be one flaky page.
_SILENT_S = 0.15  # Shorter than the time for which an empty queue still counts as standing.
_AT_ONCE_S = 0.25  # An origin that keeps a request for longer is working on it.
_MEMORY_S = 1.0  # With no failure for this long, nobody knows whether the origin is still down.
_LONGEST_OPEN_S = 3.0  # The end of an older request may have been lost with its worker.


class OutageDetector:
    """A full origin still holds earlier requests when it fails one. A dead origin holds none."""

    def __init__(self) -> None:
        self._began_at: dict[int, float] = {}  # Of the open timed requests, oldest first.
        self._failures = 0  # Since the latest answer.
        self._answered_at = self._failed_at = -math.inf
        self._fails_when_empty = False

    def is_down(self, now: float) -> bool:
        is_silent = now - self._answered_at > _SILENT_S
        is_failing = self._fails_when_empty and now - self._failed_at < _MEMORY_S
        return is_silent and is_failing and now - self._oldest_at < _AT_ONCE_S

    def review(self, timings: list[Timing], now: float, has_slow: bool) -> list[Timing]:
        """Returns the timings, with an outage's failures marked as saying nothing of the origin.

        `has_slow` says that a request, timed or not, has been at the origin for over a second.
        """
        for timing in sorted(timings, key=lambda timing: timing.at):
            self._note(timing)
        while now - self._oldest_at > _LONGEST_OPEN_S:
            del self._began_at[next(iter(self._began_at))]
        self._fails_when_empty &= not has_slow
        if not self._fails_when_empty:
            return timings
        return [each._replace(state=DROPPED) if each.state == FAILED else each for each in timings]

    @property
    def _oldest_at(self) -> float:
        return next(iter(self._began_at.values()), math.inf)

    def _note(self, timing: Timing) -> None:
        if timing.state == BEGUN:
            self._began_at[timing.serial] = timing.at
            return
        began_at = self._began_at.pop(timing.serial, -math.inf)
        if timing.state == ANSWERED:
            self._answered_at = timing.at
            self._failures = 0
            self._fails_when_empty = False
        elif timing.state == FAILED:
            self._failed_at = timing.at
            self._failures += 1
            was_empty = began_at <= self._oldest_at and timing.at - began_at < _AT_ONCE_S
            self._fails_when_empty |= was_empty and self._failures >= _FAILURES
