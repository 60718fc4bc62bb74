"""Tells multi-context TLS from ordinary HTTPS on one port, by ALPN."""

import ssl
from collections.abc import Coroutine
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from mpproxy.auth.mctls import frames
from mpproxy.auth.mctls.errors import ContextError
from mpproxy.auth.mctls.policy import ContextPolicy
from mpproxy.auth.mctls.session import Session
from mpproxy.auth.peer_keys import key_in
from mpproxy.core.base.verdicts import Malformed
from mpproxy.core.wire.client_hello import first_protocol, server_name
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.client_connection import ClientConnection
from mpproxy.http.downstream import Downstream, RequestHandler
from mpproxy.http.h1.server import serve_h1
from mpproxy.http.messages import encode
from mpproxy.http.server_context import ServerContext
from mpproxy.http.virtual_hosts import HostMatch
from mpproxy.net.channel import ConnectionFailed, ProtocolError
from mpproxy.net.tls import TlsSession
from mpproxy.proxy.credentials import Credentials
from mpproxy.proxy.mctls.bridge import Bridge
from mpproxy.proxy.mctls.framed import read_frame
from mpproxy.proxy.mctls.middlebox import MiddleboxSession
from mpproxy.proxy.mctls.upstream import forward_https
from mpproxy.proxy.pipeline import Pipeline
from mpproxy.system.throttle import log_throttled

_MOST_HELLO_BYTES = 16 * 1024
_LINGER_S = 2.0  # The longest lingering close after an alert.


class AlpnDispatcher(ClientConnection):
    """A connection to a TLS listener, served according to the SNI and ALPN of its ClientHello.

    It may be an mcTLS client, an mbox's hop to the victim's end, or HTTPS to forward unread.
    Anything else is served as by `ClientConnection`.
    """

    _bridge: Bridge | None = None

    def __init__(
        self,
        pipeline: Pipeline,
        credentials: Credentials,
        server: ServerContext,
        answer: RequestHandler,
        context: ssl.SSLContext,
    ) -> None:
        super().__init__(server, answer, context)
        self._pipeline = pipeline
        self._credentials = credentials

    async def _receive(self, peer: ClientInfo, deadline: float) -> None:
        pipeline = self._pipeline
        credentials = self._credentials
        if not (credentials.middleboxes or credentials.endpoints):
            return await super()._receive(peer, deadline)
        name, protocol = await self._read_hello(deadline)
        if not (vhost := pipeline.sites.hosts.match(name)) or not (settings := vhost.site.contexts):
            return await super()._receive(peer, deadline)
        if settings.victim and protocol == frames.ALPN_CLIENT:
            own = credentials.middleboxes[vhost.number].value
            await self.start_tls(own.to_clients, None, deadline)
            return await MiddleboxSession(pipeline, vhost, self, peer, own).run(deadline)
        if not settings.victim and protocol == frames.ALPN_HOP:
            return await self._serve_as_endpoint(vhost, peer, deadline)
        certificates = credentials.certificates
        is_ours = vhost.site.origin and certificates and certificates.covers(name)
        if settings.victim and settings.pass_https and not is_ours:
            return await forward_https(pipeline, vhost, self, peer)
        return await super()._receive(peer, deadline)

    async def _read_hello(self, deadline: float) -> tuple[str, str]:
        """Returns the ClientHello's server name and first ALPN protocol, without consuming it.

        Both are empty if the ClientHello is malformed or too long.
        """
        with suppress(Malformed):
            while len(self.buffer) < _MOST_HELLO_BYTES:
                name, protocol = server_name(self.buffer), first_protocol(self.buffer)
                if name is not None and protocol is not None:
                    return name, protocol
                if not await self.fill(deadline):
                    raise ConnectionFailed(self)
        return "", ""

    async def _serve_as_endpoint(self, vhost: HostMatch, peer: ClientInfo, deadline: float) -> None:
        """Serves an mbox's connection as the victim's end, through a `Bridge`."""
        own = self._credentials.endpoints[vhost.number].value
        log_failure = partial(_log_failure, vhost)
        try:
            hop = await self.start_tls(own.to_mboxes, None, deadline)
            frame = await read_frame(self, deadline, frames.MOST_EARLY_BYTES)
            if frame.kind is not frames.FrameKind.OPEN:
                raise ContextError("malformed", "no OPEN frame")
            session_id, hello = frames.unpack(frame.payload, 2)
            inner = TlsSession(own.to_clients, None)
            key = key_in(hop.peer_certificate)
            session = Session(inner, own.policies, key, session_id, is_client=False)
            session.greet(hello)
        except ProtocolError as failure:
            return log_failure(ContextError("wrong_mbox_key", str(failure)))
        except ContextError as error:
            self.write(frames.Frame(frames.FrameKind.ALERT, error.cause.encode()).encode())
            return log_failure(error)

        def policies() -> list[ContextPolicy]:
            # A reload may have removed the site.
            current = self._credentials.endpoints.get(vhost.number)
            return current.value.policies if current else []

        self._bridge = Bridge(hop, session, self.take(len(self.buffer)), policies, log_failure)
        answer = partial(self._answer_vouched, vhost, self._bridge)
        self.wrap(bridge := self._bridge, b"")
        try:
            if not bridge.has_failed:
                await serve_h1(self, answer, peer, deadline)
        except ConnectionFailed:
            if not bridge.has_failed:
                raise
        if bridge.has_failed:  # Linger, since a reset could make the mbox lose the alert.
            await self.linger(self.loop.time() + _LINGER_S)
        return None

    def buffer_updated(self, nbytes: int) -> None:
        ClientConnection.buffer_updated(self, nbytes)
        if self._bridge and self._bridge.has_failed and self._tls:
            self.fail(ConnectionFailed(self))

    def _answer_vouched(
        self, session_vhost: HostMatch, bridge: Bridge, downstream: Downstream
    ) -> Coroutine[Any, Any, None] | None:
        """Answers a request from an mcTLS session, whose client the mbox has already policed."""
        request, peer = downstream.request, downstream.client
        vhost = self._pipeline.sites.hosts.match(request.authority)
        # The mbox vouches for the client only at the session's site, so any other Host is blanked.
        # A token is dropped from the name, so that no response shows it to the client, which has
        # seen none.
        is_ours = vhost and vhost.number == session_vhost.number
        request.authority = vhost.authority.decode() if vhost and is_ours else ""
        forwarded_for = (
            request.headers.get("X-Forwarded-For") if bridge.mbox_writes_forwarded_for else None
        )
        mbox = self.transport.get_extra_info("peername", ("",))[0]
        downstream.client = replace(
            peer, forwarded_for=encode(forwarded_for or mbox), trusted=False, is_vouched_for=True
        )
        return self._pipeline.answer(downstream)

    def eof_received(self) -> bool:
        if self._bridge and self._bridge.is_cut_short():
            self.fail(ConnectionFailed(self))
            with suppress(ssl.SSLError):
                self._write_now(self._bridge.output())
        return super().eof_received()


def _log_failure(vhost: HostMatch, error: ContextError) -> None:
    log_throttled(f"a session has failed: {error.cause}", site=vhost.site.host, cause=str(error))
