"""The good client and the bots. All pass the redirect, as any HTTP client would."""

import asyncio
import sys
from contextlib import closing, suppress

import uvloop

from mpproxy.lab.plan import LONGEST_RUN_S, MBOX_PORT, SITE, Plan, require_testbed

_PIECE = bytes(32 * 1024)
_UPLOAD_BYTES = 1 << 40  # More than any run can send.


async def _request(
    plan: Plan, number: int, head: str
) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    reader, writer = await asyncio.open_connection(
        plan.front, MBOX_PORT, local_addr=(plan.client(number), 0)
    )
    writer.write(head.encode())
    return reader, writer


async def _field(reader: asyncio.StreamReader, name: str) -> str:
    head = (await reader.readuntil(b"\r\n\r\n")).decode()
    return head.split(f"\r\n{name}: ")[1].split("\r\n")[0]


async def _post(
    plan: Plan, number: int, path: str
) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    reader, writer = await _request(plan, number, f"GET / HTTP/1.1\r\nHost: {SITE}\r\n\r\n")
    with closing(writer):
        host = (await _field(reader, "Location")).split("/")[2]
    head = f"POST {path} HTTP/1.1\r\nHost: {host}\r\nContent-Length: {_UPLOAD_BYTES}\r\n\r\n"
    return await _request(plan, number, head)


async def _upload(plan: Plan, number: int) -> None:
    while True:
        with suppress(OSError, asyncio.IncompleteReadError):
            _, writer = await _post(plan, number, "/")
            with closing(writer):
                while True:
                    writer.write(_PIECE)
                    await writer.drain()
        await asyncio.sleep(0.1)


async def _hold(plan: Plan, number: int) -> None:
    """Keeps an upstream connection leased to this bot, and prints the port that it has."""
    reader, writer = await _post(plan, number, "/hold")
    print(plan.client(number), await _field(reader, "Peer-Port"), flush=True)
    while True:
        await asyncio.sleep(10)
        writer.write(b"\0")


async def main(plan: Plan, job: str, numbers: range, flows: int) -> None:
    require_testbed()
    work = {"upload": _upload, "hold": _hold}[job]
    print("ready", file=sys.stderr, flush=True)
    sys.stdin.readline()  # The signal to begin.
    with suppress(TimeoutError):
        async with asyncio.timeout(LONGEST_RUN_S):
            await asyncio.gather(*(work(plan, number) for _ in range(flows) for number in numbers))


if __name__ == "__main__":
    version, first, count, each = map(int, sys.argv[2:])
    uvloop.run(main(Plan(version), sys.argv[1], range(first, first + count), each))
