"""A flood from senders that have tokens, which each contender must turn away with 429."""

import select
import time
from contextlib import ExitStack, closing
from itertools import cycle, islice

from mpproxy.lab.experiments.http_rate.clients import H1LoadClient, Listener
from mpproxy.lab.experiments.http_rate.visitors import ChromeUser
from mpproxy.lab.testbed.namespaces import LabError

#: The mbox refuses a flooder at once only if it has others waiting, so each needs many connections.
FLOODERS = 16
FLOOD_CONNECTIONS = 256
_SLICE_S = 0.1
_LONGEST_ONSET_S = 30


class TokenFlood:
    """Every connection asks again as soon as it is answered. Only the refusals count.

    The mbox keeps a few of each sender's requests waiting, so answers come in no order.
    """

    def __init__(self, stack: ExitStack, listener: Listener, users: list[ChromeUser]) -> None:
        self._epoll = stack.enter_context(select.epoll())
        self._clients = {}
        for user in islice(cycle(users), FLOOD_CONNECTIONS):
            client = stack.enter_context(closing(H1LoadClient(listener, user)))
            client.prepare(429, 200)
            list(client.connect())
            client.ask()
            self._clients[client.socket.fileno()] = client
            self._epoll.register(client.socket, select.EPOLLIN)

    def __call__(self, seconds: float) -> float:
        refused = 0
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            for fileno, _ in self._epoll.poll(_SLICE_S):
                client = self._clients[fileno]
                refused += client.read()[0].startswith(b"HTTP/1.1 429")
                client.ask()
        return refused

    def build_up(self) -> None:
        """Floods until refusals come at once, which shows as more of them than connections."""
        deadline = time.monotonic() + _LONGEST_ONSET_S
        while self(5 * _SLICE_S) <= 2 * FLOOD_CONNECTIONS:
            if time.monotonic() > deadline:
                raise LabError(f"it was not refusing the flood after {_LONGEST_ONSET_S} s")
