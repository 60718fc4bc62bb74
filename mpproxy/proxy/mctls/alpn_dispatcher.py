"""Tells multi-context TLS from ordinary HTTPS on one port, by ALPN."""

import ssl
from contextlib import suppress
from dataclasses import replace
from functools import partial

from mpproxy.auth.mctls import frames
from mpproxy.auth.mctls.errors import ContextError
from mpproxy.auth.mctls.policy import ContextPolicy
from mpproxy.auth.mctls.session import Session
from mpproxy.auth.peer_keys import key_in
from mpproxy.core.base.verdicts import Malformed
from mpproxy.core.wire.client_hello import first_protocol, server_name
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.h1_connection import H1Connection
from mpproxy.http.h1_parser import Request, encode
from mpproxy.http.virtual_hosts import HostMatch
from mpproxy.net.connection import BufferedConnection, ConnectionFailed, ProtocolError
from mpproxy.net.tls import TlsSession
from mpproxy.proxy.mctls.bridge import Bridge
from mpproxy.proxy.mctls.framed import read_frame
from mpproxy.proxy.mctls.middlebox import MiddleboxSession
from mpproxy.proxy.mctls.upstream import pass_on
from mpproxy.proxy.pipeline import answer
from mpproxy.proxy.sites import Front

_MOST_HELLO_BYTES = 16 * 1024
_PARTING_S = 2.0


class AlpnDispatcher(H1Connection):
    _server: Front
    _bridge: Bridge | None = None

    async def _receive(self, peer: ClientInfo, deadline: float) -> None:
        front, common = self._server, self._server.common
        if not (self._context and (common.middles or common.ends)):
            return await super()._receive(peer, deadline)
        name, protocol = await self._read_hello(deadline)
        if not (vhost := front.names.match(name)) or not (settings := vhost.site.contexts):
            return await super()._receive(peer, deadline)
        if settings.victim and protocol == frames.ALPN_CLIENT:
            credentials = common.middles[vhost.number].value
            await self.start_tls(credentials.to_clients, None, deadline)
            return await MiddleboxSession(front, vhost, self, peer, credentials).run(deadline)
        if not settings.victim and protocol == frames.ALPN_HOP:
            return await self._be_the_end(vhost, peer, deadline)
        is_ours = vhost.site.origin and common.certificates and common.certificates.covers(name)
        if settings.victim and settings.pass_https and not is_ours:
            return await pass_on(front, vhost, self, peer)
        return await super()._receive(peer, deadline)

    async def _read_hello(self, deadline: float) -> tuple[str, str]:
        """Its server name and its protocol. It stays in the buffer."""
        with suppress(Malformed):
            while len(self.buffer) < _MOST_HELLO_BYTES:
                name, protocol = server_name(self.buffer), first_protocol(self.buffer)
                if name is not None and protocol is not None:
                    return name, protocol
                if not await self.fill(deadline):
                    raise ConnectionFailed(self)
        return "", ""

    async def _be_the_end(self, vhost: HostMatch, peer: ClientInfo, deadline: float) -> None:
        front, own = self._server, self._server.common.ends[vhost.number].value
        log_throttled = partial(_complain, front, vhost)
        try:
            hop = await self.start_tls(own.to_mboxes, None, deadline)
            frame = await read_frame(self, deadline, frames.MOST_EARLY_BYTES)
            if frame.kind is not frames.FrameKind.OPEN:
                raise ContextError("malformed", "no OPEN frame")
            session_id, hello = frames.unpack(frame.payload, 2)
            inner, key = TlsSession(own.to_clients, None), key_in(hop.peer_certificate)
            session = Session(inner, own.policies, key, session_id, is_client=False)
            session.greet(hello)
        except ProtocolError as failure:
            return log_throttled(ContextError("wrong_mbox_key", str(failure)))
        except ContextError as error:
            self.write(frames.Frame(frames.FrameKind.ALERT, error.cause.encode()).encode())
            return log_throttled(error)

        def policies() -> list[ContextPolicy]:
            current = front.common.ends.get(vhost.number)  # A reload may have removed the site.
            return current.value.policies if current else []

        self._bridge = Bridge(hop, session, self.take(len(self.buffer)), policies, log_throttled)
        self._answer = partial(self._answer_vouched, vhost, self._bridge)
        self.wrap(bridge := self._bridge, b"")
        try:
            if not bridge.has_failed:
                await self._request_loop(peer, deadline)
        except ConnectionFailed:
            if not bridge.has_failed:
                raise
        if bridge.has_failed:  # A reset could overtake the alert.
            await self.linger(self.loop.time() + _PARTING_S)
        return None

    def buffer_updated(self, nbytes: int) -> None:
        H1Connection.buffer_updated(self, nbytes)
        if self._bridge and self._bridge.has_failed and self._tls:
            self.fail(ConnectionFailed(self))

    async def _answer_vouched(
        self,
        session: HostMatch,
        bridge: Bridge,
        connection: BufferedConnection,
        request: Request,
        peer: ClientInfo,
    ) -> bool:
        vhost = self._server.names.match(request.authority)
        # The mbox's word is for one site. The client has seen no token, so none is put back.
        is_ours = vhost and vhost.number == session.number
        request.authority = vhost.authority.decode() if vhost and is_ours else ""
        written = request.headers.get("X-Forwarded-For") if bridge.mbox_names_clients else None
        mbox = self.transport.get_extra_info("peername", ("",))[0]
        client = replace(
            peer, forwarded_for=encode(written or mbox), trusted=False, is_vouched_for=True
        )
        return await answer(self._server, connection, request, client)

    def eof_received(self) -> bool:
        if self._bridge and self._bridge.is_cut_short():
            self.fail(ConnectionFailed(self))
            with suppress(ssl.SSLError):
                self._write_now(self._bridge.output())
        return super().eof_received()


def _complain(front: Front, vhost: HostMatch, error: ContextError) -> None:
    front.log_throttled(
        f"a session has failed: {error.cause}", site=vhost.site.host, cause=str(error)
    )
