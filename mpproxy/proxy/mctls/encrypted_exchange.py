"""One exchange through the mbox, of which it sees the outline and the visible parts."""

from multidict import CIMultiDict, CIMultiDictProxy

from mpproxy.auth.mctls import frames, parts
from mpproxy.auth.mctls.errors import ContextError
from mpproxy.auth.mctls.frames import Kind
from mpproxy.gate.gate import Pass
from mpproxy.http.h1_body import Body
from mpproxy.http.h1_parser import CHUNKED, Request, Response
from mpproxy.http.replies import Reply, page
from mpproxy.net.connection import Broken, Garbled, Stream
from mpproxy.net.splice import splice
from mpproxy.proxy.admission.permit import Turn
from mpproxy.proxy.mctls.framed import FramedBody
from mpproxy.proxy.upstream.exchange import Leg, Route, Unanswered
from mpproxy.proxy.upstream.pool import Upstream
from mpproxy.proxy.upstream.request_sender import Upload

_NO_HEADERS = CIMultiDictProxy(CIMultiDict[str]())
_STATUS = frames.pack(parts.STATUS)


class SealedLeg(Leg):
    def __init__(
        self,
        stream: Stream,
        upstream: Upstream,
        request: Request,
        head: bytes,
        body: Body,
        leave: Pass,
        route: Route,
    ) -> None:
        super().__init__(stream, body, leave, route)
        self._upstream, self._request, self._head = upstream, request, head
        self._is_private = False
        self._response_head = b""
        self.visible_status = 0
        self.can_go_on = False

    async def run(self, turn: Turn) -> Reply | None:
        self._turn = turn
        self._upload, self._head = Upload(self._request, self._head, self._body, turn), b""
        self._upstream.charge_to(self._leave.who)
        try:
            return await self._over(self._upstream, self._keep)
        except Unanswered:  # A client can bring that about by stalling, so it is no sign of load.
            raise Broken(self._upstream) from None

    def _keep(self, upstream: Upstream) -> None:
        self.can_go_on = True

    def _take_response(self, upstream: Upstream) -> Response | None:
        while True:
            try:
                frame, upstream.buffer = frames.split(upstream.buffer)
            except ContextError as error:
                raise Garbled(upstream, str(error)) from None
            if not frame:
                return None
            self._response_head += frame.encode()
            if frame.kind is Kind.PART and frame.payload.startswith(_STATUS, 1):
                digits = frame.payload[-3:]
                self.visible_status = int(digits) if digits.isdigit() else 0
            elif frame.kind is Kind.ALERT:
                self._stream.write(self._response_head)
                raise Unanswered
            elif frame.kind in frames.HEADS:
                upstream.answer_by = 0
                return self._outline(frame.kind)
            if len(self._response_head) > 2 * frames.MOST_BYTES:
                raise Garbled(upstream)

    def _outline(self, kind: Kind) -> Response:
        status = 101 if kind is Kind.SWITCH else max(self.visible_status, 200)
        return Response(status, b"", (), _NO_HEADERS, CHUNKED * (kind is Kind.HEAD), True, False)

    def _instead_of(self, response: Response) -> Reply | None:
        if response.status != 101:
            return None
        self._request.upgrade = b"unseen"
        return None if self._turn.becomes_stream(by_choice=True) else page("sender_streams")

    def _begin(self, upstream: Upstream, response: Response) -> Body | None:
        self.status, body = response.status, FramedBody(upstream, is_there=bool(response.length))
        self._stream.write(self._response_head + body.take())
        self._response_head = b""
        return None if body.done else body

    async def _switch(self, upstream: Upstream, response: Response) -> None:
        self._begin(upstream, response)
        self._upload.forget()
        await splice(self._stream, upstream, self._route.stream_s)
        upstream.close(self._route.response_s)
