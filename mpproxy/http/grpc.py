"""The little that a proxy must know of gRPC."""

from mpproxy.http.body import Body
from mpproxy.http.codec import Headers

_PREFIX_BYTES = 5  # Each message follows a flag and its length.
# The status that a client makes of a reset, by its HTTP/2 error code: gRPC's PROTOCOL-HTTP2.md.
_STATUS_OF_RESET = {8: 1, 11: 8, 12: 7}
_INTERNAL = 13


def is_grpc(headers: Headers) -> bool:
    """Whether a message claims to be gRPC. gRPC-Web is ordinary HTTP, and does not count."""
    kind = headers.get("Content-Type", "")
    return kind.startswith("application/grpc") and not kind.startswith("application/grpc-")


def lines_for_reset(code: int) -> bytes:
    """Returns the fields that tell a gRPC client what a reset with this code would."""
    status = _STATUS_OF_RESET.get(code, _INTERNAL)
    return b"grpc-status: %d\r\ngrpc-message: reset by the server (code %d)\r\n" % (status, code)


class GrpcRecord:
    """What one route's origins serve. It says whether to believe a request's claim to be gRPC."""

    def __init__(self, is_http2: bool) -> None:
        #: False while all of the origins' responses have been something else.
        self.is_plausible = is_http2
        self.has_calls = False  # An origin has answered in gRPC.
        self.has_pages = False  # An origin has answered with something else.

    def note_response(self, is_grpc: bool) -> None:
        self.has_calls |= is_grpc
        self.has_pages |= not is_grpc
        self.is_plausible = self.has_calls


async def gather_first_message(body: Body, most_bytes: int, silence_s: float, until: float) -> None:
    """Like `Body.gather`, but stops after one message: the next may wait for an answer to it."""
    await body.gather(_PREFIX_BYTES, silence_s, until)
    if len(body.gathered) >= _PREFIX_BYTES:
        size_bytes = _PREFIX_BYTES + int.from_bytes(body.gathered[1:_PREFIX_BYTES])
        await body.gather(min(size_bytes, most_bytes), silence_s, until)
