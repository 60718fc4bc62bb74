"""Connections to one origin, and the pool that keeps them for reuse."""

import asyncio
from collections import deque

from mpproxy.config.values import Origin
from mpproxy.core.senders import Sender
from mpproxy.front.stream import Stream, Streams

_MOST_IDLE = 256
_IDLE_S = 30.0


class Upstream(Stream):
    reused = False
    idle = False

    def buffer_updated(self, nbytes: int) -> None:
        super().buffer_updated(nbytes)
        if self.idle:
            self.reset()  # Nobody asked, so this must not be taken for the next answer.

    def eof_received(self) -> bool:
        return super().eof_received() and not self.idle

    def expire(self, now: float) -> None:
        super().expire(now)
        if self.idle:
            self.transport.close()

    @property
    def is_clean(self) -> bool:
        return not (
            self.buffer
            or self.at_eof
            or self._abandoned
            or self._failure
            or self.transport.is_closing()
        )


class Pool:
    def __init__(self, origin: Origin, streams: Streams) -> None:
        self.origin = origin
        self._streams = streams
        self._idle: deque[Upstream] = deque()

    async def lease(self, site: int, sender: Sender, timeout_s: float, *, fresh: bool) -> Upstream:
        """Raises OSError, of which TimeoutError is one, if the origin cannot be reached."""
        if not fresh and (upstream := self._reuse()):
            return upstream
        endpoint = self.origin.endpoint
        async with asyncio.timeout(timeout_s):
            _, upstream = await self._streams.loop.create_connection(
                lambda: Upstream(self._streams), endpoint.host, endpoint.port
            )
        return upstream

    def release(self, upstream: Upstream) -> None:
        """Takes back a connection whose exchange is complete."""
        if not upstream.is_clean:
            upstream.reset()
            return
        upstream.idle = upstream.reused = True
        upstream.read_deadline = upstream.loop.time() + _IDLE_S
        self._idle.append(upstream)
        if len(self._idle) > _MOST_IDLE:
            self._idle.popleft().transport.close()

    def _reuse(self) -> Upstream | None:
        while self._idle:
            upstream = self._idle.pop()  # The latest is the least likely to have been closed.
            if upstream.is_clean:
                upstream.idle, upstream.read_deadline = False, float("inf")
                return upstream
        return None
