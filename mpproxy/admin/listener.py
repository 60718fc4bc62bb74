"""Serves the admin routes, with bounds on what a stranger can hold open."""

import asyncio
import socket
import ssl
from collections.abc import Iterable
from contextlib import suppress

import structlog
from aiohttp import web
from aiohttp.http import HttpProcessingError

_MOST_CONNECTIONS = 128
_IDLE_S = 30.0
_RETRY_S = 0.2


async def listen(
    app: web.Application, sockets: Iterable[socket.socket], tls: ssl.SSLContext | None
) -> None:
    runner = web.AppRunner(app, access_log=None, logger=_Quiet(), keepalive_timeout=_IDLE_S)
    await runner.setup()
    assert runner.server
    await asyncio.gather(*(_accept(sock, runner.server, tls) for sock in sockets))


async def _accept(listener: socket.socket, server: web.Server, tls: ssl.SSLContext | None) -> None:
    """The oldest connections make way, whether in their handshakes or past them."""
    loop, greeting = asyncio.get_running_loop(), list[asyncio.Task[None]]()
    listener.setblocking(False)
    while True:
        try:
            sock, _ = await loop.sock_accept(listener)
        except OSError:
            await asyncio.sleep(_RETRY_S)
            continue
        greeting = [task for task in greeting if not task.done()]
        if len(greeting) >= _MOST_CONNECTIONS:
            greeting.pop(0).cancel()
        greeting.append(asyncio.create_task(_greet(sock, server, tls)))
        for connection in server.connections[:-_MOST_CONNECTIONS]:
            connection.force_close()


async def _greet(sock: socket.socket, server: web.Server, tls: ssl.SSLContext | None) -> None:
    with suppress(OSError):
        await asyncio.get_running_loop().connect_accepted_socket(server, sock, ssl=tls)


class _Quiet:
    """In place of the library's log, which would have a traceback for each malformed request."""

    def isEnabledFor(self, level: int) -> bool:  # noqa: N802
        return False

    def debug(self, *_: object, **__: object) -> None:
        pass

    warning = debug

    def exception(self, *_: object, exc_info: object = None, **__: object) -> None:
        if not isinstance(exc_info, HttpProcessingError | ConnectionError):
            structlog.get_logger().error("the admin listener met a bug", exc_info=exc_info)
