"""Listens on a port that is meant for peers, but that anyone can reach."""

import asyncio
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from ipaddress import ip_address

from mpproxy.config.schema.limits import Limits
from mpproxy.core.senders.identity import PrefixLengths
from mpproxy.net.channel import ConnectionFailed
from mpproxy.net.connection import BufferedConnection
from mpproxy.net.connection_limiter import ConnectionCounters, ConnectionLimiter, ConnectionUse
from mpproxy.net.connection_set import ConnectionSet

_LIMITS = Limits(connections=512, connections_per_sender=64)


class UnauthenticatedPeer(BufferedConnection):
    """An accepted connection. It counts against the connection limits until it authenticates."""

    use = ConnectionUse.UNUSED  # Until it has authenticated, nothing is lost by evicting it.

    def __init__(
        self, connections: ConnectionSet, limiter: ConnectionLimiter, handle: "PeerHandler"
    ) -> None:
        super().__init__(connections)
        self._limiter = limiter
        self._handle = handle
        self.address = ""
        self.since = self.loop.time()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._task = self.loop.create_task(self._serve())

    def evict(self) -> None:
        self.reset()

    def mark_authenticated(self) -> None:
        """Exempts the connection from the limits and from eviction."""
        self._limiter.release(self)

    async def _serve(self) -> None:
        try:
            with suppress(ConnectionFailed):
                if name := self.transport.get_extra_info("peername"):
                    self.address = name[0].partition("%")[0]
                    sender = PrefixLengths().sender(ip_address(self.address))
                    if not self._limiter.acquire(self, sender, is_proxy=False):
                        await self._handle(self)
        finally:
            self._limiter.release(self)
            self.close(1)


PeerHandler = Callable[[UnauthenticatedPeer], Awaitable[None]]


async def listen_for_peers(
    listeners: list[socket.socket], handle: PeerHandler
) -> list[asyncio.Server]:
    """Starts accepting. Each connection is passed to `handle`, and closed when that returns."""
    connections = ConnectionSet()
    limiter = ConnectionLimiter(_LIMITS, ConnectionCounters(), 0, on_full=lambda: None)
    return [
        await connections.loop.create_server(
            lambda: UnauthenticatedPeer(connections, limiter, handle), sock=sock
        )
        for sock in listeners
    ]
