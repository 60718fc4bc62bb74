"""What the workers count for the metrics, and remember of whom they have refused."""

import ctypes as c
from bisect import bisect_left
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpproxy.core.base.memory import shared_array
from mpproxy.core.senders.identity import Sender
from mpproxy.http.replies import ERROR_PAGES

_NOT_PAGES = "relayed redirect traded registered not_registered opened passed_on cut_short"
OUTCOMES = (*_NOT_PAGES.split(), *ERROR_PAGES)
#: Of the mbox's own accord, and not for a fault of the client's or the origin's.
REFUSALS = frozenset(("blocked", "over_share", "sender_connections", "sender_streams", "mbox_full"))
BUCKETS_S = 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30
NO_SITE = -1

_PLACES = {outcome: place for place, outcome in enumerate(OUTCOMES)}
_WOULD, _BUCKETS = len(OUTCOMES), 2 * len(OUTCOMES)
_SECONDS = _BUCKETS + len(BUCKETS_S) + 1
_WIDTH = _SECONDS + 1
_SLOTS = 1 << 16


class Totals(NamedTuple):
    outcomes: dict[str, int]
    would: dict[str, int]  # In a dry run.
    buckets: list[int]  # Of relayed requests, by how long they took.
    seconds: float


class RequestCounters:
    """Each worker writes its own part, and a successor carries on in it."""

    def __init__(self, workers: int, sites: int) -> None:
        array = shared_array(c.c_double, workers * (sites + 1) * _WIDTH)
        self._counts, self._sites = memoryview(array).cast("B").cast("d"), sites
        self._grid: NDArray[Any] = np.frombuffer(array).reshape(workers, sites + 1, _WIDTH)

    def count(self, worker: int, site: int, outcome: str, seconds: float) -> None:
        start, counts = (worker * (self._sites + 1) + site + 1) * _WIDTH, self._counts
        counts[start + _PLACES[outcome]] += 1
        if seconds >= 0:
            counts[start + _BUCKETS + bisect_left(BUCKETS_S, seconds)] += 1
            counts[start + _SECONDS] += seconds

    def count_waived(self, worker: int, site: int, outcome: str) -> None:
        self._grid[worker, site + 1, _WOULD + _PLACES[outcome]] += 1

    def clear(self, site: int) -> None:
        self._grid[:, site + 1] = 0

    def of(self, site: int) -> Totals:
        sums = self._grid[:, site + 1].sum(axis=0)
        whole = sums.astype(np.int64).tolist()
        outcomes, would = (dict(zip(OUTCOMES, whole[at:], strict=False)) for at in (0, _WOULD))
        return Totals(outcomes, would, whole[_BUCKETS:_SECONDS], float(sums[_SECONDS]))


class _RefusalSlot(c.Structure):
    _fields_ = (
        ("key", c.c_uint8 * 16),
        ("at", c.c_double),
        ("site", c.c_int),
        ("outcome", c.c_int),
    )


class LastRefusals:
    """Any worker writes it. Of two senders that fall on one slot, the later is remembered."""

    def __init__(self) -> None:
        self._slots = shared_array(_RefusalSlot, _SLOTS)

    def note(self, sender: Sender, site: int, outcome: str, now: float) -> None:
        slot = self._slots[hash(sender.key) % _SLOTS]
        c.memmove(slot.key, sender.key, len(sender.key))
        slot.at, slot.site, slot.outcome = now, site, _PLACES[outcome]

    def of(self, sender: Sender) -> tuple[int, str, float] | None:
        """Its site, its outcome, and when by the monotonic clock."""
        slot = self._slots[hash(sender.key) % _SLOTS]
        is_theirs = slot.at and bytes(slot.key) == sender.key
        return (slot.site, OUTCOMES[slot.outcome], slot.at) if is_theirs else None
