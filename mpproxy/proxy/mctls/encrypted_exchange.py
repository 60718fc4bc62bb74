"""Relays one mcTLS request and its response, of which the mbox reads only the visible parts."""

from mpproxy.auth.mctls import frames, parts
from mpproxy.auth.mctls.errors import ContextError
from mpproxy.auth.mctls.frames import FrameKind
from mpproxy.gate.gate import Allow
from mpproxy.http.body import Body
from mpproxy.http.codec import Headers
from mpproxy.http.downstream import Downstream
from mpproxy.http.messages import CHUNKED, ResponseHead
from mpproxy.http.replies import Reply, error_response
from mpproxy.net.channel import ConnectionFailed, ProtocolError
from mpproxy.proxy.admission.permit import Permit, WaitsOn
from mpproxy.proxy.mctls.framed import FramedBody
from mpproxy.proxy.upstream.exchange import Exchange, Unanswered
from mpproxy.proxy.upstream.origin_connection import OriginConnection
from mpproxy.proxy.upstream.request_sender import RequestSender
from mpproxy.proxy.upstream.routes import Route
from mpproxy.proxy.upstream.upstream import Upstream

_NO_HEADERS = Headers()
_STATUS = frames.pack(parts.STATUS)


class EncryptedExchange(Exchange):
    """An exchange of frames, on the session's own connection to the victim's end."""

    def __init__(
        self,
        downstream: Downstream,
        upstream: OriginConnection,
        head: bytes,
        decision: Allow,
        route: Route,
    ) -> None:
        super().__init__(downstream, decision, route)
        self._upstream = upstream
        self._head = head
        self._is_private = False
        self._response_head = b""
        self.visible_status = 0  # Stays zero if the context policy hides the status.
        self.is_reusable = False  # Set if the session can carry another exchange after this one.

    async def run(self, permit: Permit) -> Reply | None:
        self.permit = permit
        request, body = self._downstream.request, self._downstream.body
        self._request_sender = RequestSender(request, self._head, body, permit)
        self._head = b""
        self._upstream.charge_to(self._decision.sender)
        try:
            return await self._relay_on(self._upstream, self._mark_reusable)
        # A client can cause this by stalling, so it must not count as a failure of the origin.
        except Unanswered:
            raise ConnectionFailed(self._upstream) from None

    def _mark_reusable(self, upstream: Upstream) -> None:
        self.is_reusable = True

    def _take_response(self, upstream: Upstream) -> ResponseHead | None:
        while True:
            try:
                frame, upstream.buffer = frames.split(upstream.buffer)
            except ContextError as error:
                raise ProtocolError(upstream, str(error)) from None
            if not frame:
                return None
            self._response_head += frame.encode()
            if frame.kind is FrameKind.PART and frame.payload.startswith(_STATUS, 1):
                digits = frame.payload[-3:]
                self.visible_status = int(digits) if digits.isdigit() else 0
            elif frame.kind is FrameKind.ALERT:
                self._downstream.channel.write(self._response_head)
                raise Unanswered
            elif frame.kind in frames.HEADS:
                upstream.answer_by = 0
                return self._stand_in_head(frame.kind)
            if len(self._response_head) > 2 * frames.MOST_BYTES:
                raise ProtocolError(upstream)

    def _stand_in_head(self, kind: FrameKind) -> ResponseHead:
        """Returns a stand-in head, with what the frame's kind and the visible status tell us."""
        status = 101 if kind is FrameKind.SWITCH else max(self.visible_status, 200)
        return ResponseHead(
            status, b"", _NO_HEADERS, CHUNKED * (kind is FrameKind.HEAD), True, False
        )

    def _override(self, response: ResponseHead) -> Reply | None:
        if response.status != 101:
            return None
        return (
            None
            if self.permit.become_long_lived(WaitsOn.UPGRADE)
            else error_response("sender_streams")
        )

    def _begin(self, upstream: Upstream, response: ResponseHead) -> Body | None:
        self.status = response.status
        body = FramedBody(upstream, has_body=bool(response.length))
        arrived = self._response_head + body.take()
        self._downstream.send_head(response.status, b"", arrived, has_length=False)
        self._response_head = b""
        return None if body.done else body

    async def _switch(self, upstream: Upstream, response: ResponseHead) -> None:
        self._begin(upstream, response)
        await self._splice(upstream)
