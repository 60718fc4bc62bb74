"""The victim's end: makes an mcTLS session look like an HTTP/1.1 connection. No I/O."""

import ssl
import time
from collections.abc import Callable

from mpproxy.auth.mctls import frames, parts
from mpproxy.auth.mctls.errors import ContextError
from mpproxy.auth.mctls.frames import FrameKind
from mpproxy.auth.mctls.policy import ContextPolicy
from mpproxy.auth.mctls.session import Head, Piece, Session
from mpproxy.http.codec import Dechunker, parse_response
from mpproxy.http.h1.fields import CHUNKS
from mpproxy.http.messages import CHUNKED, HEAD_END
from mpproxy.net.tls import TlsSession
from mpproxy.proxy.mctls.h1_text import BodyText, fields_in, head_lines


class Bridge:
    """A `Layer` that turns an mbox's frames into HTTP/1.1 requests, and responses into frames.

    `hop` is the TLS session with the mbox, and `session` is the mcTLS session with the client.
    `arrived` is the hop's plaintext that has already been read.
    """

    def __init__(
        self,
        hop: TlsSession,
        session: Session,
        arrived: bytes,
        policies: Callable[[], list[ContextPolicy]],
        log_failure: Callable[[ContextError], None],
    ) -> None:
        self._hop = hop
        self._session = session
        self._log_failure = log_failure
        self._arrived = arrived
        self._alert = b""
        self._policies = policies
        self._incoming: BodyText | None = None  # Set while a request's body is arriving.
        self._method = ""  # The method of the request that awaits a response, or empty.
        self._written = b""
        # The length that remains of the response's body, or CHUNKED. None between responses.
        self._left: int | None = None
        self._dechunker = Dechunker()
        self._is_switched = self._has_ended = self.has_failed = False

    @property
    def ended(self) -> bool:
        return self._has_ended or self._hop.ended

    @property
    def mbox_writes_forwarded_for(self) -> bool:
        """Whether the context policy lets the mbox write X-Forwarded-For."""
        return self._session.policy.request.get(parts.FORWARDED_FOR) is parts.Context.WRITE

    def is_cut_short(self) -> bool:
        """Whether the hop, which has just ended, did so in the middle of a message.

        If it did, the session fails, and `output` has the alert.
        """
        # A client may stop sending a body once it has had its response, such as a 413.
        is_answered = not (self._method or self._is_switched) and self._incoming
        if is_short := bool(self._arrived or self._incoming) and not is_answered:
            self._fail(ContextError("truncated"))
        return is_short

    def decrypt(self, data: bytes | memoryview) -> bytes:
        """Takes bytes from the mbox, and returns the verified requests in them as HTTP/1.1."""
        self._arrived += self._hop.decrypt(data)
        if self.has_failed:
            self._arrived = b""
        pieces: list[bytes] = []
        self._session.policies = self._policies()
        try:
            while True:
                frame, self._arrived = frames.split(self._arrived)
                if not frame:
                    return b"".join(pieces)
                if event := self._session.receive(frame, time.time()):
                    pieces.append(self._to_http(event))
        except ContextError as error:
            self._fail(error)
            return b""

    def _fail(self, error: ContextError) -> None:
        self._arrived = b""
        self._incoming = None
        self.has_failed = True
        self._alert = self._session.alert(error)
        self._log_failure(error)

    def output(self) -> bytes:
        owed, self._alert = self._session.output() + self._alert, b""
        return self._hop.encrypt(owed) if owed else self._hop.output()

    def encrypt(self, data: bytes) -> bytes:
        """Takes the relay's HTTP/1.1 output, which is always well formed, and returns frames."""
        self._written += data
        sealed: list[bytes] = []
        try:
            while self._written:
                before = len(self._written)
                sealed.append(self._seal_head() if self._left is None else self._seal_body())
                if len(self._written) == before:
                    break
        except ContextError as error:
            self._log_failure(error)
            raise ssl.SSLError(error.cause) from None
        return self._hop.encrypt(b"".join(sealed)) if any(sealed) else b""

    def close_notify(self) -> bytes:
        end = self._session.send_body(b"", is_last=True) if self._is_switched else b""
        return (self._hop.encrypt(end) if end else b"") + self._hop.close_notify()

    def _to_http(self, event: Head | Piece) -> bytes:
        """Returns a request's head, or a piece of its body, as HTTP/1.1."""
        if isinstance(event, Piece):
            assert self._incoming
            text = self._incoming.spell(event)
            if event.is_last:
                self._incoming = None
                self._has_ended = self._is_switched
            return text
        if self._method:
            raise ContextError("malformed", "a request came before the last was answered")
        method = event.get(parts.METHOD)
        is_chunked = False
        self._method = method.decode()
        if event.kind is FrameKind.HEAD:
            self._incoming = BodyText(is_chunked := not event.get(parts.LENGTH))
        start = b"%b %b HTTP/1.1\r\n" % (method, event.get(parts.PATH))
        return start + head_lines(event) + CHUNKS * is_chunked + b"\r\n"

    def _seal_head(self) -> bytes:
        if not (match := HEAD_END.search(self._written)):
            return b""
        response = parse_response(self._written[: match.end()], self._method)
        self._written = self._written[match.end() :]
        if response.status == 101:
            kind = FrameKind.SWITCH
            self._is_switched = True
            self._incoming = BodyText(False)
        elif response.status < 200:
            return b""
        else:
            kind = FrameKind.HEAD if response.length else FrameKind.WHOLE
        fields = [(parts.STATUS, b"%d" % response.status), (parts.REASON, response.reason)]
        fields += [f for f in response.fields if parts.fold(f[0]) != b"transfer-encoding"]
        self._left = response.length
        self._dechunker = Dechunker()
        if kind is FrameKind.WHOLE:
            self._left = None
            self._method = ""
        return b"".join(self._session.send_head(Head(kind, fields)))

    def _seal_body(self) -> bytes:
        assert self._left is not None
        data = self._written
        trailers = b""
        is_last = False
        if self._is_switched:
            self._written = b""
        elif self._left == CHUNKED:
            data, used = self._dechunker.feed(data)
            self._written = self._written[used:]
            trailers = self._dechunker.trailers
            is_last = self._dechunker.done
        else:
            data, self._written = data[: self._left], data[self._left :]
            self._left -= len(data)
            is_last = not self._left
        if is_last:
            self._left = None
            self._method = ""
        return self._session.send_body(data, is_last=is_last, trailers=fields_in(trailers))
