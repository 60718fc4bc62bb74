"""Finds out whether the CHM answers, and how large a packet reaches it."""

from mpproxy.core.base.units import SECOND

KEEPALIVE_GAP_NS = SECOND // 2
_SILENCE_NS = 3 * SECOND
_RECHECK_NS = 5 * SECOND
_MISSES = 4
_COMMON_MTUS = (1492, 1480, 1460, 1450, 1420, 1400, 1380, 1350, 1300, 1280, 1200, 1000, 576)


class PmtuDiscovery:
    """Plans hellos: probes that carry no packet. It needs no ICMP, which is often filtered."""

    def __init__(self, mtu: int, now_ns: int) -> None:
        self._full = mtu
        self.mtu = mtu
        self._heard_ns = now_ns
        self._full_heard_ns = now_ns - _RECHECK_NS
        self._answered = False
        self._misses = 0
        self._largest = 0

    @property
    def is_confirmed(self) -> bool:
        return self._largest >= self._full

    def is_silent(self, now_ns: int) -> bool:
        return now_ns - self._heard_ns > _SILENCE_NS

    def returned(self, size_bytes: int, now_ns: int) -> None:
        self._heard_ns = now_ns
        self._answered = True
        self._largest = max(self._largest, size_bytes)
        if size_bytes >= self._full:
            self._full_heard_ns = now_ns
            self._misses = 0
            self.mtu = self._full

    def keepalive_sizes(self, now_ns: int) -> list[int]:
        """The IP packet sizes to send now, every `KEEPALIVE_GAP_NS`. Zero is the smallest hello."""
        answered, self._answered = self._answered, False
        if now_ns - self._full_heard_ns < _RECHECK_NS:
            return [0]
        if not answered:
            return [0, self._full]  # Silence is no evidence about size.
        self._misses += 1
        if self._misses == 1:
            self._largest = 0
        if self._misses <= _MISSES:
            smaller = [mtu for mtu in _COMMON_MTUS if mtu < self._full and self._misses > 1]
            return [0, self._full, *smaller]
        if self._largest >= _COMMON_MTUS[-1]:
            self.mtu = self._largest
        self._full_heard_ns = now_ns
        self._misses = 0
        return [0]
