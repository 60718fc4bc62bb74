"""Path MTU discovery for the tunnel. It also detects a CHM that has stopped answering."""

from mpproxy.core.base.units import SECOND

KEEPALIVE_GAP_NS = SECOND // 2
_SILENCE_NS = 3 * SECOND  # With no returned probe for this long, the CHM counts as silent.
_RECHECK_NS = 5 * SECOND  # How long a result stands before the full MTU is tried again.
_MISSES = 4  # The rounds in which a full-size keepalive is lost before the MTU is lowered.
_COMMON_MTUS = (1492, 1480, 1460, 1450, 1420, 1400, 1380, 1350, 1300, 1280, 1200, 1000, 576)


class PmtuDiscovery:
    """Chooses the sizes of keepalives, and sets `mtu` from those that come back.

    It does not rely on ICMP, which is often filtered.
    """

    def __init__(self, mtu: int, now_ns: int) -> None:
        self._full = mtu
        self.mtu = mtu
        self._heard_ns = now_ns
        self._full_heard_ns = now_ns - _RECHECK_NS
        self._answered = False
        self._misses = 0
        self._largest = 0  # The largest probe that has returned since the last search began.

    @property
    def is_confirmed(self) -> bool:
        """Whether a probe of the full MTU has returned since the last search began."""
        return self._largest >= self._full

    def is_silent(self, now_ns: int) -> bool:
        return now_ns - self._heard_ns > _SILENCE_NS

    def returned(self, size_bytes: int, now_ns: int) -> None:
        """Records that the CHM has returned a probe of this IP packet size."""
        self._heard_ns = now_ns
        self._answered = True
        self._largest = max(self._largest, size_bytes)
        if size_bytes >= self._full:
            self._full_heard_ns = now_ns
            self._misses = 0
            self.mtu = self._full

    def keepalive_sizes(self, now_ns: int) -> list[int]:
        """Returns the IP packet sizes of the keepalives to send now. Zero means no padding.

        Call it once every `KEEPALIVE_GAP_NS`.
        """
        answered, self._answered = self._answered, False
        if now_ns - self._full_heard_ns < _RECHECK_NS:
            return [0]
        if not answered:
            return [0, self._full]  # If nothing at all returns, size is not shown to be the cause.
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
