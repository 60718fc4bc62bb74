"""A client's connection from accept to close."""

import asyncio
import re
import ssl
import time
from collections.abc import Awaitable, Callable
from functools import partial

from mpproxy.http.auto_retry import refusal_before_parsing
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.fields import CLOSE
from mpproxy.http.h1_parser import HEAD_END, BadHead, Request, parse_request
from mpproxy.http.replies import error_response
from mpproxy.http.responding import CLIENT_FAULTS
from mpproxy.http.server_context import ServerContext
from mpproxy.net import proxy_protocol
from mpproxy.net.connection import BufferedConnection, ConnectionFailed, TimedOut, TooLong
from mpproxy.net.connection_limiter import ConnectionUse
from mpproxy.system.throttle import log_throttled

#: Answers one request. Returns True if the request's body has all been read, and raises
#: `ConnectionFailed` if the answer is cut short.
RequestHandler = Callable[[BufferedConnection, Request, ClientInfo], Awaitable[bool]]

_TLS_HANDSHAKE = b"\x16"  # The first byte of a TLS handshake record.
_BEGINS_A_REQUEST = re.compile(rb"[A-Z]")
_REFUSAL_S = 2.0  # The time that a refused client gets for its handshake, and to read the error.
# While this many refusals are in progress, further refused connections are closed at once. Their
# clients may see a reset and no error page.
_MOST_REFUSING = 64
# How long we discard a body that we answered without reading. A browser reads the response only
# when it has sent the whole request.
_UNWANTED_BODY_S = 300.0


