"""Answers one request in HTTP/1.0 or HTTP/1.1."""

from contextlib import suppress

from mpproxy.http.codec import chunk
from mpproxy.http.downstream import Downstream
from mpproxy.http.h1.fields import CHUNKS, CLOSE, KEEP_ALIVE
from mpproxy.http.replies import Reply
from mpproxy.net.channel import ProtocolError


class H1Downstream(Downstream):
    """It clears the request's `keep_alive` if the connection cannot carry another request."""

    __slots__ = ("_is_chunked",)

    def send_head(self, status: int, reason: bytes, lines: bytes, *, has_length: bool) -> None:
        request = self.request
        if status >= 200:
            self._is_chunked = not has_length and request.is_http11
            request.keep_alive &= has_length or self._is_chunked
            lines += self._connection_field() + CHUNKS * self._is_chunked
        elif status == 101:
            request.keep_alive = self._is_chunked = False
        elif not request.is_http11:
            return
        self.channel.write(b"HTTP/1.1 %d %b\r\n%b\r\n" % (status, reason, lines))

    def send_body(self, data: bytes, is_last: bool, trailers: bytes = b"") -> bool:
        return self.channel.write(chunk(data, is_last, trailers) if self._is_chunked else data)

    def send_whole(self, status: int, reason: bytes, lines: bytes, data: bytes) -> None:
        own = self._connection_field()
        self.channel.write(b"HTTP/1.1 %d %b\r\n%b%b\r\n%b" % (status, reason, lines, own, data))

    def send_reply(self, reply: Reply, now_s: int) -> None:
        """Discards the part of the body that has arrived. If that is all, keep-alive goes on."""
        if not self.body.done:
            with suppress(ProtocolError):
                self.body.take()
        self.channel.write(
            reply.encode(self._connection_field(), now_s, self.request.method != "HEAD")
        )

    def _connection_field(self) -> bytes:
        request = self.request
        if not (request.keep_alive and self.body.done):
            request.keep_alive = False
            return CLOSE
        return b"" if request.is_http11 else KEEP_ALIVE
