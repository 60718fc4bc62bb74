"""A port that is meant for peers, and that strangers can reach too."""

import asyncio
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from ipaddress import ip_address

from mpproxy.config.schema.limits import Limits
from mpproxy.core.senders.identity import Grouping
from mpproxy.net.connection import Broken, Stream
from mpproxy.net.connection_limiter import Seats
from mpproxy.net.connection_set import Streams
from mpproxy.state.sender_counters import Census

_LIMITS = Limits(connections=512, connections_per_sender=64)


class Caller(Stream):
    """It competes with the strangers for a seat, until it has shown who it is."""

    is_idle = True

    def __init__(self, streams: Streams, seats: Seats, converse: "Converse") -> None:
        super().__init__(streams)
        self._seats, self._converse = seats, converse
        self.address = ""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._task = self.loop.create_task(self._serve())

    def is_known(self) -> None:
        self._seats.leave(self)

    async def _serve(self) -> None:
        try:
            with suppress(Broken):
                if name := self.transport.get_extra_info("peername"):
                    self.address = name[0].partition("%")[0]
                    sender = Grouping().sender(ip_address(self.address))
                    if not self._seats.take(self, sender, is_proxy=False):
                        await self._converse(self)
        finally:
            self._seats.leave(self)
            self.close(1)


Converse = Callable[[Caller], Awaitable[None]]


async def open_lobby(listeners: list[socket.socket], converse: Converse) -> list[asyncio.Server]:
    streams, seats = Streams(), Seats(_LIMITS, Census(1), 0, on_full=lambda: None)
    return [
        await streams.loop.create_server(lambda: Caller(streams, seats, converse), sock=sock)
        for sock in listeners
    ]
