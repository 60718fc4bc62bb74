"""Tells multi-context TLS from ordinary HTTPS on one port, by ALPN."""

import ssl
from contextlib import suppress
from dataclasses import replace
from functools import partial

from mpproxy.auth.mctls import frames
from mpproxy.auth.mctls.errors import ContextError
from mpproxy.auth.mctls.policy import Policy
from mpproxy.auth.mctls.session import Session
from mpproxy.auth.peer_keys import key_in
from mpproxy.core.base.verdicts import Malformed
from mpproxy.core.wire.client_hello import first_protocol, server_name
from mpproxy.http.client_address import Client
from mpproxy.http.h1_connection import Connection
from mpproxy.http.h1_parser import Request, encode
from mpproxy.http.virtual_hosts import Visit
from mpproxy.net.connection import Broken, Garbled, Stream
from mpproxy.net.tls import TlsSession
from mpproxy.proxy.mctls.bridge import Bridge
from mpproxy.proxy.mctls.framed import read_frame
from mpproxy.proxy.mctls.middlebox import Middle
from mpproxy.proxy.mctls.upstream import pass_on
from mpproxy.proxy.pipeline import answer
from mpproxy.proxy.sites import Front

_MOST_HELLO_BYTES = 16 * 1024
_PARTING_S = 2.0


class SortingConnection(Connection):
    _door: Front
    _bridge: Bridge | None = None

    async def _receive(self, peer: Client, deadline: float) -> None:
        front, common = self._door, self._door.common
        if not (self._context and (common.middles or common.ends)):
            return await super()._receive(peer, deadline)
        name, protocol = await self._read_hello(deadline)
        if not (visit := front.names.visit(name)) or not (settings := visit.site.contexts):
            return await super()._receive(peer, deadline)
        if settings.victim and protocol == frames.ALPN_CLIENT:
            credentials = common.middles[visit.number].value
            await self.start_tls(credentials.to_clients, None, deadline)
            return await Middle(front, visit, self, peer, credentials).run(deadline)
        if not settings.victim and protocol == frames.ALPN_HOP:
            return await self._be_the_end(visit, peer, deadline)
        is_ours = visit.site.origin and common.identities and common.identities.covers(name)
        if settings.victim and settings.pass_https and not is_ours:
            return await pass_on(front, visit, self, peer)
        return await super()._receive(peer, deadline)

    async def _read_hello(self, deadline: float) -> tuple[str, str]:
        """Its server name and its protocol. It stays in the buffer."""
        with suppress(Malformed):
            while len(self.buffer) < _MOST_HELLO_BYTES:
                name, protocol = server_name(self.buffer), first_protocol(self.buffer)
                if name is not None and protocol is not None:
                    return name, protocol
                if not await self.fill(deadline):
                    raise Broken(self)
        return "", ""

    async def _be_the_end(self, visit: Visit, peer: Client, deadline: float) -> None:
        front, own = self._door, self._door.common.ends[visit.number].value
        complain = partial(_complain, front, visit)
        try:
            hop = await self.start_tls(own.to_mboxes, None, deadline)
            frame = await read_frame(self, deadline, frames.MOST_EARLY_BYTES)
            if frame.kind is not frames.Kind.OPEN:
                raise ContextError("malformed", "no OPEN frame")
            session_id, hello = frames.unpack(frame.payload, 2)
            inner, key = TlsSession(own.to_clients, None), key_in(hop.peer_certificate)
            session = Session(inner, own.policies, key, session_id, is_client=False)
            session.greet(hello)
        except Garbled as failure:
            return complain(ContextError("wrong_mbox_key", str(failure)))
        except ContextError as error:
            self.write(frames.Frame(frames.Kind.ALERT, error.cause.encode()).encode())
            return complain(error)

        def policies() -> list[Policy]:
            current = front.common.ends.get(visit.number)  # A reload may have removed the site.
            return current.value.policies if current else []

        self._bridge = Bridge(hop, session, self.take(len(self.buffer)), policies, complain)
        self._answer = partial(self._answer_vouched, visit, self._bridge)
        self.wrap(bridge := self._bridge, b"")
        try:
            if not bridge.has_failed:
                await self._converse(peer, deadline)
        except Broken:
            if not bridge.has_failed:
                raise
        if bridge.has_failed:  # A reset could overtake the alert.
            await self.linger(self.loop.time() + _PARTING_S)
        return None

    def buffer_updated(self, nbytes: int) -> None:
        Connection.buffer_updated(self, nbytes)
        if self._bridge and self._bridge.has_failed and self._tls:
            self.fail(Broken(self))

    async def _answer_vouched(
        self, session: Visit, bridge: Bridge, stream: Stream, request: Request, peer: Client
    ) -> bool:
        visit = self._door.names.visit(request.authority)
        # The mbox's word is for one site. The client has seen no token, so none is put back.
        is_ours = visit and visit.number == session.number
        request.authority = visit.authority.decode() if visit and is_ours else ""
        written = request.headers.get("X-Forwarded-For") if bridge.mbox_names_clients else None
        mbox = self.transport.get_extra_info("peername", ("",))[0]
        client = replace(
            peer, forwarded_for=encode(written or mbox), trusted=False, is_vouched_for=True
        )
        return await answer(self._door, stream, request, client)

    def eof_received(self) -> bool:
        if self._bridge and self._bridge.is_cut_short():
            self.fail(Broken(self))
            with suppress(ssl.SSLError):
                self._write_now(self._bridge.output())
        return super().eof_received()


def _complain(front: Front, visit: Visit, error: ContextError) -> None:
    front.complain(f"a session has failed: {error.cause}", site=visit.site.host, cause=str(error))
