"""What a worker's connections share: one deadline timer, one read buffer, and bounds on memory."""

import asyncio
from typing import Protocol

# A write up to this size is batched, and a buffer up to this size is not capped.
SMALL_BYTES = 4096
_SWEEP_S = 0.2  # How often deadlines are checked, and so how late one may fire.
_MOST_READ_BYTES = 64 * 1024
_STALLED_BYTES = 8 << 20  # The read size is this divided by the number of stalled connections.
_MOST_LARGE_BUFFERS = 128


class OpenConnection(Protocol):
    """What the set needs of a `Channel`."""

    read_deadline: float
    write_deadline: float

    def expire(self, now: float) -> None: ...

    def time_out(self) -> None: ...

    def reset(self) -> None: ...


class HasUnflushed(Protocol):
    def flush(self) -> None: ...


class ConnectionSet:
    """All the open connections of one event loop."""

    def __init__(self) -> None:
        self.loop = asyncio.get_running_loop()
        self.open: set[OpenConnection] = set()
        self._scratch = memoryview(bytearray(_MOST_READ_BYTES))
        #: Every read goes here, and is copied out at once.
        self.scratch = self._scratch
        self._stalled = 0
        self._large_buffers: dict[OpenConnection, None] = {}
        self._unflushed: list[HasUnflushed] = []
        self._sweep()

    def flush_soon(self, connection: HasUnflushed) -> None:
        """Flushes the connection on the event loop's next iteration.

        Small writes go out in one batch, since each system call leaves the CPU's caches cold.
        """
        if not self._unflushed:
            self.loop.call_soon(self._flush)
        self._unflushed.append(connection)

    def _flush(self) -> None:
        connections, self._unflushed = self._unflushed, []
        for connection in connections:
            connection.flush()

    def count_stalled(self, change: int) -> None:
        """Adjusts the count of connections whose peers are not reading, and the read size.

        Each such connection keeps a few reads' worth of relayed data in memory. So the more of them
        there are, the less we read at once.
        """
        self._stalled += change
        self.scratch = self._scratch[: max(_STALLED_BYTES // (self._stalled or 1), SMALL_BYTES)]

    def add_large_buffer(self, connection: OpenConnection) -> None:
        """Notes that a connection holds a large, unfinished request.

        If too many connections do, the one that has done so for longest is timed out.
        """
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
        for connection in [c for c in self.open if c.read_deadline < now or c.write_deadline < now]:
            connection.expire(now)
