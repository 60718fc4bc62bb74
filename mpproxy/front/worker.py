"""An HTTP worker process: accepts clients until SIGTERM, then lets their requests finish."""

import asyncio
import gc
import os
import signal
import socket
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import uvloop

from mpproxy.core.units import SECOND
from mpproxy.front.common import Common
from mpproxy.front.connection import Connection
from mpproxy.front.front import Front
from mpproxy.front.rows import RowFinder

BACKLOG = 4096
_OBJECTS_BETWEEN_COLLECTIONS = 10_000  # More than the requests of one turn of the loop make.
_REFRESH_S = 1.0
_ARRIVING_S = 1.0


@dataclass
class Worker:
    common: Common
    number: int
    plain: list[socket.socket]
    secure: list[socket.socket]

    def run(self, channel: socket.socket, ready: Callable[[], None]) -> None:
        # The collector would write to every object from before the fork, and so copy its page.
        gc.freeze()
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        uvloop.run(self._main(channel, ready))

    async def _main(self, channel: socket.socket, ready: Callable[[], None]) -> None:
        loop, stop = asyncio.get_running_loop(), asyncio.Event()
        loop.add_signal_handler(signal.SIGTERM, stop.set)
        common, bell = self.common, self.common.bells[self.number]
        front = Front(common, RowFinder(common.shared.table, channel), self.number)
        loop.add_reader(bell, _on_bell, bell, front)
        _keep_fresh(common, loop)
        _bound_complaints(front, loop)
        factories = {sock: partial(Connection, front, None) for sock in self.plain}
        if common.identities:
            factories |= dict.fromkeys(
                self.secure, partial(Connection, front, common.identities.context)
            )
        servers = [
            await loop.create_server(factory, sock=sock, backlog=BACKLOG)
            for sock, factory in factories.items()
        ]
        ready()
        await stop.wait()
        for server in servers:
            server.close()
        await _drain(front, loop.time() + common.config.limits.drain_timeout / SECOND)
        front.access_log.flush()


def _on_bell(bell: int, front: Front) -> None:
    os.eventfd_read(bell)
    front.on_poke()


def _keep_fresh(common: Common, loop: asyncio.AbstractEventLoop) -> None:
    loop.call_later(_REFRESH_S, _keep_fresh, common, loop)
    common.refresh()


def _bound_complaints(front: Front, loop: asyncio.AbstractEventLoop) -> None:
    """Python prints some errors itself, such as a TLS server name that is not ASCII."""
    sys.unraisablehook = lambda u: front.complain("an error was ignored", cause=repr(u.exc_value))
    loop.set_exception_handler(
        lambda _, context: front.complain(
            "the event loop met an error",
            cause=context["message"],
            exc_info=context.get("exception"),
        )
    )


async def _drain(front: Front, deadline: float) -> None:
    def connections() -> list[Connection]:
        return [stream for stream in front.streams.open if isinstance(stream, Connection)]

    front.draining = True
    while (left := connections()) and front.streams.loop.time() < deadline:
        for connection in left:
            connection.wind_down(_ARRIVING_S)
        await asyncio.sleep(0.05)
    for connection in connections():
        connection.reset()
