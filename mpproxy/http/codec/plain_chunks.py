"""The chunked transfer coding, and its trailers."""

import re
from collections.abc import Iterable

from mpproxy.http.codec.plain_headers import FOLD, NAME, VALUE

MOST_LINE_BYTES = 4096
CHUNKS_AT_ONCE = 64  # Bounds one call's work, so that tiny chunks cannot starve other clients.
_MOST_TRAILER_BYTES = 16 * 1024
_LEAST_TRAILER_BYTES = 128  # A shorter line counts as this long, since it is as much work.
_SIZE_LINE = re.compile(rb"([0-9A-Fa-f]{1,16})[ \t]*(?:;%b)?\r\n" % VALUE.pattern)
_TRAILER = re.compile(rb"(%b):%b\r\n" % (NAME.pattern, VALUE.pattern))
# Trailers that are dropped. Some servers merge trailers into the head, where these would override
# fields that we checked or set.
_NO_TRAILER = re.compile(
    rb"host|content-length|transfer-encoding|connection|forwarded|x-(forwarded-.*|real-ip)"
    rb"|cookie|x-mpproxy-member"
)


class BadChunk(ValueError):
    """The one exception that reading chunks or trailers raises."""


class TrailerLines:
    """Checks a body's trailers, and gathers those that may be relayed."""

    def __init__(self) -> None:
        self.kept = b""
        self._seen_bytes = 0

    def add(self, line: bytes) -> None:
        self._seen_bytes += max(len(line), _LEAST_TRAILER_BYTES)
        if not (match := _TRAILER.fullmatch(line)) or self._seen_bytes > _MOST_TRAILER_BYTES:
            raise BadChunk("bad trailers")
        if not _NO_TRAILER.fullmatch(match[1].translate(FOLD)):
            self.kept += line


def safe_trailers(pairs: Iterable[tuple[bytes, bytes]]) -> bytes:
    """Returns the trailers that may be relayed, as whole lines. Raises `BadChunk`."""
    lines = TrailerLines()
    for name, value in pairs:
        if b":" in name:
            raise BadChunk("bad trailers")
        lines.add(b"%b: %b\r\n" % (name, value))
    return lines.kept


def chunk(data: bytes, is_last: bool = False, trailers: bytes = b"") -> bytes:
    """Frames `data`, which may be empty. With `is_last`, the trailers' lines and the end follow."""
    framed = b"%x\r\n%b\r\n" % (len(data), data) if data else b""
    return framed + b"0\r\n%b\r\n" % trailers if is_last else framed


class Dechunker:
    """A strict decoder of the chunked transfer coding.

    The data is framed afresh for the next hop, so the two hops cannot disagree on where the body
    ends, as request smuggling needs them to.
    """

    def __init__(self) -> None:
        self.done = False
        self._left = 0
        self._expect = self._size_line
        self._trailers = TrailerLines()

    @property
    def trailers(self) -> bytes:
        return self._trailers.kept

    def feed(self, buffer: bytes) -> tuple[bytes, int]:
        """Returns the decoded data, and how many bytes of `buffer` were consumed.

        It may stop early. Pass the unconsumed bytes again in the next call.
        """
        pieces: list[bytes] = []
        at = 0
        while not self.done and at < len(buffer) and len(pieces) < CHUNKS_AT_ONCE:
            if self._left:
                pieces.append(piece := buffer[at : at + self._left])
                self._left -= len(piece)
                at += len(piece)
            elif end := buffer.find(b"\n", at, at + MOST_LINE_BYTES) + 1:
                self._expect(buffer[at:end])
                at = end
            elif len(buffer) - at >= MOST_LINE_BYTES:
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
        if line == b"\r\n":
            self.done = True
        else:
            self._trailers.add(line)
