"""One small site, as a WSGI application for gunicorn and an ASGI application for uvicorn.

Under WSGI a request's work keeps a CPU busy. Under ASGI it takes one of eight places for a while,
as with a pool of database connections. Either way the site can do about 400 pages a second.
"""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable, Iterator
from typing import Any

WORKERS = 8
PAGES_PER_S = 400
COSTLY = 20  # A costly request takes as long as this many pages.
EXPORT_S = 4.0
POLL_S = 5.0
FIRST_COSTLY_ITEM = 5000

_DOWNLOAD_PIECE, _DOWNLOAD_PIECES = bytes(64 * 1024), 1024
_SIGMA = 0.5  # Work is lognormal, with this deviation of its logarithm.

_Message = dict[str, Any]
_places = asyncio.Semaphore(WORKERS)


def _pages(path: str) -> float:
    """Returns a request's work, as a number of average pages."""
    kind, _, item = path[1:].partition("/")
    is_costly = kind == "search" or (kind == "item" and int(item) >= FIRST_COSTLY_ITEM)
    return (COSTLY if is_costly else 1) * random.lognormvariate(-(_SIGMA**2) / 2, _SIGMA)


def _fails(path: str) -> bool:
    return path == "/flaky" and random.random() < 0.5


def wsgi(environ: dict[str, Any], start_response: Callable[..., object]) -> Iterator[bytes]:
    path = environ["PATH_INFO"]
    if path == "/download":
        size_bytes = len(_DOWNLOAD_PIECE) * _DOWNLOAD_PIECES
        start_response("200 OK", [("Content-Length", str(size_bytes))])
        yield from [_DOWNLOAD_PIECE] * _DOWNLOAD_PIECES
        return
    start_response("503 Unavailable" if _fails(path) else "200 OK", [("Content-Length", "2")])
    if path == "/export":
        yield b"o"
        time.sleep(EXPORT_S)
        yield b"k"
        return
    until = time.thread_time() + _pages(path) / PAGES_PER_S
    while time.thread_time() < until:
        pass
    yield b"ok"


async def asgi(
    scope: _Message,
    receive: Callable[[], Awaitable[_Message]],
    send: Callable[[_Message], Awaitable[None]],
) -> None:
    async def head(status: int, name: bytes = b"content-length", value: bytes = b"2") -> None:
        await send({"type": "http.response.start", "status": status, "headers": [(name, value)]})

    async def body(data: bytes, more: bool = False) -> None:
        await send({"type": "http.response.body", "body": data, "more_body": more})

    path = scope["path"]
    if scope["type"] == "websocket":
        await send({"type": "websocket.accept"})
    elif path == "/events":
        await head(200, b"content-type", b"text/event-stream")
        await body(b"data: hello\n\n", more=True)
    elif path == "/export":
        async with _places:
            await head(200)
            await body(b"o", more=True)
            await asyncio.sleep(EXPORT_S)
        await body(b"k")
    else:
        if path == "/poll":
            await asyncio.sleep(-time.time() % POLL_S)
        else:
            async with _places:
                await asyncio.sleep(_pages(path) * WORKERS / PAGES_PER_S)
        await head(503 if _fails(path) else 200)
        await body(b"ok")
    while not (await receive())["type"].endswith("disconnect"):
        pass
