"""Reads mcTLS frames from a connection, and carries a request as an mbox sees it."""

import re

from mpproxy.auth.mctls import frames
from mpproxy.auth.mctls.admission import AdmissionResponse
from mpproxy.auth.mctls.errors import ContextError
from mpproxy.auth.mctls.frames import Frame, FrameKind
from mpproxy.http.body import Body
from mpproxy.http.downstream import Downstream
from mpproxy.http.replies import Reply
from mpproxy.net.channel import Channel, ConnectionFailed, ProtocolError

_IN_BODIES = FrameKind.PART, FrameKind.DATA, FrameKind.END, FrameKind.ALERT
_FRAMES_AT_ONCE = 64  # Bounds one call's work, so that tiny frames cannot starve other clients.
_LOCATION = re.compile(rb"^Location: (.*)\r$", re.MULTILINE)


async def read_frame(
    connection: Channel,
    deadline: float,
    most_bytes: int = frames.MOST_BYTES,
    held_bytes: int | None = None,
) -> Frame:
    """Waits for one whole frame. Raises `ContextError` or `ConnectionFailed`.

    When reading from a client, pass as `held_bytes` how much of its request is already in memory.
    The wait then counts toward the cap on large, unfinished requests.
    """
    try:
        while True:
            frame, connection.buffer = frames.split(connection.buffer, most_bytes)
            if frame:
                return frame
            if held_bytes is not None:
                connection.holds(held_bytes + len(connection.buffer))
            if not await connection.fill(deadline):
                raise ConnectionFailed(connection)
    finally:
        connection.holds(0)


class FramedBody(Body):
    """Gives out a body's frames unchanged as their bytes arrive, through its END or ALERT frame."""

    __slots__ = ("_is_ending", "_left")

    def __init__(self, source: Channel, *, has_body: bool) -> None:
        super().__init__(source, is_empty=not has_body)
        self._left = 0  # The bytes still to come of the current frame.
        self._is_ending = False  # The current frame is the last.

    def _take(self) -> bytes:
        source = self._source
        end = self._left
        for _ in range(_FRAMES_AT_ONCE):
            try:
                if self._is_ending or not (found := frames.measure(source.buffer, end)):
                    break
            except ContextError as error:
                raise ProtocolError(source, str(error)) from None
            kind, end = found
            if kind not in _IN_BODIES:
                raise ProtocolError(source, f"a {kind.name} frame is out of place")
            self._is_ending = kind in (FrameKind.END, FrameKind.ALERT)
        data = source.take(end)
        self._left = end - len(data)
        self.done = self._is_ending and not self._left
        return data


class FramedDownstream(Downstream):
    """An mcTLS client's request, as an mbox sees it.

    A response's `lines` and `data` are the victim's frames, which pass unchanged.
    """

    reply: Reply | None = None  # Our own answer, if we have sent one.

    def send_head(self, status: int, reason: bytes, lines: bytes, *, has_length: bool) -> None:
        self.channel.write(lines)

    def send_body(self, data: bytes, is_last: bool, trailers: bytes = b"") -> bool:
        return self.channel.write(data)

    def send_reply(self, reply: Reply, now_s: int) -> None:
        self.reply = reply
        location = match[1] if (match := _LOCATION.search(reply.fields)) else b""
        response = AdmissionResponse(reply.status, reply.reason, location, reply.body)
        self.channel.write(response.encode())
