"""Clients that do little enough to keep nginx busy from Python, on blocking sockets.

wrk and h2load cannot choose a source address, nor give each connection cookies of its own.
"""

import re
import select
import socket
import ssl
import struct
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import NamedTuple

from mpproxy.lab.experiments.http_rate.jobs import Wire
from mpproxy.lab.experiments.http_rate.visitors import ChromeUser, Fields, next_target
from mpproxy.lab.testbed.addresses import SITE
from mpproxy.lab.testbed.loopback import LOOPBACK
from mpproxy.lab.testbed.namespaces import LabError

#: Python's clients offer this TLS 1.3 cipher first, and cannot be told otherwise.
CIPHER = "TLS_AES_256_GCM_SHA384"
GROUP = "X25519"

_TIMEOUT_S = 20
_READ_BYTES = 16384
_LENGTH = re.compile(rb"\n[Cc]ontent-[Ll]ength: (\d+)")

# From RFC 9113.
_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_FRAME = struct.Struct("!IBI")  # The length with the type in its lowest byte, flags, and stream.
_DATA, _HEADERS, _RST_STREAM, _SETTINGS, _PING, _GOAWAY, _WINDOW_UPDATE = 0, 1, 3, 4, 6, 7, 8
_END_STREAM = _ACK = 1
_END_HEADERS = 4
_WINDOW_BYTES = 1 << 30
# From RFC 7541: entries of the static table, and the first of the dynamic one.
_GET_HTTPS, _PATH_NOT_INDEXED, _STATUS_200 = b"\x82\x87", b"\x04", 0x88
_FIRST_DYNAMIC_INDEX = 62


class NoHttp2(LabError):
    """The server did not choose HTTP/2 by ALPN."""


class Listener(NamedTuple):
    """Where a contender listens, and the status that it must answer with."""

    port: int
    wire: Wire
    status: int


@cache
def _tls_context(wire: Wire) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE  # It would cost only the load's core.
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.set_ecdh_curve(GROUP)
    context.set_alpn_protocols(["h2", "http/1.1"] if wire == "h2" else ["http/1.1"])
    return context


class LoadClient:
    """One sender's connection. `ask` sends `batch` requests, and `read` awaits their answers."""

    batch = 1

    def __init__(self, listener: Listener, user: ChromeUser) -> None:
        self._listener = listener
        self._user = user
        self.socket = socket.socket()

    def connect(self) -> Iterator[None]:
        """Yields while the server works on the handshake, which is never a resumed one."""
        self.socket.settimeout(_TIMEOUT_S)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket.bind((self._user.address, 0))
        self.socket.connect((LOOPBACK, self._listener.port))
        if (wire := self._listener.wire) == "plain":
            return
        self.socket = tls = _tls_context(wire).wrap_socket(
            self.socket, server_hostname=SITE, do_handshake_on_connect=False
        )
        tls.setblocking(False)
        with suppress(ssl.SSLWantReadError):
            tls.do_handshake()
        yield
        tls.settimeout(_TIMEOUT_S)
        tls.do_handshake()
        if not (cipher := tls.cipher()) or cipher[0] != CIPHER:
            raise LabError(f"it chose the cipher {cipher}, and not {CIPHER}")
        if wire == "h2" and tls.selected_alpn_protocol() != "h2":
            raise NoHttp2("it does not speak HTTP/2")

    def ask(self) -> None:
        raise NotImplementedError

    def read(self) -> object:
        raise NotImplementedError

    def close(self) -> None:
        self.socket.close()

    @property
    def is_open(self) -> bool:
        poll = select.poll()
        poll.register(self.socket, select.POLLRDHUP)
        return not poll.poll(0)

    def _receive(self) -> bytes:
        if not (data := self.socket.recv(_READ_BYTES)):
            raise LabError("it closed a connection")
        return data


class H1LoadClient(LoadClient):
    def __init__(self, listener: Listener, user: ChromeUser) -> None:
        super().__init__(listener, user)
        self.prepare(listener.status)

    def prepare(self, *statuses: int) -> None:
        """Sets the statuses to expect, and takes up the cookies that the user has now."""
        self._status_lines = tuple(b"HTTP/1.1 %d" % status for status in statuses)
        self._templates = self._template(False), self._template(True)

    def _template(self, is_page: bool) -> bytes:
        fields = [("Host", SITE), ("Connection", "keep-alive"), *self._user.fields(is_page)]
        lines = "".join(f"{name}: {value}\r\n" for name, value in fields).replace("%", "%%")
        return f"GET %b HTTP/1.1\r\n{lines}\r\n".encode()

    def ask(self) -> None:
        path, is_page = next_target()
        self.socket.send(self._templates[is_page] % path)

    def ask_for(self, path: bytes) -> None:
        self.socket.sendall(self._templates[True] % path)

    def read(self) -> tuple[bytes, int]:
        """Returns the head and the body's length. The body is dropped."""
        data = self._receive()
        while (head_bytes := data.find(b"\r\n\r\n") + 4) < 4:
            data += self._receive()
        head = data[:head_bytes]
        if not head.startswith(self._status_lines) or not (length := _LENGTH.search(head)):
            raise LabError(
                f"it should answer {self._status_lines[0].decode()} with a length, but sent:\n"
                + data[:2000].decode(errors="replace")
            )
        body_bytes = int(length[1])
        if (left_bytes := head_bytes + body_bytes - len(data)) > 0:
            self._drop(left_bytes)
        return head, body_bytes

    def _drop(self, left_bytes: int) -> None:
        buffer = bytearray(min(left_bytes, 1 << 20))
        flags = socket.MSG_TRUNC if self._listener.wire == "plain" else 0  # Spares the copy.
        while left_bytes > 0:
            if not (count := self.socket.recv_into(buffer, 0, flags)):
                raise LabError("it closed a connection in the middle of a body")
            left_bytes -= count


