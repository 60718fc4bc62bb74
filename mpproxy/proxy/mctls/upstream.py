"""The mbox's connections to the victim's end: for a session, or for ordinary HTTPS."""

import asyncio
import ssl
import time

from mpproxy.auth.mctls import frames
from mpproxy.auth.mctls.admission import STEPS, AdmissionRequest
from mpproxy.auth.mctls.errors import ContextError
from mpproxy.auth.mctls.frames import Frame, FrameKind
from mpproxy.core.senders.identity import SenderProfile
from mpproxy.gate.gate import Allow
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.client_connection import ClientConnection
from mpproxy.http.downstream import Downstream
from mpproxy.http.replies import Reply, error_response
from mpproxy.http.virtual_hosts import HostMatch
from mpproxy.net import proxy_protocol
from mpproxy.net.channel import ConnectionFailed
from mpproxy.net.splice import splice
from mpproxy.proxy.admission.permit import Permit
from mpproxy.proxy.mctls.framed import read_frame
from mpproxy.proxy.pipeline import Pipeline
from mpproxy.proxy.sealed_call import SealedCall
from mpproxy.proxy.sites import SiteRuntime
from mpproxy.proxy.upstream.origin_connection import OriginConnection
from mpproxy.proxy.upstream.routes import Route
from mpproxy.system.throttle import log_throttled


async def _connect(
    route: Route, sender: SenderProfile, client: ClientInfo, tls: tuple[ssl.SSLContext, str] | None
) -> OriginConnection | None:
    """Connects to the first victim's end that is up. Returns None if none is.

    The connection is for this client alone, and begins with a PROXY header that gives its address.
    `tls` is the context and the server name, if TLS is wanted.
    """
    origins = route.origins
    loop = asyncio.get_running_loop()
    for backend in origins.in_order(loop.time()):
        upstream = None
        try:
            upstream = await backend.pool.connect(sender, route.connect_s)
            upstream.write(proxy_protocol.header_for(client.address))
            if tls:
                await upstream.start_tls(*tls, loop.time() + route.connect_s)
        except (OSError, ConnectionFailed) as error:
            if upstream:
                upstream.reset()
            origins.note_unreachable(backend, str(error) or "timed out", loop.time())
        else:
            origins.note_connected(backend)
            return upstream
    return None


class Opening(SealedCall):
    """Opens a session. It needs a permit, since two TLS handshakes can cost more than a request."""

    outcome = "opened"
    upstream: OriginConnection | None = None  # Whoever made this call must close it.

    def __init__(
        self,
        vhost: HostMatch,
        downstream: Downstream,
        admission: AdmissionRequest,
        to_victim: ssl.SSLContext,
    ) -> None:
        super().__init__(vhost, int(time.time()))
        self._downstream = downstream
        self._admission = admission
        self._tls = to_victim, vhost.site.host

    def fit(self, reply: Reply) -> Reply:
        is_untraded = self._admission.credential and reply.reason in ("redirect", "bad_request")
        return super().fit(error_response("bad_credential") if is_untraded else reply)

    async def prepare(self, site: SiteRuntime, decision: Allow) -> Reply | None:
        if not self._admission.hello:
            return error_response("bad_request")
        self.route = site.route
        self._decision = decision
        self._downstream.request.target = STEPS + b"open"
        return None

    async def run(self, permit: Permit) -> Reply | None:
        """Sends the inner ClientHello to the victim's end, and relays its answer to the client."""
        route, decision = self.route, self._decision
        self.upstream = await _connect(route, decision.sender, decision.client, self._tls)
        if not (upstream := self.upstream):
            return error_response("origin_down")
        opening = frames.pack(self._admission.session_id, self._admission.hello)
        try:
            await upstream.send(Frame(FrameKind.OPEN, opening).encode(), route.connect_s)
            frame = await read_frame(upstream, upstream.loop.time() + route.connect_s)
        except (ConnectionFailed, ContextError) as failure:
            remedy = "see its log: it may not honour a policy with this mbox's key"
            site = self.vhost.site.host
            cause = str(failure)
            log_throttled("the victim's end refuses us", site=site, cause=cause, remedy=remedy)
            return error_response("origin_down")
        self._downstream.channel.write(frame.encode())
        return None


async def forward_https(
    pipeline: Pipeline, vhost: HostMatch, connection: ClientConnection, client: ClientInfo
) -> None:
    """Forwards, unread, an ordinary HTTPS connection for which this mbox has no key.

    The gate at the victim's end does the challenge.
    """
    site = pipeline.sites.mctls[vhost.number]
    outcomes = pipeline.server.outcomes
    if site.gate.is_blocked(client) and pipeline.server.enforcer.is_enforcing:
        return outcomes.record(client, 0, "blocked", None, vhost)
    if not (sender := site.gate.unproved(client)).is_weak:
        connection.mark_proved()
    if not (upstream := await _connect(site.route, sender, client, None)):
        return outcomes.record(client, 0, "origin_down", None, vhost)
    outcomes.record(client, 0, "passed_on", None, vhost)
    connection.is_idle = False
    try:
        await splice(connection, upstream, site.route.stream_s)
        upstream.close(site.route.response_s)
    except BaseException:
        upstream.reset()
        raise
