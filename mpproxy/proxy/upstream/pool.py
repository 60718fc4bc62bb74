"""Connections to one origin, and the pool that keeps them for reuse."""

import asyncio
import errno
import itertools
import math
import os
import select
import socket
import ssl
import struct
from collections.abc import Callable
from contextlib import suppress

from mpproxy.config.schema.tls import OriginTls
from mpproxy.config.values import Origin
from mpproxy.core.senders.identity import SenderProfile
from mpproxy.net.connection import BufferedConnection, ConnectionFailed
from mpproxy.net.connection_set import ConnectionSet
from mpproxy.net.named_hosts import NamedHost
from mpproxy.proxy.upstream.keepalive_record import KeepaliveRecord
from mpproxy.runtime.origin_contexts import shared_origin_context

_IDLE_S = 30.0  # How long an idle connection is kept.
_MOST_IDLE = 256
_BACKLOG_PAUSE_S = 0.01
_AFTER_ABORT_S = 10.0  # The longest wait for the origin after the client has left.
_PENDING_BYTES = 64 * 1024  # The most that is read from a socket that has failed.
_BYTES_ACKED = struct.Struct("=120xQ")  # tcpi_bytes_acked in struct tcp_info.


class Upstream(BufferedConnection):
    """A connection to an origin."""

    answers = 0  # How many exchanges it has completed.
    address = ""  # The one that it leads to, if the origin has a name.
    #: Set while the connection is idle, and called if the origin ends it then.
    on_idle_end: "Callable[[Upstream], None] | None" = None
    #: The origin closed the connection before any of the request had reached its machine.
    has_missed_request = False
    _acked_bytes = 0  # Before that request. Zero if this is not being watched.
    paced = False  # If set, write with `send`, since `write` bypasses the pacing.
    idle_since = 0.0
    #: The deadline for the response to begin. It is infinite while the request is being sent, and
    #: zero once the response has begun.
    answer_by = math.inf

    def charge_to(self, sender: SenderProfile) -> None:
        """Sets the sender that pays for this connection's packets, if they are policed."""

    def is_quiet(self) -> bool:
        """Whether the kernel holds no data or close that the event loop has yet to see."""
        if self.transport.is_closing():
            return False
        poll = select.poll()
        poll.register(self.transport.get_extra_info("socket").fileno(), select.POLLIN)
        return not poll.poll(0)

    def watch_delivery(self) -> None:
        """Call this before sending a request, to have `has_missed_request` set."""
        self._acked_bytes = self._count_acked_bytes()

    def _count_acked_bytes(self) -> int:
        """Returns zero if the kernel cannot say, as for a Unix socket."""
        try:
            sock = self.transport.get_extra_info("socket")
            info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _BYTES_ACKED.size)
            return int(_BYTES_ACKED.unpack(info)[0])
        except (OSError, AttributeError, struct.error):
            return 0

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
        if self.on_idle_end and self.buffer:
            self.on_idle_end(self)
            self.reset()  # Unsolicited data must not be taken for the next response.

    def eof_received(self) -> bool:
        if self.on_idle_end:
            self.on_idle_end(self)
            self.transport.close()
        elif self._acked_bytes:
            # A FIN acknowledges all that came before it. A reset does not, and so proves nothing.
            self.has_missed_request = self._count_acked_bytes() == self._acked_bytes
        return super().eof_received()

    def connection_lost(self, exc: Exception | None) -> None:
        if self.on_idle_end:
            self.on_idle_end(self)
        elif exc and not self.at_eof:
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
        if self.on_idle_end:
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

    def __init__(
        self,
        origin: Origin,
        tls: OriginTls,
        connections: ConnectionSet,
        named: NamedHost | None = None,
    ) -> None:
        """`named` is for an origin that has a name in place of an address."""
        self.origin = origin
        self._connections = connections
        self._named = named
        self._idle: dict[Upstream, None] = {}  # The one that has been idle longest is first.
        self._record = KeepaliveRecord()
        self._context = shared_origin_context(tls.ca_file) if origin.scheme == "https" else None
        self._name = tls.name or origin.endpoint.host

    def reuse(self, sender: SenderProfile, *, can_retry: bool) -> Upstream | None:
        """Takes an idle connection. Unless the request `can_retry`, it must be sure to be open."""
        while self._idle:
            # The latest is the least likely to have been closed.
            if not (upstream := next(reversed(self._idle)) if can_retry else self._surely_open()):
                return None
            self._take(upstream)
            if self._named and not self._named.is_still_at(upstream.address, upstream.loop.time()):
                upstream.close(1)
            elif not upstream.transport.is_closing():
                return upstream
        return None

    def _surely_open(self) -> Upstream | None:
        record, now = self._record, self._connections.loop.time()
        if (oldest := next(iter(self._idle))).is_quiet():
            record.note_still_open(now - oldest.idle_since)
        for upstream in reversed(self._idle):
            if now - upstream.idle_since >= record.safe_idle_s(now):
                break
            if (record.is_trusted or upstream.answers > 1) and upstream.is_quiet():
                return upstream
        if len(self._idle) > 1:
            # The request's new connection takes this one's place. Otherwise they would pile up,
            # and each may hold one of the origin's threads.
            self._take(next(reversed(self._idle))).close(1)
        return None

    def _take(self, upstream: Upstream) -> Upstream:
        del self._idle[upstream]
        upstream.on_idle_end = None
        return upstream

    def _on_idle_end(self, upstream: Upstream) -> None:
        now = upstream.loop.time()
        if (idle_s := now - self._take(upstream).idle_since) < _IDLE_S:  # Else the close is ours.
            self._record.note_closed(idle_s, now)

    def note_unanswered(self, idle_s: float) -> None:
        """A connection that was reused after this long has ended with no response."""
        self._record.note_closed(idle_s, self._connections.loop.time())

    async def connect(self, sender: SenderProfile, timeout_s: float) -> Upstream:
        """Opens a new connection, with TLS if the origin uses it.

        Raises OSError, which includes TimeoutError, or `ConnectionFailed` if TLS fails.
        """
        loop, named = self._connections.loop, self._named
        deadline = loop.time() + timeout_s
        for tries in itertools.count(1):
            upstream = await self._open_by(deadline, sender)
            try:
                if self._context:
                    await upstream.start_tls(self._context, self._name, deadline)
                break
            except BaseException as error:
                upstream.reset()
                if not (named and isinstance(error, ConnectionFailed)):
                    raise
                named.note_failed(upstream.address)
                if tries >= len(named.addresses) or loop.time() >= deadline:
                    raise
        return upstream

    async def _open_by(self, deadline: float, sender: SenderProfile) -> Upstream:
        try:
            async with asyncio.timeout_at(deadline):
                return await self._open(sender)
        except TimeoutError:
            if self._named and not self._named.addresses:
                raise TimeoutError(f"the lookup of {self._named.name} timed out") from None
            raise

    async def _open(self, sender: SenderProfile) -> Upstream:
        if path := self.origin.socket:
            return await self._open_unix(path)
        loop, endpoint = self._connections.loop, self.origin.endpoint
        upstream = Upstream(self._connections)
        if self._named:
            sock, upstream.address = await self._named.connect()
            await loop.create_connection(lambda: upstream, sock=sock)
        else:
            await loop.create_connection(lambda: upstream, endpoint.host, endpoint.port)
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
        now = upstream.loop.time()
        if not upstream.is_clean():
            if upstream.at_eof:
                self._record.note_closed(0, now)
            upstream.reset()
            return
        upstream.answers += 1
        if upstream.answers == 2:
            self._record.note_second_answer()
        upstream.on_idle_end = self._on_idle_end
        upstream.idle_since = now
        upstream.read_deadline = now + _IDLE_S
        self._idle[upstream] = None
        if len(self._idle) > _MOST_IDLE:
            self._take(next(iter(self._idle))).close(1)
