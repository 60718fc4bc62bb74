"""Serves the admin routes, with bounds on what a stranger can hold open."""

import asyncio
import socket
import ssl
from collections.abc import Iterable

import structlog
from aiohttp import web
from aiohttp.http import HttpProcessingError

_MOST_CONNECTIONS = 128
_IDLE_S = 30.0
_SWEEP_S = 0.2


async def listen(
    app: web.Application, sockets: Iterable[socket.socket], tls: ssl.SSLContext | None
) -> None:
    runner = web.AppRunner(app, access_log=None, logger=_Quiet(), keepalive_timeout=_IDLE_S)
    await runner.setup()
    for sock in sockets:
        await web.SockSite(runner, sock, ssl_context=tls).start()
    assert runner.server
    while True:
        await asyncio.sleep(_SWEEP_S)
        for connection in runner.server.connections[:-_MOST_CONNECTIONS]:  # The oldest.
            connection.force_close()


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