class H2LoadClient(LoadClient):
    """Expects 200. As a browser does, it sends a repeated field as an index into HPACK's table."""

    def __init__(self, listener: Listener, user: ChromeUser, batch: int) -> None:
        super().__init__(listener, user)
        self.batch = batch
        self._stream = -1
        self._table: Fields = []  # Newest first. All our fields fit in the default 4 KB.
        self._blocks: dict[bool, tuple[bytes, bytes]] = {}
        self._unread = b""
        self._unacknowledged_bytes = 0
        self._unsent = _PREFACE + _frame(_SETTINGS, 0, 0, b"") + _window_update(_WINDOW_BYTES)

    def ask(self) -> None:
        frames = [self._unsent]
        self._unsent = b""
        for _ in range(self.batch):
            path, is_page = next_target()
            before, after = self._blocks.get(is_page) or self._encode(is_page)
            block = b"%b%c%b%b" % (before, len(path), path, after)
            self._stream += 2
            frames.append(_frame(_HEADERS, _END_STREAM | _END_HEADERS, self._stream, block))
        self.socket.sendall(b"".join(frames))

    def _encode(self, is_page: bool) -> tuple[bytes, bytes]:
        """Returns what comes before the path and after it. A new entry shifts every index."""
        *fields, (_, cookies) = self._user.fields(is_page)
        fields += [("cookie", crumb) for crumb in cookies.split("; ")]
        known = len(self._table)
        authority, *rest = (self._field(n.lower(), v) for n, v in [(":authority", SITE), *fields])
        parts = _GET_HTTPS + authority + _PATH_NOT_INDEXED, b"".join(rest)
        if len(self._table) == known:
            self._blocks[is_page] = parts
        else:
            self._blocks.clear()
        return parts

    def _field(self, name: str, value: str) -> bytes:
        if (name, value) in self._table:
            return bytes([0x80 | _FIRST_DYNAMIC_INDEX + self._table.index((name, value))])
        self._table.insert(0, (name, value))
        return b"\x40" + _hpack_string(name) + _hpack_string(value)

    def read(self) -> None:
        data, start, open_streams = self._unread, 0, self.batch
        while open_streams:
            if (payload := start + _FRAME.size) <= len(data):
                length_and_kind, flags, _ = _FRAME.unpack_from(data, start)
                if (end := payload + (length_and_kind >> 8)) <= len(data):
                    open_streams -= self._take(length_and_kind & 0xFF, flags, data[payload:end])
                    start = end
                    continue
            data, start = data[start:] + self._receive(), 0
        self._unread = data[start:]

    def _take(self, kind: int, flags: int, payload: bytes) -> int:
        """Returns 1 if the frame ends a stream, and otherwise 0."""
        if kind == _DATA:
            self._unacknowledged_bytes += len(payload)
            if self._unacknowledged_bytes > _WINDOW_BYTES // 2:
                self._unsent += _window_update(self._unacknowledged_bytes)
                self._unacknowledged_bytes = 0
            return flags & _END_STREAM
        if kind == _HEADERS:
            if payload[0] != _STATUS_200:
                raise LabError(f"it should answer 200, but sent the HPACK block {payload!r}")
            return flags & _END_STREAM
        if kind in (_RST_STREAM, _GOAWAY):
            raise LabError(f"it reset a stream or a connection: frame type {kind}, {payload!r}")
        if kind in (_SETTINGS, _PING) and not flags & _ACK:
            self.socket.sendall(_frame(kind, _ACK, 0, payload if kind == _PING else b""))
        return 0


def _frame(kind: int, flags: int, stream: int, payload: bytes) -> bytes:
    return _FRAME.pack(len(payload) << 8 | kind, flags, stream) + payload


def _window_update(increment_bytes: int) -> bytes:
    return _frame(_WINDOW_UPDATE, 0, 0, increment_bytes.to_bytes(4))


def _hpack_string(text: str) -> bytes:
    """Encodes up to 254 characters, with no Huffman coding."""
    length = [len(text)] if len(text) < 127 else [127, len(text) - 127]
    return bytes(length) + text.encode()
