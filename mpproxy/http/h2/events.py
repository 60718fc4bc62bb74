"""What a `H2Session` reports, and HTTP/2's error codes.

An event is a tuple of its kind, a stream's id (0 for the connection) and a value. The kinds are
plain numbers, since looking up a member of an enum costs as much as handling the event.
"""

from typing import Any, Final

Event = tuple[int, int, Any]

HEAD: Final = 0  # A request, a response, an interim response or trailers. The value is a `H2Head`.
DATA: Final = 1  # The value is bytes of the body.
END: Final = 2  # The peer has sent all of its body. A head that ends a stream says so itself.
SENT: Final = 3  # All that was queued for the stream has gone out. Only after `notify_when_sent`.
PONG: Final = 4  # The peer has answered a PING.
GOAWAY: Final = 5  # The value is the id of the last stream that the peer may have acted on.
ANSWERED_EARLY: Final = 6  # Our whole response has gone out, but the request has not all come.
# Each stream ends with exactly one of these three, unless the connection ends first. The value is
# an error code.
CLOSED: Final = 7  # Both sides have finished, or we asked for a reset.
RESET: Final = 8  # The peer reset or refused the stream.
MALFORMED: Final = 9  # The peer broke the protocol on this stream, perhaps before any `HEAD`.

# RFC 9113, section 7.
NO_ERROR: Final = 0
PROTOCOL_ERROR: Final = 1
INTERNAL_ERROR: Final = 2
REFUSED_STREAM: Final = 7  # Nothing was done with the request, so it can be sent again.
CANCEL: Final = 8
ENHANCE_YOUR_CALM: Final = 11
