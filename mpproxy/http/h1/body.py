"""Finds where an HTTP/1.1 body ends."""

from mpproxy.http.body import Body
from mpproxy.http.codec import BadChunk, Dechunker
from mpproxy.http.messages import CHUNKED, UNTIL_CLOSE
from mpproxy.net.channel import Channel, ProtocolError


class H1Body(Body):
    """A body whose `length` is a count, CHUNKED or UNTIL_CLOSE."""

    __slots__ = ("_dechunker", "_left")

    def __init__(self, source: Channel, length: int) -> None:
        super().__init__(source, is_empty=length == 0)
        self._left = length
        self._dechunker = Dechunker() if length == CHUNKED else None

    def _take(self) -> bytes:
        source = self._source
        if dechunker := self._dechunker:
            try:
                data, used = dechunker.feed(source.buffer)
            except BadChunk:
                raise ProtocolError(source, "its chunks are not valid HTTP") from None
            source.take(used)
            if dechunker.done:
                self.done = True
                self.trailers = dechunker.trailers
            return data
        if self._left == UNTIL_CLOSE:
            return source.take(len(source.buffer))
        data = source.take(self._left)
        self._left -= len(data)
        self.done = not self._left
        return data

    def _on_eof(self) -> None:
        if self._left != UNTIL_CLOSE:
            super()._on_eof()
        self.done = True
