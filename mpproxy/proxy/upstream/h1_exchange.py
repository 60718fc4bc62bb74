"""One HTTP/1.1 exchange: a request to an origin and its response back, both streamed."""

import errno
import time

from mpproxy.gate.gate import Allow
from mpproxy.http.fields import CHUNKS, CLOSE, UPGRADE, connection_field
from mpproxy.http.h1_body import Body
from mpproxy.http.h1_parser import (
    HEAD_END,
    HIDES_REQUESTS,
    BadHead,
    ResponseHead,
    encode,
    parse_response,
)
from mpproxy.http.replies import Reply, error_response
from mpproxy.net.connection import BufferedConnection, ConnectionFailed, ProtocolError, TimedOut
from mpproxy.net.splice import splice
from mpproxy.proxy.admission.permit import Permit, WaitsOn
from mpproxy.proxy.upstream.exchange import Exchange, Unanswered
from mpproxy.proxy.upstream.header_rewriter import HeaderRewriter
from mpproxy.proxy.upstream.pool import IDLE_S, Upstream
from mpproxy.proxy.upstream.request_sender import RequestSender
from mpproxy.proxy.upstream.routes import Route
from mpproxy.proxy.visitors.recognition import Recognizer

# A request that cannot be retried reuses only a connection that has been idle for less than this.
# Servers close idle connections after 2 s or more, and the request must not race with that.
_SAFELY_IDLE_S = 1.0
_HEAD_BYTES = 256 * 1024  # The largest response head that is accepted.
_WITHOUT_BODY = frozenset(("GET", "HEAD", "OPTIONS", "TRACE", "DELETE"))
# These mean that the mbox has run out of files, memory or ports, and not that the origin is down.
_OUR_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM, errno.EADDRNOTAVAIL)


class H1Exchange(Exchange):
    """Relays a request to the first origin that is up, and retries it where that is safe."""

    __slots__ = ("_recognizer", "_rewriter")

    def __init__(
        self,
        connection: BufferedConnection,
        body: Body,
        rewriter: HeaderRewriter,
        decision: Allow,
        route: Route,
        recognizer: Recognizer | None,
    ) -> None:
        Exchange.__init__(self, connection, body, decision, route)
        self._rewriter = rewriter
        self._recognizer = recognizer

    async def run(self, permit: Permit) -> Reply | None:
        origins = self._route.origins
        loop = self._connection.loop
        sender = self._decision.sender
        request = self._rewriter.request
        reason = "origin_down"
        self.permit = permit
        self._is_private = self._needs_its_own_connection()
        head = self._rewriter.to_origin(CLOSE if self._is_private and request.length else b"")
        request_sender = self._request_sender = RequestSender(
            request, head, self._body, self.permit
        )
        del head
        for pool in origins.in_order(loop.time()):
            idle_s = IDLE_S if request_sender.is_safe else _SAFELY_IDLE_S
            if not origins.is_down(pool) and (upstream := pool.reuse(sender, idle_s)):
                try:
                    return await self._relay_on(upstream, pool.release)
                except Unanswered:
                    if not request_sender.can_repeat:
                        break
            try:
                upstream = await pool.connect(sender, self._route.connect_s)
            except (OSError, ConnectionFailed) as error:
                if isinstance(error, OSError) and error.errno in _OUR_SHORTAGES:
                    return error_response("mbox_full")
                slow = isinstance(error, TimeoutError | TimedOut)
                reason = "origin_too_slow" if slow else "origin_down"
                origins.failed(pool, str(error) or "timed out", loop.time())
                continue
            origins.worked(pool)
            try:
                return await self._relay_on(upstream, pool.release)
            except Unanswered:
                # This request may be the cause, so the origin is not marked as down.
                if not request_sender.can_repeat:
                    break
        return error_response(reason)

    def _needs_its_own_connection(self) -> bool:
        """Whether the upstream connection must not be reused after this request.

        Some origins leave an unexpected body unread, and then parse it as the next request. NTLM
        and Negotiate authenticate the connection, not the request.
        """
        request = self._rewriter.request
        if request.length and (not self._decision.is_proved or request.method in _WITHOUT_BODY):
            return True
        credentials = request.headers.get("Authorization")
        return bool(credentials and credentials.lower().startswith(("ntlm", "negotiate")))

    def _take_response(self, upstream: Upstream) -> ResponseHead | None:
        """Also relays any interim (1xx) responses to an HTTP/1.1 client."""
        request = self._rewriter.request
        while head := upstream.take_until(HEAD_END, _HEAD_BYTES):
            try:
                response = parse_response(head, request.method)
            except BadHead:
                raise ProtocolError(upstream) from None
            if response.status == 408 and upstream.reused and self._request_sender.is_safe:
                raise Unanswered  # Some servers say this as they close an idle connection.
            if response.status >= 200 or (response.status == 101 and request.upgrade):
                upstream.answer_by = 0
                return response
            if response.status == 101:
                raise ProtocolError(upstream)
            if request.is_http11:
                self._connection.write(self._rewriter.to_client(response, b""))
        if len(upstream.buffer) >= _HEAD_BYTES:
            raise ProtocolError(upstream)
        return None

    def _override(self, response: ResponseHead) -> Reply | None:
        if response.status == 101:
            hides_requests = HIDES_REQUESTS.search(",".join(response.headers.getall("Upgrade", ())))
            if hides_requests:
                return error_response("origin_down")
        elif response.status >= 300:
            return error_response("origin_insists") if self._rewriter.would_loop(response) else None
        elif self._decision.unless_upgraded:
            return self._decision.unless_upgraded
        elif not response.is_event_stream:
            return None
        waits_on = WaitsOn.UPGRADE if response.status == 101 else WaitsOn.EVENTS
        return None if self.permit.become_long_lived(waits_on) else error_response("sender_streams")

    def _begin(self, upstream: Upstream, response: ResponseHead) -> Body | None:
        request = self._rewriter.request
        length = response.length
        self.status = response.status
        chunk = length < 0 and request.is_http11
        if (length < 0 and not chunk) or not self._body.done:
            request.keep_alive = False
        own_fields = connection_field(request) + CHUNKS * chunk + self._note_answer(response)
        head = self._rewriter.to_client(response, own_fields)
        if length == len(upstream.buffer):
            self._connection.write(head + upstream.buffer)
            upstream.buffer = b""
            return None
        body = Body(upstream, length, chunk)
        self._connection.write(head + body.take())
        return body

    def _note_answer(self, response: ResponseHead) -> bytes:
        """Learns who the client is to the site. Returns the header lines that give our cookies."""
        if not (recognizer := self._recognizer):
            return b""
        now_s, decision = int(time.time()), self._decision
        is_served = response.status < 400
        address = recognizer.note_served(decision, self.permit, now_s) if is_served else None
        return recognizer.fields_for(self._rewriter.request, response, decision, address, now_s)

    async def _switch(self, upstream: Upstream, response: ResponseHead) -> None:
        self.status = response.status
        self._rewriter.request.keep_alive = False
        protocol = encode(response.headers.get("Upgrade", ""))
        self._connection.write(self._rewriter.to_client(response, UPGRADE % protocol))
        self._request_sender.forget()
        await splice(self._connection, upstream, self._route.stream_s)
        upstream.close(self._route.response_s)
