"""A stream that a client has opened, and how it ends if the response is done before the request."""

import math
from typing import Protocol

from mpproxy.http.body import UNWANTED_BODY_S
from mpproxy.http.h2.events import CLOSED, INTERNAL_ERROR, NO_ERROR
from mpproxy.http.h2.multiplexer import Multiplexer
from mpproxy.http.h2.stream import H2Stream

_UNWANTED_SILENCE_S = 2.0  # We stop discarding a body that we answered unread after this silence.


class StreamOwner(Protocol):
    """What a stream needs of its connection's `Requests`."""

    def record(self, outcome: str) -> None: ...

    def set_waiting_bytes(self, stream: "RequestStream", size_bytes: int) -> bool: ...

    def on_closed(self, stream: "RequestStream", kind: int) -> None: ...


class RequestStream(H2Stream):
    """Its owner keeps the public attributes up to date."""

    is_handled = False  # Its handler has finished.
    #: A status, lines and a body that wait for the end of the request's body.
    held_response: tuple[int, bytes, bytes] | None = None
    places = 0  # How many it holds of its sender's allowance.
    waiting_bytes = 0  # Likewise.
    waits_until = math.inf
    _discards_until = 0.0  # Zero unless the rest of the body is being discarded.

    def __init__(self, multiplexer: Multiplexer, owner: StreamOwner, has_ended: bool) -> None:
        H2Stream.__init__(self, multiplexer)
        self.has_ended = has_ended
        self._owner = owner

    def reset(self, code: int = INTERNAL_ERROR) -> None:
        super().reset(code)

    def holds(self, size_bytes: int) -> None:
        """Even a quick client has many unfinished bodies, since it interleaves them.

        So they count toward the cap on large buffers only once the sender's allowance is used up.
        """
        super().holds(0 if self._owner.set_waiting_bytes(self, size_bytes) else size_bytes)

    def respond(self, status: int, lines: bytes, data: bytes) -> None:
        """Sends a whole response."""
        self.session.send_response(self.id, status, lines, data, True)
        self.push(len(data))

    def on_handled(self, timeout_s: float) -> None:
        """The handler has finished, and the stream is still open."""
        self.expect_progress(timeout_s)
        if self.held_response or self._discards_until:
            self.on_answered_early()

    def on_answered_early(self) -> None:
        self._discards_until = self.loop.time() + UNWANTED_BODY_S
        if self.is_handled:
            self._discard_body()

    def wake(self) -> None:
        if self.is_handled and self._discards_until:
            self._discard_body()
        else:
            self._on_input()

    def on_closed(self, kind: int, code: int) -> None:
        if self._discards_until and not (self.held_response or self.multiplexer.is_over):
            kind = CLOSED  # The client has its answer, and may well give up the upload.
        H2Stream.on_closed(self, kind, code)
        self._owner.on_closed(self, kind)

    def _discard_body(self) -> None:
        """A reset at once is allowed, but a client that is still sending may then fail."""
        while not self.is_closed and self.take_data():
            pass
        self.write_deadline = min(self.loop.time() + _UNWANTED_SILENCE_S, self._discards_until)
        if self.has_ended:
            self._send_held_response()

    def _send_held_response(self) -> None:
        if response := self.held_response:
            self.held_response = None
            self._discards_until = 0.0
            self.expect_progress(self._timeout_s)
            self.respond(*response)

    def _on_write_timeout(self) -> None:
        if not self._discards_until:
            self._owner.record("closed_window")
            if self.is_handled:
                self.reset()
        elif self.held_response:
            self._send_held_response()
        else:
            self.reset(NO_ERROR)  # RFC 9113, section 8.1.
