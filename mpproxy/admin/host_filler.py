"""Lets a health probe through that says HTTP/1.1 and has no Host, as some load balancers' do.

The front end answers such a probe. aiohttp's parser refuses it, and has no setting for that.
"""

import asyncio
import re

from mpproxy.runtime.vitals import HEALTH_PATH

_PATHS = f"/healthz|{re.escape(HEALTH_PATH)}".encode()
_PROBE = re.compile(rb"(?:GET|HEAD|OPTIONS) (?:%b)(?:\?\S*)? HTTP/1\.1\r\n" % _PATHS)
_BLANK_LINE = re.compile(rb"\n\r?\n")
_MOST_HEAD_BYTES = 4096  # No probe is longer. Anything that is goes on as it came.


class HostFiller(asyncio.Protocol):
    """Stands in front of aiohttp's protocol, and looks at a connection's first head."""

    def __init__(self, inner: asyncio.Protocol) -> None:
        self._inner = inner
        self._received: bytes | None = b""  # None once the first head has been passed on.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._inner.connection_made(transport)

    def data_received(self, data: bytes) -> None:
        if self._received is None:
            self._inner.data_received(data)
            return
        data = self._received = self._received + data
        may_be_probe = data.startswith((b"G", b"H", b"O"))
        if not may_be_probe or _BLANK_LINE.search(data) or len(data) > _MOST_HEAD_BYTES:
            self._received = None
            self._inner.data_received(_with_host(data))

    def eof_received(self) -> bool | None:
        return self._inner.eof_received()

    def connection_lost(self, exc: Exception | None) -> None:
        self._inner.connection_lost(exc)

    def pause_writing(self) -> None:
        self._inner.pause_writing()

    def resume_writing(self) -> None:
        self._inner.resume_writing()


def _with_host(data: bytes) -> bytes:
    """A missing Host counts as `localhost` in any case, as it does for HTTP/1.0."""
    head, *rest = _BLANK_LINE.split(data, 1)
    if not rest or b"\nhost:" in head.lower() or not (line := _PROBE.match(data)):
        return data
    return line[0] + b"Host: localhost\r\nConnection: close\r\n" + data[line.end() :]
