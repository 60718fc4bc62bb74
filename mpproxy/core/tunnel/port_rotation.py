"""The CHM's state machine for changing the tunnel's ports.

    steady ──due, or leaked──▶ opening ──every filter has the new pair──▶ closing ──▶ steady

The old pair closes only after the new pair is open. So a filter that is down delays the rotation,
and never cuts the site off.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from mpproxy.core.base.keys import FilterKeys, PortPair
from mpproxy.core.base.units import MS, SECOND
from mpproxy.core.tunnel.port_announcements import RECEIPT, Announcement, Pairs

# This many invalid packets on a pair in one second show that it has leaked. Fewer may be damage on
# the wire, or a scanner's lucky guess.
_LEAK_THRESHOLD = 5
# The least time between rotations for a leak. An on-path attacker can learn each new pair too.
_LEAK_GAP_NS = 2 * SECOND
# After a leak, how long the old pair stays open for an mbox that is not yet seen on the new one.
_LEAK_OVERLAP_NS = 500 * MS
# Draw another pair after this long, in case some filter cannot send its receipt on this one.
_REDRAW_NS = 60 * SECOND
_ANNOUNCE_GAP_NS = 250 * MS
_FAST_ANNOUNCE_GAP_NS = 20 * MS  # Receipts must cross the link that an attacker is flooding.
_FAST_ANNOUNCE_NS = 3 * SECOND  # How long announcements stay fast once OPENING or CLOSING begins.
_SILENCE_NS = 5 * SECOND  # With no receipt for this long, a filter counts as silent.


class Phase(StrEnum):
    """The states of a rotation."""

    STEADY = "steady"  # One pair is open.
    OPENING = "opening"  # Filters are opening the new pair. Mboxes still use the old one.
    CLOSING = "closing"  # Mboxes are moving to the new pair. The old one is still open.


class RotationState(NamedTuple):
    """The state that is saved across restarts of the CHM."""

    phase: Phase = Phase.STEADY
    pairs: Pairs = Pairs()
    since_ns: int = 0  # Unix time.


@dataclass(frozen=True, slots=True)
class Schedule:
    """The filters that must acknowledge a new pair, and the timing of routine rotations."""

    filters: Collection[bytes]
    every_ns: int
    overlap_ns: int  # How long the old pair stays open after mboxes are told to move.


class PortRotation:
    """Decides when to change the ports, and what to announce. `draw` picks a new pair's number."""

    def __init__(
        self, keys: FilterKeys, schedule: Schedule, state: RotationState, draw: Callable[[], int]
    ) -> None:
        self.unix_offset_ns = 0
        self.leaks = 0  # The count of pairs that were found to have leaked.
        #: The CHM's address, learned from the filters' receipts. Mboxes send to the same address.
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
        """Counts an invalid packet as a sign that its ports have leaked.

        If its ports could not be read, `ports` is None and the pair in use takes the blame.
        """
        if now_ns - self._counting_since_ns > SECOND:
            self._invalid_counts = {}
            self._counting_since_ns = now_ns
        number = self.open.get(ports) if ports else self.state.pairs.used
        if number is not None and number not in self._leaked:
            self._invalid_counts[number] = self._invalid_counts.get(number, 0) + 1
            if self._invalid_counts[number] >= _LEAK_THRESHOLD:
                self._leaked.add(number)
                self.leaks += 1

    def take_receipt(
        self, payload: bytes, ports: PortPair, own_address: bytes, now_ns: int
    ) -> None:
        """Processes a filter's receipt, which came on `ports`. Raises `Malformed` if invalid."""
        receipt = Announcement.decode(payload, RECEIPT, self._keys.receipt)
        if receipt.recipient not in self._schedule.filters or receipt.pairs != self.state.pairs:
            return
        if abs(now_ns + self.unix_offset_ns - receipt.time_ns) < _REDRAW_NS:
            self._heard_ns[receipt.recipient] = now_ns
            self.own_address = self.own_address or own_address
        # Only a receipt that came on the new pair shows that the filter lets that pair through.
        if self.open.get(ports) == self.state.pairs.also_open:
            self._awaited.discard(receipt.recipient)

    def silent_filters(self, now_ns: int) -> list[bytes]:
        cutoff_ns = now_ns - _SILENCE_NS
        return [f for f in self._schedule.filters if self._heard_ns.get(f, cutoff_ns) <= cutoff_ns]

    def tick(self, now_ns: int, mboxes_on: Collection[PortPair]) -> None:
        """Advances the state machine. `mboxes_on` has the ports that each live mbox last used."""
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
        """Whether an announcement is due. They repeat, so that a restarted peer soon catches up."""
        if now_ns < self._announce_ns:
            return False
        is_recent = abs(now_ns + self.unix_offset_ns - self.state.since_ns) < _FAST_ANNOUNCE_NS
        self._announce_ns = now_ns + (_FAST_ANNOUNCE_GAP_NS if is_recent else _ANNOUNCE_GAP_NS)
        return True

    def announcement(self, recipient: bytes, now_ns: int) -> Announcement:
        return Announcement(now_ns + self.unix_offset_ns, self.state.pairs, recipient)

    def _enter(self, state: RotationState) -> None:
        self.state = state
        #: The port pairs that filters let through, each mapped to its number.
        self.open = {self._keys.ports(number): number for number in state.pairs}
        self._awaited = set(self._schedule.filters)
        self._leaked &= set(state.pairs)
        self._announce_ns = 0
