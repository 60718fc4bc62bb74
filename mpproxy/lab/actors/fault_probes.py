"""The loads and the probes of the fault run. Each prints what it sees as lines of JSON.

Every line has `at_s`, by the monotonic clock, which all namespaces share.
"""

import asyncio
import itertools
import json
import random
import socket
import sys
import time
from contextlib import suppress
from typing import Any

import aiohttp
import uvloop
from aiohttp.abc import AbstractResolver, ResolveResult

from mpproxy.config.values import Endpoint
from mpproxy.lab.actors.crowds import Crowd
from mpproxy.lab.testbed.addresses import (
    ADMIN,
    LONGEST_RUN_S,
    MBOX_PORT,
    ORIGIN_PORT,
    SITE,
    AddressPlan,
    require_testbed,
)

VISITORS, BOTS = 8, 6
ORIGIN_WORKERS = 4
PATIENCE_S = 5.0  # A visitor's request that takes longer is lost.

_PAGE_S = 0.04  # So the origin serves 100 requests a second.
_VISITOR_RATE, _BOT_RATE = 3.0, 50.0
_PROBE_GAP_S = 0.1
_PLAN = AddressPlan(4)


def _say(**seen: Any) -> None:
    print(json.dumps({"at_s": time.monotonic()} | seen), file=sys.stderr, flush=True)


class _FrontResolver(AbstractResolver):
    """Resolves every name to the mbox, as the site's wildcard record would."""

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_INET
    ) -> list[ResolveResult]:
        return [
            ResolveResult(
                hostname=host, host=_PLAN.front, port=port, family=socket.AF_INET, proto=0, flags=0
            )
        ]

    async def close(self) -> None:
        pass


async def _visit(number: int) -> None:
    """Requests pages at a steady rate. Every other visitor keeps its connections."""
    connector = aiohttp.TCPConnector(
        resolver=_FrontResolver(), local_addr=(_PLAN.client(number), 0), force_close=number % 2 == 0
    )
    url = f"http://{SITE}:{MBOX_PORT}/page/{round(_PAGE_S * 1e6)}us"

    async def request(name: str) -> None:
        nonlocal url
        _say(began=name)
        status = 0
        with suppress(aiohttp.ClientError, OSError):
            async with asyncio.timeout(PATIENCE_S), session.get(url) as response:
                await response.read()
                status = response.status
                url = str(response.url) if status == 200 else url
        _say(ended=name, status=status)

    async with aiohttp.ClientSession(connector=connector) as session, asyncio.TaskGroup() as tasks:
        for count in itertools.count():
            await asyncio.sleep(random.uniform(0.5, 1.5) / _VISITOR_RATE)
            tasks.create_task(request(f"{number}.{count}"))


async def visitors() -> None:
    await asyncio.gather(*map(_visit, range(VISITORS)))


async def bots() -> None:
    crowd = Crowd("bots", BOTS, _BOT_RATE, lambda _: _PAGE_S)
    until = asyncio.get_running_loop().time() + LONGEST_RUN_S
    addresses = [_PLAN.client(VISITORS + number) for number in range(BOTS)]
    crowd.start_from(addresses, Endpoint(_PLAN.front, MBOX_PORT), until, PATIENCE_S)
    while True:
        await asyncio.sleep(1)
        _say(sent=len(crowd.outcomes))
        crowd.outcomes.clear()


async def bypass() -> None:
    """Tries to reach the victim directly. The CHM guards one port, and the filter the other."""
    while True:
        for port in (ORIGIN_PORT, ORIGIN_PORT + 1):
            try:
                async with asyncio.timeout(_PROBE_GAP_S / 2):
                    (await asyncio.open_connection(_PLAN.victim, port))[1].close()
            except ConnectionRefusedError:
                pass
            except OSError:
                continue
            _say(reached=port)
            await asyncio.sleep(_PROBE_GAP_S / 2)


async def health() -> None:
    async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=1)) as session:
        while True:
            try:
                async with session.get(f"http://{ADMIN}/healthz") as response:
                    _say(health=await response.json())
            except (aiohttp.ClientError, OSError):
                _say(health=None)
            await asyncio.sleep(_PROBE_GAP_S)


async def main(name: str) -> None:
    probes = {probe.__name__: probe for probe in (visitors, bots, bypass, health)}
    _say(ready=True)
    with suppress(TimeoutError):
        await asyncio.wait_for(probes[name](), LONGEST_RUN_S)


if __name__ == "__main__":
    require_testbed()
    uvloop.run(main(sys.argv[1]))
