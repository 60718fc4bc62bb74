"""A request and its response at the victim's end: verified on the way in, sealed on the way out."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from mpproxy.auth.mctls import frames, parts
from mpproxy.auth.mctls.errors import ContextError
from mpproxy.auth.mctls.frames import FrameKind
from mpproxy.auth.mctls.policy import ContextPolicy
from mpproxy.auth.mctls.session import Head, Piece, Session
from mpproxy.http.body import Body
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.codec import BadChunk, safe_trailers
from mpproxy.http.downstream import Downstream
from mpproxy.http.messages import CHUNKED, Request
from mpproxy.http.replies import Reply
from mpproxy.http.tracked_client import TrackedClient
from mpproxy.net.channel import Channel, ConnectionFailed, ProtocolError
from mpproxy.proxy.mctls.fields import fields_in, trailers_of


class SessionOnHop:
    """A client's session, on the mbox's connection. Its methods raise `ConnectionFailed`."""

    def __init__(
        self,
        hop: TrackedClient,
        session: Session,
        policies: Callable[[], list[ContextPolicy]],
        log_failure: Callable[[ContextError], None],
    ) -> None:
        self.hop = hop
        self.session = session
        self.has_failed = False
        self._policies = policies
        self._log_failure = log_failure

    def take(self) -> Head | Piece | None:
        """Consumes frames until they complete a head or a piece. None if more must arrive."""
        hop, session = self.hop, self.session
        session.policies = self._policies()
        event = None
        try:
            while not event:
                frame, hop.buffer = frames.split(hop.buffer)
                if not frame:
                    break
                event = session.receive(frame, time.time())
        except ContextError as error:
            self.fail(error)
        if owed := session.output():
            hop.write(owed)
        return event

    def take_pieces(self) -> list[Piece]:
        """Consumes all the whole frames that have arrived while a request is being answered."""
        pieces = []
        while self.hop.buffer and (event := self.take()):
            if isinstance(event, Head):
                self.fail(ContextError("malformed", "a request came before the last was answered"))
            pieces.append(event)
        return pieces

    def send_head(self, head: Head) -> None:
        try:
            self._write(b"".join(self.session.send_head(head)), 0)
        except ContextError as error:  # The origin's head is one that the protocol cannot carry.
            self._log_failure(error)
            raise ProtocolError(self.hop, error.cause) from None

    def send_body(self, data: bytes, is_last: bool, trailers: bytes = b"") -> bool:
        try:
            sealed = self.session.send_body(data, is_last=is_last, trailers=fields_in(trailers))
        except ContextError as error:
            self.fail(error)
        return self._write(sealed, len(data)) if sealed else self.hop.is_stalled

    def _write(self, sealed: bytes, body_bytes: int) -> bool:
        self.hop.written_bytes -= len(sealed) - body_bytes  # The access log counts no frames.
        return self.hop.write(sealed)

    def fail(self, error: ContextError) -> NoReturn:
        """Sends the alert, which is the last frame that the client gets."""
        if not self.has_failed:
            self.has_failed = True
            self._log_failure(error)
            self.hop.write(self.session.alert(error))
            self.hop.finish()
        self.hop.buffer = b""
        raise ConnectionFailed(self.hop)


class VerifiedBody(Body):
    """A request's body. The session has checked its pieces against any Content-Length."""

    __slots__ = ("_has_trailers", "_is_changed", "_session")

    def __init__(self, session: SessionOnHop, length: int) -> None:
        super().__init__(session.hop, is_empty=not length)
        self._session = session
        self._has_trailers = length == CHUNKED  # As in HTTP/1.1, whatever the origin speaks.
        self._is_changed = False

    def _take(self) -> bytes:
        pieces = self._session.take_pieces()
        self._is_changed |= any(piece.is_changed for piece in pieces)
        if pieces and pieces[-1].is_last:
            try:
                if self._has_trailers:
                    self.trailers = safe_trailers(trailers_of(pieces[-1], self._is_changed))
            except BadChunk:
                raise ProtocolError(self._source, "its trailers are too large") from None
            self.done = True
        return b"".join([piece.data for piece in pieces])


class SealedDownstream(Downstream):
    """It clears the request's `keep_alive` if the session cannot carry another request."""

    __slots__ = ("_left", "_session")

    def __init__(
        self, request: Request, body: Body, client: ClientInfo, session: SessionOnHop
    ) -> None:
        super().__init__(request, body, client, session.hop, session.hop)
        self._session = session
        self._left: int | None = None  # The bytes still due in the response's body, if known.

    def send_head(self, status: int, reason: bytes, lines: bytes, *, has_length: bool) -> None:
        if status < 200 and status != 101:
            return  # The protocol has no interim responses.
        request, session = self.request, self._session
        fields = [(parts.STATUS, b"%d" % status), (parts.REASON, reason)]
        fields += [f for f in fields_in(lines) if parts.fold(f[0]) != b"transfer-encoding"]
        head = Head(FrameKind.SWITCH, fields)
        request.keep_alive &= self.body.done and status != 101
        self._refuse_next_request()
        if status != 101:
            if request.method == "HEAD" or status in (204, 304):
                self._left = 0
            elif has_length:
                self._left = int(head.get(parts.LENGTH))
            head.kind = FrameKind.WHOLE if self._left == 0 else FrameKind.HEAD
            fields += [(b"Connection", b"close")] * (not request.keep_alive)
        session.send_head(head)
        if status == 101:
            self.channel = SwitchedChannel(session)

    def send_body(self, data: bytes, is_last: bool, trailers: bytes = b"") -> bool:
        if self._left == 0:
            return False
        self._refuse_next_request()
        if self._left is None:
            return self._session.send_body(data, is_last, trailers)
        self._left -= len(data)  # END must carry the last byte, even if `is_last` comes later.
        return self._session.send_body(data, not self._left)

    def send_reply(self, reply: Reply, now_s: int) -> None:
        """Discards the part of the body that has arrived. If that is all, the session goes on."""
        with suppress(ProtocolError):
            self.body.take()
        super().send_reply(reply, now_s)

    def _refuse_next_request(self) -> None:
        """Nothing else reads the session once the body is done, so this also finds an alert."""
        if self.body.done:
            self._session.take_pieces()


class SwitchedChannel(Channel):
    """The bytes of the protocol that follows a 101. They travel as one body in each direction."""

    def __init__(self, session: SessionOnHop) -> None:
        self._session = session
        self._hop = hop = session.hop
        super().__init__(hop.server.connections)
        hop.linked = None  # Either side may finish first.
        hop.is_streaming = True

    @property
    def read_deadline(self) -> float:
        return self._hop.read_deadline

    @read_deadline.setter
    def read_deadline(self, deadline: float) -> None:
        self._hop.read_deadline = deadline

    async def fill(self, deadline: float) -> bool:
        if self.at_eof:
            return False
        if pieces := self._session.take_pieces():
            self.buffer += b"".join([piece.data for piece in pieces])
            self.at_eof = pieces[-1].is_last
        elif not await self._hop.fill(deadline):
            self._session.fail(ContextError("truncated"))
        return True

    def write(self, data: bytes) -> bool:
        self.written_bytes += len(data)
        return self._session.send_body(data, False)

    async def drain(self, timeout_s: float) -> None:
        await self._hop.drain(timeout_s)

    def finish(self) -> None:
        with suppress(ConnectionFailed):
            self._session.send_body(b"", True)
        self._hop.finish()

    def reset(self) -> None:
        self._hop.reset()

    def _resume_reading(self) -> None:
        """The hop does its own pausing."""
