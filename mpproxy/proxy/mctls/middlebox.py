"""The mbox's part in one mcTLS session: verifies the sender, then polices each exchange."""

import re
import time
from collections.abc import Iterable

from mpproxy.auth.mctls import frames, parts
from mpproxy.auth.mctls.admission import STEPS, AdmissionRequest, AdmissionResponse
from mpproxy.auth.mctls.errors import ContextError
from mpproxy.auth.mctls.frames import Frame, FrameKind
from mpproxy.auth.mctls.parts import Field, Part
from mpproxy.gate.gate import Allow
from mpproxy.http.body import NO_BODY, Body
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.client_connection import ClientConnection
from mpproxy.http.codec import parse_request
from mpproxy.http.messages import CHUNKED, BadHead, Request
from mpproxy.http.replies import Reply, error_response
from mpproxy.http.virtual_hosts import HostMatch
from mpproxy.net.channel import ConnectionFailed, TimedOut
from mpproxy.proxy.admission.permit import Permit, UpstreamCall, with_permit
from mpproxy.proxy.mctls.encrypted_exchange import EncryptedExchange
from mpproxy.proxy.mctls.framed import FramedBody, FramedDownstream, read_frame
from mpproxy.proxy.mctls.upstream import connect_to_victim
from mpproxy.proxy.mctls_credentials import MiddleboxCredentials
from mpproxy.proxy.pipeline import Pipeline
from mpproxy.proxy.upstream.origin_connection import OriginConnection
from mpproxy.system.throttle import log_throttled

_MOST_ADMISSION_REQUESTS = 24  # Enough for 20 redirects, and some trades for a pseudonym.
_LINGER_S = 2.0  # The time limit for closing each of the two connections.
# The visible fields that the gate and the access log read.
_USED_FIELDS = parts.HOST, parts.PSEUDONYM, b"user-agent"
_LOCATION = re.compile(rb"^Location: (.*)\r$", re.MULTILINE)
_GO = Frame(FrameKind.GO).encode()


