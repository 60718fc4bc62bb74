"""An HTTP worker: accepts clients, and takes each request through the gate and the relay."""

import asyncio
import signal
import socket
import time
from collections.abc import Callable
from ipaddress import ip_address

import uvloop

from mpproxy.config.mbox import MboxConfig
from mpproxy.core.ports import PortMap
from mpproxy.core.senders import Grouping
from mpproxy.core.table import SenderTable
from mpproxy.front.gate import Client, Gate
from mpproxy.front.heads import HEAD_END, BadHead, parse_request
from mpproxy.front.relay import HEAD_BYTES, TIMEOUT_S, Exchange
from mpproxy.front.replies import Reply, page
from mpproxy.front.rewrite import connection_field
from mpproxy.front.rows import RowFinder
from mpproxy.front.stream import Broken, Stream, Streams
from mpproxy.front.tunnelled import TunnelledPool
from mpproxy.front.upstream import Pool


def run_worker(
    config: MboxConfig,
    table: SenderTable,
    ports: PortMap,
    listeners: list[socket.socket],
    channel: socket.socket,
    ready: Callable[[], None],
) -> None:
    async def main() -> None:
        loop, stop = asyncio.get_running_loop(), asyncio.Event()
        loop.add_signal_handler(signal.SIGTERM, stop.set)
        worker = _Worker(config, RowFinder(table, channel), ports)
        for listener in listeners:
            await loop.create_server(lambda: _Accepted(worker), sock=listener, backlog=4096)
        ready()
        await stop.wait()

    uvloop.run(main())


class _Worker:
    def __init__(self, config: MboxConfig, finder: RowFinder, ports: PortMap) -> None:
        self.streams = streams = Streams()
        self._gate = Gate(config)
        self._grouping = Grouping(config.senders.ipv4_prefix, config.senders.ipv6_prefix)
        self._pools = {
            s.origin: TunnelledPool(s.origin, streams, finder, ports)
            if s.tunnel
            else Pool(s.origin, streams)
            for s in config.sites
        }

    async def serve(self, stream: Stream) -> None:
        address = ip_address(stream.transport.get_extra_info("peername")[0])
        client = Client(str(address), self._grouping.sender(address))
        try:
            while await self._serve_one(stream, client):
                pass
        except BadHead as error:
            stream.transport.write(page(error.status).encode(b"Connection: close\r\n"))
        except Broken:
            stream.reset()
        finally:
            stream.close(TIMEOUT_S)

    async def _serve_one(self, stream: Stream, client: Client) -> bool:
        request = parse_request(
            await stream.read_until(HEAD_END, HEAD_BYTES, stream.loop.time() + TIMEOUT_S)
        )
        outcome = self._gate.judge(request, client, int(time.time()))
        if not isinstance(outcome, Reply):
            exchange = Exchange(stream, client, request, outcome, self._pools[outcome.site.origin])
            if not (reply := await exchange.run()):
                return exchange.keep_alive
            outcome = reply
        keep_alive = request.keep_alive and not request.length
        data = outcome.encode(
            connection_field(request, keep_alive), with_body=request.method != "HEAD"
        )
        await stream.send(data, TIMEOUT_S)
        return keep_alive


class _Accepted(Stream):
    def __init__(self, worker: _Worker) -> None:
        super().__init__(worker.streams)
        self._worker = worker

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._task = self.loop.create_task(self._worker.serve(self))
