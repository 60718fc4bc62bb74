"""When the tunnel's ports change. The CHM decides, and nothing closes before its successor is open.

    steady ──due, or stolen──▶ opening ──every filter has the new pair──▶ closing ──▶ steady

So a filter that is down holds the rotation up, and never cuts the site off.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from mpproxy.core.base.keys import FilterKeys, PortPair
from mpproxy.core.base.units import MS, SECOND
from mpproxy.core.tunnel.port_announcements import RECEIPT, Announcement, Pairs

_LEAK_THRESHOLD = 5  # In one second. Fewer may be damage on the wire, or a scanner's lucky guess.
_LEAK_GAP_NS = 2 * SECOND  # Whoever can watch the tunnel can steal each new pair as well.
_LEAK_OVERLAP_NS = 500 * MS  # For an mbox that has not been seen on the new pair.
_REDRAW_NS = 60 * SECOND  # A pair may be one that some filter cannot send its receipt on.
_ANNOUNCE_GAP_NS = 250 * MS
_FAST_ANNOUNCE_GAP_NS = 20 * MS  # Receipts must cross the very link that a thief is flooding.
_FAST_ANNOUNCE_NS = 3 * SECOND
_SILENCE_NS = 5 * SECOND


class Phase(StrEnum):
    STEADY = "steady"
    OPENING = "opening"
    CLOSING = "closing"


class RotationState(NamedTuple):
    """What must outlive the CHM."""

    phase: Phase = Phase.STEADY
    pairs: Pairs = Pairs()
    since_ns: int = 0  # Unix time.


@dataclass(frozen=True, slots=True)
class Schedule:
    filters: Collection[bytes]
    every_ns: int
    overlap_ns: int


class PortRotation:
    def __init__(
        self, keys: FilterKeys, schedule: Schedule, state: RotationState, draw: Callable[[], int]
    ) -> None:
        self.unix_offset_ns = 0
        self.thefts = 0
        #: Where the filters reach us, and so the mboxes too.
        self.own_address: bytes | None = None
        self._keys = keys
        self._schedule = schedule
        self._draw = draw
        self._heard_ns: dict[bytes, int] = {}
        self._invalid_counts: dict[int, int] = {}
        self._counting_since_ns = self._next_leak_rotation_ns = self._announce_ns = 0
        self._leaked: set[int] = set()
        self._enter(state)

    def suspect(self, ports: PortPair | None, now_ns: int) -> None:
        """A packet had these ports, or ones that we cannot read, and no valid capability."""
        if now_ns - self._counting_since_ns > SECOND:
            self._invalid_counts = {}
            self._counting_since_ns = now_ns
        number = self.open.get(ports) if ports else self.state.pairs.used
        if number is not None and number not in self._leaked:
            self._invalid_counts[number] = self._invalid_counts.get(number, 0) + 1
            if self._invalid_counts[number] >= _LEAK_THRESHOLD:
                self._leaked.add(number)
                self.thefts += 1

    def take_receipt(
        self, payload: bytes, ports: PortPair, own_address: bytes, now_ns: int
    ) -> None:
        """Raises `Malformed` unless it is genuine."""
        receipt = Announcement.decode(payload, RECEIPT, self._keys.receipt)
        if receipt.recipient not in self._schedule.filters or receipt.pairs != self.state.pairs:
            return
        if abs(now_ns + self.unix_offset_ns - receipt.time_ns) < _REDRAW_NS:
            self._heard_ns[receipt.recipient] = now_ns
            self.own_address = self.own_address or own_address
        # Only one that came on the new pair shows that the pair gets through.
        if self.open.get(ports) == self.state.pairs.also_open:
            self._awaited.discard(receipt.recipient)

    def silent_filters(self, now_ns: int) -> list[bytes]:
        cutoff_ns = now_ns - _SILENCE_NS
        return [f for f in self._schedule.filters if self._heard_ns.get(f, cutoff_ns) <= cutoff_ns]

    def tick(self, now_ns: int, mboxes_on: Collection[PortPair]) -> None:
        """`mboxes_on` has the ports that each live mbox was last heard on."""
        phase, (used, also_open), since_ns = self.state
        unix_ns = now_ns + self.unix_offset_ns
        age_ns = abs(unix_ns - since_ns)
        if phase is Phase.STEADY:
            is_leaked = used in self._leaked and now_ns >= self._next_leak_rotation_ns
            if is_leaked:
                self._next_leak_rotation_ns = now_ns + _LEAK_GAP_NS
            if is_leaked or age_ns >= self._schedule.every_ns:
                self._enter(RotationState(Phase.OPENING, Pairs(used, self._draw()), unix_ns))
        elif phase is Phase.OPENING:
            if not self._awaited:
                self._enter(RotationState(Phase.CLOSING, Pairs(also_open, used), unix_ns))
            elif age_ns >= _REDRAW_NS:
                self._enter(RotationState(Phase.OPENING, Pairs(used, self._draw()), unix_ns))
        else:
            all_moved = all(self.open.get(ports) == used for ports in mboxes_on)
            is_urgent = self._leaked and (all_moved or age_ns >= _LEAK_OVERLAP_NS)
            if is_urgent or age_ns >= self._schedule.overlap_ns:
                self._enter(RotationState(Phase.STEADY, Pairs(used, used), since_ns))

    def should_announce(self, now_ns: int) -> bool:
        """True a few times a second, so that whoever restarts soon agrees again."""
        if now_ns < self._announce_ns:
            return False
        is_recent = abs(now_ns + self.unix_offset_ns - self.state.since_ns) < _FAST_ANNOUNCE_NS
        self._announce_ns = now_ns + (_FAST_ANNOUNCE_GAP_NS if is_recent else _ANNOUNCE_GAP_NS)
        return True

    def announcement(self, recipient: bytes, now_ns: int) -> Announcement:
        return Announcement(now_ns + self.unix_offset_ns, self.state.pairs, recipient)

    def _enter(self, state: RotationState) -> None:
        self.state = state
        #: The ports that filters let through, each with its number.
        self.open = {self._keys.ports(number): number for number in state.pairs}
        self._awaited = set(self._schedule.filters)
        self._leaked &= set(state.pairs)
        self._announce_ns = 0
