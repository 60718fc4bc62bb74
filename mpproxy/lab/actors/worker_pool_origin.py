"""An origin with a fixed pool of workers and one queue. A request's path gives its service time.

Like most real servers, this origin finishes a request whose client has gone.
"""

import asyncio
import heapq
import re
import sys
from typing import cast

import uvloop

from mpproxy.lab.testbed.addresses import LONGEST_RUN_S
from mpproxy.lab.testbed.loopback import LOOPBACK

_REQUEST = re.compile(rb"GET /(?:[a-z]+/([0-9]+)us)?.*?\r\n\r\n", re.DOTALL)
_ANSWER = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"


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
            done_at = max(self._free_at[0], self._loop.time()) + int(match[1] or 0) / 1e6
            heapq.heapreplace(self._free_at, done_at)
            self._loop.call_at(done_at, self._answer)

    def eof_received(self) -> bool:
        self._loop.call_at(max(self._free_at), self._transport.close)
        return True

    def _answer(self) -> None:
        if not self._transport.is_closing():
            self._transport.write(_ANSWER)


async def main(port: int, workers: int) -> None:
    free_at = [0.0] * workers
    loop = asyncio.get_running_loop()
    await loop.create_server(lambda: _OriginConnection(free_at), LOOPBACK, port, backlog=4096)
    await asyncio.sleep(LONGEST_RUN_S)


if __name__ == "__main__":
    uvloop.run(main(int(sys.argv[1]), int(sys.argv[2])))
