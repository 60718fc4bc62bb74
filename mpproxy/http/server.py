"""Accepts HTTP clients until SIGTERM, then lets their requests finish."""

import asyncio
import signal
import socket
import ssl
import sys
from collections.abc import Callable, Mapping
from functools import partial

from mpproxy.config.listeners import BACKLOG
from mpproxy.http.h1_connection import Answer, Connection
from mpproxy.http.server_context import Door

_REFRESH_S = 1.0
_ARRIVING_S = 1.0


async def serve(
    door: Door,
    answer: Answer,
    listeners: Mapping[socket.socket, ssl.SSLContext | None],
    refresh: Callable[[], None],
    ready: Callable[[], None],
    kind: type[Connection] = Connection,
) -> None:
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    loop.add_signal_handler(signal.SIGTERM, stop.set)
    _keep_fresh(refresh, loop)
    _bound_complaints(door, loop)
    servers = [
        await loop.create_server(partial(kind, door, answer, tls), sock=sock, backlog=BACKLOG)
        for sock, tls in listeners.items()
    ]
    ready()
    await stop.wait()
    for server in servers:
        server.close()
    await _drain(door, loop.time() + door.drain_s)
    door.access_log.flush()


def _keep_fresh(refresh: Callable[[], None], loop: asyncio.AbstractEventLoop) -> None:
    loop.call_later(_REFRESH_S, _keep_fresh, refresh, loop)
    refresh()


def _bound_complaints(door: Door, loop: asyncio.AbstractEventLoop) -> None:
    """Python prints some errors itself, such as a TLS server name that is not ASCII."""
    sys.unraisablehook = lambda u: door.complain("an error was ignored", cause=repr(u.exc_value))
    loop.set_exception_handler(
        lambda _, context: door.complain(
            "the event loop met an error",
            cause=context["message"],
            exc_info=context.get("exception"),
        )
    )


async def _drain(door: Door, deadline: float) -> None:
    def connections() -> list[Connection]:
        return [stream for stream in door.streams.open if isinstance(stream, Connection)]

    door.draining = True
    while (left := connections()) and door.streams.loop.time() < deadline:
        for connection in left:
            connection.wind_down(_ARRIVING_S)
        await asyncio.sleep(0.05)
    for connection in connections():
        connection.reset()
