"""Tells multi-context TLS from ordinary HTTPS on one port, by ALPN."""

import ssl
from contextlib import suppress

from mpproxy.auth.mctls import frames
from mpproxy.core.base.verdicts import Malformed
from mpproxy.core.wire.client_hello import first_protocol, server_name
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.client_connection import ClientConnection
from mpproxy.http.downstream import RequestHandler
from mpproxy.http.server_context import ServerContext
from mpproxy.net.channel import ConnectionFailed
from mpproxy.proxy.credentials import Credentials
from mpproxy.proxy.mctls.endpoint import EndpointSession
from mpproxy.proxy.mctls.middlebox import MiddleboxSession
from mpproxy.proxy.mctls.upstream import forward_https
from mpproxy.proxy.pipeline import Pipeline

_MOST_HELLO_BYTES = 16 * 1024


class AlpnDispatcher(ClientConnection):
    """A connection to a TLS listener, served according to the SNI and ALPN of its ClientHello.

    It may be an mcTLS client, an mbox's hop to the victim's end, or HTTPS to forward unread.
    Anything else is served as by `ClientConnection`.
    """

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
            return await EndpointSession(pipeline, vhost, self, peer, credentials).run(deadline)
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
