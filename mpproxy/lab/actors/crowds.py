"""An open-loop HTTP load: each sender keeps its request rate, however slow the answers are.

A crowd is a group of senders with one rate. Each sender has an address of its own.
"""

import asyncio
import random
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, cast

from mpproxy.config.values import Endpoint
from mpproxy.lab.testbed.addresses import SITE
from mpproxy.lab.testbed.loopback import LOOPBACK, Server

_LENGTH = re.compile(rb"\ncontent-length: *([0-9]+)", re.IGNORECASE)
_LOCATION = re.compile(rb"\nLocation: http://([^/]+)")
_MOST_CONNECTIONS = 100  # For each sender.


class Outcome(NamedTuple):
    at: float
    cost_s: float
    status: int  # Zero if the sender got no answer.
    seconds: float


@dataclass
class Crowd:
    name: str
    count: int
    rate: float  # Each sender's requests a second.
    cost_s: Callable[[random.Random], float]
    outcomes: list[Outcome] = field(default_factory=list)

    def start(self, number: int, server: Server, until: float, timeout_s: float) -> None:
        addresses = (f"127.{number + 1}.{n // 250}.{n % 250 + 1}" for n in range(self.count))
        self.start_from(addresses, Endpoint(LOOPBACK, server.port), until, timeout_s)

    def start_from(
        self, addresses: Iterable[str], server: Endpoint, until: float, timeout_s: float
    ) -> None:
        for address in addresses:
            _Sender(self, address, server, until, timeout_s)


class _Sender:
    def __init__(
        self, crowd: Crowd, address: str, server: Endpoint, until: float, timeout_s: float
    ):
        self.loop = asyncio.get_running_loop()
        self.crowd = crowd
        self.timeout_s = timeout_s
        self.host = SITE.encode()
        self.idle: list[_CrowdConnection] = []
        self.connections = 0
        self._address = address
        self._server = server
        self._until = until
        self._random = random.Random()
        self._tasks: set[asyncio.Task[None]] = set()
        due = self.loop.time() + self._random.random() / crowd.rate
        self.loop.call_at(due, self._ask, due)

    def _ask(self, due: float) -> None:
        if (again := due + self._random.uniform(0.8, 1.2) / self.crowd.rate) < self._until:
            self.loop.call_at(again, self._ask, again)
        self.send(self.loop.time(), self.crowd.cost_s(self._random))

    def send(self, at: float, cost_s: float) -> None:
        if self.idle:
            self.idle.pop().send(at, cost_s)
        elif self.connections >= _MOST_CONNECTIONS:
            self.crowd.outcomes.append(Outcome(at, cost_s, 0, 0))
        else:
            self.connections += 1
            self._tasks.add(task := self.loop.create_task(self._connect(at, cost_s)))
            task.add_done_callback(self._tasks.discard)

    async def _connect(self, at: float, cost_s: float) -> None:
        try:
            async with asyncio.timeout(self.timeout_s):
                _, connection = await self.loop.create_connection(
                    lambda: _CrowdConnection(self),
                    self._server.host,
                    self._server.port,
                    local_addr=(self._address, 0),
                )
        except OSError:
            self.connections -= 1
            self.crowd.outcomes.append(Outcome(at, cost_s, 0, 0))
        else:
            connection.send(at, cost_s)


class _CrowdConnection(asyncio.Protocol):
    def __init__(self, sender: _Sender) -> None:
        self._sender = sender
        self._buffer = b""
        self._pending: tuple[float, float, asyncio.TimerHandle] | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def send(self, at: float, cost_s: float) -> None:
        sender = self._sender
        self._pending = (
            at,
            cost_s,
            sender.loop.call_at(at + sender.timeout_s, self._transport.close),
        )
        path = b"/page/%dus" % round(cost_s * 1e6)
        if self._transport.is_closing():
            self._finish(0)
        else:
            self._transport.write(b"GET %b HTTP/1.1\r\nHost: %b\r\n\r\n" % (path, sender.host))

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        head, found, body = self._buffer.partition(b"\r\n\r\n")
        if not found or ((length := _LENGTH.search(head)) and len(body) < int(length[1])):
            return
        self._buffer = b""
        if (location := _LOCATION.search(head)) and self._pending:
            at, cost_s, timer = self._pending
            timer.cancel()
            self._sender.host = location[1]
            self.send(at, cost_s)
            return
        self._finish(int(head[9:12]))
        if b"\nconnection: close" in head.lower():
            self._transport.close()
        else:
            self._sender.idle.append(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._finish(0)
        self._sender.connections -= 1
        if self in self._sender.idle:
            self._sender.idle.remove(self)

    def _finish(self, status: int) -> None:
        if self._pending:
            (at, cost_s, timer), self._pending = self._pending, None
            timer.cancel()
            seconds = self._sender.loop.time() - at
            self._sender.crowd.outcomes.append(Outcome(at, cost_s, status, seconds))
