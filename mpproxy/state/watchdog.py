"""Shows that a kind of process is still running."""

import ctypes
import time

from mpproxy.core.base.memory import Memory, Process


class Watchdog:
    """Each process of that kind resets it regularly. Among several, the last write wins."""

    def __init__(self, memory: Memory, writer: Process) -> None:
        self._reset_at = memory.numbers("watchdog", ctypes.c_double, 1, writer)

    def reset(self) -> None:
        self._reset_at[0] = time.monotonic()

    @property
    def silent_s(self) -> float:
        return float(time.monotonic() - self._reset_at[0])
