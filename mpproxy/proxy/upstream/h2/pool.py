"""Gives out streams to one origin, on as few connections as its limit on streams allows."""

import asyncio
from collections import deque

from mpproxy.net.allowance import Allowance
from mpproxy.net.channel import ProtocolError
from mpproxy.net.connection_set import ConnectionSet
from mpproxy.net.named_hosts import NamedHost
from mpproxy.proxy.upstream.h2.connection import MOST_STREAMS, H2OriginConnection
from mpproxy.proxy.upstream.h2.stream import OriginStream
from mpproxy.proxy.upstream.pool import OURSELVES, KeepalivePool

_HTTP1_S = 60.0  # After an origin has chosen HTTP/1.1, it is not offered HTTP/2 for this long.
_MOST_OPENING = 8  # Connections at once.
_MOST_TRIES = 3  # A server that is reloading may accept a connection, and retire it at once.
_WINDOWS_BYTES = 64 << 20


def download_windows() -> Allowance:
    """Returns one worker's allowance of bytes, by which all its streams' windows may grow."""
    return Allowance(_WINDOWS_BYTES, _WINDOWS_BYTES)


class StreamPool:
    """One worker's HTTP/2 connections to one origin. Requests wait together for a new one."""

    def __init__(
        self,
        dialer: KeepalivePool,
        connections: ConnectionSet,
        windows: Allowance,
        timeout_s: float,
        named: NamedHost | None = None,
    ) -> None:
        """`dialer` opens the connections. One is reset if it takes nothing for `timeout_s`."""
        self._dialer = dialer
        self._connections = connections
        self._windows = windows
        self._timeout_s = timeout_s
        self._named = named
        self._scheme = b"https" if dialer.origin.scheme == "https" else b"http"
        self._with_room: dict[H2OriginConnection, None] = {}  # `take` drops those that have none.
        self._waiting: deque[asyncio.Future[OriginStream | None]] = deque()
        self._opening: set[asyncio.Task[None]] = set()
        self._streams_each = MOST_STREAMS  # As the last connection had it.
        self._connect_s = 0.0
        self._http1_until = 0.0

    def take(self) -> OriginStream | None:
        """Returns a stream on an open connection, if one has room. The caller must abandon it."""
        while self._with_room:
            connection = next(iter(self._with_room))  # The first, so that spare ones fall idle.
            now = self._connections.loop.time()
            if self._named and not self._named.is_still_at(connection.address, now):
                connection.retire()
            if connection.has_room:
                return OriginStream(connection, self._scheme)
            del self._with_room[connection]
        return None

    async def connect(self, timeout_s: float) -> OriginStream | None:
        """Waits for a stream, and raises as `KeepalivePool.connect` does.

        Returns None if the origin chooses HTTP/1.1.
        """
        if self._connections.loop.time() < self._http1_until:
            return None
        waiter: asyncio.Future[OriginStream | None] = self._connections.loop.create_future()
        self._waiting.append(waiter)
        self._connect_s = timeout_s
        self._open_enough()
        try:
            return await waiter
        except asyncio.CancelledError:
            if waiter.done() and not waiter.cancelled() and (stream := waiter.result()):
                stream.abandon()
            raise

    def _open_enough(self) -> None:
        opening = self._opening
        while len(opening) < min(len(self._waiting) / self._streams_each, _MOST_OPENING):
            opening.add(self._connections.loop.create_task(self._open()))

    async def _open(self) -> None:
        failure = None
        try:
            await self._add_connection()
        except Exception as error:  # Those who wait will raise it.
            failure = error
        self._opening = {task for task in self._opening if task is not asyncio.current_task()}
        if self._connections.loop.time() < self._http1_until:
            self._end_waits(None)
        elif not failure:
            self._open_enough()
        elif not self._opening:
            self._end_waits(failure)

    async def _add_connection(self) -> None:
        loop = self._connections.loop
        deadline = loop.time() + self._connect_s
        for _ in range(_MOST_TRIES):
            dialed = await self._dialer.connect(OURSELVES, deadline - loop.time())
            if self._scheme == b"https" and dialed.alpn != "h2":
                dialed.close(1)
                self._http1_until = loop.time() + _HTTP1_S
                return
            connection = H2OriginConnection(
                dialed, self._connections, self._windows, self._timeout_s, self._on_room
            )
            await connection.start(deadline)
            if connection.has_room:
                self._streams_each = connection.most_streams
                self._on_room(connection)
                return
            connection.retire()
        raise ProtocolError(dialed, "the origin takes no streams")

    def _on_room(self, connection: H2OriginConnection) -> None:
        if connection.is_over:
            self._with_room.pop(connection, None)
            return
        self._with_room[connection] = None
        while self._waiting and connection.has_room:
            if not (waiter := self._waiting.popleft()).done():
                waiter.set_result(OriginStream(connection, self._scheme))

    def _end_waits(self, failure: Exception | None) -> None:
        while self._waiting:
            if (waiter := self._waiting.popleft()).done():
                continue
            if failure:
                waiter.set_exception(failure)
            else:
                waiter.set_result(None)
