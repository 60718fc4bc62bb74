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
        connection, head = await self._send_request(fields, port, body)
        call = PooledRequest(connection, head, is_done=head.kind is FrameKind.WHOLE)
        try:
            yield call
        finally:
            closes = head.kind is FrameKind.SWITCH or head.get(b"connection") == b"close"
            if call.is_done and connection.is_clean and not closes and len(self._idle) < _MOST_IDLE:
                connection.idle_since = connection.loop.time()
                connection.has_begun = False
                self._idle.append(connection)
            else:
                await connection.hang_up()

    async def _send_request(
        self, fields: list[Field], port: bytes, body: AsyncIterable[Piece] | None
    ) -> tuple[SessionConnection, Head]:
        is_safe = not body and dict(fields)[parts.METHOD] in _SAFE
        reused = await self._reuse()
        while True:
            connection = reused or await self._connector.dial(self._connections, self._silence_s)
            reused = None
            was_sent = False
            # A reused connection may have been closed, or its token may have expired.
            may_repeat = connection.idle_since is not None
            try:
                head = Head(
                    FrameKind.HEAD if body else FrameKind.WHOLE,
                    self._with_own_fields(connection, fields, port),
                )
                visible, sealed = connection.session.send_head(head)
                connection.put(visible)
                if may_repeat and not is_safe:
                    # An mbox can lie about what it has delivered, but not deliver what it lacks.
                    if await connection.next_event(until_go=True):
                        raise ContextError("malformed", "an answer came before its request")
                    may_repeat = False
                connection.put(sealed)
                was_sent = True
                if body:
                    connection.upload(body)
                response = await connection.next_event()
                assert isinstance(response, Head)
                return connection, response
            except BaseException as error:
                await connection.hang_up()
                if connection.upload_error:
                    raise connection.upload_error from None
                if isinstance(error, Refused):
                    error.may_have_arrived = was_sent and not is_safe
                if not (may_repeat and _is_retryable(error)):
                    raise

    def _with_own_fields(
        self, connection: SessionConnection, fields: list[Field], port: bytes
    ) -> list[Field]:
        own = [(parts.HOST, connection.host + port)]
        if pseudonym := self._connector.pseudonym:
            own.append((parts.PSEUDONYM, pseudonym))
        replaced = {*_OURS, *dict(own)}
        return own + [field for field in fields if field[0].lower() not in replaced]

    async def _reuse(self) -> SessionConnection | None:
        while self._idle:
            connection = self._idle.pop()
            is_fresh = connection.loop.time() - (connection.idle_since or 0) < _IDLE_S
            if is_fresh and connection.is_clean and self._connector.can_keep(connection):
                return connection
            await connection.hang_up()
        return None


def _is_retryable(error: BaseException) -> bool:
    if isinstance(error, Refused):
        return error.reason == "redirect"
    return isinstance(error, ContextError) and error.cause == "truncated"
