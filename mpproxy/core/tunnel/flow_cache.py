"""Remembers a number for each recent flow, in a space that no flood can grow."""

from array import array
from collections.abc import Hashable

from mpproxy.core.base.units import U32

_WAYS = 4
_BUCKETS = 1 << 16  # 2 MB, in which 50,000 flows lose about one in a thousand.


class FlowCache:
    """A newcomer to a full bucket displaces the one that was put longest ago."""

    def __init__(self) -> None:
        self._slots = array("Q", bytes(8 * _WAYS * _BUCKETS))

    def get(self, key: Hashable) -> int | None:
        start, fingerprint = _locate(key)
        for slot in self._slots[start : start + _WAYS]:
            if slot >> 32 == fingerprint:
                return slot & U32
        return None

    def put(self, key: Hashable, value: int) -> None:
        start, fingerprint = _locate(key)
        if self._slots[start] != (entry := fingerprint << 32 | value):
            self._rewrite(start, fingerprint, [entry])

    def forget(self, key: Hashable) -> None:
        self._rewrite(*_locate(key), [])

    def _rewrite(self, start: int, fingerprint: int, first: list[int]) -> None:
        others = [slot for slot in self._slots[start : start + _WAYS] if slot >> 32 != fingerprint]
        self._slots[start : start + _WAYS] = array("Q", (*first, *others, 0)[:_WAYS])


def _locate(key: Hashable) -> tuple[int, int]:
    # A flow has bytes in it, and Python's hash of bytes is keyed.
    number = hash(key)
    return (number >> 32) % _BUCKETS * _WAYS, number & U32 or 1
