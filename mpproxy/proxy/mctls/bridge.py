"""The victim's end: makes a session look like an HTTP/1.1 connection, for the relay. No I/O."""

import ssl
import time
from collections.abc import Callable

from mpproxy.auth.mctls import frames, parts
from mpproxy.auth.mctls.errors import ContextError
from mpproxy.auth.mctls.frames import FrameKind
from mpproxy.auth.mctls.policy import ContextPolicy
from mpproxy.auth.mctls.session import Head, Piece, Session
from mpproxy.http.fields import CHUNKS
from mpproxy.http.h1_body import Dechunker
from mpproxy.http.h1_parser import CHUNKED, HEAD_END, parse_response
from mpproxy.net.tls import TlsSession
from mpproxy.proxy.mctls.h1_text import BodyText, fields_in, head_lines


class Bridge:
    """A `Layer`."""

    def __init__(
        self,
        hop: TlsSession,
        session: Session,
        arrived: bytes,
        policies: Callable[[], list[ContextPolicy]],
        log_failure: Callable[[ContextError], None],
    ) -> None:
        self._hop, self._session, self._log_failure = hop, session, log_failure
        self._arrived, self._alert, self._policies = arrived, b"", policies
        self._incoming: BodyText | None = None
        self._method = ""  # Of the request that is owed a response.
        self._written = b""
        self._left: int | None = None  # Of the response's body, once its head has gone.
        self._dechunker = Dechunker()
        self._is_switched = self._has_ended = self.has_failed = False

    @property
    def ended(self) -> bool:
        return self._has_ended or self._hop.ended

    @property
    def mbox_names_clients(self) -> bool:
        return self._session.policy.request.get(parts.FORWARDED_FOR) is parts.Context.WRITE

    def is_cut_short(self) -> bool:
        """The hop has ended. If that is in mid-message, `output` says so."""
        is_answered = not (self._method or self._is_switched) and self._incoming  # As with a 413.
        if is_short := bool(self._arrived or self._incoming) and not is_answered:
            self._give_up(ContextError("truncated"))
        return is_short

    def decrypt(self, data: bytes | memoryview) -> bytes:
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
                    pieces.append(self._spell(event))
        except ContextError as error:
            self._give_up(error)
            return b""

    def _give_up(self, error: ContextError) -> None:
        self._arrived, self._incoming, self.has_failed = b"", None, True
        self._alert = self._session.alert(error)
        self._log_failure(error)

    def output(self) -> bytes:
        owed, self._alert = self._session.output() + self._alert, b""
        return self._hop.encrypt(owed) if owed else self._hop.output()

    def encrypt(self, data: bytes) -> bytes:
        """Takes what the relay writes to a client, which is always well formed."""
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

    def _spell(self, event: Head | Piece) -> bytes:
        if isinstance(event, Piece):
            assert self._incoming
            text = self._incoming.spell(event)
            if event.is_last:
                self._incoming, self._has_ended = None, self._is_switched
            return text
        if self._method:
            raise ContextError("malformed", "a request came before the last was answered")
        method, is_chunked = event.get(parts.METHOD), False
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
            kind, self._is_switched, self._incoming = FrameKind.SWITCH, True, BodyText(False)
        elif response.status < 200:
            return b""
        else:
            kind = FrameKind.HEAD if response.length else FrameKind.WHOLE
        fields = [(parts.STATUS, b"%d" % response.status), (parts.REASON, response.reason)]
        fields += [f for f in response.fields if parts.fold(f[0]) != b"transfer-encoding"]
        self._left, self._dechunker = response.length, Dechunker()
        if kind is FrameKind.WHOLE:
            self._left, self._method = None, ""
        return b"".join(self._session.send_head(Head(kind, fields)))

    def _seal_body(self) -> bytes:
        assert self._left is not None
        data, trailers, is_last = self._written, b"", False
        if self._is_switched:
            self._written = b""
        elif self._left == CHUNKED:
            data, used = self._dechunker.feed(data)
            self._written = self._written[used:]
            trailers, is_last = self._dechunker.trailers, self._dechunker.done
        else:
            data, self._written = data[: self._left], data[self._left :]
            self._left -= len(data)
            is_last = not self._left
        if is_last:
            self._left, self._method = None, ""
        return self._session.send_body(data, is_last=is_last, trailers=fields_in(trailers))
