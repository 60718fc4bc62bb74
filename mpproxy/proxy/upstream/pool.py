"""Connections to one origin, and the pool that keeps them for reuse."""

import asyncio
import errno
import math
import os
import socket
import ssl
from collections import deque
from contextlib import suppress

from mpproxy.config.schema.tls import OriginTls
from mpproxy.config.values import Origin
from mpproxy.core.senders.identity import SenderProfile
from mpproxy.net.connection import BufferedConnection, ConnectionFailed
from mpproxy.net.connection_set import ConnectionSet
from mpproxy.runtime.origin_contexts import shared_origin_context

IDLE_S = 30.0  # How long an idle connection is kept.
_MOST_IDLE = 256
_BACKLOG_PAUSE_S = 0.01
_AFTER_ABORT_S = 10.0  # The longest wait for the origin after the client has left.
_PENDING_BYTES = 64 * 1024  # The most that is read from a socket that has failed.


class Upstream(BufferedConnection):
    """A connection to an origin."""

    reused = idle = False
    paced = False  # If set, write with `send`, since `write` bypasses the pacing.
    idle_since = 0.0
    #: The deadline for the response to begin. It is infinite while the request is being sent, and
    #: zero once the response has begun.
    answer_by = math.inf

    def charge_to(self, sender: SenderProfile) -> None:
        """Sets the sender that pays for this connection's packets, if they are policed."""

    def expect_answer(self, timeout_s: float) -> None:
        """Starts the response timeout, unless the response has already begun."""
        if self.answer_by == math.inf:
            self.answer_by = self.loop.time() + timeout_s
            self.read_deadline = min(self.read_deadline, self.answer_by)

    async def wait_after_abort(self, *, half_close: bool) -> None:
        """Waits for the origin to respond or close, after the client has left.

        The origin may still be working on the request. With `half_close`, we first send it an EOF.
        """
        self._is_peer_gone = False
        self._failure = None
        if half_close:
            self.finish()
        with suppress(ConnectionFailed):
            deadline = self.loop.time() + _AFTER_ABORT_S
            while not self.buffer and await self.fill(deadline):
                pass

    async def discard_rest(self, deadline: float) -> None:
        """Reads until the origin closes, so that it does not see a reset and log an error."""
        with suppress(ConnectionFailed):
            while self.loop.time() < deadline and await self.fill(deadline):
                self.buffer = b""

    def buffer_updated(self, nbytes: int) -> None:
        BufferedConnection.buffer_updated(self, nbytes)
        if self.idle and self.buffer:
            self.reset()  # Unsolicited data must not be taken for the next response.

    def eof_received(self) -> bool:
        if self.idle:
            self.transport.close()
        return super().eof_received()

    def connection_lost(self, exc: Exception | None) -> None:
        if exc and not self.at_eof:
            self._read_pending()
        super().connection_lost(exc)

    def _read_pending(self) -> None:
        """Reads what is left in a socket that has failed.

        An origin that refuses an upload responds and closes. Our next write then fails, and the
        event loop gives the socket up with the response unread.
        """
        with suppress(OSError, AttributeError):
            pending = os.read(self.transport.get_extra_info("socket").fileno(), _PENDING_BYTES)
            with suppress(ssl.SSLError):
                self.buffer += self._tls.decrypt(pending) if self._tls else pending

    def expire(self, now: float) -> None:
        super().expire(now)
        if self.idle:
            self.close(1)

    def is_clean(self) -> bool:
        """Whether the connection is open and has nothing left over, so that it can be reused."""
        return not (
            self.buffer
            or self.at_eof
            or self._is_peer_gone
            or self._failure
            or self.is_stalled
            or self.transport.is_closing()
        )


class KeepalivePool:
    """Opens connections to one origin for one worker, and keeps the idle ones."""

    def __init__(self, origin: Origin, tls: OriginTls, connections: ConnectionSet) -> None:
        self.origin = origin
        self._connections = connections
        self._idle: deque[Upstream] = deque()
        self._context = shared_origin_context(tls.ca_file) if origin.scheme == "https" else None
        self._name = tls.name or origin.endpoint.host

    def reuse(self, sender: SenderProfile, idle_s: float) -> Upstream | None:
        """Takes a connection that has been idle for less than `idle_s`, if there is one."""
        idle = self._idle
        # The latest is the least likely to have been closed.
        while idle and idle[-1].idle_since > self._connections.loop.time() - idle_s:
            if not (upstream := idle.pop()).transport.is_closing():
                upstream.idle = False
                return upstream
        return None

    async def connect(self, sender: SenderProfile, timeout_s: float) -> Upstream:
        """Opens a new connection, with TLS if the origin uses it.

        Raises OSError, which includes TimeoutError, or `ConnectionFailed` if TLS fails.
        """
        deadline = self._connections.loop.time() + timeout_s
        async with asyncio.timeout_at(deadline):
            upstream = await self._open(sender)
        if self._context:
            try:
                await upstream.start_tls(self._context, self._name, deadline)
            except BaseException:
                upstream.reset()
                raise
        return upstream

    async def _open(self, sender: SenderProfile) -> Upstream:
        if path := self.origin.socket:
            return await self._open_unix(path)
        endpoint = self.origin.endpoint
        _, upstream = await self._connections.loop.create_connection(
            lambda: Upstream(self._connections), endpoint.host, endpoint.port
        )
        return upstream

    async def _open_unix(self, path: str) -> Upstream:
        """A Unix socket whose backlog is full refuses at once, where TCP would keep trying."""
        sock = socket.socket(socket.AF_UNIX)
        try:
            sock.setblocking(False)
            while (code := sock.connect_ex(path)) == errno.EAGAIN:
                await asyncio.sleep(_BACKLOG_PAUSE_S)
            if code:
                raise OSError(code, os.strerror(code))
            _, upstream = await self._connections.loop.create_unix_connection(
                lambda: Upstream(self._connections), sock=sock
            )
        except BaseException:
            sock.close()
            raise
        return upstream

    def release(self, upstream: Upstream) -> None:
        """Takes back a connection whose exchange is complete."""
        if not upstream.is_clean():
            upstream.reset()
            return
        upstream.idle = upstream.reused = True
        upstream.idle_since = now = upstream.loop.time()
        upstream.read_deadline = now + IDLE_S
        self._idle.append(upstream)
        if len(self._idle) > _MOST_IDLE:
            self._idle.popleft().close(1)
