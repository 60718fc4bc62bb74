"""A connection with a bounded buffer, backpressure both ways, and read and write deadlines.

Deadlines are times on the event loop's clock. Setting one starts no timer: `ConnectionSet` checks
them all periodically.
"""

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
from mpproxy.system import heartbeat

# How long we wait for a response after the client's EOF. The client may only have half-closed, in
# which case a prompt response still reaches it.
_PEER_GONE_GRACE_S = 2.0
_LINGER_SILENCE_S = 2.0  # A lingering close ends when the peer has been silent this long.
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)  # SO_LINGER with a zero timeout: close sends a RST.


class ConnectionFailed(Exception):
    """The connection cannot go on. `connection` says whose fault that is."""

    def __init__(
        self, connection: "BufferedConnection", cause: str = "the connection ended"
    ) -> None:
        super().__init__(cause)
        self.connection = connection


class TimedOut(ConnectionFailed):
    """A read or a write passed its deadline."""

    def __init__(self, connection: "BufferedConnection", cause: str = "timed out") -> None:
        super().__init__(connection, cause)


class TooLong(ConnectionFailed):
    """The delimiter that was being read for did not come within the size limit."""


class ProtocolError(ConnectionFailed):
    """The peer sent invalid data, or TLS failed."""


class BufferedConnection(asyncio.BufferedProtocol):
    """A TCP connection, with or without TLS. One task may read while another writes.

    Received plaintext collects in `buffer`. A reader consumes it from there, and awaits `fill` when
    it needs more.
    """

    def __init__(self, connections: ConnectionSet) -> None:
        self.loop = connections.loop
        self.transport: asyncio.Transport
        self.buffer = b""
        self.written_bytes = 0  # Of plaintext.
        self.at_eof = self.lost = False
        self.is_stalled = False  # The kernel's send buffer is full: the peer is not keeping up.
        self.is_streaming = False  # What it is sent has begun, and may go on for a long time.
        self.read_deadline = self.write_deadline = math.inf
        #: The upstream whose data this connection waits for. It is told when this one ends.
        self.linked: BufferedConnection | None = None
        self._connections = connections
        self._unflushed = b""  # A small write that waits to be flushed.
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
        if exc and not self.at_eof and not self._failure:
            # A reader must not mistake a reset for the EOF that ends a body.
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
        """Raises `TimedOut` in the reader or the writer, if its deadline has passed."""
        if self.write_deadline < now:
            self.write_deadline = math.inf
            _wake(self._writer, TimedOut(self))
            if self.transport.is_closing():
                self.reset()
        if self.read_deadline < now:
            self.read_deadline = math.inf
            _wake(self._reader, TimedOut(self))

    def link_to(self, linked: "BufferedConnection") -> None:
        """Arranges for reads on `linked` to give up when this connection ends.

        An EOF here shortens their deadline, and the loss of this connection fails them at once.
        """
        self.linked = linked
        if self.lost:
            linked.fail(ConnectionFailed(self))
        elif self.at_eof:
            linked.peer_gone()

    def peer_gone(self) -> None:
        """Shortens read deadlines, because the client that waits for this data has sent EOF."""
        self._is_peer_gone = True
        self.read_deadline = min(self.read_deadline, self.loop.time() + _PEER_GONE_GRACE_S)

    def fail(self, failure: ConnectionFailed) -> None:
        """Makes the current read, or the next one that has to wait, raise `failure`."""
        self._failure = failure
        _wake(self._reader)

    def fill(self, deadline: float) -> Awaitable[bool]:
        """Waits for more input. The result is False if the connection was already at EOF.

        True does not promise that `buffer` has grown: an EOF, a failure or part of a TLS record
        also ends the wait. So callers loop. Raises `ConnectionFailed`, or `TimedOut` at the
        deadline.
        """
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
        """Reports how much of an unfinished request is in memory while we wait for the rest.

        `ConnectionSet` caps the number of large ones. Report zero when the wait is over.
        """
        if size_bytes > SMALL_BYTES:
            self._connections.add_large_buffer(self)
        else:
            self._connections.remove_large_buffer(self)

    def time_out(self) -> None:
        """Truncates the buffer and fails the read with `TimedOut`, ahead of its deadline."""
        self.buffer = self.buffer[:1]
        self.fail(TimedOut(self))

    def take_until(self, end: re.Pattern[bytes], most_bytes: int) -> bytes | None:
        """Consumes and returns the bytes through `end`. Returns None if `end` has not arrived."""
        if not (match := end.search(self.buffer, 0, most_bytes)):
            return None
        return self.take(match.end())

    async def read_until(self, end: re.Pattern[bytes], most_bytes: int, deadline: float) -> bytes:
        """Waits for `end`, then consumes and returns the bytes through it.

        `end` must match at most four bytes. Raises `TooLong` if it is not within `most_bytes`.
        """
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
        """Consumes and returns up to `count` bytes of the buffer, without waiting."""
        heartbeat.beat()  # One turn of the event loop may parse costly input for every connection.
        taken, self.buffer = self.buffer[:count], self.buffer[count:]
        return taken

    def write(self, data: bytes) -> bool:
        """Queues data to send. Returns True if `drain` must be awaited before the next write."""
        if self.transport.is_closing():
            raise ConnectionFailed(self)
        self.written_bytes += len(data)
        if self._tls:
            try:
                data = self._tls.encrypt(data)
            except ssl.SSLError as error:
                raise ProtocolError(self, _tls_cause(error)) from None
        if self._unflushed or len(data) > SMALL_BYTES:
            self._write_now(data)
        else:
            self._unflushed = data
            self._connections.flush_soon(self)
        return self.is_stalled

    def flush(self) -> None:
        """Passes on the small write that `write` held back, if there is one."""
        data, self._unflushed = self._unflushed, b""
        if data and not self.transport.is_closing():
            self.transport.write(data)

    def _write_now(self, data: bytes) -> None:
        self._unflushed += data
        self.flush()

    async def drain(self, timeout_s: float) -> None:
        """Waits until the kernel has taken all that is queued. Raises `TimedOut`."""
        while self.is_stalled:
            self.write_deadline = self.loop.time() + timeout_s
            self._writer = self.loop.create_future()
            try:
                await self._writer
            finally:
                self._writer = None
                self.write_deadline = math.inf

    async def send(self, data: bytes, timeout_s: float) -> None:
        """Writes, and then drains if that is needed."""
        if self.write(data):
            await self.drain(timeout_s)

    async def start_tls(
        self, context: ssl.SSLContext, server_name: str | None, deadline: float
    ) -> TlsSession:
        """Does a TLS handshake: as the client of `server_name`, or as a server if that is None."""
        self.wrap(tls := TlsSession(context, server_name), self.take(len(self.buffer)))
        while not tls.established:
            if not await self.fill(deadline):
                raise ConnectionFailed(self)
        return tls

    def wrap(self, layer: Layer, arrived: bytes) -> None:
        """Passes all further I/O through `layer`. `arrived` is its input that was already read."""
        self._tls = layer
        self._decrypt(layer, arrived)

    def _decrypt(self, tls: Layer, data: bytes | memoryview) -> None:
        heartbeat.beat()  # A flood of handshakes can keep the event loop in one turn for seconds.
        try:
            self.buffer += tls.decrypt(data)
        except ssl.SSLError as error:
            self.fail(ProtocolError(self, _tls_cause(error)))
            self._write_now(tls.output())
            self.close(_LINGER_SILENCE_S)
            return
        if answer := tls.output():
            if self.is_stalled and self.transport.get_write_buffer_size() > 1 << 18:
                # The peer provokes TLS messages, such as key updates, and does not read them.
                self.reset()
            elif not self._has_finished:
                self._write_now(answer)
        if tls.ended and not self.at_eof:
            self.eof_received()

    def finish(self) -> None:
        """Half-closes: sends close_notify if there is TLS, then a FIN. Reading still works."""
        if not (self._has_finished or self.transport.is_closing()):
            self._has_finished = True
            self._write_now(self._tls.close_notify() if self._tls else b"")
            if not self.transport.is_closing():
                with suppress(OSError):  # The peer may just have reset the connection.
                    self.transport.write_eof()

    async def linger(self, deadline: float) -> None:
        """Does a lingering close: half-closes, then discards input until EOF, silence or deadline.

        Closing a socket with unread input sends a RST, which can make the peer lose our last
        response.
        """
        self.finish()
        self._tls = self._failure = None
        self.buffer = b""
        with suppress(ConnectionFailed):
            while await self.fill(min(self.loop.time() + _LINGER_SILENCE_S, deadline)):
                self.buffer = b""
                if self.loop.time() > deadline:
                    break

    def close(self, timeout_s: float) -> None:
        """Closes once the queued data is sent, or resets if that takes longer than `timeout_s`."""
        if self._tls and not self._failure:
            self.finish()
        self.flush()
        self.write_deadline = self.loop.time() + timeout_s
        self.transport.close()

    def reset(self) -> None:
        """Aborts with a RST, so that the peer knows that the data was cut short."""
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
