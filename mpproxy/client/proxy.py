"""Forwards one HTTP request from a local program through multi-context TLS."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import aclosing

import structlog

from mpproxy.auth.mctls import parts
from mpproxy.auth.mctls.errors import ContextError
from mpproxy.auth.mctls.frames import FrameKind
from mpproxy.auth.mctls.parts import Field
from mpproxy.auth.mctls.session import Piece
from mpproxy.client.connection import Refused
from mpproxy.client.connection_pool import ConnectionPool, PooledRequest
from mpproxy.http.body import Body
from mpproxy.http.downstream import Downstream
from mpproxy.http.h1.body import H1Body
from mpproxy.http.messages import UNTIL_CLOSE, Request
from mpproxy.http.replies import ERROR_PAGES, Reply, error_response
from mpproxy.net.channel import Channel, ConnectionFailed
from mpproxy.proxy.mctls.fields import fields_in, headers_of, trailers_of
from mpproxy.proxy.upstream.header_rewriter import hop_by_hop

SILENCE_S = 3600.0  # Long, because the mbox enforces the site's own timeouts.

_log = structlog.get_logger()


def notice(status: int, text: str) -> Reply:
    """Returns a plain-text response from the local proxy itself."""
    fields = b"Content-Type: text/plain; charset=utf-8\r\nX-Content-Type-Options: nosniff\r\n"
    return Reply(status, "", fields, f"mpproxy client: {text}\n".encode())


async def forward(pool: ConnectionPool, port: bytes, downstream: Downstream) -> None:
    """Forwards a request and relays its response."""
    request, connection = downstream.request, downstream.channel
    has_begun = False
    if request.length and "Expect" in request.headers:
        downstream.send_continue()
    pieces = _pieces(connection, downstream.body) if request.length else None
    try:
        async with pool.call(_fields(request), port, pieces) as call:
            has_begun = True
            connection.link_to(call.line)
            try:
                await _deliver(call, downstream)
            finally:
                connection.linked = None
    except ContextError as error:
        if not connection.at_eof:
            _log.warning("an exchange has failed", site=request.authority, cause=str(error))
        if has_begun:
            raise ConnectionFailed(connection) from None
        downstream.send_reply(error_reply(error), int(time.time()))


def error_reply(error: ContextError) -> Reply:
    """Returns the response that tells the local program about an error.

    An mbox may only choose among our own error pages. It must not be able to write a page in the
    site's name, or make the program repeat a delivered request, as a browser does after a 408.
    """
    if not isinstance(error, Refused):
        return notice(502, str(error))
    if error.may_have_arrived:
        return notice(502, f"{error}; the site may have got the request all the same")
    return (
        error_response(error.reason)
        if ERROR_PAGES.get(error.reason, (0,))[0] >= 400
        else notice(502, str(error))
    )


def _fields(request: Request) -> list[Field]:
    dropped = hop_by_hop(request.headers)
    fields = [(parts.METHOD, request.method.encode()), (parts.PATH, request.target)]
    fields += [field for field in request.fields if parts.fold(field[0]) not in dropped]
    if request.upgrade:
        fields += (b"Connection", b"Upgrade"), (b"Upgrade", request.upgrade)
    return fields


def _lines(fields: list[Field]) -> bytes:
    return b"".join(b"%b: %b\r\n" % field for field in fields)


async def _pieces(
    connection: Channel, body: Body, *, ends_with_stream: bool = False
) -> AsyncIterator[Piece]:
    while not body.done:
        if (data := body.take()) or body.done:
            yield Piece(data, body.done, fields_in(body.trailers))
            await asyncio.sleep(0)
        elif not await connection.fill(connection.loop.time() + SILENCE_S):
            if not ends_with_stream:
                raise ConnectionFailed(connection)
            yield Piece(b"", is_last=True)
            return


async def _deliver(call: PooledRequest, downstream: Downstream) -> None:
    """Writes the response to the local program. After a 101, it relays in both directions."""
    head, connection = call.head, downstream.channel
    is_switch = head.kind is FrameKind.SWITCH
    fields = [f for f in headers_of(head) if is_switch or f[0].lower() != b"connection"]
    downstream.send_head(
        int(head.get(parts.STATUS)),
        head.get(parts.REASON),
        _lines(fields),
        has_length=head.kind is not FrameKind.HEAD or bool(head.get(parts.LENGTH)),
    )
    if is_switch:
        connection.linked = None  # Either side may finish first.
        call.line.upload(
            _pieces(connection, H1Body(connection, UNTIL_CLOSE), ends_with_stream=True)
        )
    is_changed = False
    async with aclosing(call.pieces()) as pieces:
        async for piece in pieces:
            is_changed |= piece.is_changed
            trailers = _lines(trailers_of(piece, is_changed))
            if downstream.send_body(piece.data, piece.is_last, trailers):
                await connection.drain(SILENCE_S)
    if is_switch:
        connection.finish()
        await call.line.sent()
