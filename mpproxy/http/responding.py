"""Sends one of our own replies."""

from contextlib import suppress

from mpproxy.http.h1_body import NO_BODY, Body
from mpproxy.http.h1_parser import CHUNKED, Request
from mpproxy.http.replies import Reply
from mpproxy.net.connection import Garbled, Stream, TimedOut, TooLong
from mpproxy.proxy.upstream.header_rewriter import connection_field

CLIENT_FAULTS = {TimedOut: "client_too_slow", TooLong: "head_too_large", Garbled: "bad_request"}


def body_of(stream: Stream, request: Request) -> Body:
    return Body(stream, request.length, request.length == CHUNKED) if request.length else NO_BODY


def respond(stream: Stream, request: Request, body: Body, reply: Reply, now_s: int) -> bool:
    """True if the request's body has all been read."""
    if not body.done:
        with suppress(Garbled):
            body.take()
        request.keep_alive &= body.done
    stream.write(reply.encode(connection_field(request), now_s, request.method != "HEAD"))
    return body.done
