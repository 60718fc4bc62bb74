"""The victim's application, which knows nothing of mpproxy. It counts what each client delivers."""

import asyncio
import json
import sys
import time
from collections import Counter

import uvloop
from aiohttp import web

from mpproxy.lab.testbed.addresses import LONGEST_RUN_S, ORIGIN_PORT, AddressPlan, require_testbed

REPORT_GAP_S = 0.25
LABEL_BYTES = 40  # A datagram begins with the address of the bot that it stands for.


class _Origin(asyncio.DatagramProtocol):
    def __init__(self) -> None:
        self.received: Counter[str] = Counter()

    def datagram_received(self, data: bytes, addr: object) -> None:
        self.received[data[:LABEL_BYTES].strip().decode("latin-1")] += len(data)

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        """Answers with the peer's port and the body's size. On /hold, the head goes at once.

        On /echo, the answer is the request's body.
        """
        assert request.transport
        if request.path == "/echo":
            return web.Response(body=await request.content.read())
        client = request.headers.get("X-Forwarded-For", "")
        size = 0
        response = web.StreamResponse(
            headers={"Peer-Port": str(request.transport.get_extra_info("peername")[1])}
        )
        if request.path == "/hold":
            await response.prepare(request)
        async for piece in request.content.iter_any():
            self.received[client] += len(piece)
            size += len(piece)
        await response.prepare(request)
        await response.write_eof(str(size).encode())
        return response


async def main(plan: AddressPlan) -> None:
    require_testbed()
    loop = asyncio.get_running_loop()
    origin = _Origin()
    server = web.Server(origin.handle, access_log=None, handler_cancellation=True)
    await loop.create_server(server, port=ORIGIN_PORT, backlog=1024)
    await loop.create_datagram_endpoint(lambda: origin, (plan.victim, ORIGIN_PORT))
    print("ready", file=sys.stderr, flush=True)
    start = time.monotonic()
    for count in range(int(LONGEST_RUN_S / REPORT_GAP_S)):
        await asyncio.sleep(start + count * REPORT_GAP_S - time.monotonic())
        print(json.dumps({"at": time.monotonic(), "bytes": origin.received}), flush=True)


if __name__ == "__main__":
    uvloop.run(main(AddressPlan(int(sys.argv[1]))))
