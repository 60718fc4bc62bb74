"""Connections whose packets are policed: each carries its sender's identity, and keeps its pace."""

import asyncio
import socket
import struct
import time

from mpproxy.config.schema.site import Site
from mpproxy.config.values import Origin
from mpproxy.core.base.units import SECOND
from mpproxy.core.link import upload_pacing
from mpproxy.core.senders.identity import Standing
from mpproxy.core.senders.port_map import PortMap
from mpproxy.core.senders.table import PACED, Row
from mpproxy.net.connection_set import Streams
from mpproxy.proxy.row_client import RowFinder
from mpproxy.proxy.upstream.pool import Pool, Upstream

# What waits in the kernel is beyond our pacing, and is dropped if the share then falls.
_UNSENT_BYTES = 16 * 1024
_TOTAL_RETRANSMITS = struct.Struct("=100xI")  # tcpi_total_retrans in struct tcp_info.


class TunnelledUpstream(Upstream):
    paced = True

    def __init__(
        self, streams: Streams, finder: RowFinder, ports: PortMap, sock: socket.socket
    ) -> None:
        super().__init__(streams)
        self._finder, self._ports = finder, ports
        self._version = 4 if sock.family == socket.AF_INET else 6
        self._port: int = sock.getsockname()[1]
        self.site: int
        self.who: Standing
        self.keeps_pace = True

    def charge_to(self, who: Standing) -> None:
        self.who = who

    async def identify(self) -> Row:
        """Charges the sender for the packets from here on. Its row may have changed in a pause."""
        index = await self._finder.find(self.site, self.who)
        self._ports.lease(self._version, self._port, index)
        row: Row = self._finder.table.rows[index]
        return row

    @property
    def was_throttled(self) -> bool:
        sock = self.transport.get_extra_info("socket")
        info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TOTAL_RETRANSMITS.size)
        return bool(_TOTAL_RETRANSMITS.unpack(info)[0])

    async def send(self, data: bytes, timeout_s: float) -> None:
        row = await self.identify()
        while row.flags & PACED and data and self.keeps_pace:
            count, wait_ns = upload_pacing.reserve(row, len(data), time.monotonic_ns())
            if wait_ns > 0:
                await asyncio.sleep(wait_ns / SECOND)
            await super().send(data[:count], timeout_s)
            data = data[count:]
        if data:
            await super().send(data, timeout_s)


class TunnelledPool(Pool):
    def __init__(
        self,
        number: int,
        site: Site,
        origin: Origin,
        streams: Streams,
        finder: RowFinder,
        ports: PortMap,
        *,
        paces: bool,
    ) -> None:
        super().__init__(number, site, origin, streams)
        self._finder, self._ports, self._paces = finder, ports, paces

    def reuse(self, who: Standing, idle_s: float) -> Upstream | None:
        while upstream := super().reuse(who, idle_s):
            assert isinstance(upstream, TunnelledUpstream)
            # One sender must not inherit the congestion window that another has collapsed.
            if upstream.who == who or not upstream.was_throttled:
                upstream.who = who
                return upstream
            upstream.reset()
        return None

    async def _open(self, who: Standing) -> Upstream:
        endpoint, loop = self.origin.endpoint, self._streams.loop
        sock = socket.socket(socket.AF_INET6 if ":" in endpoint.host else socket.AF_INET)
        try:
            sock.setblocking(False)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT_BYTES)
            sock.bind(("", 0))  # The port is ours alone, and known before the SYN leaves.
            upstream = TunnelledUpstream(self._streams, self._finder, self._ports, sock)
            upstream.site, upstream.who, upstream.keeps_pace = self._number, who, self._paces
            await upstream.identify()
            await loop.sock_connect(sock, (endpoint.host, endpoint.port))
            await loop.create_connection(lambda: upstream, sock=sock)
        except BaseException:
            sock.close()
            raise
        return upstream
