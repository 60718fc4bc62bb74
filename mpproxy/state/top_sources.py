"""A fixed-size sketch of the addresses that send most requests, and of what those requests get.

It needs no row in the sender table, so it also sees a flood that never passes the gate.
"""

import ctypes as c
from collections.abc import Collection, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from mpproxy.core.base.memory import Memory, Process
from mpproxy.core.senders.identity import Sender

WINDOW_S = 4  # Rates are averaged over this many whole seconds.
_BANKS = WINDOW_S + 2  # One for each second of the window, the present second, and one spare.
# A source is found if it outvotes the others in its slot. So it needs about a 2,000th of all the
# requests.
_SLOTS = 2048


class Result(IntEnum):
    """What a request got, as its sender sees it."""

    SERVED = 0
    FAILED = 1
    REFUSED = 2
    REDIRECTED = 3
    # In a dry run, a request has one of these as well as its real result.
    WOULD_REFUSE = 4
    WOULD_REDIRECT = 5

    def __str__(self) -> str:
        return self.name.lower()


class _SourceSlot(c.Structure):
    """One source's requests to one site in one second."""

    __slots__ = ()
    _fields_ = (
        ("key", c.c_uint8 * 16),
        ("tag", c.c_int64),  # A hash of the sender, the site and the second.
        ("second", c.c_uint32),
        ("site", c.c_int32),
        ("kind", c.c_uint32),
        ("votes", c.c_int32),
        ("counts", c.c_uint32 * len(Result)),
    )


class TopSource(NamedTuple):
    """A sender, and its requests a second for each `Result`. The rates are lower bounds."""

    sender: Sender
    per_second: list[float]


class TopSources:
    """Each second has a hash table, and each slot holds a Boyer-Moore majority vote.

    Two heavy sources that meet in a slot part again in the next second. Any worker writes any slot,
    with no lock, so a count may be lost. The hash is keyed, and forked processes share its key.
    """

    def __init__(self, memory: Memory) -> None:
        self._slots = memory.array("top sources", _SourceSlot, _BANKS * _SLOTS, Process.WORKER)
        self._array = np.frombuffer(self._slots, np.dtype(_SourceSlot))

    def add(self, site: int, sender: Sender, counts: Sequence[int], second: int) -> None:
        """`counts` has a number for each `Result`. `second` is by the monotonic clock."""
        tag = hash((site, sender, second))
        slot = self._slots[second % _BANKS * _SLOTS + tag % _SLOTS]
        votes = sum(counts)
        if slot.tag != tag:
            if slot.second == second:
                if slot.votes >= votes:
                    slot.votes -= votes
                    return
                votes -= slot.votes
            c.memset(c.addressof(slot), 0, c.sizeof(slot))
            c.memmove(slot.key, sender.key, len(slot.key))
            slot.tag, slot.second, slot.site, slot.kind = tag, second, site, sender.kind
        slot.votes += votes
        for result, count in enumerate(counts):
            if count:
                slot.counts[result] += count

    def busiest(self, sites: Collection[int], second: int, most: int) -> dict[int, list[TopSource]]:
        """Returns each site's top sources in the seconds before this one, the busiest first."""
        ages_s = second - self._array["second"].astype(np.int64)
        is_recent = (ages_s > 0) & (ages_s <= WINDOW_S) & (self._array["tag"] != 0)
        slots = self._array[is_recent & np.isin(self._array["site"], list(sites))]
        sums: dict[int, dict[Sender, list[float]]] = {}
        for key, tag, at, site, kind, _, counts in slots.tolist():
            sender = Sender(kind, key.tobytes())
            if tag == hash((site, sender, at)):  # Otherwise two workers wrote the slot at once.
                rates = sums.setdefault(site, {}).setdefault(sender, [0.0] * len(Result))
                for result, count in enumerate(counts.tolist()):
                    rates[result] += count / WINDOW_S
        return {
            site: [
                TopSource(*each) for each in sorted(own.items(), key=lambda e: -sum(e[1]))[:most]
            ]
            for site, own in sums.items()
        }
