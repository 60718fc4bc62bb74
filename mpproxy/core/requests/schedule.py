"""Chooses the pools that the controller works on in each tick, so that an idle one costs nothing.

A pool is asleep, light or busy. It falls asleep when it has had no request for a while, and is then
not even looked at. A busy pool is ticked every time. The light ones, which have a few requests and
no sign of trouble, take turns. So an mbox with one pool ticks it every time while it is awake.
"""

from collections.abc import Mapping
from typing import Protocol

from mpproxy.core.requests.admission_state import TICK_S
from mpproxy.core.requests.admission_states import AdmissionStates

# A light pool with a request at its origin is ticked this often, to notice if the origin stalls.
_WATCH_GAP_S = 0.25
# Up to this many pools have a turn in every tick between them, and more have fewer turns.
_FEW, _TICKS_PER_TURN = 4, 4
# A survey reads the whole sender table. Light pools' surveys read at most this many rows a tick.
_SURVEYED_ROWS = 25_000


class ScheduledPool(Protocol):
    """What the schedule needs of a pool."""

    def is_light(self, now: float) -> bool:
        """Whether a tick can be left out, and made up for later."""

    def falls_asleep(self, now: float) -> bool:
        """True if the pool needs no more ticks until its next request."""

    def tick(self, now: float, *, was_skipped: bool, may_survey: bool) -> bool:
        """Returns whether it has surveyed the senders."""


class PoolSchedule:
    """Pools are known by their numbers."""

    def __init__(self, states: AdmissionStates) -> None:
        self._states = states
        self._pools: Mapping[int, ScheduledPool] = {}
        #: The pools that are awake, in the order of their turns.
        self.awake: dict[int, None] = {}
        self._watched: set[int] = set()  # Those that are busy, or have a request at the origin.
        self._latest: dict[int, tuple[int, float]] = {}  # The serial and time of each one's tick.
        self._serial = 0
        self._survey_at = 0.0

    def set_pools(self, pools: Mapping[int, ScheduledPool]) -> None:
        self._pools = pools
        self.awake = {number: None for number in self.awake if number in pools}
        self._watched &= pools.keys()

    def tick(self, now: float, table_rows: int) -> None:
        self._serial += 1
        for number in self._states.newly_active():
            if number in self._pools:
                self._watched.add(number)
                if number not in self.awake:
                    self.awake[number] = None
                    self._latest[number] = self._serial - 1, 0.0
        is_time = len(self.awake) <= _FEW or not self._serial % _TICKS_PER_TURN
        if (turn := next(iter(self.awake), None) if is_time else None) is not None:
            self.awake[turn] = self.awake.pop(turn)
            self._watched.add(turn)
        for number in list(self._watched):
            self._visit(number, now, number == turn, table_rows)

    def _visit(self, number: int, now: float, has_turn: bool, table_rows: int) -> None:
        pool = self._pools[number]
        if pool.falls_asleep(now):
            del self.awake[number]
            self._watched.remove(number)
            return
        serial, ticked_at = self._latest[number]
        is_light, is_waiting = pool.is_light(now), any(self._states[number].in_flight)
        is_due = not ticked_at or (is_waiting and now - ticked_at >= _WATCH_GAP_S)
        if has_turn or is_due or not is_light:
            self._latest[number] = self._serial, now
            may_survey = not is_light or (has_turn and now >= self._survey_at)
            was_skipped = serial < self._serial - 1
            if pool.tick(now, was_skipped=was_skipped, may_survey=may_survey) and is_light:
                self._survey_at = now + TICK_S * table_rows / _SURVEYED_ROWS
        elif not is_waiting:
            self._watched.remove(number)
