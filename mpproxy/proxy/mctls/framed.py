"""Frames on a stream."""

from mpproxy.auth.mctls import frames
from mpproxy.auth.mctls.errors import ContextError
from mpproxy.auth.mctls.frames import Frame, FrameKind
from mpproxy.http.h1_body import Body
from mpproxy.http.h1_parser import CHUNKED
from mpproxy.net.connection import BufferedConnection, ConnectionFailed, ProtocolError

_IN_BODIES = FrameKind.PART, FrameKind.DATA, FrameKind.END, FrameKind.ALERT
_FRAMES_AT_ONCE = 64  # Tiny ones are costly, and other connections must have their turns.


async def read_frame(
    connection: BufferedConnection,
    deadline: float,
    most_bytes: int = frames.MOST_BYTES,
    held_bytes: int | None = None,
) -> Frame:
    """`held_bytes` is for a client's: how much else of its request is in memory."""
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
    """A body's frames, given out as they come, up to the one that ends it."""

    __slots__ = ("_is_ending",)

    def __init__(self, source: BufferedConnection, *, is_there: bool) -> None:
        super().__init__(source, CHUNKED if is_there else 0, chunk=False)
        self._left, self._is_ending = 0, False  # Of the frame that is on its way.

    def _take(self) -> bytes:
        if self.done:
            return b""
        source, end = self._source, self._left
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
        self.taken_bytes += len(data)
        return data
