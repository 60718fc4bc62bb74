"""Runs a scenario while the site is calm, or while bots from many addresses overload its origin."""

import asyncio
import itertools
import ssl
import threading
from collections import Counter
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from mpproxy.lab.testbed.namespaces import wait_until

BOTS = [f"127.1.{number}.1" for number in range(100)]
READERS = [f"127.2.{number}.1" for number in range(16)]
_READERS_RATE = 4
_LONGEST_S = 180
_PATIENCE_S = 30
_REFUSALS = 20
_BEGINS, _ENDS = "the origin is overloaded", "the origin keeps up again"


@dataclass
class Traffic:
    """What others ask of a site."""

    host: str
    costly: bytes  # The bots' request.
    rate: int  # The bots send this many a second, which is about four times the origin's capacity.
    usual: bytes | None = None  # Each reader sends this once before the flood, as a site's past.


@contextmanager
def calm(site, _traffic):
    yield
    assert site.events(_BEGINS) == []
    assert site.interventions() == []


@contextmanager
def flooded(site, traffic):
    """Fails unless the origin is overloaded from the scenario's start to its end."""
    if traffic.usual:
        readers = _Senders(site, traffic.host)
        readers.start(traffic.usual, READERS, _READERS_RATE).join()
        assert readers.statuses == {200: len(READERS)}
    bots = _Senders(site, traffic.host)
    sources = itertools.islice(itertools.cycle(BOTS), _LONGEST_S * traffic.rate)
    thread = bots.start(traffic.costly, sources, traffic.rate)
    try:
        wait_until(lambda: bots.statuses[429] >= _REFUSALS, "bots to be refused", 60)
        before = site.events(_BEGINS, _ENDS)
        assert (before[-1]["event"], before[-1]["site"]) == (_BEGINS, traffic.host)
        yield
        refused = bots.statuses[429]
        wait_until(lambda: bots.statuses[429] >= refused + _REFUSALS, "more bots to be refused")
        assert site.events(_BEGINS, _ENDS) == before
    finally:
        bots.stop.set()
        thread.join()
        print("The bots got:", dict(bots.statuses), "People met:", site.interventions())


class _Senders:
    """They take turns, and keep to their rate whatever the answers are."""

    def __init__(self, site, host):
        self.statuses, self.stop = Counter(), threading.Event()
        context = ssl.create_default_context(cafile=site.ca_file)
        self._port, self._tls = site.port, {"ssl": context, "server_hostname": host}

    def start(self, message, sources, rate):
        thread = threading.Thread(target=asyncio.run, args=[self._send(message, sources, rate)])
        thread.start()
        return thread

    async def _send(self, message, sources, rate):
        loop, tasks = asyncio.get_running_loop(), []
        start = loop.time()
        for number, source in enumerate(sources):
            await asyncio.sleep(start + number / rate - loop.time())
            if self.stop.is_set():
                return
            tasks.append(asyncio.create_task(self._ask(message, source)))
        await asyncio.gather(*tasks)

    async def _ask(self, message, source):
        with suppress(OSError):  # A timeout is one too.
            async with asyncio.timeout(_PATIENCE_S):
                reader, writer = await asyncio.open_connection(
                    "127.0.0.1", self._port, local_addr=(source, 0), **self._tls
                )
                try:
                    writer.write(message.replace(b"\r\n", b"\r\nConnection: close\r\n", 1))
                    if answer := await reader.read():
                        self.statuses[int(answer.split(maxsplit=2)[1])] += 1
                finally:
                    writer.transport.abort()
