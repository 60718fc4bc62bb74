"""The way to an origin for one exchange: an HTTP/1.1 connection, or an HTTP/2 stream."""

import math
from abc import abstractmethod
from contextlib import suppress
from dataclasses import dataclass

from mpproxy.http.body import Body
from mpproxy.http.messages import Request, ResponseHead
from mpproxy.net.channel import Channel, ConnectionFailed

HEAD_BYTES = 256 * 1024  # The largest response head that is accepted.
_AFTER_ABORT_S = 10.0  # The longest wait for the origin after the client has left.


@dataclass(slots=True)
class OriginHead:
    """A request's head as the origin is to get it, with no hop-by-hop fields."""

    request: Request  # For its method, target, length and upgrade.
    host: bytes
    lines: bytes  # The other fields.
    is_last: bool = False  # No other request may follow this one on its connection.


class Upstream(Channel):
    """Its methods raise `ConnectionFailed`."""

    answers = 0  # How many exchanges its connection has completed.
    #: The origin is sure not to have acted on the request.
    has_missed_request = False
    can_refuse = False  # Even on a new connection, the origin may say that it missed the request.
    paced = False  # If set, use `send_body`, since `write_body` bypasses the pacing.
    idle_since = 0.0
    #: The deadline for the response to begin. It is infinite while the request is being sent, and
    #: zero once the response has begun.
    answer_by = math.inf

    @abstractmethod
    def write_head(self, head: OriginHead) -> None:
        """Begins a request. The head may be held back until the first piece of the body."""

    @abstractmethod
    def write_body(self, data: bytes, is_last: bool, trailers: bytes) -> bool:
        """Returns True if `drain` must be awaited. An empty body needs one call too."""

    async def send_body(self, data: bytes, is_last: bool, trailers: bytes, within_s: float) -> None:
        """Writes, and then drains if that is needed."""
        if self.write_body(data, is_last, trailers):
            await self.drain(within_s)

    @abstractmethod
    def take_head(self, method: str) -> ResponseHead | None:
        """Consumes the next response's head, perhaps an interim one. None if it has not come."""

    @abstractmethod
    def take_whole_body(self, response: ResponseHead) -> bytes | None:
        """Consumes the body if all of it has come with no trailers, and otherwise nothing."""

    @abstractmethod
    def body_of(self, response: ResponseHead) -> Body:
        """Returns a reader for a body that `take_whole_body` has left."""

    @property
    def has_answered(self) -> bool:
        """Whether any of a response has come, and has not been taken."""
        return bool(self.buffer)

    def abandon(self) -> None:
        """Ends an exchange after which this cannot be reused."""
        self.reset()

    def watch_delivery(self) -> None:
        """Call this before sending a request, to have `has_missed_request` set."""

    def expect_answer(self, timeout_s: float) -> None:
        """Starts the response timeout, unless the response has already begun."""
        if self.answer_by == math.inf:
            self.answer_by = self.loop.time() + timeout_s
            self.read_deadline = min(self.read_deadline, self.answer_by)

    async def wait_after_abort(self, *, half_close: bool) -> None:
        """Waits for the origin to respond or close, after the client has left.

        The origin may still be working on the request. With `half_close`, we first send it an EOF.
        """
        self._is_peer_gone = False
        self._failure = None
        if half_close:
            self.finish()
        with suppress(ConnectionFailed):
            deadline = self.loop.time() + _AFTER_ABORT_S
            while not self.has_answered and await self.fill(deadline):
                pass