class MiddleboxSession:
    """Relays one client's session to the victim's end, once the client has passed the gate."""

    def __init__(
        self,
        pipeline: Pipeline,
        vhost: HostMatch,
        connection: ClientConnection,
        client: ClientInfo,
        credentials: MiddleboxCredentials,
    ) -> None:
        self._pipeline = pipeline
        self._server = pipeline.server
        self._vhost = vhost
        self._connection = connection
        self._client = client
        self._credentials = credentials
        self._site = pipeline.sites.mctls[vhost.number]
        self._loop = connection.loop
        self._upstream: OriginConnection | None = None
        self._admitted_s = 0  # The Unix time of admission, until the first request is judged.

    async def run(self, deadline: float) -> None:
        """Serves the session to its end. The client must be admitted by `deadline`."""
        connection = self._connection
        try:
            connection.write(self._credentials.policy_frame)
            if await self._admit(deadline) and (upstream := self._upstream):
                await self._finish_handshake(upstream)
                while await self._exchange(upstream) and not self._server.draining:
                    await connection.drain(self._server.body_s)
                    connection.is_idle = True
                    connection.is_new = connection.is_streaming = False
                    connection.since = self._loop.time()
        except ContextError as error:
            self._server.outcomes.record(self._client, 400, "bad_request")
            connection.write(Frame(FrameKind.ALERT, error.cause.encode()).encode())
        except ConnectionFailed as failure:
            if failure.channel is connection and not isinstance(failure, TimedOut):
                raise
        finally:
            if self._upstream and not self._upstream.transport.is_closing():
                self._upstream.close(_LINGER_S)
        await connection.linger(self._loop.time() + _LINGER_S)

    async def _admit(self, deadline: float) -> bool:
        """Answers admission requests. Returns True once one has opened a session with the victim.

        The victim is not contacted until the client has passed the gate.
        """
        for _ in range(_MOST_ADMISSION_REQUESTS):
            frame = await self._read(deadline, FrameKind.KNOCK, most_bytes=frames.MOST_EARLY_BYTES)
            admission = AdmissionRequest.read(frame.payload)
            began = self._loop.time()
            bearer = admission.credential and b"Bearer " + admission.credential
            fields = {
                parts.HOST: admission.host,
                parts.PSEUDONYM: admission.pseudonym,
                b"authorization": bearer,
            }
            request = _request(admission.path, (field for field in fields.items() if field[1]))
            self._admitted_s = int(time.time())
            verdict = await self._judge(request, self._admitted_s)
            if isinstance(verdict, Allow) and admission.hello:
                self._connection.is_idle = False
                request.target = STEPS + b"open"
                opening = _Opening(self, admission, verdict)
                downstream = self._downstream(request, NO_BODY)
                reply = await self._with_permit(opening, downstream, verdict)
                return not self._answer(reply, request, began, 0, "opened")
            if admission.credential and (
                isinstance(verdict, Allow) or verdict.reason == "redirect"
            ):
                verdict = error_response("bad_credential")  # The site trades no credentials.
            reply = error_response("bad_request") if isinstance(verdict, Allow) else verdict
            self._answer(reply, request, began)
            if reply.status >= 400:
                break
        return False

    async def open(self, admission: AdmissionRequest, decision: Allow) -> Reply | None:
        """Sends the inner ClientHello to the victim's end, and relays its answer to the client.

        Returns an error reply if that fails.
        """
        route = self._site.route
        tls = (self._credentials.to_victim, self._vhost.site.host)
        if not (upstream := await connect_to_victim(route, decision.sender, self._client, tls)):
            return error_response("origin_down")
        opening = frames.pack(admission.session_id, admission.hello)
        self._upstream = upstream
        try:
            await upstream.send(Frame(FrameKind.OPEN, opening).encode(), route.connect_s)
            frame = await read_frame(upstream, self._loop.time() + route.connect_s)
        except (ConnectionFailed, ContextError) as failure:
            remedy = "see its log: it may not honour a policy with this mbox's key"
            site = self._vhost.site.host
            cause = str(failure)
            log_throttled("the victim's end refuses us", site=site, cause=cause, remedy=remedy)
            return error_response("origin_down")
        self._connection.write(frame.encode())
        return None

    async def _finish_handshake(self, upstream: OriginConnection) -> None:
        """Relays the client's last two frames of the handshake."""
        deadline = self._loop.time() + self._server.header_s
        self._connection.is_idle = True
        for kind in (FrameKind.HANDSHAKE, FrameKind.CONFIRM):
            frame = await self._read(deadline, kind, most_bytes=frames.MOST_EARLY_BYTES)
            await upstream.send(frame.encode(), self._site.route.connect_s)

    async def _exchange(self, upstream: OriginConnection) -> bool:
        """Polices and relays one request and its response. Returns True if another may follow."""
        connection = self._connection
        server = self._server
        idle_until = self._loop.time() + server.idle_s
        while not connection.buffer:
            if not await connection.fill(idle_until):
                return False
        deadline = (began := self._loop.time()) + server.header_s
        head, seen = await self._read_visible(deadline)
        if upstream.at_eof:
            # It may hold an alert that says why the victim closed.
            connection.write(upstream.buffer)
            return False
        request = _request(b"/", (field for field in seen if field[0] in _USED_FIELDS))
        # The client cannot safely repeat a session's first request. So the token that opened the
        # session is good for that request, even if it has expired since.
        now_s = self._admitted_s or int(time.time())
        self._admitted_s = 0
        if isinstance(decision := await self._judge(request, now_s), Reply):
            return not self._answer(decision, request, began)
        connection.write(_GO)
        sealed = await self._read(deadline, FrameKind.HEAD, FrameKind.WHOLE, held_bytes=len(head))
        connection.is_idle = False
        visible = dict(seen)
        request.method = visible.get(parts.METHOD, b"-").decode()
        request.target = visible.get(parts.PATH, b"-")
        request.length = CHUNKED if sealed.kind is FrameKind.HEAD else 0
        request.head_bytes = len(head := head + sealed.encode())
        body = FramedBody(connection, has_body=bool(request.length))
        downstream = self._downstream(request, body)
        exchange = EncryptedExchange(downstream, upstream, head, decision, self._site.route)
        del head, seen, sealed, visible
        try:
            reply = await self._with_permit(exchange, downstream, decision)
        except ConnectionFailed:
            server.outcomes.record(self._client, 0, "cut_short", request, self._vhost, began)
            raise
        if not reply and exchange.visible_status < 400:
            self._site.recognizer.note_served(decision, exchange.permit, int(time.time()))
        return (
            not self._answer(reply, request, began, exchange.visible_status)
            and exchange.is_reusable
        )

    async def _read_visible(self, deadline: float) -> tuple[bytes, list[Field]]:
        """Reads a request's visible parts. Returns their frames to forward, and their fields."""
        policy = self._credentials.policy
        head = b""
        seen = []
        policy.check_date(time.time())
        for name in parts.in_heads(policy.request):
            room_bytes = max(self._server.header_bytes - len(head), 0)
            frame = await self._read(
                deadline, FrameKind.PART, most_bytes=room_bytes, held_bytes=len(head)
            )
            part = Part.read(frame.payload, name, policy.request)
            if name == parts.FORWARDED_FOR and part.context is parts.Context.WRITE:
                part = part._replace(values=[self._client.forwarded_for])
            seen += [(name, value) for value in part.values]
            head += frame._replace(payload=part.encode()).encode()
        parts.check(seen, (name for name in (parts.METHOD, parts.PATH) if name in policy.request))
        return head, seen

    async def _read(
        self,
        deadline: float,
        *kinds: FrameKind,
        most_bytes: int = frames.MOST_BYTES,
        held_bytes: int = 0,
    ) -> Frame:
        """Reads a frame of one of these kinds from the client. An alert ends the session."""
        frame = await read_frame(self._connection, deadline, most_bytes, held_bytes)
        if frame.kind is FrameKind.ALERT and self._upstream:
            self._upstream.write(frame.encode())
            raise ConnectionFailed(self._upstream)
        if frame.kind not in kinds:
            raise ContextError("malformed", f"a {frame.kind.name} frame is out of place")
        return frame

    async def _judge(self, request: Request, now_s: int) -> Allow | Reply:
        vhost = self._pipeline.sites.hosts.match(request.authority)
        if not vhost or vhost.number != self._vhost.number or not vhost.site.victim_ends:
            return error_response("unknown_host")
        site = self._site = self._pipeline.sites.mctls[vhost.number]  # It may have been reloaded.
        verdict = self._pipeline.judge(site, site.route, request, vhost, self._client, now_s)
        if isinstance(verdict, Allow):
            if site.gate.proves_address(verdict):
                self._connection.mark_proved()
            if site.enrols or vhost.site.tunnel:
                await self._pipeline.enrol(site, verdict)
        return verdict

    def _downstream(self, request: Request, body: Body) -> FramedDownstream:
        return FramedDownstream(request, body, self._client, self._connection, self._connection)

    async def _with_permit(
        self, call: UpstreamCall, downstream: FramedDownstream, decision: Allow
    ) -> Reply | None:
        return await with_permit(self._site.route, self._site.room, call, downstream, decision)

    def _answer(
        self,
        reply: Reply | None,
        request: Request,
        began: float,
        status: int = 0,
        outcome: str = "relayed",
    ) -> Reply | None:
        """Sends the reply if any, records the outcome either way, and returns the reply."""
        self._pipeline.note_trouble(self._vhost, reply, status)
        if reply:
            status, outcome = reply.status, reply.reason
            location = match[1] if (match := _LOCATION.search(reply.fields)) else b""
            body = reply.body if status == 200 else b""
            self._connection.write(AdmissionResponse(status, outcome, location, body).encode())
        cause = reply.cause if reply else ""
        self._server.outcomes.record(
            self._client, status, outcome, request, self._vhost, began, cause
        )
        return reply


class _Opening:
    """Opens a session under a permit. Two TLS handshakes can cost more than a request does."""

    status = 0  # The time of a handshake says nothing about the origin's load.

    def __init__(
        self, session: MiddleboxSession, admission: AdmissionRequest, decision: Allow
    ) -> None:
        self._session = session
        self._admission = admission
        self._decision = decision

    async def run(self, permit: Permit) -> Reply | None:
        return await self._session.open(self._admission, self._decision)


def _request(path: bytes, fields: Iterable[Field]) -> Request:
    """Builds a GET with this path and these fields, for the gate to judge."""
    parts.check([(parts.PATH, path), *(fields := list(fields))], [parts.PATH])
    try:
        lines = b"".join(b"%b: %b\r\n" % field for field in fields)
        return parse_request(b"GET %b HTTP/1.1\r\n%b\r\n" % (path, lines))
    except BadHead:
        raise ContextError("malformed", "its Host is missing or repeated") from None
