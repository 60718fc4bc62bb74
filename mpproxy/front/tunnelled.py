"""Connections whose packets are policed: each carries its sender's identity, and keeps its pace."""

import asyncio
import socket
import struct
import time

from mpproxy.config.values import Origin
from mpproxy.core import pacing
from mpproxy.core.ports import PortMap
from mpproxy.core.senders import Sender
from mpproxy.core.table import PACED
from mpproxy.core.units import SECOND
from mpproxy.front.rows import RowFinder
from mpproxy.front.stream import Streams
from mpproxy.front.upstream import Pool, Upstream

# What waits in the kernel is beyond our pacing, and is dropped if the share then falls.
_UNSENT_BYTES = 16 * 1024
_TOTAL_RETRANSMITS = struct.Struct("=100xI")  # tcpi_total_retrans in struct tcp_info.


class TunnelledUpstream(Upstream):
    def __init__(
        self, streams: Streams, finder: RowFinder, ports: PortMap, sock: socket.socket
    ) -> None:
        super().__init__(streams)
        self._finder, self._ports = finder, ports
        self._version = 4 if sock.family == socket.AF_INET else 6
        self._port: int = sock.getsockname()[1]
        self.holder: tuple[int, Sender]

    def assign(self, site: int, sender: Sender, index: int) -> None:
        self.holder = site, sender
        self._ports.lease(self._version, self._port, index)

    @property
    def was_throttled(self) -> bool:
        sock = self.transport.get_extra_info("socket")
        info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TOTAL_RETRANSMITS.size)
        return bool(_TOTAL_RETRANSMITS.unpack(info)[0])

    async def send(self, data: bytes, timeout_s: float) -> None:
        index = self._ports.row_of(self._version, self._port)
        if index is None:  # The connection was idle for so long that its row was taken.
            self.assign(*self.holder, index := await self._finder.find(*self.holder))
        row = self._finder.table.rows[index]
        while row.flags & PACED and data:
            count, wait_ns = pacing.reserve(row, len(data), time.monotonic_ns())
            if wait_ns > 0:
                await asyncio.sleep(wait_ns / SECOND)
            await super().send(data[:count], timeout_s)
            data = data[count:]
        if data:
            await super().send(data, timeout_s)


class TunnelledPool(Pool):
    def __init__(self, origin: Origin, streams: Streams, finder: RowFinder, ports: PortMap) -> None:
        super().__init__(origin, streams)
        self._finder, self._ports = finder, ports

    async def lease(self, site: int, sender: Sender, timeout_s: float, *, fresh: bool) -> Upstream:
        index = await self._finder.find(site, sender)
        while not fresh and (upstream := self._reuse()):
            assert isinstance(upstream, TunnelledUpstream)
            # One sender must not inherit the congestion window that another has collapsed.
            if upstream.holder == (site, sender) or not upstream.was_throttled:
                upstream.assign(site, sender, index)
                return upstream
            upstream.reset()
        async with asyncio.timeout(timeout_s):
            return await self._connect(site, sender, index)

    async def _connect(self, site: int, sender: Sender, index: int) -> Upstream:
        endpoint, loop = self.origin.endpoint, self._streams.loop
        sock = socket.socket(socket.AF_INET6 if ":" in endpoint.host else socket.AF_INET)
        try:
            sock.setblocking(False)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT_BYTES)
            sock.bind(("", 0))  # The port is ours alone, and known before the SYN leaves.
            upstream = TunnelledUpstream(self._streams, self._finder, self._ports, sock)
            upstream.assign(site, sender, index)
            await loop.sock_connect(sock, (endpoint.host, endpoint.port))
            await loop.create_connection(lambda: upstream, sock=sock)
        except BaseException:
            sock.close()
            raise
        upstream.transport.set_write_buffer_limits(high=1)
        return upstream
