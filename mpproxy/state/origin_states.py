"""What the workers know together about each origin: its health, and its requests in progress."""

import ctypes as c
from typing import Any

from mpproxy.core.base.memory import Memory, Process

FAILED_CHECKS = 2  # An origin is set aside once this many active checks in a row have failed.


class OriginHealth(c.Structure):
    """One origin, as one route finds it. Any worker writes it, and the last wins.

    Times are by the monotonic clock.
    """

    __slots__ = ()
    _fields_ = (
        ("retry_at", c.c_double),  # When one request may try it again, or zero if it is up.
        ("pause_s", c.c_double),  # The time between such tries.
        ("checked_at", c.c_double),  # When its latest active check began.
        ("failed_checks", c.c_uint32),  # In a row, as are the requests in `failures`.
        ("failures", c.c_uint32),
        ("is_unreachable", c.c_bool),  # The latest attempt to connect failed.
        ("is_logged", c.c_bool),  # The log says that it is down.
    )

    def is_up(self, is_checked: bool) -> bool:
        return not (self.retry_at or (is_checked and self.failed_checks >= FAILED_CHECKS))


class OriginStates:
    """Both arrays are indexed by the numbers in `Numbering.origins`."""

    def __init__(self, room: int, workers: int, memory: Memory) -> None:
        self.health = memory.array("origin health", OriginHealth, room, Process.WORKER)
        self._workers = workers
        self._requests = memory.numbers("origin requests", c.c_int, room * workers, Process.WORKER)

    def requests(self, origin: int) -> Any:
        """Returns each worker's count of its requests at the origin."""
        return self._requests[origin * self._workers : (origin + 1) * self._workers]

    def forget(self, worker: int) -> None:
        """Clears a worker's requests. A new worker calls this, as it may replace a dead one."""
        for index in range(worker, len(self._requests), self._workers):
            self._requests[index] = 0
