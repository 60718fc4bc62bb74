"""Serves the admin routes, with a limit on the connections that clients can hold open."""

import asyncio
import socket
import ssl
from collections.abc import Iterable
from contextlib import suppress

import structlog
from aiohttp import web
from aiohttp.http import HttpProcessingError

from mpproxy.admin.host_filler import HostFiller

_MOST_CONNECTIONS = 128
_IDLE_S = 30.0  # How long a connection is kept between requests.
_RETRY_S = 0.2  # The pause after a failed accept, as when descriptors run out.


async def listen(
    app: web.Application, sockets: Iterable[socket.socket], tls: ssl.SSLContext | None
) -> None:
    """Serves `app` on the listening sockets, until cancelled."""
    runner = web.AppRunner(app, access_log=None, logger=_QuietLogger(), keepalive_timeout=_IDLE_S)
    await runner.setup()
    assert runner.server
    await asyncio.gather(*(_accept(sock, runner.server, tls) for sock in sockets))


async def _accept(listener: socket.socket, server: web.Server, tls: ssl.SSLContext | None) -> None:
    """Accepts connections, and closes the oldest to stay within `_MOST_CONNECTIONS`.

    The limit applies separately to connections in their TLS handshake, and to established ones.
    """
    loop = asyncio.get_running_loop()
    handshakes = list[asyncio.Task[None]]()
    listener.setblocking(False)
    while True:
        try:
            sock, _ = await loop.sock_accept(listener)
        except OSError:
            await asyncio.sleep(_RETRY_S)
            continue
        handshakes = [task for task in handshakes if not task.done()]
        if len(handshakes) >= _MOST_CONNECTIONS:
            handshakes.pop(0).cancel()
        handshakes.append(asyncio.create_task(_handshake(sock, server, tls)))
        for connection in server.connections[:-_MOST_CONNECTIONS]:
            connection.force_close()


async def _handshake(sock: socket.socket, server: web.Server, tls: ssl.SSLContext | None) -> None:
    with suppress(OSError):
        loop = asyncio.get_running_loop()
        await loop.connect_accepted_socket(lambda: HostFiller(server()), sock, ssl=tls)


class _QuietLogger:
    """Replaces aiohttp's logger, which would log a traceback for each malformed request."""

    def isEnabledFor(self, level: int) -> bool:  # noqa: N802
        return False

    def debug(self, *_: object, **__: object) -> None:
        pass

    warning = debug

    def exception(self, *_: object, exc_info: object = None, **__: object) -> None:
        if not isinstance(exc_info, HttpProcessingError | ConnectionError):
            structlog.get_logger().error("the admin listener met a bug", exc_info=exc_info)
