"""Puts one site's requests on its lines, and keeps the lines for reuse."""

from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

from mpproxy.auth.mctls import parts
from mpproxy.auth.mctls.errors import ContextError
from mpproxy.auth.mctls.frames import FrameKind
from mpproxy.auth.mctls.parts import Field
from mpproxy.auth.mctls.session import Head, Piece
from mpproxy.client.connection import Refused, SessionConnection
from mpproxy.client.connector import Connector
from mpproxy.net.connection_set import ConnectionSet

_IDLE_S = 30.0  # Half of what an mbox allows by default.
_MOST_IDLE = 16
_SAFE = b"GET", b"HEAD", b"OPTIONS"
_OURS = parts.HOST, b"expect", b"transfer-encoding"


@dataclass(slots=True)
class PooledRequest:
    line: SessionConnection
    head: Head
    is_done: bool

    async def pieces(self) -> AsyncGenerator[Piece, None]:
        while not self.is_done:
            piece = await self.line.next_event()
            assert isinstance(piece, Piece)
            self.is_done = piece.is_last
            yield piece


class ConnectionPool:
    def __init__(self, connector: Connector, connections: ConnectionSet, silence_s: float) -> None:
        self._connector = connector
        self._connections = connections
        self._silence_s = silence_s
        self._idle: list[SessionConnection] = []

    @asynccontextmanager
    async def call(
        self, fields: list[Field], port: bytes, body: AsyncIterable[Piece] | None
    ) -> AsyncIterator[PooledRequest]:
        """`port` is the one for Host, with its colon, or empty."""
        line, head = await self._place(fields, port, body)
        call = PooledRequest(line, head, is_done=head.kind is FrameKind.WHOLE)
        try:
            yield call
        finally:
            closes = head.kind is FrameKind.SWITCH or head.get(b"connection") == b"close"
            if call.is_done and line.is_clean and not closes and len(self._idle) < _MOST_IDLE:
                line.idle_since = line.loop.time()
                line.has_begun = False
                self._idle.append(line)
            else:
                await line.hang_up()

    async def _place(
        self, fields: list[Field], port: bytes, body: AsyncIterable[Piece] | None
    ) -> tuple[SessionConnection, Head]:
        is_safe = not body and dict(fields)[parts.METHOD] in _SAFE
        kept = await self._reuse()
        while True:
            line = kept or await self._connector.dial(self._connections, self._silence_s)
            kept = None
            has_left = False
            may_repeat = line.idle_since is not None  # Its token, or the line, may have lapsed.
            try:
                head = Head(
                    FrameKind.HEAD if body else FrameKind.WHOLE, self._named(line, fields, port)
                )
                visible, sealed = line.session.send_head(head)
                line.put(visible)
                if may_repeat and not is_safe:
                    # An mbox can lie about what it has delivered, but not deliver what it lacks.
                    if await line.next_event(until_go=True):
                        raise ContextError("malformed", "an answer came before its request")
                    may_repeat = False
                line.put(sealed)
                has_left = True
                if body:
                    line.upload(body)
                response = await line.next_event()
                assert isinstance(response, Head)
                return line, response
            except BaseException as error:
                await line.hang_up()
                if line.upload_error:
                    raise line.upload_error from None
                if isinstance(error, Refused):
                    error.may_have_arrived = has_left and not is_safe
                if not (may_repeat and _has_lapsed(error)):
                    raise

    def _named(self, line: SessionConnection, fields: list[Field], port: bytes) -> list[Field]:
        own = [(parts.HOST, line.host + port)]
        if pseudonym := self._connector.pseudonym:
            own.append((parts.PSEUDONYM, pseudonym))
        replaced = {*_OURS, *dict(own)}
        return own + [field for field in fields if field[0].lower() not in replaced]

    async def _reuse(self) -> SessionConnection | None:
        while self._idle:
            line = self._idle.pop()
            is_fresh = line.loop.time() - (line.idle_since or 0) < _IDLE_S
            if is_fresh and line.is_clean and self._connector.can_keep(line):
                return line
            await line.hang_up()
        return None


def _has_lapsed(error: BaseException) -> bool:
    if isinstance(error, Refused):
        return error.reason == "redirect"
    return isinstance(error, ContextError) and error.cause == "truncated"
