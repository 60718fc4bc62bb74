"""Finds where an HTTP/1.1 body ends, and streams it from one connection to another."""

import asyncio
import re
from collections.abc import Awaitable, Callable
from typing import cast

from mpproxy.http.h1_parser import CHUNKED, UNTIL_CLOSE
from mpproxy.net.connection import BufferedConnection, ConnectionFailed, ProtocolError, TimedOut

_MAX_LINE_BYTES = 4096
_CHUNKS_AT_ONCE = 64  # Bounds one call's work, so that tiny chunks cannot starve other clients.
_MAX_TRAILER_BYTES = 16 * 1024
_LEAST_TRAILER_BYTES = 128  # A shorter line counts as this long, since it is as much work.
_SIZE_LINE = re.compile(rb"([0-9A-Fa-f]{1,16})[ \t]*(?:;[\t\x20-\x7e\x80-\xff]*)?\r\n")
_TRAILER = re.compile(rb"([-!#$%&'*+.^_`|~0-9A-Za-z]+):[\t\x20-\x7e\x80-\xff]*\r\n")
_PUNCTUATION = re.compile(rb"[^0-9A-Za-z]")  # Some servers read all of it alike in a name.
# Trailers that are dropped. Some servers merge trailers into the head, where these would override
# fields that we checked or set.
_NO_TRAILER = re.compile(
    rb"host|content-length|transfer-encoding|connection|forwarded|x-(forwarded-.*|real-ip)"
    rb"|cookie|x-mpproxy-member",
    re.IGNORECASE,
)


class BadChunk(ValueError):
    """The one exception that `Dechunker` raises."""


class Dechunker:
    """A strict decoder of the chunked transfer coding.

    The data is framed afresh for the next hop, so the two hops cannot disagree on where the body
    ends, as request smuggling needs them to.
    """

    def __init__(self) -> None:
        self.done = False
        self.trailers = b""
        self._left = 0
        self._expect = self._size_line
        self._trailer_bytes = 0

    def feed(self, buffer: bytes) -> tuple[bytes, int]:
        """Returns the decoded data, and how many bytes of `buffer` were consumed.

        It may stop early. Pass the unconsumed bytes again in the next call.
        """
        pieces: list[bytes] = []
        at = 0
        while not self.done and at < len(buffer) and len(pieces) < _CHUNKS_AT_ONCE:
            if self._left:
                pieces.append(piece := buffer[at : at + self._left])
                self._left -= len(piece)
                at += len(piece)
            elif end := buffer.find(b"\n", at, at + _MAX_LINE_BYTES) + 1:
                self._expect(buffer[at:end])
                at = end
            elif len(buffer) - at >= _MAX_LINE_BYTES:
                raise BadChunk("a line is too long")
            else:
                break
        return b"".join(pieces), at

    def _size_line(self, line: bytes) -> None:
        if not (match := _SIZE_LINE.fullmatch(line)):
            raise BadChunk("not a chunk size")
        self._left = int(match[1], 16)
        self._expect = self._chunk_end if self._left else self._trailer_line

    def _chunk_end(self, line: bytes) -> None:
        if line != b"\r\n":
            raise BadChunk("a chunk is longer than its size")
        self._expect = self._size_line

    def _trailer_line(self, line: bytes) -> None:
        self._trailer_bytes += max(len(line), _LEAST_TRAILER_BYTES)
        if line == b"\r\n":
            self.done = True
        elif not (match := _TRAILER.fullmatch(line)) or self._trailer_bytes > _MAX_TRAILER_BYTES:
            raise BadChunk("bad trailers")
        elif not _NO_TRAILER.fullmatch(_PUNCTUATION.sub(b"-", match[1])):
            self.trailers += line


class Body:
    """Reads a body from `source`, and gives it out in the framing of the next hop."""

    __slots__ = ("_chunk", "_dechunker", "_gathered", "_left", "_source", "done", "taken_bytes")

    def __init__(self, source: BufferedConnection, length: int, chunk: bool) -> None:
        """`length` is a count, CHUNKED or UNTIL_CLOSE. With `chunk`, the output is chunked."""
        self.done = length == 0
        self.taken_bytes = 0
        self._gathered = b""
        self._source = source
        self._left = length
        self._chunk = chunk
        self._dechunker = Dechunker() if length == CHUNKED else None

    @property
    def trailers(self) -> bytes:
        """The trailer fields as whole lines. Empty until the body is done."""
        return self._dechunker.trailers if self._dechunker and self.done else b""

    async def gather(self, most_bytes: int, silence_s: float, until: float) -> None:
        """Reads ahead until the body ends, `most_bytes` are held, or the time `until` comes.

        `take` then returns what was read. Raises `TimedOut` if the source is silent for `silence_s`
        before that.
        """
        source = self._source
        try:
            while True:
                self._gathered += (piece := self._take())
                if self.done or len(self._gathered) >= most_bytes:
                    return
                source.holds(len(self._gathered))
                if piece and source.buffer:
                    await asyncio.sleep(0)
                elif not await source.fill(min(source.loop.time() + silence_s, until)):
                    raise ConnectionFailed(source)
        except TimedOut:
            if source.loop.time() < until:
                raise
        finally:
            source.holds(0)

    def take(self) -> bytes:
        """Consumes and returns what has arrived so far, which may be nothing."""
        gathered, self._gathered = self._gathered, b""
        return gathered + self._take()

    def _take(self) -> bytes:
        source = self._source
        trailers = b""
        if self.done:
            return b""
        if self._dechunker:
            try:
                data, used = self._dechunker.feed(source.buffer)
            except BadChunk:
                raise ProtocolError(source, "its chunks are not valid HTTP") from None
            source.take(used)
            self.done = self._dechunker.done
            trailers = self._dechunker.trailers
        elif self._left == UNTIL_CLOSE:
            data = source.take(len(source.buffer))
        else:
            data = source.take(self._left)
            self._left -= len(data)
            self.done = not self._left
        self.taken_bytes += len(data)
        if not self._chunk:
            return data
        framed = b"%x\r\n%b\r\n" % (len(data), data) if data else b""
        return framed + b"0\r\n%b\r\n" % trailers if self.done else framed

    async def copy(self, send: Callable[[bytes], Awaitable[None]], silence_s: float) -> None:
        """Passes the rest of the body to `send`, reading only as fast as `send` returns.

        The source may be silent for up to `silence_s`. There is no limit on the total time.
        """
        source = self._source
        while not self.done:
            if piece := self.take():
                await send(piece)
                if source.buffer:
                    await asyncio.sleep(0)
            elif not self.done and not await source.fill(source.loop.time() + silence_s):
                if self._left != UNTIL_CLOSE:
                    raise ConnectionFailed(source)
                self.done = True
                if self._chunk:
                    await send(b"0\r\n\r\n")


#: An empty body. It is done from the start, so it never uses its source.
NO_BODY = Body(cast(BufferedConnection, None), 0, False)
