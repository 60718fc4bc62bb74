"""Sends one of our own replies."""

from contextlib import suppress

from mpproxy.http.fields import connection_field
from mpproxy.http.h1_body import NO_BODY, Body
from mpproxy.http.h1_parser import CHUNKED, Request
from mpproxy.http.replies import Reply
from mpproxy.net.connection import BufferedConnection, ProtocolError, TimedOut, TooLong

#: The outcome for each kind of failure of a client's connection.
CLIENT_FAULTS = {
    TimedOut: "client_too_slow",
    TooLong: "head_too_large",
    ProtocolError: "bad_request",
}


def body_of(connection: BufferedConnection, request: Request) -> Body:
    """Returns a reader for the request's body. A chunked body is given out chunked."""
    return (
        Body(connection, request.length, request.length == CHUNKED) if request.length else NO_BODY
    )


def respond(
    connection: BufferedConnection, request: Request, body: Body, reply: Reply, now_s: int
) -> bool:
    """Writes the reply. Returns True if the request's body has all been read.

    The part of the body that has arrived is discarded. If more is to come, keep-alive is turned
    off.
    """
    if not body.done:
        with suppress(ProtocolError):
            body.take()
        request.keep_alive &= body.done
    connection.write(reply.encode(connection_field(request), now_s, request.method != "HEAD"))
    return body.done
