"""The concurrency limit while the origin is calm.

It stays well above what ordinary traffic needs, and stops where a queue begins. That bounds what a
flood can queue at the origin before it is noticed.
"""

import math

from mpproxy.core.requests.admission_state import FIRST_LIMIT
from mpproxy.core.requests.load import Load
from mpproxy.core.requests.queue_detector import Tally

#: The guard is this many times the concurrency that the origin usually has, or has just shown.
GAIN = 3
_LEAST = 16
_LATE_GAIN = 1.5  # Once requests are late, the guard is this many times those in flight.
_ROOM_MEMORY_S = 60.0
# With no verdict, as for the first slow pages, the guard doubles each second up to this.
_MOST_BLIND = 1024
# While requests wait, a prompt verdict overrules a late one only this often. If the room that it
# gives only makes more of them late, the queue is real.
_OVERRULE_GAP_S = 3.0


class Guard:
    def __init__(self) -> None:
        self.limit = float(FIRST_LIMIT)
        #: The latest verdict that found a queue, for as long as that queue may last.
        self.late: Tally | None = None
        self.has_seen_prompt = False
        self._room = self.limit  # What the limit returns to when the queue has gone.
        self._overruled_at = -math.inf

    def reset(self, least: float) -> None:
        self.late = None
        self.limit = self._room = max(self._room, least)

    def tick(
        self, now: float, gap_s: float, load: Load, verdict: Tally | None, is_doubtful: bool
    ) -> None:
        """`is_doubtful` says that some requests are late, though too few for a verdict."""
        is_idle = load.is_free and load.in_flight - load.slow <= load.usual
        if verdict and verdict.is_late:
            self.limit = self.limit if self.late else min(self.limit, _LATE_GAIN * load.in_flight)
            self.late = verdict
        elif self.late and verdict:
            if load.is_free or (verdict.is_light and not self.late.is_light):
                self.late = None
            elif now - self._overruled_at > _OVERRULE_GAP_S:
                self.late, self._overruled_at = None, now
        elif self.late and is_idle and not self.late.is_failing:
            self.late = None

        if load.is_free:
            self._room *= math.exp(-gap_s / _ROOM_MEMORY_S)
            self.limit = min(self.limit, self._room) if self.late else self._room
        if verdict and not self.late:
            self.has_seen_prompt = True
            self.limit = max(self.limit, GAIN * verdict.concurrency)
        elif load.is_held and not (self.late or is_doubtful) and self.limit < _MOST_BLIND:
            self.limit *= 2**gap_s
        self.limit = max(self.limit, GAIN * load.usual, _LEAST / 2 if self.late else _LEAST)
        self._room = max(self._room, self.limit)
