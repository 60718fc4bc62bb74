"""The good client and the bots. All pass the redirect, as any HTTP client would."""

import asyncio
import itertools
import ssl
import sys
from contextlib import closing, suppress
from typing import NamedTuple

import uvloop

from mpproxy.lab.testbed.addresses import (
    GATE_PORT,
    LONGEST_RUN_S,
    MBOX_PORT,
    SITE,
    AddressPlan,
    require_testbed,
)

_PIECE = bytes(32 * 1024)
_UPLOAD_BYTES = 1 << 40  # More than any run can send.


class ClientPath(NamedTuple):
    plan: AddressPlan
    tls: ssl.SSLContext | None  # If set, requests go to the victim's gate, not the front end.


async def _request(
    way: ClientPath, number: int, line: str, host: str, fields: str = ""
) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    reader, writer = await asyncio.open_connection(
        way.plan.front,
        GATE_PORT if way.tls else MBOX_PORT,
        local_addr=(way.plan.client(number), 0),
        ssl=way.tls,
        server_hostname=host if way.tls else None,
    )
    writer.write(f"{line} HTTP/1.1\r\nHost: {host}\r\n{fields}\r\n".encode())
    return reader, writer


async def _field(reader: asyncio.StreamReader, name: str) -> str:
    head = (await reader.readuntil(b"\r\n\r\n")).decode()
    return head.split(f"\r\n{name}: ")[1].split("\r\n")[0]


async def _post(
    way: ClientPath, number: int, path: str
) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    reader, writer = await _request(way, number, "GET /", SITE)
    with closing(writer):
        host = (await _field(reader, "Location")).split("/")[2]
    return await _request(way, number, f"POST {path}", host, f"Content-Length: {_UPLOAD_BYTES}\r\n")


async def _upload(way: ClientPath, number: int) -> None:
    while True:
        with suppress(OSError, asyncio.IncompleteReadError):
            _, writer = await _post(way, number, "/")
            with closing(writer):
                while True:
                    writer.write(_PIECE)
                    await writer.drain()
        await asyncio.sleep(0.1)


async def _hold(way: ClientPath, number: int) -> None:
    """Keeps an upstream connection leased to this bot, and prints its source port."""
    reader, writer = await _post(way, number, "/hold")
    print(way.plan.client(number), await _field(reader, "Peer-Port"), flush=True)
    while True:
        await asyncio.sleep(10)
        writer.write(b"\0")


async def _churn(way: ClientPath, number: int) -> None:
    """Opens short connections in turn: normal, pipelined, truncated, malformed and abandoned."""
    for turn in itertools.count(number):
        with suppress(OSError, asyncio.IncompleteReadError, TimeoutError):
            async with asyncio.timeout(5):
                reader, writer = await _request(way, number, f"GET /{turn}", SITE)
                with closing(writer):
                    host = (await _field(reader, "Location")).split("/")[2]
                    request_bytes = f"GET /{turn:x}/x HTTP/1.1\r\nHost: {host}\r\n\r\n".encode()
                    writer.write(
                        (
                            request_bytes,
                            request_bytes * 3,
                            request_bytes[:-9],
                            b"\0" + request_bytes,
                            request_bytes,
                        )[turn % 5]
                    )
                    if turn % 5 < 4:
                        await reader.read(1)
        await asyncio.sleep(0.5)


async def main(way: ClientPath, job: str, numbers: range, flows: int) -> None:
    require_testbed()
    work = {"upload": _upload, "hold": _hold, "churn": _churn}[job]
    print("ready", file=sys.stderr, flush=True)
    sys.stdin.readline()  # The signal to begin.
    with suppress(TimeoutError):
        async with asyncio.timeout(LONGEST_RUN_S):
            await asyncio.gather(*(work(way, number) for _ in range(flows) for number in numbers))


if __name__ == "__main__":
    version, first, count, each = map(int, sys.argv[2:6])
    context = ssl.create_default_context(cafile=sys.argv[6]) if sys.argv[6:] else None
    uvloop.run(
        main(
            ClientPath(AddressPlan(version), context),
            sys.argv[1],
            range(first, first + count),
            each,
        )
    )
