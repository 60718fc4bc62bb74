"""One HTTP exchange with an origin that has `origin_protocol: http2`."""

import math

from mpproxy.http.body import Body
from mpproxy.http.grpc import is_grpc
from mpproxy.http.h2.downstream import H2Downstream
from mpproxy.http.h2.events import ENHANCE_YOUR_CALM
from mpproxy.http.h2.stream import H2Stream
from mpproxy.http.messages import ResponseHead
from mpproxy.http.replies import Reply
from mpproxy.net.channel import ConnectionFailed
from mpproxy.proxy.admission.permit import WaitsOn
from mpproxy.proxy.upstream.balancer import Backend
from mpproxy.proxy.upstream.exchange import Unanswered
from mpproxy.proxy.upstream.h2.stream import OriginStream
from mpproxy.proxy.upstream.http_exchange import HttpExchange
from mpproxy.proxy.upstream.upstream import Upstream

_MOST_REFUSALS = 5  # Of one request by one origin. A busy origin may retire connections quickly.
# nginx ends the whole connection for trailers or a field over 8 KB, and others do for a large head.
# So such requests share connections only with each other.
_LARGE_HEAD_BYTES = 8000
# A unary gRPC call ends right after its response begins. One that stays open is a stream of events.
_UNARY_S = 0.05


class H2Exchange(HttpExchange):
    """It falls back to HTTP/1.1 for what HTTP/2 cannot carry, or if the origin wants that."""

    __slots__ = ("_is_call",)

    _is_call: bool  # Whether the origin has answered in gRPC.

    async def _relay_to(self, backend: Backend) -> Reply | None:
        request, sender = self._rewriter.request, self._request_sender
        self._is_call = False
        if request.upgrade or self._authenticates_connection():
            return await super()._relay_to(backend)
        claims_grpc = is_grpc(request.headers)
        has_trailers = bool(self._downstream.body.trailers) or "Trailer" in request.headers
        is_risky = has_trailers or request.head_bytes > _LARGE_HEAD_BYTES
        refusals = losses = 0
        while stream := await self._stream_to(backend, is_risky):
            stream.is_kept_apart = is_risky
            stream.states_length = not (claims_grpc and isinstance(self._downstream, H2Downstream))
            if claims_grpc and self._route.grpc.is_plausible:
                stream.call_silence_s = self._route.stream_s
                sender.silence_s = math.inf
            try:
                return await self._relay_on(stream, OriginStream.abandon)
            except Unanswered:
                refusals += stream.has_missed_request
                losses += not stream.has_missed_request
                if not sender.can_repeat or refusals > _MOST_REFUSALS or losses > 1:
                    raise
                if stream.needs_http1:
                    break
        sender.silence_s = 0.0
        return await super()._relay_to(backend)

    async def _stream_to(self, backend: Backend, is_risky: bool) -> OriginStream | None:
        """Returns None if the origin chooses HTTP/1.1."""
        origins = self._route.origins
        pool = backend.streams[is_risky]
        if not backend.health.is_unreachable and (stream := pool.take()):
            return stream
        try:
            stream = await pool.connect(origins.connect_s(backend, self._route.connect_s))
        except (OSError, ConnectionFailed) as error:
            raise self._unreachable(backend, error) from None
        if stream:
            origins.note_connected(backend)
        return stream

    def _begin(self, upstream: Upstream, response: ResponseHead) -> Body | None:
        self._is_call = is_grpc(response.headers)
        if response.status == 200:  # A gRPC server may refuse a stray request in any way.
            self._route.grpc.note_response(self._is_call)
        return super()._begin(upstream, response)

    async def _download(self, body: Body, upstream: Upstream) -> None:
        if not self._is_call:
            return await super()._download(body, upstream)
        timer = upstream.channel.loop.call_later(_UNARY_S, self._become_event_stream)
        try:
            return await super()._download(body, upstream)
        finally:
            timer.cancel()

    def _become_event_stream(self) -> None:
        if self.permit.become_long_lived(WaitsOn.EVENTS):
            return
        if isinstance(stream := self._downstream.channel, H2Stream):
            stream.reset(ENHANCE_YOUR_CALM)  # gRPC's RESOURCE_EXHAUSTED.
        else:
            self._downstream.abort()
