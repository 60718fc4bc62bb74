"""An origin with a fixed pool of workers and one queue. A request's path gives its service time.

`/page/500us` takes exactly that long. The other paths are a small shop's, whose times vary. Each
answer says how long it took. Like most real servers, this origin finishes a request whose client
has gone.
"""

import asyncio
import heapq
import random
import re
import secrets
import sys
from typing import cast

import uvloop

from mpproxy.lab.testbed.addresses import LONGEST_RUN_S, require_testbed
from mpproxy.lab.testbed.loopback import LOOPBACK

#: The mean service times of the shop's paths, by their first segment.
SHOP_S = {b"item": 0.1, b"static": 0.005, b"login": 0.02, b"ping": 0.0005}
LOGIN_COOKIE = "logged_in"

_SIGMA = 0.8  # The shop's times are lognormal, with this deviation of their logarithm.
_REQUEST = re.compile(rb"GET /([a-z]*)(?:/([0-9]+)us)?.*?\r\n\r\n", re.DOTALL)
_ANSWER = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n%b\r\nok"


class _OriginConnection(asyncio.Protocol):
    def __init__(self, free_at: list[float]) -> None:
        self._free_at = free_at
        self._buffer = b""
        self._loop = asyncio.get_running_loop()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        while match := _REQUEST.match(self._buffer):
            self._buffer = self._buffer[match.end() :]
            work_s, fields = (
                _shop(match[1]) if match[1] in SHOP_S else (int(match[2] or 0) / 1e6, b"")
            )
            done_at = max(self._free_at[0], self._loop.time()) + work_s
            heapq.heapreplace(self._free_at, done_at)
            self._loop.call_at(done_at, self._answer, fields)

    def eof_received(self) -> bool:
        self._loop.call_at(max(self._free_at), self._transport.close)
        return True

    def _answer(self, fields: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(_ANSWER % fields)


def _shop(kind: bytes) -> tuple[float, bytes]:
    """Returns the service time of one of the shop's requests, and its answer's header lines."""
    work_s = SHOP_S[kind] * random.lognormvariate(-(_SIGMA**2) / 2, _SIGMA)
    fields = f"X-Work: {work_s:.6f}\r\n"
    if kind == b"login":
        fields += f"Set-Cookie: {LOGIN_COOKIE}={secrets.token_hex(8)}; Path=/\r\n"
    return work_s, fields.encode()


async def main(port: int, workers: int, host: str = LOOPBACK) -> None:
    if host != LOOPBACK:
        require_testbed()
    free_at = [0.0] * workers
    loop = asyncio.get_running_loop()
    await loop.create_server(lambda: _OriginConnection(free_at), host, port, backlog=4096)
    print("ready", file=sys.stderr, flush=True)
    await asyncio.sleep(LONGEST_RUN_S)


if __name__ == "__main__":
    uvloop.run(main(int(sys.argv[1]), int(sys.argv[2]), *sys.argv[3:]))
