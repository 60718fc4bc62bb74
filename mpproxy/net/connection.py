"""A connection with a bounded buffer, backpressure both ways, and deadlines that cost nothing."""

import asyncio
import math
import re
import socket
import ssl
import struct
from collections.abc import Awaitable
from contextlib import suppress
from typing import cast

from mpproxy.net.connection_set import SMALL_BYTES, ConnectionSet
from mpproxy.net.tls import Layer, TlsSession

_PEER_GONE_GRACE_S = 2.0  # A client that has only finished sending still gets a prompt answer.
_LINGER_SILENCE_S = 2.0
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


class ConnectionFailed(Exception):
    """The connection cannot go on. `connection` says whose fault that is."""

    def __init__(
        self, connection: "BufferedConnection", cause: str = "the connection ended"
    ) -> None:
        super().__init__(cause)
        self.connection = connection


class TimedOut(ConnectionFailed):
    def __init__(self, connection: "BufferedConnection", cause: str = "timed out") -> None:
        super().__init__(connection, cause)


class TooLong(ConnectionFailed):
    pass


class ProtocolError(ConnectionFailed):
    pass


class BufferedConnection(asyncio.BufferedProtocol):
    """One task may read while another writes."""

    def __init__(self, connections: ConnectionSet) -> None:
        self.loop = connections.loop
        self.transport: asyncio.Transport
        self.buffer = b""
        self.at_eof = self.lost = False
        self.is_stalled = False  # The peer is not taking what we write.
        self.read_deadline = self.write_deadline = math.inf
        #: The stream that is being read for this one's sake, and need not be once this one ends.
        self.linked: BufferedConnection | None = None
        self._connections = connections
        self._held = b""
        self._tls: Layer | None = None
        self._is_peer_gone = self._has_finished = False
        self._failure: ConnectionFailed | None = None
        self._reader: asyncio.Future[bool] | None = None
        self._writer: asyncio.Future[bool] | None = None
        self._reading_paused = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.transport.set_write_buffer_limits(high=1)  # The kernel's buffer is enough.
        self._connections.open.add(self)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._connections.scratch

    def buffer_updated(self, nbytes: int) -> None:
        scratch = self._connections.scratch
        if self._tls:
            self._decrypt(self._tls, scratch[:nbytes])
        else:
            self.buffer += scratch[:nbytes]
        if len(self.buffer) >= len(scratch) and not self._reading_paused:
            self._reading_paused = True
            self.transport.pause_reading()
        if (reader := self._reader) and not reader.done():
            reader.set_result(True)

    def eof_received(self) -> bool:
        self.at_eof = True
        _wake(self._reader)
        if self.linked:
            self.linked.peer_gone()
        return True  # Stay open for writing.

    def connection_lost(self, exc: Exception | None) -> None:
        if exc and not self.at_eof and not self._failure:  # It must not pass for a body's end.
            self._failure = ConnectionFailed(self, "the connection was reset")
        self.at_eof = self.lost = True
        self._connections.open.discard(self)
        self.resume_writing()
        _wake(self._reader)
        if self.linked:
            self.linked.fail(ConnectionFailed(self))

    def pause_writing(self) -> None:
        self.is_stalled = True
        self._connections.count_stalled(1)

    def resume_writing(self) -> None:
        if self.is_stalled:
            self.is_stalled = False
            self._connections.count_stalled(-1)
            _wake(self._writer)

    def expire(self, now: float) -> None:
        if self.write_deadline < now:
            self.write_deadline = math.inf
            _wake(self._writer, TimedOut(self))
            if self.transport.is_closing():
                self.reset()
        if self.read_deadline < now:
            self.read_deadline = math.inf
            _wake(self._reader, TimedOut(self))

    def link_to(self, linked: "BufferedConnection") -> None:
        self.linked = linked
        if self.lost:
            linked.fail(ConnectionFailed(self))
        elif self.at_eof:
            linked.peer_gone()

    def peer_gone(self) -> None:
        """Whoever wanted this stream's data has probably left: stop waiting long for it."""
        self._is_peer_gone = True
        self.read_deadline = min(self.read_deadline, self.loop.time() + _PEER_GONE_GRACE_S)

    def fail(self, failure: ConnectionFailed) -> None:
        """Makes the current read, or the next that has to wait, raise this."""
        self._failure = failure
        _wake(self._reader)

    def fill(self, deadline: float) -> Awaitable[bool]:
        """Waits for news, which need not be data. False once no more will come."""
        if self._failure:
            raise self._failure
        reader = self._reader = self.loop.create_future()
        if self.at_eof:
            reader.set_result(False)
            return reader
        if self._reading_paused:
            self._reading_paused = False
            self.transport.resume_reading()
        self.read_deadline = deadline
        if self._is_peer_gone:
            self.peer_gone()
        return reader

    def holds(self, size_bytes: int) -> None:
        """So much of a request is in memory while its client is waited for."""
        if size_bytes > SMALL_BYTES:
            self._connections.add_large_buffer(self)
        else:
            self._connections.remove_large_buffer(self)

    def time_out(self) -> None:
        self.buffer = self.buffer[:1]
        self.fail(TimedOut(self))

    def take_until(self, end: re.Pattern[bytes], most_bytes: int) -> bytes | None:
        """Up to and including `end`, if that has arrived."""
        if not (match := end.search(self.buffer, 0, most_bytes)):
            return None
        count = match.end()
        taken, self.buffer = self.buffer[:count], self.buffer[count:]
        return taken

    async def read_until(self, end: re.Pattern[bytes], most_bytes: int, deadline: float) -> bytes:
        """Up to and including `end`, which is at most four bytes long."""
        searched = 0
        try:
            while not (match := end.search(self.buffer, searched, most_bytes)):
                if len(self.buffer) >= most_bytes:
                    raise TooLong(self, "the head is too long")
                self.holds(len(self.buffer))
                searched = max(len(self.buffer) - 3, 0)
                if not await self.fill(deadline):
                    raise ConnectionFailed(self)
        finally:
            self.holds(0)
        return self.take(match.end())

    async def read_exactly(self, count: int, deadline: float) -> bytes:
        while len(self.buffer) < count:
            if not await self.fill(deadline):
                raise ConnectionFailed(self)
        return self.take(count)

    def take(self, count: int) -> bytes:
        taken, self.buffer = self.buffer[:count], self.buffer[count:]
        return taken

    def write(self, data: bytes) -> bool:
        """True if `drain` must be awaited before more is written."""
        if self.transport.is_closing():
            raise ConnectionFailed(self)
        if self._tls:
            try:
                data = self._tls.encrypt(data)
            except ssl.SSLError as error:
                raise ProtocolError(self, _tls_cause(error)) from None
        if self._held or len(data) > SMALL_BYTES:
            self._write_now(data)
        else:
            self._held = data
            self._connections.flush_soon(self)
        return self.is_stalled

    def flush(self) -> None:
        data, self._held = self._held, b""
        if data and not self.transport.is_closing():
            self.transport.write(data)

    def _write_now(self, data: bytes) -> None:
        self._held += data
        self.flush()

    async def drain(self, timeout_s: float) -> None:
        while self.is_stalled:
            self.write_deadline = self.loop.time() + timeout_s
            self._writer = self.loop.create_future()
            try:
                await self._writer
            finally:
                self._writer, self.write_deadline = None, math.inf

    async def send(self, data: bytes, timeout_s: float) -> None:
        if self.write(data):
            await self.drain(timeout_s)

    async def start_tls(
        self, context: ssl.SSLContext, server_name: str | None, deadline: float
    ) -> TlsSession:
        """As the client of that server, or with no name as a server."""
        self.wrap(tls := TlsSession(context, server_name), self.take(len(self.buffer)))
        while not tls.established:
            if not await self.fill(deadline):
                raise ConnectionFailed(self)
        return tls

    def wrap(self, layer: Layer, arrived: bytes) -> None:
        self._tls = layer
        self._decrypt(layer, arrived)

    def _decrypt(self, tls: Layer, data: bytes | memoryview) -> None:
        try:
            self.buffer += tls.decrypt(data)
        except ssl.SSLError as error:
            self.fail(ProtocolError(self, _tls_cause(error)))
            self._write_now(tls.output())
            self.close(_LINGER_SILENCE_S)
            return
        if answer := tls.output():
            if self.is_stalled and self.transport.get_write_buffer_size() > 1 << 18:
                self.reset()  # It asks for answers, such as new keys, and does not read them.
            elif not self._has_finished:
                self._write_now(answer)
        if tls.ended and not self.at_eof:
            self.eof_received()

    def finish(self) -> None:
        """Tells the peer that we have no more to say. It may still have."""
        if not (self._has_finished or self.transport.is_closing()):
            self._has_finished = True
            self._write_now(self._tls.close_notify() if self._tls else b"")
            if not self.transport.is_closing():
                with suppress(OSError):  # It has just been reset.
                    self.transport.write_eof()

    async def linger(self, deadline: float) -> None:
        """Discards what still arrives. A close would answer it with a reset, which can overtake
        our last response."""
        self.finish()
        self._tls = self._failure = None
        self.buffer = b""
        with suppress(ConnectionFailed):
            while await self.fill(min(self.loop.time() + _LINGER_SILENCE_S, deadline)):
                self.buffer = b""
                if self.loop.time() > deadline:
                    break

    def close(self, timeout_s: float) -> None:
        """Sends what is left, for at most so long."""
        if self._tls and not self._failure:
            self.finish()
        self.flush()
        self.write_deadline = self.loop.time() + timeout_s
        self.transport.close()

    def reset(self) -> None:
        """Ends the connection at once, so that the peer knows it was cut short."""
        if self.lost:
            return
        self.flush()
        if (sock := self.transport.get_extra_info("socket")) and sock.fileno() >= 0:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        self.transport.abort()


def _tls_cause(error: ssl.SSLError) -> str:
    return f"TLS: {getattr(error, 'verify_message', None) or getattr(error, 'reason', error)}"


def _wake(waiter: asyncio.Future[bool] | None, failure: ConnectionFailed | None = None) -> None:
    if waiter is None or waiter.done():
        return
    if failure:
        waiter.set_exception(failure)
    else:
        waiter.set_result(True)
