"""One request and the way back to its client, whichever protocol carries them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine
from typing import Any, Protocol

from mpproxy.http.body import Body
from mpproxy.http.client_address import ClientInfo
from mpproxy.http.messages import REASONS, Request
from mpproxy.http.replies import Reply
from mpproxy.net.channel import Channel, ProtocolError, TimedOut, TooLong

#: The outcome for each kind of failure of a client's channel.
CLIENT_FAULTS = {
    TimedOut: "client_too_slow",
    TooLong: "head_too_large",
    ProtocolError: "bad_request",
}


class ProvableConnection(Protocol):
    """What a request needs of the connection that it came on."""

    is_proved: bool

    def mark_proved(self) -> None: ...


class Downstream(ABC):
    """A request's head, its body, and the means to answer it.

    `channel` tells whether the client is still there and is keeping up. After a 101 it carries the
    new protocol's bytes. `lines` are whole header lines with no hop-by-hop fields, and include any
    Content-Length. Sending raises `ConnectionFailed` if the client has gone.
    """

    __slots__ = ("began", "body", "channel", "client", "connection", "request")

    def __init__(
        self,
        request: Request,
        body: Body,
        client: ClientInfo,
        channel: Channel,
        connection: ProvableConnection,
    ) -> None:
        self.request = request
        self.body = body
        #: At first the connection's peer. A handler may put the client behind a proxy here.
        self.client = client
        self.channel = channel
        self.connection = connection
        self.began = channel.loop.time()

    @abstractmethod
    def send_head(self, status: int, reason: bytes, lines: bytes, *, has_length: bool) -> None:
        """Begins a response, or sends an interim one if the status is below 200."""

    @abstractmethod
    def send_body(self, data: bytes, is_last: bool, trailers: bytes = b"") -> bool:
        """Returns True if the channel must be drained before the next call."""

    def abort(self) -> None:
        """Ends the request so that the client knows that the response is not whole."""
        self.channel.reset()

    def send_whole(self, status: int, reason: bytes, lines: bytes, data: bytes) -> None:
        """Sends a head and all of its body. A protocol may have a quicker way."""
        self.send_head(status, reason, lines, has_length=True)
        self.send_body(data, True)

    def send_reply(self, reply: Reply, now_s: int) -> None:
        """Sends one of our own responses. The request's body is not wanted."""
        data = b"" if self.request.method == "HEAD" else reply.body
        self.send_whole(reply.status, REASONS[reply.status], reply.lines(now_s), data)

    def send_continue(self) -> None:
        """Asks for the body, of a client that has sent `Expect: 100-continue`."""
        self.send_head(100, REASONS[100], b"", has_length=True)


#: Answers one request at once and returns None, or returns a coroutine that will answer it. Either
#: raises `ConnectionFailed` if the answer is cut short. The coroutine is run in a `Fiber`.
RequestHandler = Callable[[Downstream], Coroutine[Any, Any, None] | None]
