"""The two things that an mbox does at the victim's end: open a session, and forward a request."""

import ssl
import time
from collections.abc import Awaitable, Callable

from mpproxy.auth.mctls import frames, parts
from mpproxy.auth.mctls.admission import STEPS, AdmissionRequest
from mpproxy.auth.mctls.errors import ContextError
from mpproxy.auth.mctls.frames import Frame, FrameKind
from mpproxy.auth.mctls.parts import Field
from mpproxy.gate.gate import Allow
from mpproxy.http.downstream import Downstream
from mpproxy.http.messages import CHUNKED
from mpproxy.http.replies import Reply, error_response
from mpproxy.http.virtual_hosts import HostMatch
from mpproxy.net.channel import ConnectionFailed
from mpproxy.proxy.admission.permit import Permit
from mpproxy.proxy.mctls.encrypted_exchange import EncryptedExchange
from mpproxy.proxy.mctls.framed import FramedBody, read_frame
from mpproxy.proxy.mctls.upstream import connect_to_victim
from mpproxy.proxy.sealed_call import SealedCall
from mpproxy.proxy.sites import SiteRuntime
from mpproxy.proxy.upstream.origin_connection import OriginConnection
from mpproxy.system.throttle import log_throttled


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
        self.upstream = await connect_to_victim(route, decision.sender, decision.client, self._tls)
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


class Forwarding(SealedCall):
    """Relays a request whose visible parts have been read, and its response."""

    is_reusable = False  # Set if the session can carry another request after this one.

    def __init__(
        self,
        vhost: HostMatch,
        now_s: int,
        downstream: Downstream,
        upstream: OriginConnection,
        visible: tuple[bytes, list[Field]],
        ask_for_sealed_head: Callable[[], Awaitable[Frame]],
    ) -> None:
        """`visible` has the visible parts as frames, and as fields."""
        super().__init__(vhost, now_s)
        self._downstream = downstream
        self._upstream = upstream
        self._visible = visible
        self._ask_for_sealed_head = ask_for_sealed_head

    async def prepare(self, site: SiteRuntime, decision: Allow) -> Reply | None:
        """Completes the request, since the permit depends on its class and on its body."""
        downstream, request = self._downstream, self._downstream.request
        sealed = await self._ask_for_sealed_head()
        head, fields = self._visible[0] + sealed.encode(), dict(self._visible[1])
        del self._visible  # A slow client must not keep a large head in memory.
        request.method = fields.get(parts.METHOD, b"-").decode()
        request.target = fields.get(parts.PATH, b"-")
        request.length = CHUNKED if sealed.kind is FrameKind.HEAD else 0
        request.head_bytes = len(head)
        downstream.body = FramedBody(downstream.channel, has_body=bool(request.length))
        self._exchange = EncryptedExchange(downstream, self._upstream, head, decision, site.route)
        self._recognizer = site.recognizer
        self._decision = decision
        return None

    async def run(self, permit: Permit) -> Reply | None:
        exchange = self._exchange
        if reply := await exchange.run(permit):
            return reply
        permit.end(exchange.status)  # The origin has answered, even if we may not see the status.
        self.status = exchange.visible_status
        self.is_reusable = exchange.is_reusable
        if self.status < 400:
            self._recognizer.note_served(self._decision, permit, int(time.time()))
        return None
