"""What a worker's streams have in common: one timer, and a bound on the memory that they hold."""

import asyncio
from typing import Protocol

SMALL_BYTES = 4096
_SWEEP_S = 0.2
_MOST_READ_BYTES = 64 * 1024
_STALLED_BYTES = 8 << 20
_MOST_LARGE_BUFFERS = 128


class OpenConnection(Protocol):
    """What the set needs of a `BufferedConnection`."""

    read_deadline: float
    write_deadline: float

    def expire(self, now: float) -> None: ...

    def flush(self) -> None: ...

    def time_out(self) -> None: ...

    def reset(self) -> None: ...


class ConnectionSet:
    def __init__(self) -> None:
        self.loop = asyncio.get_running_loop()
        self.open: set[OpenConnection] = set()
        self._scratch = memoryview(bytearray(_MOST_READ_BYTES))
        #: Every read goes here, and is copied out at once.
        self.scratch = self._scratch
        self._stalled = 0
        self._large_buffers: dict[OpenConnection, None] = {}
        self._unflushed: list[OpenConnection] = []
        self._sweep()

    def flush_soon(self, connection: OpenConnection) -> None:
        """Small writes go out together, since each system call leaves the CPU's caches cold."""
        if not self._unflushed:
            self.loop.call_soon(self._flush)
        self._unflushed.append(connection)

    def _flush(self) -> None:
        connections, self._unflushed = self._unflushed, []
        for connection in connections:
            connection.flush()

    def count_stalled(self, change: int) -> None:
        """Each stream whose peer does not read holds a few reads, so with many, reads shrink."""
        self._stalled += change
        self.scratch = self._scratch[: max(_STALLED_BYTES // (self._stalled or 1), SMALL_BYTES)]

    def add_large_buffer(self, connection: OpenConnection) -> None:
        """It holds a large, unfinished request. Of too many such, the oldest has had its time."""
        self._large_buffers[connection] = None
        if len(self._large_buffers) > _MOST_LARGE_BUFFERS:
            self.remove_large_buffer(oldest := next(iter(self._large_buffers)))
            oldest.time_out()

    def remove_large_buffer(self, connection: OpenConnection) -> None:
        self._large_buffers.pop(connection, None)

    def close(self) -> None:
        self._timer.cancel()
        for connection in list(self.open):
            connection.reset()

    def _sweep(self) -> None:
        self._timer = self.loop.call_later(_SWEEP_S, self._sweep)
        now = self.loop.time()
        for connection in [s for s in self.open if s.read_deadline < now or s.write_deadline < now]:
            connection.expire(now)
