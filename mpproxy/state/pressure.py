"""Which sites are short of something. Every process sees it, and any may raise it."""

import ctypes

from mpproxy.core.base.memory import shared_array
from mpproxy.core.base.units import SECOND

# The redirect may be the very thing that relieves the site, so it outlasts its cause.
HOLD_NS = 60 * SECOND


class Pressure:
    def __init__(self, sites: int) -> None:
        self._until_ns = shared_array(ctypes.c_int64, sites)

    def press(self, site: int, now_ns: int) -> None:
        self._until_ns[site] = now_ns + HOLD_NS

    def press_all(self, now_ns: int) -> None:
        for site in range(len(self._until_ns)):
            self.press(site, now_ns)

    def is_on(self, site: int, now_ns: int) -> bool:
        return bool(now_ns < self._until_ns[site])
