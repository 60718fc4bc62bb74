"""Connections to one origin, and the pool that keeps them for reuse."""

import asyncio
import math
import os
import ssl
from collections import deque
from contextlib import suppress

from mpproxy.config.schema.site import Site
from mpproxy.config.values import Origin
from mpproxy.core.senders.identity import Standing
from mpproxy.net.connection import Broken, Stream
from mpproxy.net.connection_set import Streams
from mpproxy.pki.certificates import origin_context

IDLE_S = 30.0
_MOST_IDLE = 256
_SEE_OFF_S = 10.0
_LAST_WORDS_BYTES = 64 * 1024


class Upstream(Stream):
    reused = idle = False
    paced = False  # Only `send` keeps to the pace.
    idle_since = 0.0
    #: When the response must have begun. Infinite while the request is being sent.
    answer_by = math.inf

    def charge_to(self, who: Standing) -> None:
        """For one whose packets are policed."""

    def expect_answer(self, timeout_s: float) -> None:
        if self.answer_by == math.inf:  # Zero once it has begun.
            self.answer_by = self.loop.time() + timeout_s
            self.read_deadline = min(self.read_deadline, self.answer_by)

    async def see_off(self, *, tell: bool) -> None:
        """The client has left. The origin may be working on regardless, so waits for it to end."""
        self._abandoned, self._failure = False, None
        if tell:
            self.finish()
        with suppress(Broken):
            deadline = self.loop.time() + _SEE_OFF_S
            while not self.buffer and await self.fill(deadline):
                pass

    def buffer_updated(self, nbytes: int) -> None:
        Stream.buffer_updated(self, nbytes)
        if self.idle and self.buffer:
            self.reset()  # Nobody asked, so this must not be taken for the next answer.

    def eof_received(self) -> bool:
        if self.idle:
            self.transport.close()
        return super().eof_received()

    def connection_lost(self, exc: Exception | None) -> None:
        if exc and not self.at_eof:
            self._read_last_words()
        super().connection_lost(exc)

    def _read_last_words(self) -> None:
        """An origin that refuses an upload answers and closes. Our next write then fails, and
        the event loop gives the socket up with the answer unread."""
        with suppress(OSError, AttributeError):
            words = os.read(self.transport.get_extra_info("socket").fileno(), _LAST_WORDS_BYTES)
            with suppress(ssl.SSLError):
                self.buffer += self._tls.decrypt(words) if self._tls else words

    def expire(self, now: float) -> None:
        super().expire(now)
        if self.idle:
            self.close(1)

    def is_clean(self) -> bool:
        return not (
            self.buffer
            or self.at_eof
            or self._abandoned
            or self._failure
            or self.is_stalled
            or self.transport.is_closing()
        )


class Pool:
    def __init__(self, number: int, site: Site, origin: Origin, streams: Streams) -> None:
        self.origin = origin
        self._number, self._streams = number, streams
        self._idle: deque[Upstream] = deque()
        self._context = (
            origin_context(site.origin_tls.ca_file) if origin.scheme == "https" else None
        )
        self._name = site.origin_tls.name or origin.endpoint.host

    def reuse(self, who: Standing, idle_s: float) -> Upstream | None:
        """A connection that has been idle for no longer than that."""
        idle = self._idle
        # The latest is the least likely to have been closed.
        while idle and idle[-1].idle_since > self._streams.loop.time() - idle_s:
            if not (upstream := idle.pop()).transport.is_closing():
                upstream.idle = False
                return upstream
        return None

    async def connect(self, who: Standing, timeout_s: float) -> Upstream:
        """Raises OSError, of which TimeoutError is one, or `Broken` if TLS fails."""
        deadline = self._streams.loop.time() + timeout_s
        async with asyncio.timeout_at(deadline):
            upstream = await self._open(who)
        if self._context:
            try:
                await upstream.start_tls(self._context, self._name, deadline)
            except BaseException:
                upstream.reset()
                raise
        return upstream

    async def _open(self, who: Standing) -> Upstream:
        endpoint = self.origin.endpoint
        _, upstream = await self._streams.loop.create_connection(
            lambda: Upstream(self._streams), endpoint.host, endpoint.port
        )
        return upstream

    def release(self, upstream: Upstream) -> None:
        """Takes back a connection whose exchange is complete."""
        if not upstream.is_clean():
            upstream.reset()
            return
        upstream.idle = upstream.reused = True
        upstream.idle_since = now = upstream.loop.time()
        upstream.read_deadline = now + IDLE_S
        self._idle.append(upstream)
        if len(self._idle) > _MOST_IDLE:
            self._idle.popleft().close(1)
