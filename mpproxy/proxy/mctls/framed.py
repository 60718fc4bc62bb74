"""Frames on a stream."""

from mpproxy.auth.mctls import frames
from mpproxy.auth.mctls.errors import ContextError
from mpproxy.auth.mctls.frames import Frame, Kind
from mpproxy.http.h1_body import Body
from mpproxy.http.h1_parser import CHUNKED
from mpproxy.net.connection import Broken, Garbled, Stream

_IN_BODIES = Kind.PART, Kind.DATA, Kind.END, Kind.ALERT
_FRAMES_AT_ONCE = 64  # Tiny ones are costly, and other connections must have their turns.


async def read_frame(
    stream: Stream,
    deadline: float,
    most_bytes: int = frames.MOST_BYTES,
    held_bytes: int | None = None,
) -> Frame:
    """`held_bytes` is for a client's: how much else of its request is in memory."""
    try:
        while True:
            frame, stream.buffer = frames.split(stream.buffer, most_bytes)
            if frame:
                return frame
            if held_bytes is not None:
                stream.holds(held_bytes + len(stream.buffer))
            if not await stream.fill(deadline):
                raise Broken(stream)
    finally:
        stream.holds(0)


class FramedBody(Body):
    """A body's frames, given out as they come, up to the one that ends it."""

    __slots__ = ("_is_ending",)

    def __init__(self, source: Stream, *, is_there: bool) -> None:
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
                raise Garbled(source, str(error)) from None
            kind, end = found
            if kind not in _IN_BODIES:
                raise Garbled(source, f"a {kind.name} frame is out of place")
            self._is_ending = kind in (Kind.END, Kind.ALERT)
        data = source.take(end)
        self._left = end - len(data)
        self.done = self._is_ending and not self._left
        self.taken_bytes += len(data)
        return data
