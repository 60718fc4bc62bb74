"""Which sites are under pressure: short of origin time, of link capacity or of connections."""

import ctypes

from mpproxy.core.base.memory import Memory, Process
from mpproxy.core.base.units import SECOND

# Pressure lasts this long after its cause. With `when: pressure`, the redirect may be what relieves
# the site, so it must not stop as soon as the load falls.
HOLD_NS = 60 * SECOND
_FULL_NS = 5 * SECOND  # The link or the mbox counts as full for this long after it was found to be.


class Pressure:
    """For each site, the time until which it is under pressure.

    Several processes may mark one site at once, with no lock. Each stores a whole deadline, so it
    does not matter which write wins.
    """

    def __init__(self, sites: int, memory: Memory) -> None:
        writers = Process.WORKER | Process.CONTROLLER | Process.ENGINE
        self._until_ns = memory.numbers("pressure", ctypes.c_int64, sites, writers)
        self._full_at_ns = memory.numbers("full", ctypes.c_int64, sites, writers)

    def press(self, site: int, now_ns: int) -> None:
        """Marks the site as under pressure for the next `HOLD_NS`."""
        self._until_ns[site] = now_ns + HOLD_NS

    def note_full(self, site: int, now_ns: int) -> None:
        """Marks the site's link, or the mbox, as full. That is pressure too."""
        self._full_at_ns[site] = now_ns
        self.press(site, now_ns)

    def note_all_full(self, now_ns: int) -> None:
        for site in range(len(self._until_ns)):
            self.note_full(site, now_ns)

    def is_full(self, site: int, now_ns: int) -> bool:
        full_at_ns = self._full_at_ns[site]
        return bool(full_at_ns and abs(now_ns - full_at_ns) < _FULL_NS)

    def clamp(self, now_ns: int) -> None:
        """Ends no site's pressure later than if it had been marked just now."""
        for site, until_ns in enumerate(self._until_ns):
            if until_ns > now_ns + HOLD_NS:
                self.press(site, now_ns)

    def is_on(self, site: int, now_ns: int) -> bool:
        return bool(now_ns < self._until_ns[site])