class H1Connection(BufferedConnection):
    """Serves HTTP/1.0 and HTTP/1.1 to one client, passing each request to `answer`."""

    def __init__(
        self, server: ServerContext, answer: RequestHandler, context: ssl.SSLContext | None
    ) -> None:
        super().__init__(server.connections)
        self._server = server
        self._answer = answer
        self._context = context
        self._request: Request | None = None  # The one being served.
        self.peer: ClientInfo | None = None
        self.is_new = True  # No request has been parsed yet.
        self.is_idle = True  # No request is being served.
        self.since = self.loop.time()  # When it opened, or last finished a request.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._task = self.loop.create_task(self._serve())

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._server.limiter.release(self)

    def begin_drain(self, grace_s: float) -> None:
        """Makes the connection close after the request in progress.

        An idle connection gets `grace_s` if it is new or has part of a request, and otherwise no
        time.
        """
        if self._request:
            self._request.keep_alive = False
        elif self.is_idle:
            wait_s = grace_s if self.buffer or self.is_new else 0
            self.read_deadline = min(self.read_deadline, self.loop.time() + wait_s)

    @property
    def use(self) -> ConnectionUse:
        if not self.is_idle:
            return ConnectionUse.STREAMING if self.is_streaming else ConnectionUse.BUSY
        # A head that is still arriving counts for nothing, or a Slowloris would outlast streams.
        return ConnectionUse.UNUSED if self.buffer or self.is_new else ConnectionUse.IDLE

    def evict(self) -> None:
        """Ends the connection to make room. An idle one is closed cleanly, as at its timeout."""
        if self.is_idle and not self.buffer:
            self.close(_REFUSAL_S)
        else:
            self.reset()

    async def _serve(self) -> None:
        server = self._server
        deadline = self.loop.time() + server.header_s
        try:
            peer = await self._identify(deadline)
            if self.lost:
                return
            self.peer = peer
            enforcer = server.enforcer
            spare = None if enforcer.is_enforcing else partial(enforcer.enforce, client=peer)
            reason = server.limiter.acquire(self, peer.sender, is_proxy=peer.trusted, spare=spare)
            if reason:
                await self._reject(peer, reason)
            else:
                await self._receive(peer, deadline)
        except ConnectionFailed:
            self.reset()
        except Exception:
            self.reset()
            log_throttled("a connection met a bug in mpproxy", exc_info=True)
        finally:
            self.buffer = b""
            self.close(server.body_s)
            del self._task

    async def _receive(self, peer: ClientInfo, deadline: float) -> None:
        """Serves a connection that the limiter has accepted. Subclasses add protocols here."""
        if self._context and not await self._accept_tls(self._context, deadline):
            await self._refuse(peer, "not_tls")
        else:
            await self._request_loop(peer, deadline)

    async def _identify(self, deadline: float) -> ClientInfo:
        """Returns the peer, or the client in the PROXY header if the peer is a load balancer."""
        server = self._server
        scheme = b"https" if self._context else b"http"
        if not (name := self.transport.get_extra_info("peername")):
            raise ConnectionFailed(self)
        peer = server.clients.peer(name[0], scheme)
        if peer.address not in server.balancers:
            return peer
        try:
            while not (header := proxy_protocol.parse(self.buffer)):
                if not await self.fill(deadline):
                    raise ConnectionFailed(self)
        except proxy_protocol.BadProxyHeader:
            remedy = "have it send one, or take it out of proxy_protocol"
            log_throttled("a peer sent no PROXY header", peer=name[0], remedy=remedy)
            raise ConnectionFailed(self) from None
        self.take(header.size_bytes)
        return server.clients.peer(str(header.source), scheme) if header.source else peer

    async def _accept_tls(self, context: ssl.SSLContext, deadline: float) -> bool:
        """Does the TLS handshake. Returns False if the client does not speak TLS."""
        while not self.buffer:
            if not await self.fill(deadline):
                raise ConnectionFailed(self)
        if not self.buffer.startswith(_TLS_HANDSHAKE):
            return False
        await self.start_tls(context, None, deadline)
        return True

    async def _reject(self, peer: ClientInfo, reason: str) -> None:
        """Answers a connection that the limiter has refused, at a bounded cost."""
        server = self._server
        if server.refusing >= _MOST_REFUSING:
            reply = error_response(reason)
            server.outcomes.record(peer, reply.status, reason)
            if not self._context:
                self.write(reply.encode(CLOSE, int(time.time())))
            return
        server.refusing += 1
        try:
            if self._context:
                await self._accept_tls(self._context, self.loop.time() + _REFUSAL_S)
            await self._refuse(peer, reason)
        finally:
            server.refusing -= 1

    async def _refuse(self, peer: ClientInfo, reason: str) -> None:
        """Sends an error page, records the outcome, and does a lingering close."""
        deadline = self.loop.time() + _REFUSAL_S
        reply = error_response(reason)
        self._server.outcomes.record(peer, reply.status, reason)
        if self.is_new:
            reply = await refusal_before_parsing(reply, self)
        self.write(reply.encode(CLOSE, int(time.time())))
        await self.linger(deadline)

    async def _request_loop(self, peer: ClientInfo, deadline: float) -> None:
        server = self._server
        while True:
            try:
                while not self.buffer:
                    if not await self.fill(deadline):
                        return None
                if self.buffer[0] < 32:  # Some clients end a body with empty lines.
                    self.buffer = self.buffer.lstrip(b"\r\n")
                    if not self.buffer:
                        if self.loop.time() > deadline:
                            return None
                        continue
                request = parse_request(
                    self.take_until(HEAD_END, server.header_bytes)
                    or await self._read_head(deadline)
                )
            except TimedOut:
                return None  # The connection was idle, so no response is due.
            except BadHead as error:
                return await self._refuse(peer, error.reason)
            if _opens_a_stream(request) and not server.limiter.may_stream(peer.sender):
                return await self._refuse(peer, "mbox_full")
            self.is_idle = self.is_new = False
            self._request = request
            request.keep_alive &= not server.draining
            is_read = await self._answer(self, request, peer)
            keep_alive = request.keep_alive
            self._request = None
            del request
            if self.is_stalled:
                await self.drain(server.body_s)
            self.is_idle = True
            if not keep_alive or server.draining:
                if self.buffer or not is_read:
                    await self.linger(self.loop.time() + _UNWANTED_BODY_S)
                return None
            if self.buffer:
                await asyncio.sleep(0)  # A pipelining client must not starve the others.
            self.is_streaming = False
            self.since = self.loop.time()
            deadline = self.since + server.idle_s

    async def _read_head(self, deadline: float) -> bytes:
        server = self._server
        if not _BEGINS_A_REQUEST.match(self.buffer):
            raise BadHead
        if not self.is_new:
            deadline = self.loop.time() + server.header_s
        try:
            return await self.read_until(HEAD_END, server.header_bytes, deadline)
        except (TimedOut, TooLong) as failure:
            raise BadHead(CLIENT_FAULTS[type(failure)]) from None


def _opens_a_stream(request: Request) -> bool:
    return bool(request.upgrade) or request.headers.get("Accept") == "text/event-stream"
