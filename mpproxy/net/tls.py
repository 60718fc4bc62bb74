"""One TLS session on bytes in and bytes out.

The event loop's own TLS cannot follow a PROXY header that is already read, nor half-close, and it
sets a quarter of a megabyte aside for each connection.
"""

import ssl
from contextlib import suppress
from typing import Protocol

_RECORD_BYTES = 16 * 1024


class Layer(Protocol):
    """What stands between a stream and its socket. Methods raise `ssl.SSLError`."""

    @property
    def ended(self) -> bool: ...

    def decrypt(self, data: bytes | memoryview) -> bytes: ...

    def encrypt(self, data: bytes) -> bytes: ...

    def close_notify(self) -> bytes: ...

    def output(self) -> bytes: ...


class TlsSession:
    """With the name of a server, its client; with none, a server. Methods raise `ssl.SSLError`."""

    __slots__ = ("_incoming", "_outgoing", "_ssl", "ended", "established")

    def __init__(self, context: ssl.SSLContext, server_name: str | None) -> None:
        self.established = self.ended = False
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._ssl = context.wrap_bio(
            self._incoming, self._outgoing, server_name is None, server_name
        )

    def decrypt(self, data: bytes | memoryview) -> bytes:
        """What is now readable. Send `output()` afterwards: the peer may be owed an answer."""
        pieces = []
        self._incoming.write(data)
        try:
            if not self.established:
                self._ssl.do_handshake()
                self.established = True
            while self._incoming.pending and not self.ended:
                pieces.append(piece := self._ssl.read(_RECORD_BYTES))
                self.ended = not piece
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLZeroReturnError:
            self.ended = True
        if self.ended:
            self._incoming.read()
        return b"".join(pieces)

    @property
    def peer_certificate(self) -> bytes:
        return self._ssl.getpeercert(binary_form=True) or b""

    @property
    def protocol(self) -> str | None:
        return self._ssl.selected_alpn_protocol()

    def encrypt(self, data: bytes) -> bytes:
        self._ssl.write(data)
        return self._outgoing.read()

    def close_notify(self) -> bytes:
        """The alert that tells an end from a cut. The peer's data can still be read after it."""
        with suppress(ssl.SSLError):
            self._ssl.unwrap()
        return self.output()

    def output(self) -> bytes:
        return self._outgoing.read()
