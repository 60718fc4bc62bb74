"""Shows that a kind of process is still running."""

import ctypes
import time

from mpproxy.core.base.memory import Memory, Process


class Watchdog:
    """A shared timestamp that each process of one kind resets regularly. The last write wins."""

    def __init__(self, memory: Memory, writer: Process) -> None:
        self._reset_at = memory.numbers("watchdog", ctypes.c_double, 1, writer)

    def reset(self) -> None:
        self._reset_at[0] = time.monotonic()

    @property
    def silent_s(self) -> float:
        """The seconds since any of those processes reset the watchdog."""
        return float(time.monotonic() - self._reset_at[0])
