"""One HTTP exchange with an origin that has `origin_protocol: http2`."""

import math
from contextlib import suppress

from mpproxy.http.body import Body
from mpproxy.http.grpc import is_grpc, lines_for_reset
from mpproxy.http.h2.downstream import H2Downstream
from mpproxy.http.h2.events import ENHANCE_YOUR_CALM
from mpproxy.http.h2.stream import H2Stream
from mpproxy.http.messages import REASONS, ResponseHead
from mpproxy.http.replies import Reply, failure_response
from mpproxy.net.channel import ConnectionFailed, TimedOut
from mpproxy.proxy.admission.permit import WaitsOn
from mpproxy.proxy.upstream.balancer import Backend
from mpproxy.proxy.upstream.exchange import Unanswered
from mpproxy.proxy.upstream.h2.probe import answers_in_grpc
from mpproxy.proxy.upstream.h2.stream import OriginStream
from mpproxy.proxy.upstream.http_exchange import HttpExchange
from mpproxy.proxy.upstream.upstream import Upstream

_MOST_REFUSALS = 5  # Of one request by one origin. A busy origin may retire connections quickly.
# nginx ends the whole connection for trailers or a field over 8 KB, others do for a large head, and
# Hypercorn for a path that is not ASCII. So such requests share connections only with each other.
_LARGE_HEAD_BYTES = 8000
# A unary gRPC call ends right after its response begins. One that stays open is a stream of events.
_UNARY_S = 0.05
_NO_HTTP1 = "WebSockets, NTLM and Negotiate need HTTP/1.1, but the origin answers only HTTP/2"


class _NoHandshake(Exception):
    """TLS has failed without the offer of HTTP/2, which a gRPC server insists on."""


class H2Exchange(HttpExchange):
    """It falls back to HTTP/1.1 for what HTTP/2 cannot carry, or if the origin wants that."""

    __slots__ = ("_is_call", "_is_trying_http1")

    _is_call: bool  # Whether the origin has answered in gRPC.
    _is_trying_http1: bool  # A failure then says nothing of the origin's health.

    async def _relay_to(self, backend: Backend) -> Reply | None:
        request, sender = self._rewriter.request, self._request_sender
        self._is_call = self._is_trying_http1 = False
        if request.upgrade or self._authenticates_connection():
            return await self._try_http1(backend)
        claims_grpc = is_grpc(request.headers)
        has_trailers = bool(self._downstream.body.trailers) or "Trailer" in request.headers
        is_large = request.head_bytes > _LARGE_HEAD_BYTES
        is_risky = has_trailers or is_large or not request.target.isascii()
        refusals = losses = 0
        while stream := await self._stream_to(backend, is_risky):
            stream.is_kept_apart = is_risky
            stream.states_length = not (claims_grpc and isinstance(self._downstream, H2Downstream))
            if claims_grpc and self._route.grpc.is_plausible:
                stream.call_silence_s = self._route.stream_s
                sender.silence_s = math.inf
            try:
                return await self._relay_on(stream, OriginStream.abandon)
            except Unanswered as failure:
                cause = str(failure)
            is_rejected = stream.is_reset and not stream.has_missed_request
            if is_rejected and await self._is_for_grpc_server(backend, claims_grpc):
                self._relay_reset(stream, claims_grpc)
                return None
            refusals += stream.has_missed_request
            losses += not stream.has_missed_request
            if not sender.can_repeat or refusals > _MOST_REFUSALS or losses > 1:
                raise Unanswered(cause)
            if stream.needs_http1:
                break
        sender.silence_s = 0.0
        return await super()._relay_to(backend)

    async def _try_http1(self, backend: Backend) -> Reply | None:
        """Anyone can send such a request, so an origin with only HTTP/2 is not blamed for it."""
        self._is_trying_http1 = True
        outcome: Reply | Unanswered | _NoHandshake | None
        try:
            outcome = reply = await super()._relay_to(backend)
            if not reply or reply.reason != "origin_down" or self._rewriter.request.origin_s:
                return reply
        except (Unanswered, _NoHandshake) as failure:
            outcome = failure
        if stream := await self._spare_stream(backend):
            stream.abandon()
            return failure_response("unsupported", _NO_HTTP1)
        if isinstance(outcome, _NoHandshake):
            raise super()._unreachable(backend, outcome)
        if isinstance(outcome, Unanswered):
            raise outcome
        return outcome

    def _unreachable(self, backend: Backend, error: Exception) -> Exception:
        if self._is_trying_http1 and not isinstance(error, OSError | TimedOut):
            return _NoHandshake(str(error))
        return super()._unreachable(backend, error)

    async def _spare_stream(self, backend: Backend) -> OriginStream | None:
        """Returns a stream for a question of our own, or None if there is none to be had."""
        pool = backend.streams[0]
        try:
            return pool.take() or await pool.connect(self._route.connect_s)
        except (OSError, ConnectionFailed):
            return None

    async def _is_for_grpc_server(self, backend: Backend, claims_grpc: bool) -> bool:
        """A worker that has seen no response on the route must first ask."""
        record = self._route.grpc
        is_known = record.has_calls or record.has_pages
        if not is_known and (stream := await self._spare_stream(backend)):
            with suppress(ConnectionFailed):
                host = self._decision.vhost.site.host
                record.note_response(await answers_in_grpc(stream, host, self._route.connect_s))
        return record.has_calls and (claims_grpc or not record.has_pages)

    def _relay_reset(self, stream: OriginStream, claims_grpc: bool) -> None:
        """A gRPC server resets what it will not take. That is its answer, and not a failure."""
        self.status, lines = 415, b""
        if claims_grpc:
            self.status = 200
            lines = b"content-type: application/grpc\r\n" + lines_for_reset(stream.reset_code)
        if stream.states_length:
            lines += b"content-length: 0\r\n"
        self._downstream.send_whole(self.status, REASONS[self.status], lines, b"")
        self._body_from = self._downstream.channel.written_bytes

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
        except ConnectionFailed:
            has_trailers = isinstance(self._downstream, H2Downstream)
            if not (has_trailers and isinstance(upstream, OriginStream) and upstream.is_reset):
                raise
            self._downstream.send_body(b"", True, lines_for_reset(upstream.reset_code))
        finally:
            timer.cancel()

    def _become_event_stream(self) -> None:
        if self.permit.become_long_lived(WaitsOn.EVENTS):
            return
        if isinstance(stream := self._downstream.channel, H2Stream):
            stream.reset(ENHANCE_YOUR_CALM)  # gRPC's RESOURCE_EXHAUSTED.
        else:
            self._downstream.abort()
