"""The mbox's part in one session: proves the sender, then polices each exchange."""

import re
import time
from collections.abc import Iterable

from mpproxy.auth.mctls import frames, parts
from mpproxy.auth.mctls.admission import STEPS, Answer, Knock
from mpproxy.auth.mctls.errors import ContextError
from mpproxy.auth.mctls.frames import Frame, Kind
from mpproxy.auth.mctls.parts import Field, Part
from mpproxy.gate.gate import Pass
from mpproxy.http.client_address import Client
from mpproxy.http.h1_body import NO_BODY
from mpproxy.http.h1_connection import Connection
from mpproxy.http.h1_parser import CHUNKED, BadHead, Request, parse_request
from mpproxy.http.replies import Reply, page
from mpproxy.http.virtual_hosts import Visit
from mpproxy.net.connection import Broken, TimedOut
from mpproxy.proxy.admission.permit import Turn
from mpproxy.proxy.mctls.credentials import MiddleCredentials
from mpproxy.proxy.mctls.encrypted_exchange import SealedLeg
from mpproxy.proxy.mctls.framed import FramedBody, read_frame
from mpproxy.proxy.mctls.upstream import reach
from mpproxy.proxy.pipeline import in_turn
from mpproxy.proxy.sites import Front
from mpproxy.proxy.upstream.pool import Upstream

_MOST_KNOCKS = 24  # A browser's 20 redirects, and some trades.
_PARTING_S = 2.0
_OF_USE = parts.HOST, parts.PSEUDONYM, b"user-agent"
_LOCATION = re.compile(rb"^Location: (.*)\r$", re.MULTILINE)
_GO = Frame(Kind.GO).encode()


