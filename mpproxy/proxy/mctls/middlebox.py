"""The mbox's part in one mcTLS session: reads its requests, and has the pipeline answer each."""

import time
from collections.abc import Iterable
from functools import partial

from mpproxy.auth.mctls import frames, parts
from mpproxy.auth.mctls.admission import AdmissionRequest
from mpproxy.auth.mctls.errors import ContextError
from mpproxy.auth.mctls.frames import Frame, FrameKind
from mpproxy.auth.mctls.parts import Field, Part
from mpproxy.http.body import NO_BODY
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.client_connection import ClientConnection
from mpproxy.http.messages import BadHead
from mpproxy.http.virtual_hosts import HostMatch
from mpproxy.net.channel import ConnectionFailed, TimedOut
from mpproxy.proxy.mctls.calls import Forwarding, Opening
from mpproxy.proxy.mctls.fields import request_of
from mpproxy.proxy.mctls.framed import FramedDownstream, read_frame
from mpproxy.proxy.mctls_credentials import MiddleboxCredentials
from mpproxy.proxy.pipeline import Pipeline
from mpproxy.proxy.sealed_call import SealedCall
from mpproxy.proxy.upstream.origin_connection import OriginConnection

_MOST_ADMISSION_REQUESTS = 24  # Enough for 20 redirects, and some trades for a pseudonym.
_LINGER_S = 2.0  # The time limit for closing each of the two connections.
# The visible fields that the gate and the access log read.
_USED_FIELDS = parts.HOST, parts.PSEUDONYM, b"user-agent"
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
        self._loop = connection.loop
        self._upstream: OriginConnection | None = None
        self._admitted_s = 0  # The Unix time of admission, until the first request is judged.

    async def run(self, deadline: float) -> None:
        """Serves the session to its end. The client must be admitted by `deadline`."""
        connection = self._connection
        try:
            connection.write(self._credentials.policy_frame)
            if upstream := await self._admit(deadline):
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

    async def _admit(self, deadline: float) -> OriginConnection | None:
        """Answers admission requests until one has opened a session with the victim's end.

        The victim is not contacted until the client has passed the gate.
        """
        for _ in range(_MOST_ADMISSION_REQUESTS):
            frame = await self._read(deadline, FrameKind.KNOCK, most_bytes=frames.MOST_EARLY_BYTES)
            admission = AdmissionRequest.read(frame.payload)
            fields = {
                parts.HOST: admission.host,
                parts.PSEUDONYM: admission.pseudonym,
                b"authorization": admission.credential and b"Bearer " + admission.credential,
            }
            downstream = self._downstream(admission.path, (f for f in fields.items() if f[1]))
            opening = Opening(self._vhost, downstream, admission, self._credentials.to_victim)
            try:
                await self._answer(downstream, opening)
            finally:
                self._upstream = opening.upstream
            if not downstream.reply and opening.upstream:
                self._admitted_s = opening.now_s
                await self._finish_handshake(opening.upstream, opening.route.connect_s)
                return opening.upstream
            if not downstream.reply or downstream.reply.status >= 400:
                break
        return None

    async def _finish_handshake(self, upstream: OriginConnection, send_s: float) -> None:
        """Relays the client's last two frames of the handshake."""
        deadline = self._loop.time() + self._server.header_s
        for kind in (FrameKind.HANDSHAKE, FrameKind.CONFIRM):
            frame = await self._read(deadline, kind, most_bytes=frames.MOST_EARLY_BYTES)
            await upstream.send(frame.encode(), send_s)

    async def _exchange(self, upstream: OriginConnection) -> bool:
        """Reads a request, and has it answered. Returns True if another may follow."""
        connection = self._connection
        idle_until = self._loop.time() + self._server.idle_s
        while not connection.buffer:
            if not await connection.fill(idle_until):
                return False
        deadline = (began := self._loop.time()) + self._server.header_s
        head, seen = await self._read_visible(deadline)
        if upstream.at_eof:
            # It may hold an alert that says why the victim closed.
            connection.write(upstream.buffer)
            return False
        downstream = self._downstream(b"/", (field for field in seen if field[0] in _USED_FIELDS))
        downstream.began = began
        # The client cannot safely repeat a session's first request. So the token that opened the
        # session is good for that request, even if it has expired since.
        now_s = self._admitted_s or int(time.time())
        self._admitted_s = 0
        go = partial(self._ask_for_sealed_head, deadline, len(head))
        forwarding = Forwarding(self._vhost, now_s, downstream, upstream, (head, seen), go)
        del head, seen
        await self._answer(downstream, forwarding)
        connection.is_idle = False  # Until the client has taken the response.
        return forwarding.is_reusable

    async def _ask_for_sealed_head(self, deadline: float, held_bytes: int) -> Frame:
        self._connection.write(_GO)
        self._connection.is_idle = True  # A head that is still arriving earns no protection.
        sealed = await self._read(deadline, FrameKind.HEAD, FrameKind.WHOLE, held_bytes=held_bytes)
        self._connection.is_idle = False
        return sealed

    def _downstream(self, path: bytes, fields: Iterable[Field]) -> FramedDownstream:
        """Makes a GET with this path and these fields, for the gate to judge."""
        try:
            request = request_of(b"GET", path, fields, 0)
        except BadHead:
            raise ContextError("malformed", "its path or fields are not valid HTTP") from None
        return FramedDownstream(request, NO_BODY, self._client, self._connection, self._connection)

    async def _answer(self, downstream: FramedDownstream, call: SealedCall) -> None:
        self._connection.is_idle = False
        if work := self._pipeline.answer(downstream, call):
            await work
        self._connection.is_idle = True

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
