"""A connection with a bounded buffer, backpressure both ways, and deadlines that cost nothing."""

import asyncio
import math
import re
import socket
import struct
from typing import cast

BUFFER_BYTES = 64 * 1024
_SWEEP_S = 0.2
_PARTNER_GRACE_S = 2.0  # A client that has only finished sending still gets a prompt answer.
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)
_scratch = memoryview(bytearray(BUFFER_BYTES))  # Every read is copied out of it at once.


class Broken(Exception):
    """The connection cannot go on. `stream` says whose fault that is."""

    def __init__(self, stream: "Stream") -> None:
        self.stream = stream


class TimedOut(Broken):
    pass


class TooLong(Broken):
    pass


class Garbled(Broken):
    pass


class Streams:
    """A worker's open streams. One timer checks all their deadlines."""

    def __init__(self) -> None:
        self.loop = asyncio.get_running_loop()
        self.open: set[Stream] = set()
        self._sweep()

    def _sweep(self) -> None:
        self.loop.call_later(_SWEEP_S, self._sweep)
        now = self.loop.time()
        for stream in [s for s in self.open if s.read_deadline < now or s.write_deadline < now]:
            stream.expire(now)


class Stream(asyncio.BufferedProtocol):
    """One task may read while another writes."""

    def __init__(self, streams: Streams) -> None:
        self.loop = streams.loop
        self.transport: asyncio.Transport
        self.buffer = b""
        self.at_eof = False
        self.lost = False
        self.read_deadline = self.write_deadline = math.inf
        #: The stream that is being read for this one's sake, and need not be once this one ends.
        self.partner: Stream | None = None
        self._streams = streams
        self._abandoned = False
        self._failure: Broken | None = None
        self._reader: asyncio.Future[None] | None = None
        self._writer: asyncio.Future[None] | None = None
        self._reading_paused = self._writing_paused = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._streams.open.add(self)

    def get_buffer(self, sizehint: int) -> memoryview:
        return _scratch

    def buffer_updated(self, nbytes: int) -> None:
        self.buffer += _scratch[:nbytes]
        if len(self.buffer) >= BUFFER_BYTES and not self._reading_paused:
            self._reading_paused = True
            self.transport.pause_reading()
        _wake(self._reader)

    def eof_received(self) -> bool:
        self.at_eof = True
        _wake(self._reader)
        if self.partner:
            self.partner.abandon()
        return self.transport.can_write_eof()  # Stay open for writing, where that is possible.

    def connection_lost(self, exc: Exception | None) -> None:
        if exc and not self.at_eof:  # A reset must not pass for the end of a body.
            self._failure = self._failure or Broken(self)
        self.at_eof = self.lost = True
        self._streams.open.discard(self)
        _wake(self._reader)
        _wake(self._writer)
        if self.partner:
            self.partner.fail(Broken(self))

    def pause_writing(self) -> None:
        self._writing_paused = True

    def resume_writing(self) -> None:
        self._writing_paused = False
        _wake(self._writer)

    def expire(self, now: float) -> None:
        if self.write_deadline < now:
            self.write_deadline = math.inf
            _wake(self._writer, TimedOut(self))
            if self.transport.is_closing():
                self.reset()
        if self.read_deadline < now:
            self.read_deadline = math.inf
            _wake(self._reader, TimedOut(self))

    def abandon(self) -> None:
        """Whoever wanted this stream's data has probably left: stop waiting long for it."""
        self._abandoned = True
        self.read_deadline = min(self.read_deadline, self.loop.time() + _PARTNER_GRACE_S)

    def fail(self, failure: Broken) -> None:
        """Makes the current read, or the next that has to wait, raise this."""
        self._failure = failure
        _wake(self._reader, failure)

    async def fill(self, deadline: float) -> bool:
        """Waits for the buffer to grow. False at the end of the stream."""
        if self._failure:
            raise self._failure
        if self.at_eof:
            return False
        if self._reading_paused:
            self._reading_paused = False
            self.transport.resume_reading()
        self.read_deadline = deadline
        if self._abandoned:
            self.abandon()
        self._reader = self.loop.create_future()
        try:
            await self._reader
        finally:
            self._reader, self.read_deadline = None, math.inf
        return True

    async def read_until(self, end: re.Pattern[bytes], most_bytes: int, deadline: float) -> bytes:
        """Up to and including `end`, which is at most four bytes long."""
        searched = 0
        while not (match := end.search(self.buffer, searched, most_bytes)):
            if len(self.buffer) >= most_bytes:
                raise TooLong(self)
            searched = max(len(self.buffer) - 3, 0)
            if not await self.fill(deadline):
                raise Broken(self)
        return self.take(match.end())

    def take(self, count: int) -> bytes:
        taken, self.buffer = self.buffer[:count], self.buffer[count:]
        return taken

    async def send(self, data: bytes, timeout_s: float) -> None:
        if self.transport.is_closing():
            raise Broken(self)
        self.transport.write(data)
        if self._writing_paused:
            await self._drain(timeout_s)

    async def _drain(self, timeout_s: float) -> None:
        while self._writing_paused and not self.lost:
            self.write_deadline = self.loop.time() + timeout_s
            self._writer = self.loop.create_future()
            try:
                await self._writer
            finally:
                self._writer, self.write_deadline = None, math.inf

    def close(self, timeout_s: float) -> None:
        """Sends what is left, for at most so long."""
        self.write_deadline = self.loop.time() + timeout_s
        self.transport.close()

    def reset(self) -> None:
        """Ends the connection at once, so that the peer knows it was cut short."""
        if self.lost:
            return
        if (sock := self.transport.get_extra_info("socket")) and sock.fileno() >= 0:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        self.transport.abort()


def _wake(waiter: asyncio.Future[None] | None, failure: Broken | None = None) -> None:
    if waiter is None or waiter.done():
        return
    if failure:
        waiter.set_exception(failure)
    else:
        waiter.set_result(None)
