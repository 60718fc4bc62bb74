"""The real mbox, altered to record all that it decrypts and to tamper with frames.

Two files are in the configuration's folder. `trick` names the tampering for the next connection,
and `seen` receives the decrypted bytes.
"""

import runpy
import ssl
import sys
from collections.abc import Iterator
from pathlib import Path

from mpproxy.auth.mctls import frames, parts
from mpproxy.auth.mctls.frames import Frame, FrameKind
from mpproxy.net import connection
from mpproxy.net.tls import TlsSession

_FOLDER = Path(sys.argv[-1]).parent
_SEEN = (_FOLDER / "seen").open("ab", buffering=0)  # A worker itself may open no file for writing.
_READ_FIELDS = {b"user-agent": b"another", parts.STATUS: b"404"}
_TARGET = 2  # The DATA frame to tamper with, counted from 1.


class _RecordingSession(TlsSession):
    def __init__(self, context: ssl.SSLContext, server_name: str | None) -> None:
        super().__init__(context, server_name)
        toward, _, trick = (_FOLDER / "trick").read_text().partition(" ")
        self._trick = trick if toward == ("victim" if server_name else "client") else ""
        self._unsent = b""
        self._data_frames = 0
        self._shift = 0
        self._held: Frame | None = None

    def decrypt(self, data: bytes | memoryview) -> bytes:
        _SEEN.write(plain := super().decrypt(data))
        return plain

    def encrypt(self, data: bytes | memoryview) -> bytes:
        if not self._trick or isinstance(data, memoryview):  # A piece of a frame that has passed.
            return super().encrypt(data)
        self._unsent = self._unsent + data
        sealed = b""
        while (found := frames.split(self._unsent))[0]:
            frame = found[0]
            self._unsent = found[1]
            self._data_frames += frame.kind is FrameKind.DATA
            if self._trick == "truncate" and self._data_frames >= _TARGET:
                return sealed + self.close_notify()
            for each in self._tamper(frame):
                sealed += super().encrypt(each.encode())
        return sealed

    def _tamper(self, frame: Frame) -> Iterator[Frame]:
        trick, _, how = self._trick.partition(" ")
        if frame.kind is FrameKind.POLICY and trick == "policy":
            yield frame._replace(payload=(_FOLDER / how).read_bytes())
        elif frame.kind is FrameKind.PART and trick == "change":
            name, *values = frames.unpack(frame.payload, at=1)
            values = [_READ_FIELDS[name]] if name in _READ_FIELDS else values
            yield frame._replace(payload=frame.payload[:1] + frames.pack(name, *values))
        elif frame.kind is FrameKind.DATA and self._data_frames == _TARGET:
            yield from self._spoil(frame, trick, renumbers=bool(how))
        elif held := self._held:
            self._held = None
            numbers = (held.number, frame.number) if how else (frame.number, held.number)
            yield from (frame._replace(number=numbers[0]), held._replace(number=numbers[1]))
        else:
            yield frame._replace(number=frame.number and frame.number + self._shift)

    def _spoil(self, frame: Frame, trick: str, *, renumbers: bool) -> Iterator[Frame]:
        if trick == "flip":
            yield frame._replace(payload=frame.payload[:-1] + bytes((frame.payload[-1] ^ 1,)))
        elif trick == "repeat":
            self._shift = int(renumbers)
            yield from (frame, frame._replace(number=frame.number + self._shift))
        elif trick == "drop":
            self._shift = -renumbers
        elif trick == "reorder":
            self._held = frame
        else:
            yield frame


if __name__ == "__main__":
    connection.TlsSession = _RecordingSession  # type: ignore[attr-defined]
    runpy.run_module("mpproxy", run_name="__main__")
