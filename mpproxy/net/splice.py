"""After an upgrade: bytes both ways, until both sides have finished."""

import asyncio

from mpproxy.net.connection import BufferedConnection, TimedOut

_HALF_CLOSED_S = 60.0


async def splice(
    client: BufferedConnection, upstream: BufferedConnection, silence_s: float
) -> None:
    """Raises `Broken` if either is cut, or if both are silent for that long."""
    loop = client.loop
    heard = loop.time()

    async def pump(source: BufferedConnection, sink: BufferedConnection) -> None:
        nonlocal heard, silence_s
        while True:
            if source.buffer:
                heard = loop.time()
                await sink.send(source.take(len(source.buffer)), silence_s)
                continue
            try:
                if not await source.fill(heard + silence_s):
                    break
            except TimedOut:
                if loop.time() >= heard + silence_s:
                    raise
        sink.finish()
        heard, silence_s = loop.time(), min(silence_s, _HALF_CLOSED_S)
        sink.read_deadline = min(sink.read_deadline, heard + silence_s)

    client.linked = None
    pumps = loop.create_task(pump(client, upstream)), loop.create_task(pump(upstream, client))
    try:
        await asyncio.gather(*pumps)
    finally:
        for task in pumps:
            task.cancel()