class Middle:
    def __init__(
        self, front: Front, visit: Visit, stream: Connection, client: Client, own: MiddleCredentials
    ) -> None:
        self._front, self._visit, self._stream, self._client = front, visit, stream, client
        self._site, self._own, self._loop = front.middles[visit.number], own, stream.loop
        self._upstream: Upstream | None = None

    async def run(self, deadline: float) -> None:
        stream = self._stream
        try:
            stream.write(self._own.shown)
            if await self._admit(deadline) and (upstream := self._upstream):
                await self._finish_handshake(upstream)
                while await self._exchange(upstream) and not self._front.draining:
                    await stream.drain(self._front.body_s)
                    stream.is_idle = True
        except ContextError as error:
            self._front.access_log.record(self._client, 400, "bad_request")
            stream.write(Frame(Kind.ALERT, error.cause.encode()).encode())
        except Broken as failure:
            if failure.stream is stream and not isinstance(failure, TimedOut):
                raise
        finally:
            if self._upstream and not self._upstream.transport.is_closing():
                self._upstream.close(_PARTING_S)
        await stream.linger(self._loop.time() + _PARTING_S)

    async def _admit(self, deadline: float) -> bool:
        """Until it is true, the victim has heard nothing."""
        for _ in range(_MOST_KNOCKS):
            frame = await self._read(deadline, Kind.KNOCK, most_bytes=frames.MOST_EARLY_BYTES)
            knock, began = Knock.read(frame.payload), self._loop.time()
            bearer = knock.credential and b"Bearer " + knock.credential
            fields = {
                parts.HOST: knock.host,
                parts.PSEUDONYM: knock.pseudonym,
                b"authorization": bearer,
            }
            request = _request(knock.path, (field for field in fields.items() if field[1]))
            verdict = await self._judge(request)
            if isinstance(verdict, Pass) and knock.hello:
                self._stream.is_idle, request.target = False, STEPS + b"open"
                opening = _Opening(self, knock, verdict)
                reply = await in_turn(self._site, opening, self._stream, request, NO_BODY, verdict)
                return not self._answer(reply, request, began, 0, "opened")
            if knock.credential and (isinstance(verdict, Pass) or verdict.reason == "redirect"):
                verdict = page("bad_credential")  # The site trades none.
            reply = page("bad_request") if isinstance(verdict, Pass) else verdict
            self._answer(reply, request, began)
            if reply.status >= 400:
                break
        return False

    async def open(self, knock: Knock, leave: Pass) -> Reply | None:
        route, tls = self._site.route, (self._own.to_victim, self._visit.site.host)
        if not (upstream := await reach(route, leave.who, self._client, tls)):
            return page("origin_down")
        self._upstream, opening = upstream, frames.pack(knock.session_id, knock.hello)
        try:
            await upstream.send(Frame(Kind.OPEN, opening).encode(), route.connect_s)
            frame = await read_frame(upstream, self._loop.time() + route.connect_s)
        except (Broken, ContextError) as failure:
            remedy = "see its log: it may not honour a policy with this mbox's key"
            site, cause = self._visit.site.host, str(failure)
            self._front.complain(
                "the victim's end refuses us", site=site, cause=cause, remedy=remedy
            )
            return page("origin_down")
        self._stream.write(frame.encode())
        return None

    async def _finish_handshake(self, upstream: Upstream) -> None:
        deadline, self._stream.is_idle = self._loop.time() + self._front.header_s, True
        for kind in (Kind.HANDSHAKE, Kind.CONFIRM):
            frame = await self._read(deadline, kind, most_bytes=frames.MOST_EARLY_BYTES)
            await upstream.send(frame.encode(), self._site.route.connect_s)

    async def _exchange(self, upstream: Upstream) -> bool:
        """Whether another may follow."""
        stream, front = self._stream, self._front
        idle_until = self._loop.time() + front.idle_s
        while not stream.buffer:
            if not await stream.fill(idle_until):
                return False
        deadline = (began := self._loop.time()) + front.header_s
        head, seen = await self._read_visible(deadline)
        if upstream.at_eof:
            stream.write(upstream.buffer)  # It may say why.
            return False
        request = _request(b"/", (field for field in seen if field[0] in _OF_USE))
        if isinstance(leave := await self._judge(request), Reply):
            return not self._answer(leave, request, began)
        stream.write(_GO)
        sealed = await self._read(deadline, Kind.HEAD, Kind.WHOLE, held_bytes=len(head))
        stream.is_idle, line = False, dict(seen)
        request.method = line.get(parts.METHOD, b"-").decode()
        request.target = line.get(parts.PATH, b"-")
        request.length = CHUNKED if sealed.kind is Kind.HEAD else 0
        request.head_bytes = len(head := head + sealed.encode())
        body = FramedBody(stream, is_there=bool(request.length))
        leg = SealedLeg(stream, upstream, request, head, body, leave, self._site.route)
        del head, seen, sealed, line
        try:
            reply = await in_turn(self._site, leg, stream, request, body, leave)
        except Broken:
            front.access_log.record(self._client, 0, "cut_short", request, self._visit, began)
            raise
        if leave.waived:
            front.access_log.would(self._client, self._visit, leave.waived)
        return not self._answer(reply, request, began, leg.visible_status) and leg.can_go_on

    async def _read_visible(self, deadline: float) -> tuple[bytes, list[Field]]:
        """A request's visible frames as they go on, and the fields in them."""
        policy, head, seen = self._own.policy, b"", []
        policy.check_date(time.time())
        for name in parts.in_heads(policy.request):
            room_bytes = max(self._front.header_bytes - len(head), 0)
            frame = await self._read(
                deadline, Kind.PART, most_bytes=room_bytes, held_bytes=len(head)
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
        *kinds: Kind,
        most_bytes: int = frames.MOST_BYTES,
        held_bytes: int = 0,
    ) -> Frame:
        frame = await read_frame(self._stream, deadline, most_bytes, held_bytes)
        if frame.kind is Kind.ALERT and self._upstream:
            self._upstream.write(frame.encode())
            raise Broken(self._upstream)
        if frame.kind not in kinds:
            raise ContextError("malformed", f"a {frame.kind.name} frame is out of place")
        return frame

    async def _judge(self, request: Request) -> Pass | Reply:
        visit = self._front.names.visit(request.authority)
        if not visit or visit.number != self._visit.number or not visit.site.victim_ends:
            return page("unknown_host")
        site = self._site = self._front.middles[visit.number]  # It may have been reloaded.
        verdict = site.gate.judge(request, visit, self._client, int(time.time()))
        who = site.gate.address_of(verdict, self._client) if isinstance(verdict, Pass) else None
        if who and site.enrols:
            await self._front.finder.find(visit.number, who)
        return verdict

    def _answer(
        self,
        reply: Reply | None,
        request: Request,
        began: float,
        status: int = 0,
        outcome: str = "relayed",
    ) -> Reply | None:
        """Sends it if there is one, and logs the exchange either way."""
        self._front.note_trouble(self._visit, reply, status)
        if reply:
            status, outcome = reply.status, reply.reason
            location = match[1] if (match := _LOCATION.search(reply.fields)) else b""
            body = reply.body if status == 200 else b""
            self._stream.write(Answer(status, outcome, location, body).encode())
        self._front.access_log.record(self._client, status, outcome, request, self._visit, began)
        return reply


class _Opening:
    """Two handshakes cost the victim more than many a page, so they take a turn too."""

    status = 0  # They say nothing of the origin's load.

    def __init__(self, middle: Middle, knock: Knock, leave: Pass) -> None:
        self._middle, self._knock, self._leave = middle, knock, leave

    async def run(self, turn: Turn) -> Reply | None:
        return await self._middle.open(self._knock, self._leave)


def _request(path: bytes, fields: Iterable[Field]) -> Request:
    """What the gate would see of an ordinary request."""
    parts.check([(parts.PATH, path), *(fields := list(fields))], [parts.PATH])
    try:
        lines = b"".join(b"%b: %b\r\n" % field for field in fields)
        return parse_request(b"GET %b HTTP/1.1\r\n%b\r\n" % (path, lines))
    except BadHead:
        raise ContextError("malformed", "its Host is missing or repeated") from None
